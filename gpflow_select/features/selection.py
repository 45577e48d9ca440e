"""The paper's method: list the candidates, score each once, and keep the best M."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..data.rows import Extent
from ..data.sources import Source
from ..utilities.arrays import NumpyArray, best_first
from ..utilities.parameters import NumpyReader
from .basis import Basis, distinct_rows, row_keys
from .criteria import LOG_SCORES, Candidates, Regression, user_scores
from .family import Family, PureFamily
from .score_table import ScoreTable, table_of

Criterion: TypeAlias = str | Callable[[Candidates], ArrayLike]
"""A criterion is a name, or a function that gives one score for each candidate."""


class Ranked(NamedTuple):
    """The outcome of selection by a score."""

    basis: Basis
    """The functions that were kept."""
    make_table: Callable[[], ScoreTable]
    """A function that tabulates every candidate, which may take a pass over the rows."""


def select_by_score(
    family: PureFamily, criterion: Criterion, budget: int, source: Source, regression: Regression
) -> Ranked:
    """Returns the `budget` candidates of the family that the criterion scores highest."""
    extent = source.summary.inputs
    empty_basis = family.empty_basis(regression.kernel, extent)
    budget = int(min(budget, capacity_of(empty_basis)))
    if criterion == "truncation":
        kept = _truncated(empty_basis, extent, budget)
        return Ranked(kept, lambda: _table_of_truncation(family, kept, source, regression))

    listed = empty_basis.with_multi_indices(listed_candidates(family, empty_basis, extent))
    with_norms = callable(criterion) or criterion == "information_gain"
    candidates = Candidates(listed, regression, source, with_norms)
    usable = np.flatnonzero(candidates.usable)
    require_enough(family, budget, len(usable))

    if callable(criterion):
        name = "custom"
        scores = user_scores(criterion, candidates)
        order = best_first(scores[usable], tolerance=0.0)
    else:
        name = criterion
        log_scores = LOG_SCORES[criterion](candidates)
        scores = np.exp(log_scores)
        order = best_first(log_scores[usable])

    chosen = listed.take(usable[order[:budget]])
    return Ranked(chosen, lambda: table_of(candidates, scores, chosen, name))


def listed_candidates(family: Family, basis: Basis, extent: Extent) -> NumpyArray:
    """Returns the multi-indices of the paper's candidates, for every block of `basis`."""
    read = NumpyReader()
    indices = [block.candidates(read, extent, family.max_candidates) for block in basis.selectable]
    return basis.multi_indices_of(indices)


def _truncated(empty_basis: Basis, extent: Extent, budget: int) -> Basis:
    """
    Returns the first functions of each block, which is the rule that the paper compares with.

    The blocks share the budget equally, and what a small one cannot use goes to the others.
    """
    blocks = empty_basis.selectable
    indices = [block.indices for block in blocks]
    smallest_first = sorted(range(len(blocks)), key=lambda number: blocks[number].capacity)
    for num_done, number in enumerate(smallest_first):
        share = math.ceil(budget / (len(blocks) - num_done))
        if share > 0:
            indices[number] = blocks[number].truncation(NumpyReader(), extent, share)
            budget -= len(indices[number])
    return empty_basis.with_multi_indices(empty_basis.multi_indices_of(indices))


def _table_of_truncation(
    family: PureFamily, kept: Basis, source: Source, regression: Regression
) -> ScoreTable:
    """Returns a table whose score is one for the functions that were kept, and otherwise zero."""
    listed = listed_candidates(family, kept, source.summary.inputs)
    multi_indices = distinct_rows(np.concatenate([listed, kept.multi_indices]))
    everything = kept.with_multi_indices(multi_indices)
    candidates = Candidates(everything, regression, source, with_norms=False)
    is_kept = np.isin(row_keys(multi_indices), row_keys(kept.multi_indices))
    return table_of(candidates, is_kept * 1.0, kept, "truncation")


def capacity_of(basis: Basis) -> float:
    """Returns how many functions the blocks of `basis` have to choose from, which may be ∞."""
    return float(sum(block.capacity for block in basis.selectable))


def require_enough(family: Family, budget: float, available: int) -> None:
    """Raises if the budget exceeds the number of usable candidates."""
    if budget > available:
        raise ValueError(
            f"num_inducing={budget:.0f} exceeds the {available} usable candidates. "
            + family.remedy()
        )
