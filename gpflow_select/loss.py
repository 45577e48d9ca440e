"""The training loss, traced once and then used for any selection."""

from collections.abc import Callable, Hashable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .backend import NumpyArray
from .bound import lower_bound
from .coordinates import Coordinates
from .families.base import Basis
from .kernels import FiniteRankKernel
from .optimizer import LossAndGradient
from .parts import Parts, constant_noise
from .sums import Frame, moments, sum_rows

# Tracing is most of a small fit, and cross-validation repeats one many times.
_RECENT_GRAPHS: dict[Hashable, Any] = {}
_GRAPHS_KEPT = 8


def forget_graphs() -> None:
    """Makes the next fit trace afresh, as the first one in a process does."""
    _RECENT_GRAPHS.clear()


class Loss:
    """
    The negative bound and log prior, for bases of one kind. The basis is an argument of the graph,
    because tracing anew for each selection would cost more than the whole search.
    """

    def __init__(self, coordinates: Coordinates, like: Basis, frame: Frame) -> None:
        self.coordinates, self.frame = coordinates, frame
        trained = like.feature_parameters(coordinates.parts.kernel)
        self.needs_rows = any(map(coordinates.is_free, trained))
        """Whether the features move in training, so that each step sums the rows again."""
        names = list(like.arrays())

        def objective(parts: Parts, *arguments: tf.Tensor) -> tf.Tensor:
            x_origin, y_origin, floors, *rest = arguments
            placed = Frame(frame.columns, x_origin, y_origin, frame.curve)
            basis, data = like.replace(**dict(zip(names, rest, strict=False))), rest[len(names) :]
            sums = (
                sum_rows(basis.under(parts.kernel), placed, *data) if self.needs_rows else data[0]
            )
            summed = moments(sums, placed, parts.mean)
            noise = constant_noise(parts.likelihood)
            weights = basis.log_weights(parts.kernel)
            gaps = tf.where(floors > weights, floors - weights, np.float64(0.0))
            pull = summed.count * tf.reduce_sum(tf.sqrt(1 + gaps * gaps) - 1)
            return lower_bound(basis, parts.kernel, noise, summed) - pull

        widths = len(frame.x_origin), len(frame.y_origin)
        specs = [tf.TensorSpec([size], tf.float64) for size in (*widths, None)]
        for name, array in like.arrays().items():
            shape = (None, *array.shape[1:]) if name == "indices" else array.shape
            specs.append(tf.TensorSpec(shape, array.dtype))
        for width in widths if self.needs_rows else (None,):
            specs.append(tf.TensorSpec([None, width], tf.float64))

        signature = coordinates.signature()
        key = signature, type(like), frame.columns, tuple(specs)
        self._graph = _RECENT_GRAPHS.pop(key, None) or _trace(coordinates, objective, specs)
        if signature is not None:
            _RECENT_GRAPHS[key] = self._graph
            for old in list(_RECENT_GRAPHS)[:-_GRAPHS_KEPT]:
                _RECENT_GRAPHS.pop(old, None)

    def data(self, basis: Basis, X: NumpyArray, Y: NumpyArray) -> tuple[NumpyArray, ...]:
        """What `on` takes for these rows: the rows themselves, or their sums."""
        if self.needs_rows:
            return X, Y
        return (sum_rows(basis.under(self.coordinates.parts.kernel).numpy(), self.frame, X, Y),)

    def on(
        self, basis: Basis, data: tuple[NumpyArray, ...], floors: NumpyArray | None = None
    ) -> LossAndGradient:
        """
        :param floors: Log prior weights to pull the features' up to. Unlike the bound, this pull
            does not fade as a weight goes to zero.
        """
        floors = np.full(len(basis), -np.inf) if floors is None else floors
        origins = self.frame.x_origin, self.frame.y_origin
        return _bound(
            self._graph, self.coordinates, *origins, floors, *basis.arrays().values(), *data
        )


def stock_loss(coordinates: Coordinates, model: gpflow.models.SGPR) -> LossAndGradient:
    """The loss by GPflow's own route, for a model that sums cannot serve."""
    features = model.inducing_variable

    def objective(parts: Parts) -> tf.Tensor:
        kernel = parts.kernel
        if isinstance(model.kernel, FiniteRankKernel):
            kernel = FiniteRankKernel(kernel, features)
        twin = gpflow.models.SGPR(
            model.data, kernel, features, mean_function=parts.mean, likelihood=parts.likelihood
        )
        return tf.cast(twin.elbo(), tf.float64)

    return _bound(_trace(coordinates, objective, [], gpflow.default_float()), coordinates)


def _trace(
    coordinates: Coordinates,
    objective: Callable[..., tf.Tensor],
    specs: list[Any],
    dtype: Any = np.float64,
) -> Any:
    def loss_and_gradient(point: tf.Tensor, *arguments: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(point)
            parts, log_prior = coordinates.at(point, dtype)
            loss = -objective(parts, *arguments) - log_prior
        return tf.concat([[loss], tape.gradient(loss, point, unconnected_gradients="zero")], 0)

    return tf.function(loss_and_gradient, autograph=False).get_concrete_function(
        tf.TensorSpec([coordinates.size], tf.float64), *specs
    )


def _bound(graph: Any, coordinates: Coordinates, *arrays: NumpyArray) -> LossAndGradient:
    tensors = [tf.constant(array) for array in arrays]

    def evaluate(point: NumpyArray) -> tuple[float, NumpyArray]:
        if not coordinates.is_representable(point):
            return np.nan, point
        result = graph(tf.constant(point), *tensors).numpy()
        return float(result[0]), result[1:]

    return evaluate
