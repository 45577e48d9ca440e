"""
`condition`, which makes all that the default predicts from out of its functions, parts and rows.

It takes the cheapest of three forms that is right:

| when | the form |
| --- | --- |
| the functions suffice | `Sparse` |
| they do not, and the distinct rows are few | `Exact` |
| otherwise, or if the user asks for neighbours | `Neighbours` |
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...data.sources import InMemorySource, Source, Total
from ...features.basis import Basis
from ...sgpr.parts import ModelParts
from ...utilities.arrays import NumpyArray
from ...utilities.k_d_tree import split_into_cells
from ..nearness import CELL_ROWS, multipliers_at
from ..outliers import without_outliers
from ..point_block import points_of
from ..survey import Survey, glance, survey
from .cell_sums import sum_cells
from .exact import Exact
from .form import HybridForm, Sums
from .merging import distinct_sites, merged_sites
from .neighbours import Neighbours, sites_in_cells
from .scaled import LocalScale, can_be_scaled
from .sparse import Sparse

MOST_EXACT_ROWS = 3000
"""Up to this many distinct rows, the exact GP predicts as fast as neighbours do."""

MOST_AFFORDABLE_ROWS = 10_000
"""The exact GP of this many rows works in about 4 GB."""


class Choices(NamedTuple):
    """What the selection has settled about conditioning."""

    neighbours: int | None
    """The number that the user asked for, or None to have the form chosen."""
    is_scaled: bool = False
    counts_copies_once: bool = False
    prefers_exact: bool = False
    """Whether neighbours fall short for the kernel, so that the exact GP is worth more rows."""


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums over all of a model's rows: those of some sources, and some that were summed before."""

    functions: Basis
    parts: ModelParts
    sources: Sequence[Source]
    earlier: Sums | None = None
    outliers: NumpyArray | None = None
    """Rows to leave out, as [K, D + P]."""

    def _totals(self, function: Callable[[Rows], Total]) -> list[Total]:
        of_chunk = functools.partial(_of_usual_rows, function, self.outliers)
        return [source.total(of_chunk, "Summing") for source in self.sources]

    @functools.cached_property
    def survey(self) -> Survey:
        of_rows = functools.partial(survey, self.functions, self.parts)
        found = self._totals(of_rows)
        if self.earlier is not None:
            matrix, _, num_rows, leftover = self.earlier
            found.append(Survey(matrix, num_rows, leftover, points_of(self.functions).Z[:0]))
        return functools.reduce(operator.add, found)

    def in_cells(self, multipliers: NumpyArray) -> NumpyArray:
        """Returns the sums for neighbours, with cells that are made within each chunk."""
        of_rows = functools.partial(_sums_of_chunk, self.functions, self.parts, multipliers)
        sums = sum(self._totals(of_rows))
        return np.asarray(sums if self.earlier is None else sums + self.earlier.matrix)


def condition(
    functions: Basis, parts: ModelParts, rows: Rows, choices: Choices, totals: Totals | None = None
) -> HybridForm:
    """
    Returns all that predictions need, and changes nothing.

    :param functions: The selected points and features, in NumPy and `with_parameters`.
    :param totals: Sums to use in place of those of `rows`, which may then be only a sample.
    """
    form = _cheapest_form(functions, parts, rows, choices, totals)
    if choices.is_scaled and can_be_scaled(parts, rows):
        return LocalScale.of(form, functions, parts, rows)
    return form


def _cheapest_form(
    functions: Basis, parts: ModelParts, rows: Rows, choices: Choices, totals: Totals | None
) -> HybridForm:
    neighbours = choices.neighbours
    most_exact = MOST_AFFORDABLE_ROWS if choices.prefers_exact else MOST_EXACT_ROWS
    distinct = distinct_sites(parts, rows)
    multipliers = multipliers_at(parts, distinct.rows)
    every_row = totals or Totals(functions, parts, [InMemorySource(rows)])
    if neighbours == 0 or (neighbours is None and _suffice(every_row, rows)):
        return Sparse.of(functions, every_row.survey, multipliers)
    if neighbours is None and totals is None and distinct.rows.size <= most_exact:
        return Exact.of(functions, parts, distinct, multipliers)

    sites, cells = sites_in_cells(functions, parts, rows, distinct, multipliers)
    if totals is None:
        sums = sum_cells(functions, parts, sites.rows, cells.members)
    else:
        sums = totals.in_cells(multipliers)
    return Neighbours.of(functions, parts, rows.X, sites, cells, sums, neighbours)


def _suffice(totals: Totals, rows: Rows) -> bool:
    """Returns whether the functions suffice. A glance at some rows often saves the pass."""
    if totals.earlier is not None and totals.earlier.are_in_cells:
        return False
    is_missed = len(glance(totals.functions, totals.parts, rows).missed) > 0
    return not is_missed and totals.survey.suffices(len(totals.functions))


def _of_usual_rows(
    function: Callable[[Rows], Total], outliers: NumpyArray | None, rows: Rows
) -> Total:
    return function(rows if outliers is None else without_outliers(rows, outliers))


def _sums_of_chunk(
    functions: Basis, parts: ModelParts, multipliers: NumpyArray, rows: Rows
) -> NumpyArray:
    sites = merged_sites(functions, parts, rows, distinct_sites(parts, rows), multipliers).rows
    members = split_into_cells((sites.X - sites.X[0]) * multipliers, CELL_ROWS)
    return sum_cells(functions, parts, sites, members)
