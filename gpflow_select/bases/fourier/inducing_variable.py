"""The inducing variable of Fourier features."""

from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ...support.arrays import Array
from ...support.parameters import TENSORS
from ...support.pickling import stored
from ...support.saved_state import SavedState
from ..basis import Basis
from ..box import as_bounds
from ..inducing_variables import SelectedFeatures, first_block, named_rows
from ..kernels import base_kernel
from .block import blocks_for


@stored
class SelectedFourierFeatures(SelectedFeatures):
    """
    Chosen variational Fourier features. Kuf = φ, and Kuu is their exact RKHS Gram matrix.

    :param indices: [M, 3] rows of (term of the kernel, frequency, 0 for cosine or 1 for sine).
    :param bounds: A (lower, upper) pair for each term of the kernel.
    :param blocks: With added linear terms, the block of each row of `indices`.
    """

    def __init__(
        self, indices: Any, bounds: Any, *, blocks: Any = None, name: str | None = None
    ) -> None:
        bounds, rows = as_bounds(bounds), named_rows(indices, blocks, 3)
        axis, frequency, is_sine = first_block(rows).T
        if np.any(axis >= len(bounds)) or np.any(is_sine > np.minimum(frequency, 1)):
            raise ValueError(
                f"Each row of indices must be (input below {len(bounds)}, frequency, 0 for cosine "
                "or 1 for sine), and frequency 0 has no sine. Correct the others."
            )
        super().__init__(name, SavedState((), **rows, bounds=bounds))

    @property
    def bounds(self) -> tf.Variable:
        return self._state.bounds

    def as_basis(self, kernel: Kernel, num_columns: int) -> Basis:
        kernel = base_kernel(kernel)
        block, *others = blocks_for(kernel, num_columns)
        if len(block.terms) != self.bounds.shape[0]:
            raise ValueError(
                f"The features were made for {self.bounds.shape[0]} input(s), but the kernel has "
                f"{len(block.terms)} term(s). Give each input one Matern: gpflow_select.additive."
            )
        return self._filled([block.replace(bounds=self.bounds), *others], kernel)

    def unit(self, basis: Basis) -> Array:
        return tf.exp(-basis.log_weights(TENSORS)[0] / 2)[:, None]
