"""The inducing variable of both bases of harmonics."""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ...support.checks import positive_integer
from ...support.pickling import stored
from ...support.saved_state import SavedState, built_in_under_xla
from ..basis import Basis
from ..inducing_variables import SelectedFeatures, first_block, named_rows
from ..kernels import base_kernel
from .layout import block_class, blocks_for


@stored
class SelectedSphericalHarmonics(SelectedFeatures):
    """
    Chosen spherical harmonics, for `ArcCosine`. Kuu = I and Kuf = √λ r^order Y(z).

    :param indices: For "axes", [M, D + 1]: the degree in each coordinate, the first 0 or 1. For
        "gpfy", [M, 2]: the degree, and the position in its shell.
    :param num_inputs: D. Only "gpfy" needs it.
    :param axis_order: The order of the coordinates, where number D is the bias. By default 0 to D.
    :param blocks: With added linear terms, the block of each row of `indices`.
    """

    def __init__(
        self,
        indices: Any,
        basis: str = "axes",
        *,
        num_inputs: int | None = None,
        axis_order: Any = None,
        blocks: Any = None,
        name: str | None = None,
    ) -> None:
        rows = named_rows(indices, blocks)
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
        block, *others = blocks_for(kernel, num_columns, self.basis, self.axis_order.shape[0] - 1)
        indices, guard = built_in_under_xla(self.indices)  # They set how long the recurrences run.
        basis = self._filled([block.replace(axis_order=self.axis_order), *others], kernel, indices)
        return dataclasses.replace(basis, guard=basis.guard * guard)
