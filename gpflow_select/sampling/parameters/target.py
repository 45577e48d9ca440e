"""The posterior density of a model's parameters, in coordinates that suit a sampler."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.optimizers import Scipy

from ...training.coordinates import Coordinate, Coordinates, LogCoordinate
from ...training.optimizer import MAX_ITERATIONS, minimize, require_finite
from ...utilities.arrays import NumpyArray, double
from ...utilities.loops import gradients_of

_MOST_ROUNDS = 6
"""A round mends a condition of about 1e8, and a slope on Unix seconds has 1e18."""

_STEP = 1e-3
"""The curvature comes from differences of the gradient, this fraction of a deviation apart."""


class Target:
    """
    The log density at a point, which has the log of each positive parameter.

    A prior with edges is stretched out over the whole line, so that no step can leave it. Each
    evaluation assigns the parameters.

    :param loss: Minus the log posterior density of the parameters' values, as GPflow has it.
    """

    def __init__(self, coordinates: Coordinates, loss: Callable[[], tf.Tensor]) -> None:
        self._coordinates = coordinates
        self._loss = loss
        self._stretches = [_stretch(*edges) for edges in coordinates.bounds]
        spec = tf.TensorSpec([coordinates.size], tf.float64)
        self.with_gradient = tf.function(self._with_gradient, [spec], autograph=False)

    def values(self, points: NumpyArray) -> dict[int, NumpyArray]:
        """Returns each parameter's values at the points [K, size], by its `id`."""
        own = np.asarray(self._inside(tf.constant(points))[0])
        return {
            key: each.value(own[:, each.span]).reshape(-1, *each.leaf.shape)
            for key, each in self._coordinates.free.items()
        }

    def normal_approximation(self) -> tuple[NumpyArray, NumpyArray]:
        """Returns the mode near the present values, and a root of the covariance there."""
        pairs = zip(self._stretches, self._coordinates.start, strict=True)
        mode = np.array(
            [u if each is None else np.clip(each.inverse(u), -8, 8) for each, u in pairs]
        )
        mode, axes = np.nan_to_num(mode), np.eye(len(mode))
        for _ in range(_MOST_ROUNDS):

            def loss(
                steps: NumpyArray, at: NumpyArray = mode, along: NumpyArray = axes
            ) -> tuple[float, NumpyArray]:
                value, gradient = self.with_gradient(at + along @ steps)
                return -float(value), -np.asarray(gradient) @ along

            result = minimize(loss, 0 * mode, MAX_ITERATIONS)
            require_finite(result)
            steps = _STEP * np.eye(len(mode))
            rows = [loss(result.x + each)[1] - loss(result.x - each)[1] for each in steps]
            root = _inverse_root(np.array(rows) / (2 * _STEP))
            mode, axes = mode + axes @ result.x, axes @ root
            if np.allclose(root @ root.T, np.eye(len(mode)), atol=0.2):
                break
        return mode, axes

    def _inside(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the coordinates within the priors' edges, and the log Jacobian of that."""
        if not any(self._stretches):
            return points, double(0.0)
        stretches = [each or tfp.bijectors.Identity() for each in self._stretches]
        pairs = list(zip(stretches, tf.unstack(points, axis=-1), strict=True))
        logs = (double(each.forward_log_det_jacobian(entry, 0)) for each, entry in pairs)
        return tf.stack([each.forward(entry) for each, entry in pairs], axis=-1), sum(logs)

    def _with_gradient(self, point: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        variables = self._coordinates.variables
        with tf.GradientTape() as of_point:
            of_point.watch(point)
            own, log_jacobian = self._inside(point)
            found = [_variable_at(each, own[each.span]) for each in self._coordinates.free.values()]
            values, logs = zip(*found, strict=True)
            log_jacobian += sum(logs)
        Scipy.assign_tensors(variables, values)
        with tf.GradientTape() as tape:
            loss = double(self._loss())
        upstream = [*(-each for each in gradients_of(tape, loss, variables, None)), double(1.0)]
        (gradient,) = gradients_of(of_point, [*values, log_jacobian], [point], upstream)
        value = log_jacobian - loss
        is_finite = tf.math.is_finite(value + tf.reduce_sum(gradient))
        return tf.where(is_finite, value, -np.inf), tf.where(is_finite, gradient, 0.0)


def _variable_at(coordinate: Coordinate, u: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the value of a parameter's variable, and the log Jacobian of its own value in u."""
    variable = coordinate.variable
    transform = coordinate.leaf.transform or tfp.bijectors.Identity()
    u = tf.reshape(u, variable.shape)
    if isinstance(coordinate, LogCoordinate):
        return tf.cast(coordinate.variable_at(u), variable.dtype), tf.reduce_sum(u)
    u = tf.cast(u, variable.dtype)
    return u, double(transform.forward_log_det_jacobian(u, variable.shape.rank))


def _stretch(lowest: float, highest: float) -> tfp.bijectors.Bijector | None:
    """Returns a map from the whole line onto the space between two edges, if there is any."""
    bijectors = tfp.bijectors
    if np.isfinite(lowest) and np.isfinite(highest):
        return bijectors.Sigmoid(double(lowest), double(highest))
    if np.isfinite(lowest):
        return bijectors.Shift(double(lowest))(bijectors.Exp())
    if np.isfinite(highest):
        return bijectors.Shift(double(highest))(bijectors.Scale(double(-1.0))(bijectors.Exp()))
    return None


def _inverse_root(curvature: NumpyArray) -> NumpyArray:
    """Returns R, where R Rᵀ is the inverse of the curvature, as far as round-off shows that."""
    scales = np.sqrt(np.abs(curvature.diagonal()))
    scales = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / scales / scales[:, None])
    return np.asarray(vectors / np.sqrt(np.maximum(np.abs(values), 1e-8)) / scales[:, None])
