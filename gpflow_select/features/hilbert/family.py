"""The Hilbert-space family, and the inducing variable that it selects."""

from dataclasses import dataclass

import tensorflow as tf
from gpflow.kernels import Kernel
from numpy.typing import ArrayLike

from ...data.rows import Extent
from ...kernels.terms import noise_terms, require_inputs, signal_terms
from ...utilities.saving import SavedState, python_value, stored
from ..basis import Basis
from ..block import Block
from ..box import PAPER_FACTOR, BoxFamily, as_bounds
from ..inducing_variables import (
    FiniteRankKernel,
    SelectedFeatures,
    WrappedKernel,
    base_kernel,
    checked_indices,
    constructor_indices,
)
from .block import HilbertBlock
from .kernel_blocks import (
    BOUNDARIES,
    boxed_columns,
    boxes_of,
    first_frequency,
    hilbert_blocks,
    in_boxes,
    require_known_kinds,
)


@stored
@dataclass(frozen=True)
class HilbertSpace(BoxFamily):
    """
    Products of sines or cosines on a box, for stationary kernels.

    It also has exact features for the periodic, linear and constant terms beside them.

    What is left at `None` is chosen by "evidence", and is the paper's under other criteria.

    :param boundary: "dirichlet" (sines, the paper's) or "neumann" (cosines).
    :param boundary_factor: The box's half-width over max|x - mean|. The paper's is 1.2.
    :param bounds: The box itself, as a (lower, upper) pair for each input.
    :param max_candidates: The most functions that are scored at a time.
    """

    boundary: str | None = None
    boundary_factor: float | None = None
    bounds: ArrayLike | None = None
    max_candidates: int = 8000

    def __post_init__(self) -> None:
        self._check_settings()
        if self.boundary is not None:
            first_frequency(self.boundary)

    def empty_basis(self, kernel: Kernel, extent: Extent) -> Basis:
        return self.in_box(hilbert_blocks(kernel, len(extent.mean)), kernel, extent)

    def in_box(
        self,
        blocks: list[Block],
        kernel: Kernel,
        extent: Extent,
        default_boundary: str = "dirichlet",
        default_factor: float = PAPER_FACTOR,
    ) -> Basis:
        """Returns the basis of these blocks in a box. The user's settings override the defaults."""
        columns = boxed_columns(blocks)
        if columns:
            first = first_frequency(self.boundary or default_boundary)
            blocks = in_boxes(blocks, self.box(extent, columns, default_factor), first)
        return Basis(tuple(blocks), noise_terms(kernel))

    def check_kernel(self, kernel: Kernel) -> None:
        for term in signal_terms(kernel):
            require_known_kinds(term)

    def inducing_variable(self, basis: Basis) -> "SelectedHilbertSpace":
        is_plain = [type(block) for block in basis.blocks] == [HilbertBlock]
        indices, blocks = constructor_indices(basis, is_plain)
        return SelectedHilbertSpace(indices, *boxes_of(basis.blocks), blocks=blocks)


class OnHilbertBoxes(SelectedFeatures):
    """Features with saved `bounds` and `first`, which need a kernel of their own."""

    @property
    def bounds(self) -> tf.Variable:
        return self._state.bounds

    @property
    def boundary(self) -> str:
        return BOUNDARIES[int(python_value(self._state.first))]

    def _boxed(self, blocks: list[Block], num_columns: int) -> list[Block]:
        require_inputs(boxed_columns(blocks), self.bounds.shape[0], num_columns)
        return in_boxes(blocks, *map(tf.convert_to_tensor, (self.bounds, self._state.first)))

    def approximates_plain_kernel(self) -> bool:
        return False


@stored
class SelectedHilbertSpace(OnHilbertBoxes):
    """
    Chosen eigenfunctions of the Laplacian on a box, with Kuu = I and Kuf = √S(ω) φ.

    Use it with `kernel_for(kernel, inducing_variable)`.

    :param indices: [M, D] frequencies: from 1 for "dirichlet", from 0 for "neumann".
    :param bounds: A (lower, upper) pair for each of the kernel's inputs.
    :param blocks: For a kernel that needs several blocks, the block of each row of `indices`.
    """

    def __init__(
        self,
        indices: ArrayLike,
        bounds: ArrayLike,
        boundary: str = "dirichlet",
        *,
        blocks: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        bounds = as_bounds(bounds, blocks is not None)
        first = first_frequency(boundary)
        rows = checked_indices(indices, blocks, len(bounds))
        if blocks is None and rows["indices"].min() < first:
            raise ValueError("Dirichlet indices start at 1. Raise them, or use boundary='neumann'.")
        super().__init__(name, SavedState((), **rows, bounds=bounds, first=first))

    def as_basis(self, kernel: Kernel, num_columns: int) -> Basis:
        kernel = base_kernel(kernel)
        return self._filled(self._boxed(hilbert_blocks(kernel, num_columns), num_columns), kernel)

    def kernel_class(self) -> type[WrappedKernel]:
        return FiniteRankKernel
