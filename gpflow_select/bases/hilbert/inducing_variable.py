"""The inducing variable of Hilbert-space features."""

from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel

from ...support.checks import warn
from ...support.pickling import stored
from ...support.saved_state import SavedState, python_value
from ..basis import Basis
from ..box import as_bounds
from ..inducing_variables import SelectedFeatures, named_rows
from ..kernels import FiniteRankKernel, base_kernel
from ..rules.terms import require_inputs
from .layout import BOUNDARIES, blocks_for, boxed_columns, first_frequency, in_boxes


class OnHilbertBoxes(SelectedFeatures):
    """Features whose state has `bounds` and `first`, and which need a kernel of their own."""

    _has_warned = False

    @property
    def bounds(self) -> tf.Variable:
        return self._state.bounds

    @property
    def boundary(self) -> str:
        return BOUNDARIES[int(python_value(self._state.first))]

    def _boxed(self, blocks: list[Any], num_columns: int) -> list[Any]:
        require_inputs(boxed_columns(blocks), self.bounds.shape[0], num_columns)
        return in_boxes(blocks, *map(tf.convert_to_tensor, (self.bounds, self._state.first)))

    def note_plain_kernel(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                "Hilbert-space features are not a variational approximation of this kernel, so "
                "K - Q is indefinite and the bound is wrong. Use gpflow_select.kernel_for(kernel, "
                "inducing_variable) as the model's kernel. For HilbertSpace that is a "
                "FiniteRankKernel."
            )


@stored
class SelectedHilbertSpace(OnHilbertBoxes):
    """
    Chosen eigenfunctions of the Laplacian on a box. Kuu = I and Kuf = √S(ω) φ.

    Use it with `kernel_for(kernel, inducing_variable)`.

    :param indices: [M, D] frequencies: from 1 for "dirichlet", from 0 for "neumann".
    :param bounds: A (lower, upper) pair for each of the kernel's inputs.
    :param blocks: For a kernel that needs several blocks, the block of each row of `indices`.
    """

    def __init__(
        self,
        indices: Any,
        bounds: Any,
        boundary: str = "dirichlet",
        *,
        blocks: Any = None,
        name: str | None = None,
    ) -> None:
        bounds, first = as_bounds(bounds, blocks is not None), first_frequency(boundary)
        rows = named_rows(indices, blocks, len(bounds))
        if blocks is None and rows["indices"].min() < first:
            raise ValueError("Dirichlet indices start at 1. Raise them, or use boundary='neumann'.")
        super().__init__(name, SavedState((), **rows, bounds=bounds, first=first))

    def as_basis(self, kernel: Kernel, num_columns: int) -> Basis:
        kernel = base_kernel(kernel)
        return self._filled(self._boxed(blocks_for(kernel, num_columns), num_columns), kernel)

    def kernel_class(self) -> Any:
        return FiniteRankKernel
