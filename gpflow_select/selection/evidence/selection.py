"""What "evidence" hands back for a pure family."""

from dataclasses import dataclass

import numpy as np

from ...bases.family import PureFamily
from ...bases.inducing_variables import SelectedFeatures
from ...data.sources import Source
from ...model.parts import ModelParts
from ...model.sums_layout import SumsLayout
from ...support.arrays import NumpyArray
from ...support.checks import warn
from ...support.parameters import restored
from ...support.progress import progress_bar
from ...support.threads import single_threaded_blas
from ..candidates import Candidates
from ..outcome import Selection, capacity_of, require_enough, warn_of_cap
from ..table import ScoreTable, table_of
from .attempt import Attempt
from .exchange import Backward
from .handover import Handover
from .search import Search


def select_by_evidence(
    family: PureFamily, budget: int | None, source: Source, parts: ModelParts
) -> Selection:
    with restored(parts):
        search = Search(family, source, parts)
        best = search.run(budget)
    require_enough(family, min(budget or 0, capacity_of(best.basis)), len(best.basis))
    if search.was_capped:
        warn_of_cap(len(best.basis))
    return _Searched(family, source, parts, search, best)


@dataclass(eq=False)
class _Searched(Selection):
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

    def summed(self) -> tuple[SumsLayout, NumpyArray] | None:
        sums = None if self._parts.needs_rows() else self._search.sums_of_everything(self._best)
        return None if sums is None else (self._search.loss.layout, sums)

    def counts_copies_once(self) -> bool:
        return self._search.distinct.is_lighter

    def assign(self) -> None:
        self._search.loss.coordinates.assign(self._best.point)

    def hand_over(self, keep_values: bool) -> None:
        """The parts keep their values, unless a trial shows that training would then fall short."""
        search = self._search
        will_freeze = self._source.rows is None and search.loss.needs_rows
        bar = progress_bar(self._source.progress, "Trying your values", None, "step")
        with bar, restored(self._parts), single_threaded_blas():
            handover = Handover(search.moves, search.stock_coordinates, self._best, bar.update)
            if not (handover.shortfall or will_freeze):
                return
            if keep_values:
                self._best, shortfall = handover.anchored(search.domains)
        if not keep_values:
            self.assign()
        elif shortfall > 0.05:
            warn(
                f"The new model keeps your values. Training on from them stops about "
                f"{shortfall:.2g} nats a target short of what the search found. To start there, "
                "pass keep_values=False."
            )


def scored(search: Search, best: Attempt, source: Source) -> ScoreTable:
    """What each candidate would add to the bound, or each selected feature does. It assigns."""
    moves, selected = search.moves, best.basis
    setting = moves.setting(best.point)
    pool = moves.pool(setting, selected, max(len(selected), 8))
    scores = moves.screen(best)(pool.basis, pool.log_weights).gain
    problem = setting.problem(selected, moves.sums(best), setting.log_weights(selected))
    scores[: len(selected)] = Backward(problem, np.arange(len(selected))).losses()
    search.loss.coordinates.assign(best.point)
    return table_of(
        Candidates(pool.basis, setting.parts, source, False), scores, selected, "evidence"
    )
