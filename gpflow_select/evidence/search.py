"""The schedule of the search: race several starts at a small budget, then grow the best."""

import functools
import math

import gpflow
import numpy as np

from ..candidates import Candidates
from ..families.family import Family
from ..means import is_trained_curve
from ..parts import Parts, has_constant_noise, leaves, typical_noise
from ..progress import progress_bar
from ..selection import Scored, Selection, require_enough
from ..sources import Source
from ..sums import sum_rows
from ..threads import single_threaded_blas
from ..training import sample_loss
from .attempt import Attempt, attempted
from .discovery import discover
from .domains import adapt, relax, reshape
from .exchange import Backward
from .handover import Handover
from .moves import Moves
from .screening import Screen
from .starts import scaled_start

_RACE_ROWS = 2000
_CLOSING_STEPS = (1.3, 1.15, 1.07)
"""The factors by which the last rounds vary the box."""


class Search:
    """Reads `parts`, and changes them only in `assign`."""

    def __init__(self, family: Family, source: Source, parts: Parts) -> None:
        self._family, self._source, self._summary = family, source, source.summary
        self._domains = family._domains(parts.kernel, self._summary.inputs, explore=True)
        # Sums cannot follow these two, so the search simplifies one and holds the other still.
        if not has_constant_noise(parts.likelihood):
            noise = typical_noise(parts.likelihood, self._summary.X)
            parts = parts._replace(likelihood=gpflow.likelihoods.Gaussian(max(noise, 2e-6)))
        self._held = leaves(parts.mean) if is_trained_curve(parts.mean) else []
        self._parts = parts
        self.loss = sample_loss(self._domains[0], parts, self._summary, held=self._held)
        self._race = Moves(family, self.loss, self._summary, _RACE_ROWS)
        self.moves = self._race
        if not self.loss.needs_rows:
            self.moves = Moves(family, self.loss, self._summary, len(self._summary.X))
        self._best: Attempt

    def select(self, budget: int) -> Selection:
        self._best = self.run(budget)
        require_enough(self._family, budget, len(self._best.basis))
        return self.selection

    @property
    def selection(self) -> Selection:
        return Selection(self._best.basis, self._scored)

    def run(self, budget: int) -> Attempt:
        budgets = _growing_budgets(budget)
        steps = _CLOSING_STEPS[: 1 if self.loss.needs_rows else None]
        rounds = len(budgets) + len(steps)
        bar = progress_bar(self._source.progress, "Selecting", rounds, "round")
        with bar, single_threaded_blas():
            attempts = self._starts()
            plain = attempted(self.moves.by_prior, attempts[0], budget)
            for number, size in enumerate(budgets):
                attempts = self._round(attempts, size, number)
                bar.update()
            best = attempts[0]
            for step in steps:
                best = self._closing_round(best, budget, step)
                bar.update()
        # Even on pure noise the search gains a little, from tuning each input's box and scale.
        is_chance = plain.rank < best.rank + 5 + best.basis.num_inputs
        if is_chance or len(best.basis) < len(plain.basis):
            best = plain
        if not (self._summary.is_complete or self.loss.needs_rows):
            best = attempted(self.moves.reselect, best, budget, 3, self._source)
        return relax(best, self.moves)

    def _starts(self) -> list[Attempt]:
        """Each domain from smooth parameters, and the first from the user's own."""
        attempts = []
        for domain in self._domains:
            # Long enough that low frequencies lead. With many inputs a Matérn density falls so
            # steeply that the length must come down again.
            root = math.sqrt(domain.num_inputs / len(domain.input_kernels(self._parts.kernel)))
            start = scaled_start(self._race, domain, self._summary.inputs, min(root, 8 / root))
            attempts.append(Attempt(domain, start))
        return [*attempts, Attempt(self._domains[0], self.loss.coordinates.present())]

    def _round(self, attempts: list[Attempt], budget: int, number: int) -> list[Attempt]:
        moves = self._race if budget <= 32 else self.moves
        attempts = [attempted(moves.reselect, adapt(each, moves), budget) for each in attempts]
        # Before the first ranking the leader is the first domain, whose frequencies reach highest.
        if number in (0, 2, 4) and np.isfinite(attempts[0].loss):
            attempts[0] = attempted(discover, attempts[0], moves, budget)
        attempts = _standing(attempts)
        if number > 0:
            is_dear = budget >= 64 or self.loss.needs_rows
            survivors = 1 if is_dear else 3 if budget < 32 else 2
            attempts = _standing([reshape(each, moves, 1.3) for each in attempts[:survivors]])
        return attempts

    def _closing_round(self, attempt: Attempt, budget: int, step: float) -> Attempt:
        attempt = attempted(self.moves.reselect, attempt, budget, 2)
        if step == _CLOSING_STEPS[0]:
            attempt = attempted(discover, attempt, self.moves, budget)
        return reshape(attempt, self.moves, step)

    def assign(self) -> None:
        """Gives the parts the values that the search ended on."""
        self.loss.coordinates.assign(self._best.point)

    def shortfall(self) -> float:
        """
        How far short of the search GPflow's optimiser stops, in nats for each target, when it
        starts from the parts' present values. Zero if it comes close.
        """
        return self._handover.shortfall

    def anchor(self) -> float:
        """
        Selects again without straying from the parts' present values, and keeps whichever
        selection trains better from them. Returns its `shortfall`.
        """
        with single_threaded_blas():
            self._best, shortfall = self._handover.anchored(self._domains)
        return shortfall

    @functools.cached_property
    def _handover(self) -> Handover:
        domain, summary = self._domains[0], self._summary
        stock_loss = sample_loss(domain, self._parts, summary, held=self._held, use_logs=False)
        return Handover(self.moves, stock_loss, self._best)

    def _scored(self) -> Scored:
        """What each candidate would add to the bound, or each selected feature does."""
        selected, setting = self._best.basis, self.moves.setting(self._best.point)
        pool = self.moves.pool(setting, selected, len(selected))
        scores = Screen(setting, selected)(pool.basis, pool.log_weights).gain
        sums = sum_rows(setting.ready(selected), setting.frame, setting.X, setting.Y)
        problem = setting.problem(selected, sums, setting.log_weights(selected))
        scores[: len(selected)] = Backward(problem, np.arange(len(selected))).losses()
        kernel, mean = setting.parts.kernel, setting.mean
        return Scored(
            Candidates(pool.basis, kernel, mean, setting.noise, self._source, False), scores
        )


def _growing_budgets(budget: int) -> list[int]:
    budgets = [8, 16, 24, 32, 48, 64]
    while budgets[-1] < budget:
        budgets.append(round(budgets[-1] * 1.6))
    return [each for each in budgets if each < 0.9 * budget] + [budget]


def _standing(attempts: list[Attempt]) -> list[Attempt]:
    standing = [each for each in attempts if np.isfinite(each.loss)]
    if not standing:
        raise ValueError(
            "The loss is not finite at any start. Standardise X and Y, and check the values of "
            "frozen parameters and the support of priors."
        )
    return sorted(standing, key=lambda each: each.rank)
