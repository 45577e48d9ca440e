"""The schedule of the search: race several starts at a small budget, then grow the best."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import gpflow
import numpy as np

from ..candidates import Candidates
from ..families.base import Basis, Family
from ..optimizer import minimize
from ..parts import Parts, has_constant_noise, leaves, typical_noise
from ..means import is_trained_curve
from ..progress import progress_bar
from ..selection import Scored, Selection, require_enough
from ..sources import Source
from ..threads import single_threaded_blas
from ..training import sample_loss
from .exchange import Backward
from .moves import Attempt, Moves, E
from .screening import Screen
from .starts import scaled_start
from ..sums import sum_rows

_RACE_ROWS = 2000
_TRIAL_ITERATIONS = 300
_TRIAL_TOLERANCE = 0.005
"""In nats for each target."""


class Search:
    """Reads `parts`, and changes them only in `assign`."""

    def __init__(self, family: Family, source: Source, parts: Parts) -> None:
        self._family, self._source, self._summary = family, source, source.summary
        self._domains = family._domains(parts.kernel, self._summary.inputs, explore=True)
        # Sums cannot follow these two, so the search holds them still.
        if not has_constant_noise(parts.likelihood):
            noise = typical_noise(parts.likelihood, self._summary.X)
            parts = parts._replace(likelihood=gpflow.likelihoods.Gaussian(max(noise, 2e-6)))
        self._held = leaves(parts.mean) if is_trained_curve(parts.mean) else []
        self._parts = parts
        self.loss = sample_loss(self._domains[0], parts, self._summary, held=self._held)
        self._race = Moves(family, self.loss, self._summary, _RACE_ROWS)
        self._full = Moves(family, self.loss, self._summary, len(self._summary.X))
        self._best: Attempt

    def select(self, budget: int) -> Selection:
        require_enough(self._family, budget, self._family.max_candidates)
        budgets = _growing_budgets(budget)
        bar = progress_bar(self._source.progress, "Selecting", len(budgets) + 3, "round")
        with bar, single_threaded_blas():
            self._best = self._finish(self._grow(self._starts(), budgets, bar.update), budget, bar.update)
        if not self._summary.is_complete:
            self._best = self._on_all_rows(self._best, budget)
        require_enough(self._family, budget, len(self._best.basis))
        return Selection(self._best.basis, self._scored)

    def _starts(self) -> list[Attempt]:
        extent = self._summary.inputs
        attempts = []
        for domain in self._domains:
            num_terms = len(domain.input_kernels(self._parts.kernel))
            smooth = math.sqrt(domain.num_inputs / num_terms)
            attempts.append(Attempt(domain, scaled_start(self._race, domain, extent, smooth)))
        if E("OWN",1): attempts.append(Attempt(self._domains[0], self.loss.coordinates.present()))
        return attempts

    def _grow(self, attempts: list[Attempt], budgets: list[int], tick: Callable[[], Any]) -> Attempt:
        for number, budget in enumerate(budgets):
            moves = self._race if budget <= 32 or self.loss.needs_rows else self._full
            attempts = [_attempted(moves.reselect, moves.adapt(each), budget) for each in attempts]
            attempts = _standing(attempts)
            if number in (0, 2):
                narrowest = min(attempts, key=lambda each: _domain_number(self._domains, each))
                for place in {0, attempts.index(narrowest)}:
                    attempts[place] = _attempted(moves.discover, attempts[place], budget)
            if number >= 1 and E("RS",1):
                attempts = [moves.reshape(each, E("ST",1.3)) for each in attempts]
            attempts.sort(key=lambda each: each.rank)
            if budget >= 16:
                attempts = attempts[: int(E("K1",3)) if budget < 32 else int(E("K2",2)) if budget < 64 else 1]
            tick()
        return attempts[0]

    def _finish(self, attempt: Attempt, budget: int, tick: Callable[[], Any]) -> Attempt:
        moves = self._race if self.loss.needs_rows else self._full
        for step in (1.3, 1.15, 1.07)[:int(E("FIN",3))]:
            before = attempt
            attempt = _attempted(moves.reselect, attempt, budget, 2)
            if not np.isfinite(attempt.loss):
                return before
            if step==1.3: attempt = _attempted(moves.discover, attempt, budget)
            if E("RS",1): attempt = moves.reshape(attempt, step)
            tick()
        return attempt

    def _on_all_rows(self, attempt: Attempt, budget: int) -> Attempt:
        if self.loss.needs_rows:
            return attempt
        return self._full.reselect(attempt, budget, cycles=3, source=self._source)

    def assign(self) -> None:
        """Gives the parts the values that the search ended on."""
        self.loss.coordinates.assign(self._best.point)

    def is_reached_from_present_values(self) -> bool:
        """Whether GPflow's optimiser, started where the parts are now, does as well as the search."""
        basis, moves = self._best.basis, self._race if self.loss.needs_rows else self._full
        stock = sample_loss(basis, self._parts, self._summary, held=self._held, use_logs=False)
        evaluate = stock.on(basis, stock.data(basis, moves.X, moves.Y))
        failed = []

        def watched(point: Any) -> Any:
            loss, gradient = evaluate(point)
            failed.append(not np.isfinite(loss))
            return loss, gradient

        reached = minimize(watched, stock.coordinates.present(), _TRIAL_ITERATIONS).fun
        target = moves.refit(self._best).loss + _TRIAL_TOLERANCE * moves.Y.size
        # Stock L-BFGS-B does not back off from a failed step.
        return bool(reached <= target and not any(failed))

    def _scored(self) -> Scored:
        """What each candidate would add to the bound, or each selected feature does."""
        selected, setting = self._best.basis, self._full.setting(self._best.point)
        pool = self._full.pool(setting, selected, len(selected))
        scores = Screen(setting, selected)(pool.basis, pool.log_weights).gain
        sums = sum_rows(setting.ready(selected), setting.frame, setting.X, setting.Y)
        problem = setting.problem(selected, sums, setting.log_weights(selected))
        scores[: len(selected)] = Backward(problem, np.arange(len(selected))).losses()
        mean = setting.frame.curve or setting.parts.mean
        candidates = Candidates(
            pool.basis, setting.parts.kernel, mean, setting.noise, self._source, False
        )
        return Scored(candidates, scores)


def _growing_budgets(budget: int) -> list[int]:
    budgets = [8, 16, 24, 32, 48, 64]
    while budgets[-1] < budget:
        budgets.append(round(budgets[-1] * 1.6))
    return [each for each in budgets if each < 0.9 * budget] + [budget]


def _domain_number(domains, attempt):
    a = attempt.basis.arrays()
    return (int(a.get("first",0)), float(np.ptp(a.get("bounds", np.zeros((1,2))),axis=1).prod()))


def _attempted(move: Callable[..., Attempt], attempt: Attempt, *arguments: Any) -> Attempt:
    """The move's result. If its algebra breaks down, the attempt as it was."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            return move(attempt, *arguments)
    except (np.linalg.LinAlgError, FloatingPointError) as e:
        if E("DBG",0): import traceback; traceback.print_exc()
        return attempt


def _standing(attempts: list[Attempt]) -> list[Attempt]:
    standing = sorted((each for each in attempts if np.isfinite(each.loss)), key=lambda a: a.rank)
    if not standing:
        raise ValueError(
            "The loss is not finite at any start. Standardise X and Y, and check the values of "
            "frozen parameters and the support of priors."
        )
    return standing
