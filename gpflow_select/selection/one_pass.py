"""Selection by the paper's criteria, which score every candidate once."""

from typing import Any

import numpy as np

from ..bases.basis import Basis
from ..bases.family import PureFamily
from ..bases.indices import distinct_rows, row_keys
from ..bases.inducing_variables import SelectedFeatures
from ..data.sources import Source
from ..data.summary import Extent
from ..model.parts import ModelParts
from ..support.parameters import NumpyReader
from ..support.ranking import best_first
from .candidates import Candidates
from .criteria import LOG_SCORES, user_scores
from .outcome import Selection, capacity_of, require_enough
from .table import ScoreTable, table_of


class OnePass(Selection):
    def __init__(
        self, family: PureFamily, criterion: Any, budget: int, source: Source, parts: ModelParts
    ) -> None:
        self._family, self._source, self._parts = family, source, parts
        self._name = "custom" if callable(criterion) else criterion
        (domain,) = family.domains(parts.kernel, source.summary.inputs, explore=False)
        budget = int(min(budget, capacity_of(domain)))
        if criterion == "truncation":
            self._chosen = _truncated(domain, source.summary.inputs, budget)
            return

        with_norms = callable(criterion) or criterion == "information_gain"
        listed = domain.named(listed_candidates(family, domain, source.summary.inputs))
        self._candidates = Candidates(listed, parts, source, with_norms)
        usable = np.flatnonzero(self._candidates.usable)
        require_enough(family, budget, len(usable))
        if callable(criterion):
            self._scores = user_scores(criterion, self._candidates)
            order = best_first(self._scores[usable], tolerance=0.0)
        else:
            log_scores = LOG_SCORES[criterion](self._candidates)
            self._scores, order = np.exp(log_scores), best_first(log_scores[usable])
        self._chosen = listed.take(usable[order[:budget]])

    def features(self) -> SelectedFeatures:
        return self._family.inducing_variable(self._chosen)

    def table(self) -> ScoreTable:
        if self._name != "truncation":
            return table_of(self._candidates, self._scores, self._chosen, self._name)
        listed = listed_candidates(self._family, self._chosen, self._source.summary.inputs)
        names = distinct_rows(np.concatenate([listed, self._chosen.names]))
        candidates = Candidates(self._chosen.named(names), self._parts, self._source, False)
        is_kept = np.isin(row_keys(names), row_keys(self._chosen.names))
        return table_of(candidates, is_kept * 1.0, self._chosen, self._name)


def listed_candidates(family: Any, domain: Basis, extent: Extent) -> Any:
    """The names of the paper's candidates, in each block."""
    read, limit = NumpyReader(), family.max_candidates
    return domain.names_of([block.candidates(read, extent, limit) for block in domain.blocks])


def _truncated(domain: Basis, extent: Extent, budget: int) -> Basis:
    """The blocks share the budget equally, and what a small one cannot use goes to the others."""
    indices = [block.indices for block in domain.blocks]
    by_size = sorted(range(len(indices)), key=lambda number: domain.blocks[number].capacity)
    for done, number in enumerate(by_size):
        if share := -(-max(budget, 0) // (len(indices) - done)):
            indices[number] = domain.blocks[number].truncation(NumpyReader(), extent, share)
            budget -= len(indices[number])
    return domain.named(domain.names_of(indices))
