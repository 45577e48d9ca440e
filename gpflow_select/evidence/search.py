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
_CLOSING_STEPS = (1.3, 1.15, 1.07)
"""The factors by which the last rounds vary the box."""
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
        self._closing = self._race if self.loss.needs_rows else self._full
        self._best: Attempt

    def select(self, budget: int) -> Selection:
        require_enough(self._family, budget, self._family.max_candidates)
        budgets = _growing_budgets(budget)
        rounds = len(budgets) + len(_CLOSING_STEPS)
        bar = progress_bar(self._source.progress, "Selecting", rounds, "round")
        with bar, single_threaded_blas():
            attempts = self._starts()
            plain = _attempted(self._closing.by_prior, attempts[0], budget)
            for number, size in enumerate(budgets):
                attempts = self._round(attempts, size, number)
                bar.update()
            best = attempts[0]
            for step in _CLOSING_STEPS:
                best = self._closing_round(best, budget, step)
                bar.update()
            # The search also tunes a box and a lengthscale for each input, and that gains by chance.
            if plain.rank < best.rank + 5 + best.basis.num_inputs or len(best.basis) < budget:
                best = plain
        require_enough(self._family, budget, len(best.basis))
        if not (self._summary.is_complete or self.loss.needs_rows):
            best = _attempted(self._full.reselect, best, budget, 3, self._source)
        self._best = self._closing.relax(best)
        return Selection(self._best.basis, self._scored)

    def _starts(self) -> list[Attempt]:
        """Each domain from smooth parameters, and the first from the user's own."""
        attempts = []
        for domain in self._domains:
            # Long enough that low frequencies lead. With many inputs, a Matérn density falls so
            # steeply that the length must come down again.
            root = math.sqrt(domain.num_inputs / len(domain.input_kernels(self._parts.kernel)))
            start = scaled_start(self._race, domain, self._summary.inputs, min(root, 8 / root))
            attempts.append(Attempt(domain, start))
        return [*attempts, Attempt(self._domains[0], self.loss.coordinates.present())]

    def _round(self, attempts: list[Attempt], budget: int, number: int) -> list[Attempt]:
        moves = self._race if budget <= 32 else self._closing
        attempts = [_attempted(moves.reselect, moves.adapt(each), budget) for each in attempts]
        # Before the first ranking the leader is the first domain, whose frequencies reach highest.
        if number % 2 == 0 and np.isfinite(attempts[0].loss):
            attempts[0] = _attempted(moves.discover, attempts[0], budget)
        attempts = _standing(attempts)
        if number > 0:
            survivors = int(E("K1",3)) if budget < 32 else int(E("K2",2)) if budget < 64 else 1
            attempts = _standing([moves.reshape(each, 1.3) for each in attempts[:survivors]])
        return attempts

    def _closing_round(self, attempt: Attempt, budget: int, step: float) -> Attempt:
        moves = self._closing
        attempt = _attempted(moves.reselect, attempt, budget, 2)
        if step == _CLOSING_STEPS[0]:
            attempt = _attempted(moves.discover, attempt, budget)
        return moves.reshape(attempt, step)

    def assign(self) -> None:
        """Gives the parts the values that the search ended on."""
        self.loss.coordinates.assign(self._best.point)

    def is_reached_from_present_values(self) -> bool:
        """Whether GPflow's optimiser, started where the parts are now, does as well as the search."""
        basis, moves = self._best.basis, self._closing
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


def _attempted(move: Callable[..., Attempt], attempt: Attempt, *arguments: Any) -> Attempt:
    """The move's result. If its algebra breaks down, the attempt as it was."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            result = move(attempt, *arguments)
    except (np.linalg.LinAlgError, FloatingPointError) as e:
        if E("DBG",0): import traceback; traceback.print_exc()
        return attempt
    return result if np.isfinite(result.loss) else attempt


def _standing(attempts: list[Attempt]) -> list[Attempt]:
    standing = sorted((each for each in attempts if np.isfinite(each.loss)), key=lambda a: a.rank)
    if not standing:
        raise ValueError(
            "The loss is not finite at any start. Standardise X and Y, and check the values of "
            "frozen parameters and the support of priors."
        )
    return standing
