"""The schedule of the search: race several starts, then grow the best of them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import gpflow
import numpy as np

from ..data.rows import Summary
from ..data.sources import Source
from ..features.basis import Basis
from ..features.family import Family
from ..features.selection import capacity_of
from ..kernels.seasons import period_of, seasons_of
from ..kernels.terms import parameters_of, signal_terms
from ..sgpr.distinct import distinct_sample
from ..sgpr.means import is_trained_curve
from ..sgpr.noise import RowNoise, known_noise
from ..sgpr.nufft_sums import NufftPlan
from ..sgpr.parts import ModelParts
from ..sgpr.sums import sum_source
from ..sgpr.sums_layout import SumsLayout
from ..training.fitting import coordinates_of
from ..training.loss import Loss
from ..training.optimizer import NOT_FINITE, train
from ..training.starts import amplified, mean_square, smooth_start
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import Leaf, Snapshot, as_model_float, is_trainable, leaves
from ..utilities.progress import progress_bar
from ..utilities.threads import single_threaded_blas
from .moves import Attempt, Moves, adapt, attempted, discover, num_inputs, relax, reshape
from .proposals import Neighbourhood, explored_bases
from .screening import AllRowsByNufft, Sample

CAP = 1024
"""The largest automatic budget."""

RACE_ROWS = 2000
"""The starts race on this many rows."""
_SEARCH_ROWS = 10_000
"""Most rounds use this many rows, on which one start costs what the whole race does."""
_RACED_BUDGET = 32
"""So few functions are fixed well enough by the race's rows."""
_BUDGET_THAT_FIXES_THE_BOX = 102
"""The first step beyond 64. A NUFFT is for one box, which has settled by then."""
_COARSE_STEP = 1.3
"""A round varies the box by this factor."""
_FINE_STEP = 1.12
"""The last round varies the box by half as large a step."""
_WORTH_GROWING = 0.005
"""A larger budget has to gain this many nats a target."""
_WORTH_A_ROUND = 0.002
"""A round on more rows has to gain this many nats a target, or it is the last."""


class Search:
    """
    A search selects features and fits parameters by turns, on a growing budget.

    If code of the user's reads the parts' variables, it assigns them as it goes.

    :param highest: As in `Neighbourhood`.
    """

    def __init__(
        self, family: Family, source: Source, parts: ModelParts, highest: NumpyArray | None = None
    ) -> None:
        self._source = source
        summary = source.summary
        self.empty_bases = explored_bases(family, parts.kernel, summary.inputs)
        parts, held = _simplified(parts, source, self.empty_bases[0])
        self.distinct = distinct_sample(summary, parts)
        self.stock_coordinates = coordinates_of(parts, summary, held, use_logs=False)
        layout = SumsLayout.around(summary.sample, self.empty_bases[0], parts)
        self.loss = Loss(coordinates_of(parts, summary, held), parts, self.empty_bases[0], layout)
        self._count = self.distinct.rows.size if self.distinct.is_merged else summary.inputs.count
        extent = replace(summary.inputs, count=self._count)
        self._near = Neighbourhood(
            extent, family.max_candidates, family.domain_is_free, highest=highest
        )
        self._race = self._on_sample(RACE_ROWS)
        self.moves = self._race if self.loss.needs_rows else self._on_sample(_SEARCH_ROWS)
        """The moves on the sample that most rounds use."""
        self.last = self.moves
        """The moves on the most rows that any round could go back to."""
        self.was_capped = False
        self.has_stopped = False

    def _on_sample(self, num_rows: int) -> Moves:
        if num_rows > RACE_ROWS >= self.distinct.rows.size:
            return self._race
        sample = Sample(self.distinct.rows.take(slice(num_rows)), self.loss.layout)
        return Moves(self._near, self.loss, sample)

    def run(
        self,
        budget: int | None,
        cap: int | None = None,
        stops: Callable[[Attempt, Moves], bool] | None = None,
    ) -> Attempt:
        """
        Returns the best attempt that it finds.

        :param budget: None grows it while that pays, up to `cap`.
        :param stops: Says, of the best attempt so far and its moves, whether to stop there.
        """
        cap = cap or CAP
        most = int(min(budget or min(cap, self._near.limit), capacity_of(self.empty_bases[0])))
        sizes = _growing_budgets(most if budget else min(most, max(self._count // 2, 8)))
        bar = progress_bar(self._source.progress, "Selecting", None, "round")
        with bar, single_threaded_blas():
            attempts = self._starts()
            moves = self._race
            idle = 0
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
        """Returns each domain with smooth parameters, and the first with the user's own too."""
        coordinates = self.loss.coordinates
        parts = self.loss.parts
        rows = self._race.seen.rows
        # With many inputs a Matérn density falls so steeply that the length must come down again.
        smooth = smooth_start(coordinates, parts, self._near.extent, rows, longest=8.0)
        wanted = np.log(
            mean_square(parts, coordinates.at(smooth), rows) / len(self.empty_bases[0].blocks)
        )
        attempts = []
        for empty_basis in self.empty_bases:
            point = smooth
            setting = self._race.setting(smooth)
            pool = self._race.pool(setting, empty_basis, 1)
            for number, block in enumerate(empty_basis.blocks):
                heaviest = np.flatnonzero(pool.basis.multi_indices[:, 0] == number)[:1]
                features = pool.basis.take(heaviest).with_parameters(setting.read).features(rows.X)
                if features.any():  # A term that these rows do not feel stays as it is.
                    prior = pool.log_weights[heaviest[0]] + np.log(np.mean(features**2) + 1e-300)
                    point = amplified(coordinates, point, block.terms, wanted - prior)
            attempts.append(Attempt(empty_basis, point))
        return [*attempts, Attempt(self.empty_bases[0], coordinates.start)]

    def _moves_for(self, leader: Attempt, moves: Moves, size: int, budget: int) -> Moves:
        """Returns the moves for a round of this size, which are on more rows as the size grows."""
        if size <= _RACED_BUDGET:
            return moves
        if size <= _BUDGET_THAT_FIXES_THE_BOX or isinstance(moves.seen, AllRowsByNufft):
            return self.moves if moves is self._race else moves
        return self._on_all_rows(leader, budget) or self.moves

    def _on_all_rows(self, attempt: Attempt, budget: int) -> Moves | None:
        """Returns moves that every row judges, if a NUFFT makes that affordable."""
        if self._count <= _SEARCH_ROWS or self.loss.needs_rows or self.distinct.is_merged:
            return None
        read = self.loss.coordinates.at(attempt.point)
        plan = NufftPlan.for_search(
            attempt.basis.with_parameters(read), self.loss.layout, budget, self._near.limit
        )
        if plan is None or plan.seconds(self._count) > 1 + 4e-8 * self._count * budget:
            return None
        seen = AllRowsByNufft(self.moves.seen, self._source, self.distinct.scale, plan)
        return Moves(replace(self._near, domain_is_free=False), self.loss, seen)

    def _round(
        self, attempts: list[Attempt], moves: Moves, budget: int, number: int
    ) -> list[Attempt]:
        """Returns the attempts that are still standing after one round, the best first."""
        attempts = [attempted(moves.reselect, adapt(each, moves), budget) for each in attempts]
        # Before the first ranking the leader is the first domain, whose frequencies reach highest.
        scans = number in (0, 2, 4) or isinstance(moves.seen, AllRowsByNufft)
        if scans and np.isfinite(attempts[0].loss):
            attempts[0] = attempted(discover, attempts[0], moves, budget)
        attempts = _standing(attempts)
        if number > 0:
            leaders = attempts[: 1 if budget >= 2 * _RACED_BUDGET or self.loss.needs_rows else 2]
            attempts = _standing([reshape(each, moves, _COARSE_STEP) for each in leaders])
        return attempts

    def _closing_rounds(self, best: Attempt, moves: Moves, budget: int) -> Iterator[Attempt]:
        """
        Yields the best attempt as the box settles, and as more rows are taken while they matter.
        """

        def improved(attempt: Attempt, moves: Moves) -> Attempt:
            return attempted(discover, attempted(moves.reselect, attempt, budget, 2), moves, budget)

        if moves is self._race:
            moves = self.moves
        self.last = moves
        best = reshape(improved(best, moves), moves, _COARSE_STEP)
        yield best
        if self.loss.needs_rows:
            return
        best = reshape(attempted(moves.reselect, best, budget, 2), moves, _FINE_STEP)
        yield best
        if moves.seen.count == self._count:
            return
        exact = self._on_all_rows(best, budget)
        if exact is not None:
            self.last = exact
            yield improved(improved(best, exact), exact)
            return
        while moves.seen.count < self.distinct.rows.size:
            moves = self._on_sample(4 * moves.seen.count)
            self.last = moves
            before = best
            best = improved(best, moves)
            yield best
            if moves.judged(before).loss - best.loss < _WORTH_A_ROUND * moves.num_targets:
                break
        if moves.seen.count < self._count and not self.distinct.is_merged:
            yield attempted(moves.reselect, best, budget, 3, self._sum_everything)

    def _sum_everything(self, basis: Basis) -> NumpyArray:
        return self.distinct.scale * sum_source(basis, self.loss.layout, self._source)

    def _unless_chance(self, best: Attempt, start: Attempt, budget: int) -> Attempt:
        """
        Returns `best`, or the features of most prior weight if it beats them only by chance.

        Even on pure noise the search gains a little, from tuning each input's box and scale.
        """
        if self._count > _SEARCH_ROWS and len(best.basis) == budget:
            return best
        plain = attempted(self.moves.by_prior, start, budget)
        is_chance = plain.penalised_loss < best.penalised_loss + 5 + num_inputs(best.basis)
        return plain if is_chance or len(best.basis) < len(plain.basis) else best

    def sums_of_everything(self, attempt: Attempt, in_own_order: bool = False) -> NumpyArray | None:
        """
        Returns the attempt's sums over the whole source, if the search has made them.

        :param in_own_order: Whether to leave them as the search has them, and not order them by
            block.
        """
        if attempt.summed is None or self.distinct.is_merged or self._count <= _SEARCH_ROWS:
            return None
        seen, sums = attempt.summed
        if isinstance(seen, Sample) and seen.count < self._count:
            return None
        if in_own_order:
            return sums
        order = (
            np.arange(len(attempt.basis)) if attempt.basis.order is None else attempt.basis.order
        )
        return self.loss.layout.take(sums, np.argsort(order)) / self.distinct.scale


def _simplified(
    parts: ModelParts, source: Source, empty_basis: Basis
) -> tuple[ModelParts, list[Leaf]]:
    """
    Returns parts that sums can follow, and the parameters to hold during the search.

    Sums cannot follow trainable noise that varies, a curved mean, periods, or `Coregion`'s W.
    """
    summary = source.summary
    noise = parts.row_noise()
    held = leaves(parts.mean) if is_trained_curve(parts.mean) else []
    periods = {id(period_of(each)) for each in seasons_of(parts.kernel, len(summary.inputs.mean))}
    factors = (each for term in signal_terms(parts.kernel) for each in term.factors)
    mixing = {id(each.W) for each in factors if isinstance(each, gpflow.kernels.Coregion)}
    held += [each for each in empty_basis.feature_parameters() if id(each) in periods | mixing]
    if noise is None:
        return parts, held
    if any(map(is_trainable, leaves(parts.likelihood))):
        typical = float(np.mean(noise(summary.sample)))
        floor = min(parts.likelihood.variance_lower_bound, typical / 2)
        constant = gpflow.likelihoods.Gaussian(typical, variance_lower_bound=floor)
        return parts._replace(likelihood=constant), held
    if any(map(is_trainable, noise.leaves())):  # White, which the exact GP on a few rows can size.
        others = Snapshot([parameters_of(signal_terms(parts.kernel)), parts.mean])
        _fit_exactly(parts, summary)
        others.restore()
    return parts, held + noise.leaves()


def _fit_exactly(parts: ModelParts, summary: Summary) -> None:
    """Fits the exact GP to 400 rows, which takes a second."""
    rows = summary.sample.take(slice(400))
    coordinates = coordinates_of(parts, summary)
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
    return sorted(standing, key=lambda each: each.penalised_loss)
