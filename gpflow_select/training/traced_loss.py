"""A search's losses where they need the tape: for the user's own code, and features that move."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.optimizers import Scipy

from ..support.arrays import NumpyArray, double
from ..support.loops import gradients_of
from ..support.parameters import log_prior
from .coordinates import Coordinates
from .optimizer import LossAndGradient, in_coordinates


class TracedLoss:
    """`loss(*arrays)` and its gradient, traced once for arrays of any length. It assigns."""

    def __init__(
        self, coordinates: Coordinates, loss: Callable[..., tf.Tensor], specs: Sequence[Any] = ()
    ) -> None:
        variables = coordinates.variables

        def loss_and_gradient(values: tf.Tensor, *arrays: tf.Tensor) -> tf.Tensor:
            Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, values))
            with tf.GradientTape() as tape:
                result = double(loss(*arrays))
            gradients = gradients_of(tape, result, variables, None)
            return Scipy.pack_tensors([result, *map(double, gradients)])

        self._graph = tf.function(loss_and_gradient, autograph=False).get_concrete_function(
            tf.TensorSpec([coordinates.size], tf.float64), *specs
        )

    def on(self, coordinates: Coordinates, *arrays: NumpyArray) -> LossAndGradient:
        """:param coordinates: Any that have the same free parameters."""
        tensors = [tf.constant(array) for array in arrays]

        def evaluate(values: NumpyArray) -> tuple[float, NumpyArray]:
            result = self._graph(tf.constant(values), *tensors).numpy()
            return float(result[0]), result[1:]

        return in_coordinates(evaluate, coordinates)


class Prior:
    """Adds the negative log prior of the trainable parameters to a loss, as GPflow does."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._traced = None
        if any(getattr(each, "prior", None) is not None for each in coordinates.leaves):
            self._traced = TracedLoss(coordinates, lambda: -log_prior(coordinates.leaves))

    def added_to(self, evaluate: LossAndGradient, coordinates: Coordinates) -> LossAndGradient:
        if self._traced is None:
            return evaluate
        prior = self._traced.on(coordinates)

        def with_prior(point: NumpyArray) -> tuple[float, NumpyArray]:
            (loss, gradient), (more, slope) = evaluate(point), prior(point)
            return loss + more, np.asarray(gradient + slope)

        return with_prior
