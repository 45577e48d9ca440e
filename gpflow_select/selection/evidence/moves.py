"""Reselecting and refitting: the steps that every round of the search is made of."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...bases.basis import Basis
from ...bases.indices import distinct_rows
from ...data.rows import Rows
from ...support.arrays import NumpyArray
from ...support.ranking import best_first
from ...training.loss import Loss
from ...training.optimizer import minimize
from .attempt import Attempt
from .exchange import exchange
from .neighbourhood import Neighbourhood
from .observations import Sample
from .screening import Screen, Setting

_SIGNIFICANT = 30.0
"""A χ² that the best of a million null candidates seldom reaches."""

_ITERATIONS = 20
"""A refit starts from the last, and another follows."""
_MANY_INPUTS, _FREE_ORDER, _NATS_AN_INPUT = 8, 4, 3.0
"""See `Pool.promise`. Products of up to four inputs are those that the scan can find."""


@dataclass(frozen=True)
class Pool:
    """The selection, then the other candidates of one round."""

    basis: Basis
    log_weights: NumpyArray

    @property
    def promise(self) -> NumpyArray:
        """
        The prior weight, less a charge on products of many inputs. With short lengthscales those
        have the most weight, but there are so many of them that any few add nothing.
        """
        if num_inputs(self.basis) <= _MANY_INPUTS:
            return self.log_weights
        orders = self.basis.joined(lambda block: np.count_nonzero(block.levels_by_input(), axis=1))
        return np.asarray(self.log_weights - _NATS_AN_INPUT * np.maximum(orders - _FREE_ORDER, 0))

    def costs(self, budget: int, price: float) -> NumpyArray:
        """
        The nats that it takes to point each feature out, from its rank by prior weight.

        The best of many candidates gains by chance. Charging for the choice makes the search fill
        its budget by prior weight once the gains are no better than that.
        """
        ranks = np.argsort(best_first(self.promise))
        return np.asarray(price * np.log1p(ranks / budget))


class Moves:
    """Moves that are judged by one set of observations."""

    def __init__(self, near: Neighbourhood, loss: Loss, seen: Sample) -> None:
        self.near, self.loss, self.seen = near, loss, seen
        self.num_targets = seen.count * seen.rows.Y.shape[1]
        self.threshold = _SIGNIFICANT + 2 * (seen.rows.Y.shape[1] - 1)

    def setting(self, point: NumpyArray) -> Setting:
        return Setting(self.loss.parts, self.loss.layout, self.loss.coordinates.at(point))

    def sums(self, attempt: Attempt) -> NumpyArray:
        if attempt.summed and attempt.summed[0] is self.seen and not self.loss.needs_rows:
            return attempt.summed[1]
        return self.seen.sums(attempt.basis.under(self.loss.coordinates.at(attempt.point)))

    def data(self, attempt: Attempt) -> NumpyArray | Rows:
        """What the loss takes."""
        return self.seen.rows if self.loss.needs_rows else self.sums(attempt)

    def judged(self, attempt: Attempt) -> Attempt:
        """With its loss on these observations, at its own point."""
        data = self.data(attempt)
        loss = self.loss.value(attempt.basis, data, attempt.point)
        return replace(
            attempt, loss=loss, summed=None if isinstance(data, Rows) else (self.seen, data)
        )

    def screen(self, attempt: Attempt) -> Screen:
        return Screen(self.setting(attempt.point), self.seen, attempt.basis, self.sums(attempt))

    def price(self, basis: Basis) -> float:
        """
        Of a choice. It rises with few rows, where chance gains eat into the estimate of the noise,
        and with many inputs, where a rank in the pool understates the rank among all functions.
        """
        scarcity = 3 * max(1 - self.near.extent.count / 250, 0.0)
        return float(1.5 + scarcity + np.log(max(num_inputs(basis) / _MANY_INPUTS, 1.0)))

    def pool(self, setting: Setting, selected: Basis, budget: int) -> Pool:
        proposed = self.near.pool(selected, setting.read, budget)
        basis = selected.named(distinct_rows(np.concatenate([selected.names, proposed])))
        log_weights = setting.log_weights(basis)
        others = len(selected) + np.argsort(
            -Pool(basis, log_weights).promise[len(selected) :], kind="stable"
        )
        is_usable = (log_weights > -np.inf) & self.seen.covers(basis.under(setting.read))
        others = others[is_usable[others]]
        room = max(min(self.near.limit, 16 * budget + 256) - len(selected), 0)
        # Each block has its own room, so that a faint one is not starved of candidates.
        blocks = basis.names[others, 0]
        ranks = np.cumsum(blocks[:, None] == np.arange(len(basis.blocks)), axis=0)
        others = others[ranks[np.arange(len(others)), blocks] <= room]
        rows = np.concatenate([np.arange(len(selected)), others])
        return Pool(basis.take(rows), log_weights[rows])

    def reselect(
        self,
        attempt: Attempt,
        budget: int,
        cycles: int = 1,
        summing: Callable[[Basis], NumpyArray] | None = None,
    ) -> Attempt:
        """
        Screens a pool, sums a shortlist, then exchanges features and refits `cycles` times.

        :param summing: Sums the shortlist, in place of the observations.
        """
        setting, selected = self.setting(attempt.point), attempt.basis
        pool, price = self.pool(setting, selected, budget), self.price(selected)
        screened = self.screen(attempt)(pool.basis, pool.log_weights)
        others = np.arange(len(selected), len(pool.basis))
        net = screened.gain - pool.costs(budget, price)
        room = max(min(3 * budget // 2, 128 + budget // 2), 48) + max(budget - len(selected), 0)
        by_gain = others[np.argsort(-net[others], kind="stable")][:room]
        rows = np.unique(np.concatenate([np.arange(len(selected)), by_gain, others[: room // 3]]))
        working = pool.basis.take(rows)
        sums = (summing or self.seen.sums)(working.under(setting.read))

        chosen = np.arange(len(selected))
        for cycle in range(1 if self.loss.needs_rows else cycles):
            if cycle:
                setting = self.setting(attempt.point)
                pool = Pool(pool.basis, setting.log_weights(pool.basis))
            costs = pool.costs(budget, price)[rows]
            problem = setting.problem(working, sums, pool.log_weights[rows])
            before, chosen = chosen, exchange(problem, costs, chosen, budget)
            if cycle and set(before) == set(chosen):
                break
            own = setting.layout.take(sums, chosen)
            attempt = Attempt(working.take(chosen), attempt.point, cost=costs[chosen].sum())
            attempt = replace(
                self.refit(replace(attempt, summed=(self.seen, own))),
                summed=(summing or self.seen, own),
            )
        return attempt

    def refit(self, attempt: Attempt, floors: NumpyArray | None = None) -> Attempt:
        data = self.data(attempt)
        iterations = _ITERATIONS // 2 if self.loss.needs_rows else _ITERATIONS
        evaluate, bounds = self.loss.on(attempt.basis, data, floors), self.loss.coordinates.bounds
        result = minimize(evaluate, attempt.point, iterations, bounds=bounds, ftol=1e-5)
        summed = None if isinstance(data, Rows) else (self.seen, data)
        return replace(attempt, point=result.x, loss=result.fun, summed=summed)

    def by_prior(self, attempt: Attempt, budget: int) -> Attempt:
        """The features of most prior weight, which cannot have been picked for fitting noise."""
        setting, basis = self.setting(attempt.point), attempt.basis
        for _ in range(6):
            pool = self.pool(setting, basis, budget)
            rows = best_first(pool.promise)[:budget]
            is_settled, basis = rows.max() < len(basis), pool.basis.take(rows)
            if is_settled:
                break
        cost = pool.costs(budget, self.price(basis))[rows].sum()
        return self.refit(Attempt(basis, attempt.point, cost=cost))


def num_inputs(basis: Basis) -> int:
    return len({column for block in basis.blocks for column in block.columns})
