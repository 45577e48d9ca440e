"""
gpfy's kernels, which lift the inputs to a sphere as GPflow's `ArcCosine` does.

With r z = (√w x, √b), where z is a unit vector, each is variance · (r r')^order · κ(z·z').
gpfy's have a w for each input by default. These have one for all, unless they are given a vector.
"""

import numpy as np
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow import Parameter
from gpflow.base import TensorType
from gpflow.kernels import Kernel
from gpflow.kernels.base import ActiveDims
from gpflow.utilities import positive

from ..utilities.arrays import Array, double, namespace
from ..utilities.checks import positive_integer
from ..utilities.gegenbauer import zonal_polynomials
from ..utilities.parameters import TENSOR_READER, ParameterReader
from ..utilities.saving import stored


class ZonalKernel(Kernel):
    """
    The kernel variance · (r r')^order · κ(cos θ), for the angle θ between two lifted inputs.

    An input is weighted, and gets the bias as a further coordinate. Then r is its length. A
    subclass gives κ as `shape`, and may set `order` to 0 for a constant variance.

    :param weight_variances: One for all the inputs, or one for each.
    """

    order: int = 1

    def __init__(
        self,
        variance: TensorType = 1.0,
        weight_variances: TensorType = 1.0,
        bias_variance: TensorType = 1.0,
        *,
        active_dims: ActiveDims | None = None,
    ) -> None:
        super().__init__(active_dims=active_dims)
        self.variance = Parameter(variance, transform=positive())
        self.weight_variances = Parameter(weight_variances, transform=positive())
        self.bias_variance = Parameter(bias_variance, transform=positive())
        self._validate_ard_active_dims(self.weight_variances)

    def shape(self, t: tf.Tensor) -> tf.Tensor:
        """Returns κ(t) for each entry of t = cos θ. It must be positive definite on the sphere."""
        raise NotImplementedError(
            f"{type(self).__name__} has no shape. Subclass ZonalKernel, and define shape(self, t)."
        )

    def _shape_in(self, dimension: int, t: tf.Tensor) -> tf.Tensor:
        """Returns κ(t) on the sphere in this many coordinates, in the type of t."""
        return tf.cast(self.shape(tf.cast(t, self.variance.dtype)), t.dtype)

    @inherit_check_shapes
    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        Z, growth = self._on_sphere(X)
        if X2 is None:
            cosines = tf.matmul(Z, Z, transpose_b=True)
            growths = tf.matmul(growth, growth, transpose_b=True)
        else:
            Z2, growth2 = self._on_sphere(X2)
            cosines = tf.tensordot(Z, Z2, [[-1], [-1]])
            growths = tf.tensordot(growth, growth2, [[-1], [-1]])
        # Shapes can be infinitely steep at ±1, which round-off can even pass.
        cosines = tf.clip_by_value(cosines, -1 + 1e-15, 1 - 1e-15)
        shapes = self._shape_in(Z.shape[-1], cosines)
        # A deep step kernel falls by a tenth within the round-off of a cosine.
        peak = self._shape_in(Z.shape[-1], tf.ones([1], tf.float64))[0]
        K = growths * tf.where(cosines >= 1 - 1e-15, peak, shapes)
        return self.variance * tf.cast(K, self.variance.dtype)

    @inherit_check_shapes
    def K_diag(self, X: TensorType) -> tf.Tensor:
        Z, growth = self._on_sphere(X)
        peak = self._shape_in(Z.shape[-1], tf.ones([1], tf.float64))[0]
        return self.variance * tf.cast(growth[..., 0] ** 2 * peak, self.variance.dtype)

    def _on_sphere(self, X: TensorType) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns z as [batch..., N, D + 1], and r^order as [batch..., N, 1], in float64."""
        weighted = double(X) * tf.sqrt(double(self.weight_variances))
        bias = tf.ones_like(weighted[..., :1]) * tf.sqrt(double(self.bias_variance))
        lifted = tf.concat([weighted, bias], axis=-1)
        radius = tf.norm(lifted, axis=-1, keepdims=True)
        return lifted / radius, radius**self.order


def _arc_cosine(order: int, t: tf.Tensor) -> tf.Tensor:
    """Returns the shape of GPflow's `ArcCosine`, scaled to one at t = 1."""
    t = tf.clip_by_value(t, -1.0, 1.0)
    # The inner `where` keeps the infinite slopes at ±1 out of the gradient.
    is_inside = tf.abs(t) < 1
    inside = tf.where(is_inside, t, tf.zeros_like(t))
    supplement = tf.where(is_inside, tf.acos(-inside), np.pi * (t + 1) / 2)
    sine = tf.where(is_inside, tf.sqrt((1 - inside) * (1 + inside)), tf.zeros_like(t))
    if order == 0:
        return supplement / np.pi
    if order == 1:
        return (sine + t * supplement) / np.pi
    return (t * sine + (1 + 2 * t * t) / 3 * supplement) / np.pi


class _WithoutParameters(ZonalKernel):
    """A kernel whose shape has no parameters, and so can always be computed in float64."""

    def _shape_in(self, dimension: int, t: tf.Tensor) -> tf.Tensor:
        return self.shape(t)


@stored
class DeepArcCosine(_WithoutParameters):
    """
    The kernel of an infinitely wide network with `depth` hidden layers (Cho and Saul, 2009).

    Its shape is that of `gpflow.kernels.ArcCosine`, scaled to κ(1) = 1 and applied `depth` times.

    :param order: The power of the activation, max(x, 0)^order: 0, 1 or 2.
    """

    def __init__(
        self,
        order: int = 1,
        depth: int = 1,
        variance: TensorType = 1.0,
        weight_variances: TensorType = 1.0,
        bias_variance: TensorType = 1.0,
        *,
        active_dims: ActiveDims | None = None,
    ) -> None:
        if order not in (0, 1, 2):
            raise ValueError(f"order must be 0, 1 or 2, but got {order!r}.")
        super().__init__(variance, weight_variances, bias_variance, active_dims=active_dims)
        self.order = int(order)
        self.depth = positive_integer("depth", depth)

    def shape(self, t: tf.Tensor) -> tf.Tensor:
        for _ in range(self.depth):
            t = _arc_cosine(self.order, t)
        return t


@stored
class NTK(_WithoutParameters):
    """The neural tangent kernel of a ReLU network with `depth` hidden layers, with κ(1) = 1."""

    def __init__(
        self,
        depth: int = 1,
        variance: TensorType = 1.0,
        weight_variances: TensorType = 1.0,
        bias_variance: TensorType = 1.0,
        *,
        active_dims: ActiveDims | None = None,
    ) -> None:
        super().__init__(variance, weight_variances, bias_variance, active_dims=active_dims)
        self.depth = positive_integer("depth", depth)

    def shape(self, t: tf.Tensor) -> tf.Tensor:
        tangent = t
        for _ in range(self.depth):
            of_slopes = _arc_cosine(0, t)
            t = _arc_cosine(1, t)
            tangent = tangent * of_slopes + t
        return tangent / (self.depth + 1)


@stored
class PolynomialDecay(ZonalKernel):
    """
    The kernel whose degree ℓ has a share of the variance ∝ (1 + ℓ)^-β (Eleftheriadis et al., 2023).

    :param truncation_level: The first degree that has no share.
    :param beta: β, which is positive and trains.
    """

    def __init__(
        self,
        truncation_level: int = 10,
        beta: TensorType = 1.0,
        variance: TensorType = 1.0,
        weight_variances: TensorType = 1.0,
        bias_variance: TensorType = 1.0,
        *,
        active_dims: ActiveDims | None = None,
    ) -> None:
        super().__init__(variance, weight_variances, bias_variance, active_dims=active_dims)
        self.truncation_level = positive_integer("truncation_level", truncation_level)
        self.beta = Parameter(beta, transform=positive())

    def shape(self, t: tf.Tensor, num_inputs: int | None = None) -> tf.Tensor:
        """
        Returns κ(t), which for this kernel depends on the number of inputs.

        :param num_inputs: By default, the number of `weight_variances`.
        """
        if num_inputs is None and self.weight_variances.shape.rank == 0:
            raise ValueError("This shape depends on the number of inputs. Pass num_inputs.")
        dimension = (num_inputs or self.weight_variances.shape[-1]) + 1
        return self._shape_in(dimension, tf.convert_to_tensor(t))

    def _shape_in(self, dimension: int, t: tf.Tensor) -> tf.Tensor:
        shares = tf.cast(tf.exp(log_decaying_shares(self, TENSOR_READER)[0]), t.dtype)
        polynomials = zonal_polynomials(t, dimension, self.truncation_level - 1)
        return sum(shares[degree] * each for degree, each in enumerate(polynomials))


def log_decaying_shares(kernel: PolynomialDecay, read: ParameterReader) -> Array:
    """Returns the log of each degree's share of the variance, as [B, `truncation_level`]."""
    logs = -read(kernel.beta) * np.log1p(np.arange(kernel.truncation_level))
    return logs - namespace(logs).logsumexp(logs, axis=1)[:, None]
