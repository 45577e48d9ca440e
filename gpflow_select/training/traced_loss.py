"""Losses that need TensorFlow: for the user's own code, and for features that move in training."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ..support.arrays import Array, NumpyArray, double
from ..support.parameters import Reader
from .coordinates import Coordinates
from .optimizer import LossAndGradient


class _Given(Reader):
    """Reads free parameters from an argument of the graph, which spares it their transforms."""

    def __init__(self, values: dict[int, tf.Tensor]) -> None:
        self._values = values

    def __call__(self, parameter: Any) -> Array:
        given = self._values.get(id(parameter))
        return super().__call__(parameter) if given is None else given[None]


class TracedLoss:
    """
    `loss(read, *arrays)` and its gradient, traced once for the user's own modules.

    Nothing is copied or kept between fits, so a graph never holds another model's constants.
    """

    def __init__(
        self, coordinates: Coordinates, loss: Callable[..., tf.Tensor], specs: Sequence[Any] = ()
    ) -> None:
        self._free = [each.leaf for each in coordinates.free.values()]
        start = coordinates.at(coordinates.start)
        self._sizes = [start(leaf).size for leaf in self._free]
        self._live: list[Any] = []
        """The parameters whose variables the graph reads."""

        def loss_and_gradient(values: tf.Tensor, *arrays: tf.Tensor) -> tf.Tensor:
            with tf.GradientTape() as tape:
                tape.watch(values)
                pieces = tf.split(values, self._sizes) if self._sizes else []
                given = _Given(dict(zip(map(id, self._free), pieces, strict=True)))
                result = double(loss(given, *arrays))
            watched = set(map(id, tape.watched_variables()))
            live = [each for each in coordinates.free.values() if id(each.variable) in watched]
            self._live = [each.leaf for each in live]
            sources = [values, *(each.variable for each in live)]
            gradients = tape.gradient(result, sources, unconnected_gradients="zero")
            return tf.concat([tf.reshape(double(each), [-1]) for each in (result, *gradients)], 0)

        self._graph = tf.function(loss_and_gradient, autograph=False).get_concrete_function(
            tf.TensorSpec([sum(self._sizes)], tf.float64), *specs
        )

    def on(self, coordinates: Coordinates, *arrays: NumpyArray) -> LossAndGradient:
        """:param coordinates: Any that have the same free parameters."""
        tensors = [tf.constant(array) for array in arrays]
        live = [coordinates.free[id(leaf)] for leaf in self._live]

        def evaluate(point: NumpyArray) -> tuple[float, NumpyArray]:
            if not coordinates.is_representable(point):
                return np.nan, point
            at = coordinates.at(point)
            for each in live:
                each.assign(point[each.span])
            values = np.concatenate([np.empty(0), *(at(leaf)[0] for leaf in self._free)])
            result, start = self._graph(tf.constant(values), *tensors).numpy(), 1
            with np.errstate(all="ignore"):
                for leaf, size in zip(self._free, self._sizes, strict=True):
                    at.add_gradient(leaf, result[start : (start := start + size)])
                for each in live:
                    size = each.span.stop - each.span.start
                    at.add_variable_gradient(each, result[start : (start := start + size)])
            return float(result[0]), at.gradient

        return evaluate


class Prior:
    """Adds the negative log prior of the trainable parameters to a loss, as GPflow does."""

    def __init__(self, coordinates: Coordinates) -> None:
        own = [
            p for p in coordinates.leaves if p.trainable and getattr(p, "prior", None) is not None
        ]
        self._traced = None
        if own:
            self._traced = TracedLoss(
                coordinates, lambda _: -sum(double(p.log_prior_density()) for p in own)
            )

    def added_to(self, evaluate: LossAndGradient, coordinates: Coordinates) -> LossAndGradient:
        if self._traced is None:
            return evaluate
        prior = self._traced.on(coordinates)

        def with_prior(point: NumpyArray) -> tuple[float, NumpyArray]:
            # Beyond the coordinates come any inducing points.
            (loss, gradient), (more, slope) = evaluate(point), prior(point[: coordinates.size])
            return loss + more, gradient + np.pad(slope, (0, len(point) - len(slope)))

        return with_prior
