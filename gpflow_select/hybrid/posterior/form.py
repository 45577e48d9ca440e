"""What the default's three forms have in common."""

from typing import NamedTuple, Protocol

from ...data.rows import Rows
from ...features.basis import Basis
from ...sgpr.conditioned import Form
from ...sgpr.parts import ModelParts
from ...utilities.arrays import Array, NumpyArray, TwoFreeAxes
from ...utilities.parameters import ParameterReader
from ...utilities.saving import stored
from ..point_block import point_block, points_of
from .site_errors import SiteErrors


class HybridForm(Form, Protocol):
    """An immutable result of `condition`."""

    @property
    def num_neighbours(self) -> int:
        """How many of the nearest sites correct each prediction."""

    @property
    def multipliers(self) -> NumpyArray:
        """How fast the kernel falls along each input."""

    @property
    def sums(self) -> "Sums | None":
        """The sums over the rows that its weights came from, if they came from any."""

    def for_predictions(self) -> "HybridForm":
        """Returns it with None for each array that `predictor` does not read."""

    def site_errors(
        self, functions: Basis, parts: ModelParts, rows: Rows, with_correlations: bool = False
    ) -> tuple["HybridForm", SiteErrors]:
        """Returns itself with whatever speeds up the next call, and its sites' left-out errors."""


class Sums(NamedTuple):
    """Z Λ⁻¹ Zᵀ, where a column of Z has a row's whitened features and its y - m(x)."""

    matrix: NumpyArray
    are_in_cells: bool
    """Whether Λ has the leftover within cells, and not only the noise."""
    num_rows: int = 0
    leftover: float = 0.0
    """Where it has not, these are the number of rows and their tr(R) / σ²."""


@stored
class Points(NamedTuple):
    """A form's inducing points, with the Cholesky factor of their covariance."""

    Z: Array
    factor: TwoFreeAxes
    has_features: bool

    @staticmethod
    def of(functions: Basis) -> "Points":
        """Returns the points of a NumPy basis `with_parameters`."""
        points = points_of(functions)
        return Points(points.Z, points.factor, len(functions) > len(points))

    def put_in(self, functions: Basis, read: ParameterReader) -> Basis:
        """Returns the selected functions `with_parameters`, and with these as their points."""
        selected = points_of(functions)
        points = point_block(selected.terms, self.Z, selected.amplitude)
        others = functions.blocks[1:] if self.has_features else ()
        others = tuple(each.with_parameters(read) for each in others)
        return functions.with_blocks([points.replace(factor=self.factor, read=read), *others])
