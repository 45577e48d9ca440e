"""The spherical family, and the inducing variable that it selects."""

import dataclasses
from dataclasses import dataclass
from typing import cast

import numpy as np
import tensorflow as tf
from gpflow.kernels import ArcCosine, Kernel
from numpy.typing import ArrayLike

from ...data.rows import Extent
from ...kernels.globe import OnGlobe
from ...kernels.spheres import sphere_of
from ...kernels.terms import (
    Term,
    active_columns,
    noise_terms,
    refusal,
    require_inputs,
    signal_terms,
    terms_of,
)
from ...utilities.checks import positive_integer
from ...utilities.saving import SavedState, built_in_under_xla, python_value, stored
from ..basis import Basis
from ..block import Block
from ..family import PureFamily, check_max_candidates
from ..inducing_variables import (
    SelectedFeatures,
    base_kernel,
    checked_indices,
    constructor_indices,
    first_block,
)
from ..linear import is_linear, linear_blocks
from .axes import AxesBlock
from .block import SphericalBlock
from .globe import GlobeBlock
from .gpfy_tables import GpfyBlock

_TAKES = (
    "one zonal kernel (gpflow.kernels.ArcCosine, or NTK, DeepArcCosine, PolynomialDecay or a "
    "ZonalKernel), with White, Constant or Linear added. On latitude and longitude, wrap a "
    "stationary kernel in gpflow_select.OnGlobe"
)


@stored
@dataclass(frozen=True)
class SphericalHarmonics(PureFamily):
    """
    Harmonics on the sphere that a zonal kernel maps the inputs to.

    The kernel is `ArcCosine`, a `ZonalKernel` such as `NTK`, or `OnGlobe`.

    :param basis: "axes", which holds for any inputs and degree, "gpfy", the paper's, or "phases",
        whose functions each have a direction that is selected and then trained.
    :param max_candidates: The most functions that are scored at a time, lowest degree first. On the
        globe, the sine and the cosine of one degree and order count as one.
    """

    basis: str = "axes"
    max_candidates: int = 8000

    def __post_init__(self) -> None:
        check_max_candidates(self.max_candidates)
        if self.basis not in ("axes", "gpfy", "phases"):
            raise ValueError(f"Unknown basis {self.basis!r}. Choose 'axes', 'gpfy' or 'phases'.")

    def empty_basis(self, kernel: Kernel, extent: Extent) -> Basis:
        # Phases have no list of their own. They take the same kernels and inputs as the axes.
        listed = "axes" if self.basis == "phases" else self.basis
        blocks = spherical_blocks(kernel, len(extent.mean), listed)
        return Basis(tuple(blocks), noise_terms(kernel))

    def check_kernel(self, kernel: Kernel) -> None:
        zonal_terms(kernel)

    def inducing_variable(self, basis: Basis) -> "SelectedSphericalHarmonics":
        indices, blocks = constructor_indices(basis, len(basis.blocks) == 1)
        order = cast(SphericalBlock, basis.blocks[0]).axis_order
        return SelectedSphericalHarmonics(
            indices, self.basis, num_inputs=len(order) - 1, axis_order=order, blocks=blocks
        )

    def default_kernel(self, columns: list[int]) -> Kernel:
        return ArcCosine(order=1, weight_variances=np.ones(len(columns)), active_dims=columns)

    def remedy(self) -> str:
        return super().remedy() + (
            ' Beyond the end of gpfy\'s tables, use basis="axes".' if self.basis == "gpfy" else ""
        )


@stored
class SelectedSphericalHarmonics(SelectedFeatures):
    """
    Chosen spherical harmonics, with Kuu = I and Kuf = √λ r^order Y(z).

    :param indices: For "axes", [M, D + 1]: the degree in each coordinate, the first 0 or 1. On
        the globe that is (s, m - s, ℓ - m) for degree ℓ and order m, with s = 1 for a sine. For
        "gpfy", [M, 2]: the degree, and the position in its shell.
    :param num_inputs: D. Only "gpfy" needs it.
    :param axis_order: The order of the coordinates, where number D is the bias. By default 0 to D.
    :param blocks: With added linear terms, the block of each row of `indices`.
    """

    def __init__(
        self,
        indices: ArrayLike,
        basis: str = "axes",
        *,
        num_inputs: int | None = None,
        axis_order: ArrayLike | None = None,
        blocks: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        rows = checked_indices(indices, blocks)
        if num_inputs is None and block_class(basis).name == "axes":
            num_inputs = rows["indices"].shape[1] - 1
        natural = np.arange(positive_integer("num_inputs", num_inputs) + 1, dtype=np.int64)
        order = natural if axis_order is None else np.asarray(axis_order)
        if not np.array_equal(np.sort(order), natural):
            raise ValueError(f"axis_order must list each of 0 to {natural[-1]} once.")
        if len(first_block(rows)):
            block_class(basis)(first_block(rows), (), (), order).check_indices()
        super().__init__(name, SavedState((), **rows, axis_order=order.astype(np.int64)))
        self.basis = basis

    @property
    def axis_order(self) -> tf.Variable:
        return self._state.axis_order

    def as_basis(self, kernel: Kernel, num_columns: int) -> Basis:
        kernel = base_kernel(kernel)
        block, *others = spherical_blocks(
            kernel, num_columns, self.basis, self.axis_order.shape[0] - 1
        )
        if isinstance(block, GlobeBlock) and np.any(np.diff(python_value(self.axis_order)) < 0):
            raise ValueError("Harmonics on the globe have no other axis_order. Leave it out.")
        indices, guard = built_in_under_xla(self.indices)  # They set how long the recurrences run.
        basis = self._filled([block.replace(axis_order=self.axis_order), *others], kernel, indices)
        return dataclasses.replace(basis, guard=basis.guard * guard)


def block_class(name: str) -> type[SphericalBlock]:
    """Returns the kind of block that the family's `basis` names."""
    if name not in ("axes", "gpfy"):
        raise ValueError(
            f"Unknown basis {name!r}. Choose 'axes' or 'gpfy'. Only a Selector makes 'phases'."
        )
    return AxesBlock if name == "axes" else GpfyBlock


def zonal_terms(kernel: Kernel) -> tuple[Term, ...]:
    """Returns the kernel's one zonal term, and refuses any other that is not linear."""
    terms = tuple(term for term in signal_terms(kernel) if not is_linear(term))
    for term in terms or terms_of(kernel):
        if len(term.factors) != 1 or sphere_of(term.factors[0]) is None:
            raise refusal("SphericalHarmonics", term, _TAKES)
    if len(terms) > 1:
        raise TypeError(
            f"SphericalHarmonics does not support the kernel {' + '.join(map(str, terms))}: each "
            "zonal kernel of a sum maps the inputs to a sphere of its own. Add their shapes in one "
            "ZonalKernel or, on the globe, write OnGlobe(a + b). Or use the hybrid, "
            "gpflow_select.Selector(), which takes any kernel."
        )
    return terms


def spherical_blocks(
    kernel: Kernel, num_columns: int, name: str, num_inputs: int | None = None
) -> list[Block]:
    """Returns empty blocks: the harmonics, and then any linear terms."""
    terms = zonal_terms(kernel)
    (zonal,) = terms[0].factors
    kind = GlobeBlock if name == "axes" and type(zonal) is OnGlobe else block_class(name)
    columns = active_columns(zonal, num_columns)
    require_inputs(columns, num_inputs or len(columns), num_columns)
    constant = kind.bare(len(columns) + 1).first_indices([0], 1)
    block = kind(constant[:0], terms, columns, np.arange(len(columns) + 1))
    return [block, *linear_blocks(signal_terms(kernel), num_columns)]
