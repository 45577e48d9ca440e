"""The Hilbert-space features, and their inducing variable."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ...backend import Array, NumpyArray, as_float, namespace, row_blocks
from ...inputs import active_columns, warn
from ...saved_state import python_value
from ...spectral import log_spectral_density, require_spectral_density, summands
from ..base import SelectedFeatures
from ..box import BoxBasis, as_bounds
from ..indices import as_indices
from ..products import Factors, ProductTree, multiply_axes
from ..waves import wave_sums, waves

BOUNDARIES = ("neumann", "dirichlet")


def first_frequency(boundary: str) -> NumpyArray:
    if boundary not in BOUNDARIES:
        raise ValueError(f"Unknown boundary {boundary!r}. Choose 'dirichlet' or 'neumann'.")
    return np.array(BOUNDARIES.index(boundary), dtype=np.int64)


def shared_columns(kernel: Kernel, num_columns: int) -> tuple[int, ...]:
    require_spectral_density(kernel)
    choices = {active_columns(term, num_columns) for term in summands(kernel)}
    if len(choices) > 1:
        raise ValueError(
            f"HilbertSpace needs the terms of a Sum on the same inputs, but their active_dims are "
            f"{sorted(choices)}. Give them the same active_dims, or use FourierFeatures."
        )
    return choices.pop()


@dataclass(frozen=True, eq=False)
class HilbertBasis(BoxBasis):
    """
    φ_j = ∏_d sin or cos(π j_d p_d), with p the position in the box.

    The normalising constant goes into λ, where it is held as a logarithm: with many inputs in
    raw units it would overflow.
    """

    first: Array
    """The lowest frequency: 1 for Dirichlet's sines, 0 for Neumann's cosines."""

    keeps_residual = False

    def input_kernels(self, kernel: Kernel) -> list[Kernel]:
        require_spectral_density(kernel)
        return summands(kernel)[:1]

    def columns(self, kernel: Kernel, num_columns: int) -> tuple[int, ...]:
        shared_columns(kernel, num_columns)
        return super().columns(kernel, num_columns)

    @functools.cached_property
    def _tree(self) -> ProductTree:
        return ProductTree(self.indices)

    def _factors(self, X: Array) -> Factors:
        angles = np.pi * self.positions(X)
        return lambda axis, frequencies: waves(angles[axis], frequencies, self.first)

    def features(self, X: Array) -> Array:
        if isinstance(X, np.ndarray):
            return self._tree.multiply(self._factors(X), np.empty((len(self), len(X))))
        return multiply_axes(self.indices, self._factors(X))

    def write_features(self, X: NumpyArray, out: NumpyArray) -> None:
        self._tree.multiply(self._factors(X), out)

    def weighted_features(self, kernel: Kernel, X: tf.Tensor) -> tf.Tensor:
        outside = self.outside(X)
        if tf.executing_eagerly() and np.any(outside):
            warn(
                "Some inputs lie outside the box, where the prediction is the prior. To cover "
                "them, select with HilbertSpace(bounds=...)."
            )
        return super().weighted_features(kernel, X) * tf.cast(~outside, tf.float64)

    def log_normaliser(self) -> Array:
        xp = namespace(self.indices)
        num_waves = xp.sum(as_float(xp, self.indices > 0), axis=1)
        return (num_waves * np.log(2) - xp.sum(xp.log(self.widths))) / 2

    def log_weights(self, kernel: Kernel) -> tf.Tensor:
        omega = as_float(namespace(self.indices), self.indices) * (np.pi / self.widths)
        return log_spectral_density(kernel, tf.convert_to_tensor(omega)) + 2 * self.log_normaliser()

    def residual_scale(self, kernel: Kernel) -> tf.Tensor:
        return tf.zeros([], tf.float64)

    def residual_shape(self, X: Array) -> Array:
        return namespace(X).ones_like(X[:, 0])

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        if self.num_inputs == 1:
            sums = wave_sums(np.pi * self.positions(X)[0], values, self.indices.max() + 1)
            return np.asarray((sums.imag if self.first else sums.real)[self.indices[:, 0]])
        blocks = row_blocks(len(X), self._tree.contraction_width)
        return np.asarray(sum(self._tree.contract(self._factors(X[b]), values[b]) for b in blocks))

    def squared_norms(self, X: NumpyArray) -> NumpyArray:
        if self.num_inputs == 1:  # cos² t = (1 + cos 2t) / 2, and sin² t = (1 - cos 2t) / 2
            doubled = self.replace(indices=2 * self.indices, first=np.array(0))
            sums = doubled.project(X, np.ones((len(X), 1)))[:, 0]
            return np.maximum(len(X) + (1 - 2 * self.first) * sums, 0) / 2

        def block_norms(rows: NumpyArray) -> NumpyArray:
            factors = self._factors(rows)
            return self._tree.contract(lambda *key: factors(*key) ** 2, np.ones((len(rows), 1)))

        blocks = row_blocks(len(X), self._tree.contraction_width)
        return np.asarray(sum(block_norms(X[rows])[:, 0] for rows in blocks))

    def inducing_variable(self) -> "SelectedHilbertSpace":
        return SelectedHilbertSpace(self.indices, self.bounds, BOUNDARIES[int(self.first)])

    def levels(self) -> NumpyArray:
        return np.asarray(np.linalg.norm(self.indices, axis=1))

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(self.indices - self.first)


class SelectedHilbertSpace(SelectedFeatures):
    """
    Chosen eigenfunctions of the Laplacian on a box. Kuu = I and Kuf = √S(ω) φ.

    Use it with `FiniteRankKernel(kernel, inducing_variable)`.

    :param indices: [M, D] frequencies: from 1 for "dirichlet", from 0 for "neumann".
    :param bounds: A (lower, upper) pair for each of the kernel's inputs.
    """

    def __init__(
        self, indices: Any, bounds: Any, boundary: str = "dirichlet", *, name: str | None = None
    ) -> None:
        bounds, first = as_bounds(bounds), first_frequency(boundary)
        indices = as_indices(indices, len(bounds))
        if indices.min() < first:
            raise ValueError("Dirichlet indices start at 1. Raise them, or use boundary='neumann'.")
        super().__init__(name, indices=indices, bounds=bounds, first=first)
        self._has_warned = False

    @property
    def bounds(self) -> tf.Variable:
        return self._state.bounds

    @property
    def boundary(self) -> str:
        return BOUNDARIES[int(python_value(self._state.first))]

    def _basis(self) -> HilbertBasis:
        return HilbertBasis(self.indices, self.bounds, self._state.first).tensors()

    def _note_plain_kernel(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                "Hilbert-space features are not a variational approximation of this kernel, so "
                "K - Q is indefinite and the bound is wrong. Use "
                "gpflow_select.FiniteRankKernel(kernel, inducing_variable) as the model's kernel."
            )
