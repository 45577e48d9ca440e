"""
`condition`, which makes all that the default predicts from out of its functions, parts and rows.

It takes the cheapest of three forms that is right:

| when | the form |
| --- | --- |
| the functions suffice | an SGPR |
| they do not, and the distinct rows are few | the exact GP (`exact.py`) |
| otherwise, or if the user asks for neighbours | the nearest sites (`kriging.py`) |
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from check_shapes import check_shapes

from ...data.rows import Rows
from ...data.sources import InMemorySource, Source
from ...features.basis import Basis
from ...kernels import matrices
from ...kernels.terms import signal_terms
from ...sgpr.left_out import LeftOut
from ...sgpr.noise import is_constant
from ...sgpr.parts import ModelParts
from ...utilities.arrays import Array, NumpyArray
from ...utilities.k_d_tree import split_into_cells
from ...utilities.loops import when
from ..nearness import CELL_ROWS, cells_of, multipliers_at, whole_columns
from ..point_block import points_of
from ..survey import Survey, glance, survey
from .cell_sums import sum_cells
from .cells import Cells
from .exact import Exact, exact_factor
from .local_scale import Misfits, SiteMisfits
from .merging import Sites, distinct_sites, merged_sites
from .patches import Lattice
from .site_errors import SiteErrors, errors_in_cells, exact_errors, inverse_diagonal, scatter_of

MOST_EXACT_ROWS = 3000
"""Up to this many distinct rows, the exact GP predicts as fast as neighbours do."""

_NEIGHBOURS_IN_PATCHES = 128
"""A patch shares this many neighbours. More were never worse, and cost little once shared."""

_NEIGHBOURS_ALONE = 100
"""With many inputs, where test rows share nothing, each has this many."""

_MANY_INPUTS = 8
"""With this many inputs that matter, patches would hold single rows and only cost accuracy."""

_LEAST_SPREAD = 0.05
"""An input matters if its spread, times its multiplier, is this fraction of the largest."""


class Choices(NamedTuple):
    """What the selection has settled about conditioning."""

    neighbours: int | None
    """The number that the user asked for, or None to have the form chosen."""
    is_scaled: bool = False


class Conditioned(NamedTuple):
    """The result of `condition`. What a form has no use for is empty."""

    sums: Array
    """Z Λ⁻¹ Zᵀ, from which the functions' weights follow."""
    tallies: Array
    """The number of rows in the sums of an SGPR, and their total leftover."""
    is_exact: Array
    num_neighbours: Array
    """0 for an SGPR and for the exact GP."""
    ranks_by_kernel: Array
    """Whether nearness is the kernel's correlation. In a file of format 3 it is distance."""
    sites: Sites
    cells: Cells
    lattice: Lattice
    num_added: Array
    """How many rows were added in place, since all this was made."""
    exact: Exact = Exact()
    misfits: Misfits | None = None

    @staticmethod
    def none(widths: tuple[int, int]) -> "Conditioned":
        """Returns the result for no rows. The axes of length zero are those that can grow."""
        return Conditioned(
            sums=np.zeros((0, 0)),
            tallies=np.zeros(2),
            is_exact=np.array(False),
            num_neighbours=np.array(0, np.int32),
            ranks_by_kernel=np.array(True),
            sites=Sites(Rows.none(widths), np.zeros(0, np.int64)),
            cells=Cells.none(np.ones(widths[0])),
            lattice=Lattice.none(widths[0]),
            num_added=np.array(0, np.int64),
        )

    @property
    def summary(self) -> Array:
        """What the pass over the rows made: the sums or, for the exact GP, its factor."""
        return when(self.is_exact, lambda: self.exact.factor, lambda: self.sums)

    @property
    def is_sgpr(self) -> bool:
        return not (self.is_exact or self.num_neighbours)


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums over all of a model's rows: those of some sources, and some that were summed before."""

    functions: Basis
    parts: ModelParts
    sources: Sequence[Source]
    earlier: Conditioned | None = None

    @functools.cached_property
    def survey(self) -> Survey:
        of_rows = functools.partial(survey, self.functions, self.parts)
        found = [source.total(of_rows, "Summing") for source in self.sources]
        if self.earlier is not None:
            num_rows, leftover = self.earlier.tallies
            found.append(Survey(self.earlier.sums, int(num_rows), leftover, found[0].missed[:0]))
        return functools.reduce(operator.add, found)

    def in_cells(self, multipliers: NumpyArray) -> NumpyArray:
        """Returns the sums for neighbours, with cells that are made within each chunk."""
        of_rows = functools.partial(_sums_of_chunk, self.functions, self.parts, multipliers)
        sums = sum(source.total(of_rows, "Summing") for source in self.sources)
        return np.asarray(sums if self.earlier is None else sums + self.earlier.sums)


@check_shapes(
    "rows.X: [N, D]", "rows.Y: [N, P]", "return.sites.rows.X: [S, D]", "return.sites.rows.Y: [S, P]"
)
def condition(
    functions: Basis, parts: ModelParts, rows: Rows, choices: Choices, totals: Totals | None = None
) -> Conditioned:
    """
    Returns all that predictions need, and changes nothing.

    :param functions: The selected points and features, in NumPy and `with_parameters`.
    :param totals: Sums to use in place of those of `rows`, which may then be only a sample.
    """
    distinct = distinct_sites(parts, rows)
    multipliers = multipliers_at(parts, distinct.rows)
    found = Conditioned.none((rows.X.shape[1], rows.Y.shape[1]))
    found = found._replace(cells=Cells.none(multipliers))

    surveyed = _survey_for_an_sgpr(functions, parts, rows, choices, totals)
    is_few = distinct.rows.size <= MOST_EXACT_ROWS and totals is None
    if surveyed is not None:
        tallies = np.array([surveyed.num_rows, surveyed.total_leftover])
        found = found._replace(sums=surveyed.sums, tallies=tallies)
    elif is_few and choices.neighbours is None:
        factor = exact_factor(points_of(functions).read, functions, parts, distinct.rows)
        found = found._replace(is_exact=np.array(True), sites=distinct, exact=Exact(factor))
    else:
        count = choices.neighbours or _usual_neighbours(rows.X, multipliers)
        found = in_merged_sites(functions, parts, rows, distinct, found, totals)
        lattice = lattice_for(parts, rows.X, multipliers, count)
        found = found._replace(num_neighbours=np.array(count, np.int32), lattice=lattice)
    return with_misfits(functions, parts, rows, found) if choices.is_scaled else found


def in_merged_sites(
    functions: Basis,
    parts: ModelParts,
    rows: Rows,
    distinct: Sites,
    found: Conditioned,
    totals: Totals | None = None,
) -> Conditioned:
    """Returns `found` with the rows merged into sites, the sites in cells, and their sums."""
    multipliers = found.cells.multipliers
    sites = merged_sites(functions, parts, rows, distinct, multipliers)
    members = cells_of((sites.rows.X - sites.rows.X[0]) * multipliers)
    if totals is None:
        sums = sum_cells(functions, parts, sites.rows, members)
    else:
        sums = totals.in_cells(multipliers)
    return found._replace(
        sums=sums, sites=sites, cells=Cells.of(sites.rows.X, members, multipliers)
    )


def site_errors(
    functions: Basis,
    parts: ModelParts,
    rows: Rows,
    found: Conditioned,
    with_correlations: bool = False,
) -> tuple[Conditioned, SiteErrors]:
    """Returns the sites' left-out errors, after a form of `found` that has sites and cells."""
    if found.is_exact:
        X = found.sites.rows.X
        multipliers = found.cells.multipliers
        factor, known = found.exact
        exact = Exact(factor, inverse_diagonal(factor, known))
        cells = Cells.of(X, cells_of((X - X[0]) * multipliers), multipliers)
        errors = exact_errors(
            functions, parts, found.sites.rows, exact, cells.members if with_correlations else None
        )
        return found._replace(exact=exact, cells=cells), errors
    if len(found.sites.of_row) == 0:
        found = in_merged_sites(functions, parts, rows, distinct_sites(parts, rows), found)
    members = found.cells.members
    return found, errors_in_cells(
        functions, parts, found.sites.rows, members, found.sums, with_correlations
    )


def can_be_scaled(parts: ModelParts, rows: Rows) -> bool:
    """Returns whether all rows have one noise. A weight may be a precision or an importance."""
    return is_constant(parts.likelihood) and bool(np.all(rows.weights == 1))


def with_misfits(
    functions: Basis, parts: ModelParts, rows: Rows, found: Conditioned
) -> Conditioned:
    """Returns `found` with what the local scale needs."""
    if not can_be_scaled(parts, rows):
        return found._replace(misfits=Misfits.none((rows.X.shape[1], rows.Y.shape[1])))
    in_sites, errors = site_errors(functions, parts, rows, found)
    misfits = site_misfits(parts, rows, in_sites.sites, errors.left_out, found.cells.multipliers)
    return found._replace(exact=in_sites.exact, misfits=Misfits(misfits, in_sites.cells))


def site_misfits(
    parts: ModelParts, rows: Rows, sites: Sites, errors: LeftOut, multipliers: NumpyArray
) -> SiteMisfits:
    """Returns the misfits of the sites that these rows were merged into."""
    scatter = scatter_of(parts, rows, sites.of_row, multipliers)
    noise = parts.noise_at(rows.take(slice(1))).item()
    return SiteMisfits.of(sites.rows.X, errors, scatter, sites.of_row, noise)


def lattice_for(parts: ModelParts, X: NumpyArray, multipliers: NumpyArray, count: int) -> Lattice:
    """Returns the lattice of patches, for a model of the rows X with `count` neighbours."""
    # Few neighbours would not surround a patch.
    is_shared = count >= _NEIGHBOURS_ALONE and _has_few_inputs(X, multipliers)
    side = np.array(2 * np.max(np.ptp(X, axis=0) * multipliers) if is_shared else 0.0)
    if matrices.takes_any_rows(signal_terms(parts.kernel), X.shape[1]):
        return Lattice.none(X.shape[1])._replace(largest_side=side)
    return Lattice(side, X.min(axis=0), X.max(axis=0), whole_columns(X))


def _survey_for_an_sgpr(
    functions: Basis, parts: ModelParts, rows: Rows, choices: Choices, totals: Totals | None
) -> Survey | None:
    """Returns the survey of every row if the form is an SGPR, and otherwise None."""
    totals = totals or Totals(functions, parts, [InMemorySource(rows)])
    if choices.neighbours is not None:
        return totals.survey if choices.neighbours == 0 else None
    had_neighbours = totals.earlier is not None and not totals.earlier.is_sgpr
    if had_neighbours or len(glance(functions, parts, rows).missed) > 0:
        return None
    return totals.survey if totals.survey.suffices(len(functions)) else None


def _sums_of_chunk(
    functions: Basis, parts: ModelParts, multipliers: NumpyArray, rows: Rows
) -> NumpyArray:
    sites = merged_sites(functions, parts, rows, distinct_sites(parts, rows), multipliers).rows
    members = split_into_cells((sites.X - sites.X[0]) * multipliers, CELL_ROWS)
    return sum_cells(functions, parts, sites, members)


def _usual_neighbours(X: NumpyArray, multipliers: NumpyArray) -> int:
    return _NEIGHBOURS_IN_PATCHES if _has_few_inputs(X, multipliers) else _NEIGHBOURS_ALONE


def _has_few_inputs(X: NumpyArray, multipliers: NumpyArray) -> bool:
    spreads = X.std(axis=0) * multipliers
    return np.count_nonzero(spreads >= _LEAST_SPREAD * spreads.max()) < _MANY_INPUTS
