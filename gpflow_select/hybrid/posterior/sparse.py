"""The form where the functions suffice: an SGPR."""

from typing import NamedTuple

from ...data.rows import Rows
from ...features.basis import Basis
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import Predictor
from ...sgpr.weights import Factored, Weights
from ...utilities.arrays import Array, NumpyArray
from ...utilities.parameters import ParameterReader
from ...utilities.saving import stored
from ..survey import Survey
from .cell_sums import sum_cells
from .form import Points, Sums
from .merging import distinct_sites
from .neighbours import sites_in_cells
from .site_errors import SiteErrors, errors_in_cells


@stored
class Sparse(NamedTuple):
    """The posterior of the functions' weights. The leftover keeps its prior."""

    points: Points
    weights: Factored
    sums: Sums | None = None
    multipliers: Array = None

    @staticmethod
    def of(functions: Basis, surveyed: Survey, multipliers: NumpyArray) -> "Sparse":
        sums = Sums(surveyed.sums, False, surveyed.num_rows, surveyed.total_leftover)
        weights = Factored.of_sums(surveyed.sums, len(functions))
        return Sparse(Points.of(functions), weights, sums, multipliers)

    @property
    def num_neighbours(self) -> int:
        return 0

    def predictor(self, read: ParameterReader, functions: Basis, parts: ModelParts) -> Predictor:
        return Predictor(self.points.put_in(functions, read), Weights.of(*self.weights), read)

    def for_predictions(self) -> "Sparse":
        return Sparse(self.points, self.weights)

    def site_errors(
        self, functions: Basis, parts: ModelParts, rows: Rows, with_correlations: bool = False
    ) -> tuple["Sparse", SiteErrors]:
        distinct = distinct_sites(parts, rows)
        sites, cells = sites_in_cells(functions, parts, rows, distinct, self.multipliers)
        sums = sum_cells(functions, parts, sites.rows, cells.members)
        weights = Factored.of_sums(sums, len(functions))
        return self, errors_in_cells(functions, parts, sites, cells, weights, with_correlations)
