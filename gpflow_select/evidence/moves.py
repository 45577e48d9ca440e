"""Reselecting and refitting: the steps that every round of the search is made of."""

from dataclasses import dataclass, replace

import numpy as np

from ..backend import NumpyArray
from ..families.base import Basis
from ..families.family import Neighbourhood
from ..families.indices import distinct_rows
from ..loss import Loss
from ..optimizer import minimize
from ..ranking import best_first
from ..sources import Source
from ..spectral import summands
from ..summary import Summary
from ..sums import sum_rows, sum_source, take_features
from .attempt import Attempt
from .exchange import exchange
from .screening import Screen, Setting

_SIGNIFICANT = 30.0
"""A χ² that the best of a million null candidates seldom reaches."""

_ITERATIONS = 20


@dataclass(frozen=True)
class Pool:
    """The selection, then the other candidates of one round."""

    basis: Basis
    log_weights: NumpyArray

    def costs(self, budget: int, price: float) -> NumpyArray:
        """
        The nats that it takes to point each feature out, from its rank by prior weight.

        The best of many candidates gains by chance. Charging for the choice makes the search fill
        its budget by prior weight once the gains are no better than that.
        """
        ranks = np.argsort(best_first(self.log_weights))
        return np.asarray(price * np.log1p(ranks / budget))


class Moves:
    """Moves on the first `num_rows` rows of the sample."""

    def __init__(self, family: Neighbourhood, loss: Loss, summary: Summary, num_rows: int) -> None:
        self.family, self.loss = family, loss
        self.X, self.Y = summary.X[:num_rows], summary.Y[:num_rows]
        self.all_columns = summary.inputs
        self.extent = summary.inputs.take(loss.frame.columns)
        self._last: tuple[NumpyArray, Setting] | None = None

    def setting(self, point: NumpyArray) -> Setting:
        if self._last is None or self._last[0] is not point:
            parts = self.loss.coordinates.at(point)[0]
            self._last = point, Setting(parts, self.loss.frame, self.X, self.Y)
        return self._last[1]

    def loss_at(self, basis: Basis, point: NumpyArray) -> float:
        return self.loss.on(basis, self.loss.data(basis, self.X, self.Y))(point)[0]

    def price(self, budget: int) -> float:
        """
        Of a choice. It rises as M nears N, where chance gains eat into the estimate of the noise,
        and with many inputs, where a rank in the pool understates the rank among all functions.
        """
        crowding = min(budget / self.extent.count, 1.0) ** 2
        return float(1.5 + 3.5 * crowding + np.log(max(len(self.extent.mean) / 8, 1.0)))

    def amplified(self, point: NumpyArray, log_factor: float) -> NumpyArray:
        """`point` with the kernel's trainable variances scaled."""
        coordinates = self.loss.coordinates
        for term in summands(coordinates.parts.kernel):
            point = coordinates.scaled(point, getattr(term, "variance", None), log_factor)
        return point

    def pool(self, setting: Setting, selected: Basis, budget: int) -> Pool:
        proposed = self.family._pool(selected, setting.parts.kernel, budget)
        basis = selected.replace(
            indices=distinct_rows(np.concatenate([selected.indices, proposed]))
        )
        log_weights = setting.log_weights(basis)
        others = len(selected) + np.argsort(-log_weights[len(selected) :], kind="stable")
        room = min(self.family.max_candidates, 16 * budget + 256) - len(selected)
        others = others[log_weights[others] > -np.inf][: max(room, 0)]
        rows = np.concatenate([np.arange(len(selected)), others])
        return Pool(basis.take(rows), log_weights[rows])

    def reselect(
        self, attempt: Attempt, budget: int, cycles: int = 1, source: Source | None = None
    ) -> Attempt:
        """
        Screens a pool, sums a shortlist, then exchanges features and refits `cycles` times.

        :param source: Sum the shortlist over this, in place of the sample.
        """
        setting, selected = self.setting(attempt.point), attempt.basis
        pool = self.pool(setting, selected, budget)
        screened = Screen(setting, selected)(pool.basis, pool.log_weights)
        others = np.arange(len(selected), len(pool.basis))
        net = screened.gain - pool.costs(budget, self.price(budget))
        room = max(3 * budget // 2, 48) + budget - len(selected)
        by_gain = others[np.argsort(-net[others], kind="stable")][:room]
        rows = np.unique(np.concatenate([np.arange(len(selected)), by_gain, others[: room // 3]]))
        working = pool.basis.take(rows)
        ready = setting.ready(working)
        if source is None:
            sums = sum_rows(ready, setting.frame, self.X, self.Y)
        else:
            sums = sum_source(ready, setting.frame, source)

        withheld = screened.significance / 2 - screened.gain
        is_hidden = (screened.significance > self.threshold) & (withheld > screened.gain)
        hidden = others[is_hidden[others]]
        hidden = pool.basis.indices[hidden[np.argsort(-screened.significance[hidden])][:24]]

        chosen = np.arange(len(selected))
        for cycle in range(1 if self.loss.needs_rows else cycles):
            if cycle:
                setting = self.setting(attempt.point)
                pool = Pool(pool.basis, setting.log_weights(pool.basis))
            costs = pool.costs(budget, self.price(budget))[rows]
            problem = setting.problem(working, sums, pool.log_weights[rows])
            before, chosen = chosen, exchange(problem, costs, chosen, budget)
            if cycle and set(before) == set(chosen):
                break
            attempt = Attempt(working.take(chosen), attempt.point, cost=costs[chosen].sum())
            attempt = self.refit(attempt, take_features(sums, setting.frame, chosen))
        return replace(attempt, hidden=hidden)

    def refit(
        self,
        attempt: Attempt,
        sums: NumpyArray | None = None,
        floors: NumpyArray | None = None,
    ) -> Attempt:
        if sums is None or self.loss.needs_rows:
            data = self.loss.data(attempt.basis, self.X, self.Y)
        else:
            data = (sums,)
        evaluate = self.loss.on(attempt.basis, data, floors)
        iterations = _ITERATIONS // 2 if self.loss.needs_rows else _ITERATIONS
        result = minimize(evaluate, attempt.point, iterations, ftol=1e-5)
        return replace(attempt, point=result.x, loss=result.fun)

    @property
    def threshold(self) -> float:
        return _SIGNIFICANT + 2 * (self.Y.shape[1] - 1)

    def by_prior(self, attempt: Attempt, budget: int) -> Attempt:
        """The features of most prior weight, which cannot have been picked for fitting noise."""
        setting, basis = self.setting(attempt.point), attempt.basis
        for _ in range(6):
            pool = self.pool(setting, basis, budget)
            rows = best_first(pool.log_weights)[:budget]
            is_settled, basis = rows.max() < len(basis), pool.basis.take(rows)
            if is_settled:
                break
        cost = pool.costs(budget, self.price(budget))[rows].sum()
        return self.refit(Attempt(basis, attempt.point, cost=cost))
