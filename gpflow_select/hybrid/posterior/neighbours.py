"""The form for many rows that the functions cannot represent: predictions with neighbours."""

from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...features.linear import is_linear
from ...kernels import matrices
from ...kernels.terms import signal_terms
from ...sgpr.parts import ModelParts
from ...sgpr.weights import Factored, Weights
from ...utilities.arrays import NumpyArray
from ...utilities.parameters import ParameterReader
from ...utilities.saving import stored
from ..nearness import cells_of, whole_columns
from ..point_block import points_of
from .cells import Cells
from .form import Points, Sums
from .kriging import Kriging
from .merging import Sites, merged_sites
from .patches import Lattice, NeighbourSearch
from .site_errors import SiteErrors, errors_in_cells
from .site_values import KnownValues

_NEIGHBOURS_IN_PATCHES = 128
"""A patch shares this many neighbours. More were never worse, and cost little once shared."""

_NEIGHBOURS_ALONE = 100
"""With many inputs, where test rows share nothing, each has this many."""

_MANY_INPUTS = 8
"""With this many inputs that matter, patches would hold single rows and only cost accuracy."""

_LEAST_SPREAD = 0.05
"""An input matters if its spread, times its multiplier, is this fraction of the largest."""

_MOST_KEPT_FEATURES = 2**25
"""The most values of the sites' features to keep between eager calls. They take 256 MB."""


@stored
class Neighbours(NamedTuple):
    """The posterior of the functions' weights, and the sites that correct their leftover."""

    points: Points
    weights: Factored
    sites: Sites
    cells: Cells
    lattice: Lattice
    num_neighbours: int
    sums: Sums | None = None

    @staticmethod
    def of(
        functions: Basis,
        parts: ModelParts,
        X: NumpyArray,
        sites: Sites,
        cells: Cells,
        sums: NumpyArray,
        count: int | None,
    ) -> "Neighbours":
        """Returns the form for the rows X, with `count` neighbours or else the usual number."""
        has_few_inputs = _has_few_inputs(X, cells.multipliers)
        count = count or (_NEIGHBOURS_IN_PATCHES if has_few_inputs else _NEIGHBOURS_ALONE)
        # Few neighbours would not surround a patch.
        is_shared = count >= _NEIGHBOURS_ALONE and has_few_inputs
        return Neighbours(
            points=Points.of(functions),
            weights=Factored.of_sums(sums, len(functions)),
            sites=sites,
            cells=cells,
            lattice=_lattice(parts, X, cells.multipliers, is_shared),
            num_neighbours=min(count, sites.rows.size),
            sums=Sums(sums, are_in_cells=True),
        )

    @property
    def multipliers(self) -> NumpyArray:
        return self.cells.multipliers

    def predictor(self, read: ParameterReader, functions: Basis, parts: ModelParts) -> Kriging:
        functions = self.points.put_in(functions, read)
        sites = self.sites.rows
        # The points hold a linear term, which says nothing about nearness.
        terms = points_of(functions).terms
        terms = tuple(term for term in terms if not is_linear(term)) or terms
        search = NeighbourSearch(
            read, sites.X, self.cells, self.num_neighbours, terms, self.lattice
        )
        known = None
        if isinstance(sites.X, np.ndarray) and sites.size * len(functions) <= _MOST_KEPT_FEATURES:
            known = KnownValues(sites.size, len(functions), sites.Y.shape[1])
        weights = Weights.of(*self.weights)
        return Kriging(
            functions, weights, read, parts=parts, sites=sites, search=search, known=known
        )

    def for_predictions(self) -> "Neighbours":
        return self._replace(sites=Sites(self.sites.rows, None), sums=None)

    def site_errors(
        self, functions: Basis, parts: ModelParts, rows: Rows, with_correlations: bool = False
    ) -> tuple["Neighbours", SiteErrors]:
        given = self.sites, self.cells, self.weights
        return self, errors_in_cells(functions, parts, *given, with_correlations)


def sites_in_cells(
    functions: Basis, parts: ModelParts, rows: Rows, distinct: Sites, multipliers: NumpyArray
) -> tuple[Sites, Cells]:
    """Returns the rows merged into sites, and the cells of those."""
    sites = merged_sites(functions, parts, rows, distinct, multipliers)
    X = sites.rows.X
    return sites, Cells.of(X, cells_of((X - X[0]) * multipliers), multipliers)


def _lattice(parts: ModelParts, X: NumpyArray, multipliers: NumpyArray, is_shared: bool) -> Lattice:
    side = np.array(2 * np.max(np.ptp(X, axis=0) * multipliers) if is_shared else 0.0)
    if matrices.takes_any_rows(signal_terms(parts.kernel), X.shape[1]):
        return Lattice.none(X.shape[1])._replace(largest_side=side)
    return Lattice(side, X.min(axis=0), X.max(axis=0), whole_columns(X))


def _has_few_inputs(X: NumpyArray, multipliers: NumpyArray) -> bool:
    spreads = X.std(axis=0) * multipliers
    return np.count_nonzero(spreads >= _LEAST_SPREAD * spreads.max()) < _MANY_INPUTS
