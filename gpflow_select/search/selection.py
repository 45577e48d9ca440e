"""A pure family's features, selected by "evidence" and handed over for training."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..data.sources import Source
from ..features.basis import Basis
from ..features.criteria import Candidates
from ..features.family import PureFamily
from ..features.inducing_variables import SelectedFeatures
from ..features.score_table import ScoreTable, table_of
from ..features.selection import capacity_of, require_enough
from ..sgpr.parts import ModelParts
from ..sgpr.selection import Selection, WarmStart, warn_of_cap
from ..sgpr.sums_layout import Summed
from ..training.coordinates import Coordinates
from ..training.optimizer import minimize
from ..utilities.arrays import NumpyArray
from ..utilities.checks import warn
from ..utilities.parameters import restored
from ..utilities.progress import Tick, progress_bar
from ..utilities.threads import single_threaded_blas
from .exchange import Backward
from .holes import grown_for_holes, with_unseen_groups
from .moves import Attempt, Moves, attempted, discover, reshape
from .schedule import CAP, Search

_STOCK_ITERATIONS = 300
"""Users give GPflow's optimiser about this many iterations."""

_TOLERANCE = 0.005
"""A shortfall of this many nats a target counts as none."""

_GOOD_ENOUGH = 0.02
"""A shortfall of this many nats a target is not worth more rounds of selection."""


def select_by_evidence(
    family: PureFamily, budget: int | None, source: Source, parts: ModelParts, warm_start: WarmStart
) -> Selection:
    """Returns the selection that the search finds, and leaves the parts' values as they were."""
    with restored(parts):
        search = Search(family, source, parts)
        best = search.run(budget)
        if budget is None:
            cap = min(warm_start.most_points or CAP, CAP, family.max_candidates)
            with single_threaded_blas():
                best = grown_for_holes(best, search.moves, cap, warm_start.is_on_sites)
    require_enough(family, min(budget or 0, capacity_of(best.basis)), len(best.basis))
    if search.was_capped:
        warn_of_cap(len(best.basis))
    return _Searched(family, source, parts, search, with_unseen_groups(best, search.moves))


@dataclass(eq=False)
class _Searched(Selection):
    """The selection that a search found."""

    _family: PureFamily
    _source: Source
    _parts: ModelParts
    _search: Search
    _best: Attempt

    def features(self) -> SelectedFeatures:
        return self._family.inducing_variable(self._best.basis)

    def table(self) -> ScoreTable:
        with restored(self._parts):
            return scored(self._search, self._best, self._source)

    def summed(self) -> Summed | None:
        sums = None if self._parts.needs_rows() else self._search.sums_of_everything(self._best)
        return None if sums is None else Summed(self._search.loss.layout, sums)

    def counts_copies_once(self) -> bool:
        return self._search.distinct.is_lighter

    def assign(self) -> None:
        self._search.loss.coordinates.assign(self._best.point)

    def hand_over(self, keep_values: bool) -> None:
        """
        Leaves the parts their values, unless a trial shows that training would then fall short.
        """
        search = self._search
        will_freeze = self._source.rows is None and search.loss.needs_rows
        bar = progress_bar(self._source.progress, "Trying your values", None, "step")
        with bar, restored(self._parts), single_threaded_blas():
            handover = Handover(search.moves, search.stock_coordinates, self._best, bar.update)
            if not (handover.shortfall or will_freeze):
                return
            if keep_values:
                self._best, shortfall = handover.anchored(search.empty_bases)
        if not keep_values:
            self.assign()
        elif shortfall > 0.05:
            warn(
                f"The new model keeps your values. Training on from them stops about "
                f"{shortfall:.2g} nats a target short of what the search found. To start there, "
                "pass keep_values=False."
            )


def scored(search: Search, best: Attempt, source: Source) -> ScoreTable:
    """
    Returns what each candidate would add to the bound, and what each selected feature does.

    It assigns the search's values to the parts.
    """
    moves = search.moves
    selected = best.basis
    setting = moves.setting(best.point)
    pool = moves.pool(setting, selected, max(len(selected), 8))
    scores = moves.screen(best)(pool.basis, pool.log_weights).gain
    problem = setting.problem(selected, moves.sums(best), setting.log_weights(selected))
    scores[: len(selected)] = Backward(problem, np.arange(len(selected))).losses()
    search.loss.coordinates.assign(best.point)
    regression = setting.parts.regression(source.summary)
    candidates = Candidates(pool.basis, regression, source, with_norms=False)
    return table_of(candidates, scores, selected, "evidence")


@dataclass(eq=False)
class Handover:
    """
    A trial of whether GPflow's optimiser gets from the user's values to what the search found.
    """

    _moves: Moves
    _stock: Coordinates
    """The coordinates that GPflow's optimisers see."""
    _found: Attempt
    _tick: Tick

    @functools.cached_property
    def shortfall(self) -> float:
        """Returns how many nats a target the trial stops short of the search, or zero if few."""
        return self._shortfall(self._found.basis)

    @functools.cached_property
    def _target(self) -> float:
        return self._moves.refit(self._found).loss

    def anchored(self, empty_bases: list[Basis]) -> tuple[Attempt, float]:
        """Returns the selection that trains best from the present values, and its shortfall."""
        best = self._found
        least = self.shortfall
        attempts = self._grown_from_present([*empty_bases, best.basis.take(slice(0))])
        while least > _GOOD_ENOUGH:
            attempt = next(attempts, None)
            if attempt is None:
                break
            shortfall = self._shortfall(attempt.basis)
            if shortfall < least:
                best = attempt
                least = shortfall
        return best, least

    def _grown_from_present(self, empty_bases: list[Basis]) -> Iterator[Attempt]:
        """Yields selections that stray further from the present values with each round."""
        moves = self._moves
        budget = len(self._found.basis)
        attempts = [
            Attempt(empty_basis, moves.loss.coordinates.start) for empty_basis in empty_bases
        ]
        for size in (budget // 4, budget // 2):
            attempts = [attempted(moves.reselect, each, max(size, 1), 2) for each in attempts]
        for number in range(5):
            for position, attempt in enumerate(attempts):
                attempt = attempted(moves.reselect, attempt, budget, 2)
                if len(attempt.basis) != budget:
                    continue
                if number % 2:
                    attempt = attempted(discover, attempt, moves, budget)
                attempts[position] = reshape(attempt, moves, 1.3) if number else attempt
                yield attempts[position]

    def _shortfall(self, basis: Basis) -> float:
        moves = self._moves
        target = self._target
        data = moves.data(Attempt(basis, self._found.point))
        evaluate = moves.loss.on(basis, data, coordinates=self._stock)
        gaps = [np.inf]

        def until_decided(point: NumpyArray) -> tuple[float, NumpyArray]:
            loss, gradient = evaluate(point)
            gaps.append((loss - target) / moves.num_targets)
            # Stock L-BFGS-B does not back off from a failed step, so that ends the trial too.
            if not gaps[-1] > _TOLERANCE:
                raise _Decided
            return loss, gradient

        with contextlib.suppress(_Decided):
            minimize(until_decided, self._stock.start, _STOCK_ITERATIONS, tick=self._tick)
        gap = float(np.nanmin(gaps))
        return gap if gap > _TOLERANCE else 0.0


class _Decided(Exception):
    """A signal that ends a trial early."""
