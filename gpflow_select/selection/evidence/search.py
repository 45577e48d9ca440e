"""The schedule of the search: race several starts at a small budget, then grow the best."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import gpflow
import numpy as np

from ...bases.basis import Basis
from ...bases.family import Family
from ...bases.rules.seasons import period_of, seasons_of
from ...bases.rules.terms import parameters_of, signal_terms
from ...data.sources import Source
from ...data.summary import Summary
from ...model.distinct import distinct_sample
from ...model.means import is_trained_curve
from ...model.noise import RowNoise, known_noise
from ...model.parts import ModelParts
from ...model.sums import sum_source
from ...model.sums_layout import SumsLayout
from ...model.tables import TablePlan
from ...support.arrays import NumpyArray
from ...support.parameters import Snapshot, as_model_float, is_trainable, leaves
from ...support.progress import progress_bar
from ...support.threads import single_threaded_blas
from ...training.fitting import coordinates_of
from ...training.loss import Loss
from ...training.optimizer import NOT_FINITE, train
from ..outcome import capacity_of
from ..starts import amplified, mean_square, smooth_start
from .attempt import Attempt, attempted
from .discovery import discover
from .domains import adapt, relax, reshape
from .moves import Moves, num_inputs
from .neighbourhood import Neighbourhood
from .observations import FromTables, Sample

CAP = 1024
"""The largest automatic budget."""

RACE_ROWS, _SEARCH_ROWS = 2000, 10_000
"""A round of several starts on the first costs about what one start does on the second."""
_RACED_BUDGET = 32
"""So few functions are fixed well enough by the race's rows."""
_BUDGET_THAT_FIXES_THE_BOX = 102
"""The first step beyond 64. Tables are for one box, which has settled by then."""
_COARSE_STEP, _FINE_STEP = 1.3, 1.12
"""The factors by which rounds vary the box. The last round halves the step."""
_WORTH_GROWING, _WORTH_A_ROUND = 0.005, 0.002
"""In nats for each target. Together the rounds that they skip gain about a hundredth."""


class Search:
    """It assigns the parts' variables as it goes if code of the user's reads them."""

    def __init__(self, family: Family, source: Source, parts: ModelParts) -> None:
        self._source, summary = source, source.summary
        self.domains = family.domains(parts.kernel, summary.inputs, explore=True)
        parts, held = _simplified(parts, source, self.domains[0])
        self.distinct = distinct_sample(summary, parts)
        self.stock_coordinates = coordinates_of(parts, summary, held, use_logs=False)
        layout = SumsLayout.around(summary.sample, self.domains[0], parts)
        self.loss = Loss(coordinates_of(parts, summary, held), parts, self.domains[0], layout)
        self._count = self.distinct.rows.size if self.distinct.is_merged else summary.inputs.count
        extent = replace(summary.inputs, count=self._count)
        self._near = Neighbourhood(extent, family.max_candidates, family.domain_is_free)
        self._race = self._on_sample(RACE_ROWS)
        self.moves = self._race if self.loss.needs_rows else self._on_sample(_SEARCH_ROWS)
        """On the sample that most rounds use."""
        self.last = self.moves
        """On the most rows that any round could go back to."""
        self.was_capped = self.has_stopped = False

    def _on_sample(self, num_rows: int) -> Moves:
        if num_rows > RACE_ROWS >= self.distinct.rows.size:
            return self._race
        sample = Sample(self.distinct.rows.take(slice(num_rows)), self.loss.layout)
        return Moves(self._near, self.loss, sample)

    def run(self, budget: int | None, cap: int | None = None, stops: Any = None) -> Attempt:
        """
        :param budget: None grows it while that pays, up to `cap`.
        :param stops: Says, of the best attempt so far and its moves, whether to stop there.
        """
        cap = cap or CAP
        most = int(min(budget or min(cap, self._near.limit), capacity_of(self.domains[0])))
        sizes = _growing_budgets(most if budget else min(most, max(self._count // 2, 8)))
        bar = progress_bar(self._source.progress, "Selecting", None, "round")
        with bar, single_threaded_blas():
            attempts, moves, idle = self._starts(), self._race, 0
            start = attempts[0]
            for number, size in enumerate(sizes):
                moves = self._moves_for(attempts[0], moves, size, most)
                before = attempts[0] if budget or number == 0 else moves.refit(attempts[0])
                attempts = self._round(attempts, moves, size, number)
                bar.update()
                if stops is not None and stops(attempts[0], moves):
                    self.has_stopped = True
                    return attempts[0]
                # Each feature costs something, and that is not what is being asked here.
                gain = before.loss - attempts[0].loss - 1.5 * (size - len(before.basis))
                idle = 0 if gain > _WORTH_GROWING * moves.num_targets else idle + 1
                # What does not pay in the race may pay on more rows.
                is_past_race = size >= _RACED_BUDGET and moves.seen.count >= self.moves.seen.count
                if not budget and idle >= 2 and is_past_race:
                    break
            self.was_capped = not budget and size == cap and not idle
            best = attempts[0]
            for attempt in self._closing_rounds(best, moves, size):
                best = attempt
                bar.update()
            return relax(self._unless_chance(best, start, size), self.moves)

    def _starts(self) -> list[Attempt]:
        """Each domain from smooth parameters, and the first from the user's own."""
        coordinates, parts, rows = self.loss.coordinates, self.loss.parts, self._race.seen.rows
        # With many inputs a Matérn density falls so steeply that the length must come down again.
        smooth = smooth_start(coordinates, parts, self._near.extent, rows, longest=8.0)
        wanted = np.log(
            mean_square(parts, coordinates.at(smooth), rows) / len(self.domains[0].blocks)
        )
        attempts = []
        for domain in self.domains:
            point, setting = smooth, self._race.setting(smooth)
            pool = self._race.pool(setting, domain, 1)
            for number, block in enumerate(domain.blocks):
                heaviest = np.flatnonzero(pool.basis.names[:, 0] == number)[:1]
                features = pool.basis.take(heaviest).under(setting.read).features(rows.X)
                prior = pool.log_weights[heaviest[0]] + np.log(np.mean(features**2) + 1e-300)
                point = amplified(coordinates, point, block.terms, wanted - prior)
            attempts.append(Attempt(domain, point))
        return [*attempts, Attempt(self.domains[0], coordinates.start)]

    def _moves_for(self, leader: Attempt, moves: Moves, size: int, budget: int) -> Moves:
        if size <= _RACED_BUDGET:
            return moves
        if size <= _BUDGET_THAT_FIXES_THE_BOX or isinstance(moves.seen, FromTables):
            return self.moves if moves is self._race else moves
        return self._on_tables(leader, budget) or self.moves

    def _on_tables(self, attempt: Attempt, budget: int) -> Moves | None:
        if self._count <= _SEARCH_ROWS or self.loss.needs_rows or self.distinct.is_merged:
            return None
        read = self.loss.coordinates.at(attempt.point)
        plan = TablePlan.for_search(
            attempt.basis.under(read), self.loss.layout, budget, self._near.limit
        )
        if plan is None or plan.seconds(self._count) > 1 + 4e-8 * self._count * budget:
            return None
        seen = FromTables(self.moves.seen, self._source, self.distinct.scale, plan)
        return Moves(replace(self._near, domain_is_free=False), self.loss, seen)

    def _round(
        self, attempts: list[Attempt], moves: Moves, budget: int, number: int
    ) -> list[Attempt]:
        attempts = [attempted(moves.reselect, adapt(each, moves), budget) for each in attempts]
        # Before the first ranking the leader is the first domain, whose frequencies reach highest.
        scans = number in (0, 2, 4) or isinstance(moves.seen, FromTables)
        if scans and np.isfinite(attempts[0].loss):
            attempts[0] = attempted(discover, attempts[0], moves, budget)
        attempts = _standing(attempts)
        if number > 0:
            leaders = attempts[: 1 if budget >= 2 * _RACED_BUDGET or self.loss.needs_rows else 2]
            attempts = _standing([reshape(each, moves, _COARSE_STEP) for each in leaders])
        return attempts

    def _closing_rounds(self, best: Attempt, moves: Moves, budget: int) -> Iterator[Attempt]:
        """They settle the box. Then they take more rows, for as long as those change the choice."""

        def improved(attempt: Attempt, moves: Moves) -> Attempt:
            return attempted(discover, attempted(moves.reselect, attempt, budget, 2), moves, budget)

        self.last = moves = self.moves if moves is self._race else moves
        yield (best := reshape(improved(best, moves), moves, _COARSE_STEP))
        if self.loss.needs_rows:
            return
        yield (best := reshape(attempted(moves.reselect, best, budget, 2), moves, _FINE_STEP))
        if moves.seen.count == self._count:
            return
        if (exact := self._on_tables(best, budget)) is not None:
            self.last = exact
            yield improved(improved(best, exact), exact)
            return
        while moves.seen.count < self.distinct.rows.size:
            self.last = moves = self._on_sample(4 * moves.seen.count)
            before, best = best, improved(best, moves)
            yield best
            if moves.judged(before).loss - best.loss < _WORTH_A_ROUND * moves.num_targets:
                break
        if moves.seen.count < self._count and not self.distinct.is_merged:
            yield attempted(moves.reselect, best, budget, 3, self._sum_everything)

    def _sum_everything(self, basis: Basis) -> NumpyArray:
        return self.distinct.scale * sum_source(basis, self.loss.layout, self._source)

    def _unless_chance(self, best: Attempt, start: Attempt, budget: int) -> Attempt:
        """Even on pure noise the search gains a little, from tuning each input's box and scale."""
        if self._count > _SEARCH_ROWS and len(best.basis) == budget:
            return best
        plain = attempted(self.moves.by_prior, start, budget)
        is_chance = plain.rank < best.rank + 5 + num_inputs(best.basis)
        return plain if is_chance or len(best.basis) < len(plain.basis) else best

    def sums_of_everything(self, attempt: Attempt, in_own_order: bool = False) -> NumpyArray | None:
        """In the order of the blocks, if the search has made them over the source as it is."""
        if attempt.summed is None or self.distinct.is_merged or self._count <= _SEARCH_ROWS:
            return None
        seen, sums = attempt.summed
        if seen != self._sum_everything and seen.count < self._count:
            return None
        if in_own_order:
            return sums
        order = (
            np.arange(len(attempt.basis)) if attempt.basis.order is None else attempt.basis.order
        )
        return self.loss.layout.take(sums, np.argsort(order)) / self.distinct.scale


def _simplified(parts: ModelParts, source: Source, domain: Basis) -> tuple[ModelParts, list[Any]]:
    """Sums cannot follow trainable noise that varies, a curved mean, or harmonics' periods."""
    summary, noise = source.summary, parts.row_noise()
    held = leaves(parts.mean) if is_trained_curve(parts.mean) else []
    periods = {id(period_of(each)) for each in seasons_of(parts.kernel, len(summary.inputs.mean))}
    held += [each for each in domain.feature_parameters() if id(each) in periods]
    if noise is None:
        return parts, held
    if any(map(is_trainable, leaves(parts.likelihood))):
        typical = float(np.mean(noise(summary.sample)))
        floor = min(parts.likelihood.variance_lower_bound, typical / 2)
        return parts._replace(
            likelihood=gpflow.likelihoods.Gaussian(typical, variance_lower_bound=floor)
        ), held
    if any(map(is_trainable, noise.leaves())):  # White, which the exact GP on a few rows can size.
        others = Snapshot([parameters_of(signal_terms(parts.kernel)), parts.mean])
        _fit_exactly(parts, summary)
        others.restore()
    return parts, held + noise.leaves()


def _fit_exactly(parts: ModelParts, summary: Summary) -> None:
    """On 400 rows, which take a second."""
    rows, coordinates = summary.sample.take(slice(400)), coordinates_of(parts, summary)
    coordinates.assign(smooth_start(coordinates, parts, summary.inputs, rows))
    noise = RowNoise(parts.likelihood, ())(rows) / rows.weights
    data = as_model_float(rows.X), as_model_float(rows.Y)
    exact = gpflow.models.GPR(data, parts.kernel, parts.mean, likelihood=known_noise(noise))
    train(
        exact.training_loss,
        coordinates_of(parts._replace(likelihood=exact.likelihood), summary),
        50,
    )


def _growing_budgets(budget: int) -> list[int]:
    budgets = [8, 16, 24, 32, 48, 64]
    while budgets[-1] < budget:
        budgets.append(round(budgets[-1] * 1.6))
    return [each for each in budgets if each < 0.9 * budget] + [budget]


def _standing(attempts: list[Attempt]) -> list[Attempt]:
    standing = [each for each in attempts if np.isfinite(each.loss)]
    if not standing:
        raise ValueError(NOT_FINITE)
    return sorted(standing, key=lambda each: each.rank)
