"""What "evidence" hands back for a pure family."""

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


class Searched(Selection):
    def __init__(
        self, family: PureFamily, budget: int | None, source: Source, parts: ModelParts
    ) -> None:
        self._family, self._source, self._parts = family, source, parts
        with restored(parts):
            self._search = Search(family, source, parts)
            self._best = self._search.run(budget)
        require_enough(
            family, min(budget or 0, capacity_of(self._best.basis)), len(self._best.basis)
        )
        if self._search.was_capped:
            warn_of_cap(len(self._best.basis))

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
            if not (will_freeze or handover.shortfall):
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
