"""The Fourier family, its inducing variable, and the additive kernels it takes."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel, Matern52, Sum
from numpy.typing import ArrayLike

from ...data.rows import Extent
from ...kernels.terms import noise_terms
from ...utilities.arrays import Array
from ...utilities.checks import positive_integer
from ...utilities.parameters import TENSOR_READER
from ...utilities.saving import SavedState, stored
from ..basis import Basis
from ..box import PAPER_FACTOR, BoxFamily, as_bounds
from ..inducing_variables import (
    SelectedFeatures,
    base_kernel,
    checked_indices,
    constructor_indices,
    first_block,
)
from .block import FourierBlock, fourier_blocks, matern_terms


def additive(kernel_class: type[Kernel], num_inputs: int, **parameters: Any) -> Sum:
    """
    Returns the sum of one `kernel_class(**parameters)` on each of the first `num_inputs` columns.

        >>> import gpflow
        >>> [term.active_dims.item() for term in additive(gpflow.kernels.Matern52, 2).kernels]
        [0, 1]
    """
    if not (isinstance(kernel_class, type) and issubclass(kernel_class, Kernel)):
        raise TypeError(
            "additive takes a kernel class, as in additive(gpflow.kernels.Matern52, 3)."
        )
    columns = range(positive_integer("num_inputs", num_inputs))
    return Sum([kernel_class(active_dims=[column], **parameters) for column in columns])


@stored
@dataclass(frozen=True)
class FourierFeatures(BoxFamily):
    """
    Cosines and sines on an interval of each input, for additive Matérn kernels.

    :param boundary_factor: An interval's half-width over max|x - mean|. Left at `None` it is
        chosen by "evidence", and is the paper's 1.2 under other criteria.
    :param bounds: The intervals themselves, as a (lower, upper) pair for each input.
    :param max_candidates: The most functions considered, shared equally among the inputs.
    """

    boundary_factor: float | None = None
    bounds: ArrayLike | None = None
    max_candidates: int = 4000

    def __post_init__(self) -> None:
        self._check_settings()

    def empty_basis(
        self, kernel: Kernel, extent: Extent, default_factor: float = PAPER_FACTOR
    ) -> Basis:
        block, *others = fourier_blocks(kernel, len(extent.mean))
        bounds = self.box(extent, block.columns, default_factor)
        return Basis((block.replace(bounds=bounds), *others), noise_terms(kernel))

    def check_kernel(self, kernel: Kernel) -> None:
        matern_terms(kernel)

    def inducing_variable(self, basis: Basis) -> "SelectedFourierFeatures":
        indices, blocks = constructor_indices(basis, len(basis.blocks) == 1)
        bounds = cast(FourierBlock, basis.blocks[0]).bounds
        return SelectedFourierFeatures(indices, bounds, blocks=blocks)

    def default_kernel(self, columns: list[int]) -> Kernel:
        return Sum([Matern52(active_dims=[column]) for column in columns])


@stored
class SelectedFourierFeatures(SelectedFeatures):
    """
    Chosen Fourier features, with Kuf = φ and their exact RKHS Gram matrix as Kuu.

    :param indices: [M, 3] rows of (term of the kernel, frequency, 0 for cosine or 1 for sine).
    :param bounds: A (lower, upper) pair for each term of the kernel.
    :param blocks: With added linear terms, the block of each row of `indices`.
    """

    def __init__(
        self,
        indices: ArrayLike,
        bounds: ArrayLike,
        *,
        blocks: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        bounds = as_bounds(bounds)
        rows = checked_indices(indices, blocks, 3)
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
        block, *others = fourier_blocks(kernel, num_columns)
        if len(block.terms) != self.bounds.shape[0]:
            raise ValueError(
                f"The features were made for {self.bounds.shape[0]} input(s), but the kernel has "
                f"{len(block.terms)} term(s). Give each input one Matern: gpflow_select.additive."
            )
        return self._filled([block.replace(bounds=self.bounds), *others], kernel)

    def unit(self, basis: Basis) -> Array:
        return tf.exp(-basis.log_weights(TENSOR_READER)[0] / 2)[:, None]
