"""Selection by the paper's criteria, which score every candidate once."""

from collections.abc import Callable
from dataclasses import dataclass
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


def select_by_score(
    family: PureFamily, criterion: Any, budget: int, source: Source, parts: ModelParts
) -> Selection:
    (domain,) = family.domains(parts.kernel, source.summary.inputs, explore=False)
    budget = int(min(budget, capacity_of(domain)))
    if criterion == "truncation":
        chosen = _truncated(domain, source.summary.inputs, budget)
        return _Chosen(family, chosen, lambda: _table_of_truncation(family, chosen, source, parts))

    with_norms = callable(criterion) or criterion == "information_gain"
    listed = domain.named(listed_candidates(family, domain, source.summary.inputs))
    candidates = Candidates(listed, parts, source, with_norms)
    usable = np.flatnonzero(candidates.usable)
    require_enough(family, budget, len(usable))
    if callable(criterion):
        name, scores = "custom", user_scores(criterion, candidates)
        order = best_first(scores[usable], tolerance=0.0)
    else:
        log_scores = LOG_SCORES[criterion](candidates)
        name, scores, order = criterion, np.exp(log_scores), best_first(log_scores[usable])
    chosen = listed.take(usable[order[:budget]])
    return _Chosen(family, chosen, lambda: table_of(candidates, scores, chosen, name))


@dataclass(frozen=True, eq=False)
class _Chosen(Selection):
    family: PureFamily
    basis: Basis
    make_table: Callable[[], ScoreTable]

    def features(self) -> SelectedFeatures:
        return self.family.inducing_variable(self.basis)

    def table(self) -> ScoreTable:
        return self.make_table()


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


def _table_of_truncation(
    family: PureFamily, chosen: Basis, source: Source, parts: ModelParts
) -> ScoreTable:
    listed = listed_candidates(family, chosen, source.summary.inputs)
    names = distinct_rows(np.concatenate([listed, chosen.names]))
    candidates = Candidates(chosen.named(names), parts, source, False)
    is_kept = np.isin(row_keys(names), row_keys(chosen.names))
    return table_of(candidates, is_kept * 1.0, chosen, "truncation")
