"""The Fourier features, their Gram matrix, and their inducing variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel, Sum

from ...backend import TENSORFLOW, Array, NumpyArray, as_float, namespace
from ...inputs import active_columns, positive_integer
from ...spectral import MATERN_SMOOTHNESS, matern_log_density, summands
from ..base import SelectedFeatures
from ..box import BoxBasis, as_bounds
from ..indices import as_indices
from ..waves import wave_sums, waves


def additive(kernel_class: type[Kernel], num_inputs: int, **parameters: Any) -> Sum:
    """
    The sum of one `kernel_class(**parameters)` on each of the first `num_inputs` columns.

    >>> import gpflow
    >>> [term.active_dims.tolist() for term in additive(gpflow.kernels.Matern52, 2).kernels]
    [[0], [1]]
    """
    if not (isinstance(kernel_class, type) and issubclass(kernel_class, Kernel)):
        raise TypeError(
            "additive takes a kernel class, as in additive(gpflow.kernels.Matern52, 3)."
        )
    columns = range(positive_integer("num_inputs", num_inputs))
    return Sum([kernel_class(active_dims=[column], **parameters) for column in columns])


def matern_terms(kernel: Kernel) -> list[Kernel]:
    for term in summands(kernel):
        if type(term) not in MATERN_SMOOTHNESS:
            raise TypeError(
                f"FourierFeatures does not support the kernel {type(term).__name__}. Use Matern12, "
                "Matern32 or Matern52 on one input, a Sum of such, or the HilbertSpace family."
            )
    return summands(kernel)


def separate_columns(kernel: Kernel, num_columns: int) -> tuple[int, ...]:
    columns = [active_columns(term, num_columns) for term in matern_terms(kernel)]
    if any(len(each) > 1 for each in columns) or len(set(columns)) < len(columns):
        raise ValueError(
            "FourierFeatures needs each Matern kernel on one input of its own, but the "
            f"active_dims are {columns}. Use gpflow_select.additive(Matern52, {num_columns}), or "
            "the HilbertSpace family."
        )
    return sum(columns, ())


@dataclass(frozen=True, eq=False)
class FourierBasis(BoxBasis):
    """φ = cos or sin(2π m p), with p the position in one input's interval."""

    def input_kernels(self, kernel: Kernel) -> list[Kernel]:
        terms = matern_terms(kernel)
        if len(terms) != self.num_inputs:
            raise ValueError(
                f"The features were made for {self.num_inputs} input(s), but the kernel has "
                f"{len(terms)} term(s). Use one Matern for each input: gpflow_select.additive."
            )
        return terms

    def columns(self, kernel: Kernel, num_columns: int) -> tuple[int, ...]:
        separate_columns(kernel, num_columns)
        return super().columns(kernel, num_columns)

    @property
    def _axis(self) -> Array:
        return self.indices[:, 0]

    @property
    def _omega(self) -> Array:
        xp = namespace(self.indices)
        return 2 * np.pi * as_float(xp, self.indices[:, 1]) / xp.gather(self.widths, self._axis)

    def _matern(self, kernel: Kernel) -> tuple[tf.Tensor, ...]:
        """ν, the variance and the lengthscale of each feature's own term."""
        terms = self.input_kernels(kernel)
        smoothness = np.array([MATERN_SMOOTHNESS[type(term)] for term in terms])
        values = smoothness, _stacked(terms, "variance"), _stacked(terms, "lengthscales")
        return tuple(tf.gather(each, self._axis) for each in values)

    def features(self, X: Array) -> Array:
        return self._waves_at(self.positions(X))

    def _waves_at(self, positions: Array) -> Array:
        angles, multiples, is_sine = 2 * np.pi * positions, self.indices[:, 1], self.indices[:, 2]
        if not isinstance(positions, np.ndarray):
            return waves(tf.gather(angles, self._axis), multiples, is_sine)
        features = np.empty((len(self), positions.shape[1]))
        for axis in np.unique(self._axis):
            rows = self._axis == axis
            features[rows] = waves(angles[axis], multiples[rows], is_sine[rows])
        return features

    def weighted_features(self, kernel: Kernel, X: tf.Tensor) -> tf.Tensor:
        """
        Beyond an edge, at t = κ · distance, a feature is the decaying Matérn solution

            exp(-t) [φ + (φ' + φ) t + (φ'' + 2φ' + φ) t² / 2]

        with outward derivatives in t at the edge, cut after ν + ½ terms.
        """
        nu, _, lengthscale = (each[:, None] for each in self._matern(kernel))
        decay = tf.sqrt(2 * nu) / lengthscale
        positions = self.positions(X)
        clipped = tf.clip_by_value(positions, 0.0, 1.0)
        signed = decay * tf.gather((positions - clipped) * self.widths[:, None], self._axis)
        t, ratio = tf.abs(signed), self._omega[:, None] / decay
        is_sine = tf.cast(self.indices[:, 2:], tf.float64)
        first, second = tf.cast(nu > 1, tf.float64), tf.cast(nu > 2, tf.float64)
        cosine_tail = first * t + second * (1 - ratio**2) * t**2 / 2
        sine_tail = ratio * signed * (first + second * t)
        values = self._waves_at(clipped) + (1 - is_sine) * cosine_tail + is_sine * sine_tail
        return tf.exp(self.log_weights(kernel)[:, None] / 2 - t) * values

    def log_normaliser(self) -> Array:
        return as_float(namespace(self.indices), self.indices[:, 1] > 0) * (np.log(2) / 2)

    def log_weights(self, kernel: Kernel) -> tf.Tensor:
        nu, variance, lengthscale = self._matern(kernel)
        omega = tf.convert_to_tensor(self._omega)[:, None]
        log_density = matern_log_density(nu, variance, lengthscale[:, None], omega)
        log_width = tf.math.log(tf.gather(self.widths, self._axis))
        return log_density - log_width + 2 * self.log_normaliser()

    def correlation(self, kernel: Kernel) -> tf.Tensor:
        """The RKHS Gram matrix is 1/λ, plus a term for each derivative at the edge."""
        nu, variance, lengthscale = self._matern(kernel)
        ratio = self._omega * lengthscale / tf.sqrt(2 * nu)
        is_sine = as_float(TENSORFLOW, self.indices[:, 2])
        first, second = tf.cast(nu > 1, tf.float64), tf.cast(nu > 2, tf.float64)
        value = 1 - is_sine
        slope = is_sine * ratio * (first + second * (np.sqrt(3) - 1))
        curvature = value * second * (3 * ratio**2 - 1) / np.sqrt(8)
        scale = tf.exp(self.log_weights(kernel) / 2) * tf.math.rsqrt(variance)
        edge = scale[:, None] * tf.stack([value, slope, curvature], axis=1)
        same_input = as_float(TENSORFLOW, self._axis[:, None] == self._axis)
        identity = tf.eye(tf.shape(edge)[0], dtype=tf.float64)
        return identity + same_input * tf.matmul(edge, edge, transpose_b=True)

    def residual_scale(self, kernel: Kernel) -> tf.Tensor:
        return tf.reduce_sum(_stacked(self.input_kernels(kernel), "variance"))

    def residual_shape(self, X: Array) -> Array:
        return namespace(X).ones_like(X[:, 0])

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        count = self.indices[:, 1].max() + 1
        sums = np.stack([wave_sums(2 * np.pi * p, values, count) for p in self.positions(X)])
        sums = sums[self._axis, self.indices[:, 1]]
        return np.where(self.indices[:, 2:], sums.imag, sums.real)

    def squared_norms(self, X: NumpyArray) -> NumpyArray:
        doubled = self.replace(indices=self.indices * [1, 2, 0])
        sums = doubled.project(X, np.ones((len(X), 1)))[:, 0]
        return np.asarray(np.maximum(len(X) + (1 - 2 * self.indices[:, 2]) * sums, 0) / 2)

    def inducing_variable(self) -> "SelectedFourierFeatures":
        return SelectedFourierFeatures(self.indices, self.bounds)

    def levels(self) -> NumpyArray:
        return np.asarray(self.indices[:, 1])

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(np.eye(self.num_inputs, dtype=int)[self._axis] * self.indices[:, 1:2])


def _stacked(terms: list[Kernel], name: str) -> tf.Tensor:
    values = [as_float(TENSORFLOW, getattr(term, name)) for term in terms]
    return tf.stack([value[0] if value.shape.rank else value for value in values])


class SelectedFourierFeatures(SelectedFeatures):
    """
    Chosen variational Fourier features. Kuf = φ, and Kuu is their exact RKHS Gram matrix.

    :param indices: [M, 3] rows of (term of the kernel, frequency, 0 for cosine or 1 for sine).
    :param bounds: A (lower, upper) pair for each term of the kernel.
    """

    def __init__(self, indices: Any, bounds: Any, *, name: str | None = None) -> None:
        bounds, indices = as_bounds(bounds), as_indices(indices, 3)
        axis, frequency, is_sine = indices.T
        if np.any(axis >= len(bounds)) or np.any(is_sine > np.minimum(frequency, 1)):
            raise ValueError(
                f"Each row of indices must be (input below {len(bounds)}, frequency, 0 for cosine "
                "or 1 for sine), and frequency 0 has no sine. Correct the others."
            )
        super().__init__(name, indices=indices, bounds=bounds)

    @property
    def bounds(self) -> tf.Variable:
        return self._state.bounds

    def _basis(self) -> FourierBasis:
        return FourierBasis(self.indices, self.bounds).tensors()

    def _unit(self, kernel: Kernel) -> tf.Tensor:
        return tf.exp(-self._basis().log_weights(kernel) / 2)
