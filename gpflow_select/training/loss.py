"""
The loss that a search minimises: the negative bound and log prior of a selection.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import tensorflow as tf
from gpflow.optimizers import Scipy

from ..data.rows import Rows
from ..features.basis import Basis
from ..sgpr import bound
from ..sgpr.noise import RowNoise, noise_level
from ..sgpr.parts import ModelParts
from ..sgpr.sums import sum_rows
from ..sgpr.sums_layout import SumsLayout
from ..utilities.arrays import NumpyArray, double
from ..utilities.loops import gradients_of
from ..utilities.parameters import TENSOR_READER, log_prior
from .collapsed import Collapsed, pull_up
from .coordinates import Coordinates, NeedsOnePoint
from .optimizer import LossAndGradient, in_coordinates, numerically


class TracedLoss:
    """
    `loss(*arrays)` and its gradient, traced once for arrays of any length.

    It serves where the tape is needed: for the user's own code, and for features that move. Each
    evaluation assigns the parameters.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        loss: Callable[..., tf.Tensor],
        specs: Sequence[tf.TensorSpec] = (),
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
        """
        Returns the loss for these arrays, as a function of a point.

        :param coordinates: Any that have the same free parameters.
        """
        tensors = [tf.constant(array) for array in arrays]

        def evaluate(values: NumpyArray) -> tuple[float, NumpyArray]:
            result = self._graph(tf.constant(values), *tensors).numpy()
            return float(result[0]), result[1:]

        return in_coordinates(evaluate, coordinates)


class Prior:
    """The negative log prior of the trainable parameters, which GPflow adds to a loss."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._traced = None
        if any(getattr(each, "prior", None) is not None for each in coordinates.leaves):
            self._traced = TracedLoss(coordinates, lambda: -log_prior(coordinates.leaves))

    def added_to(self, evaluate: LossAndGradient, coordinates: Coordinates) -> LossAndGradient:
        """Returns `evaluate` with the negative log prior added."""
        if self._traced is None:
            return evaluate
        prior = self._traced.on(coordinates)

        def with_prior(point: NumpyArray) -> tuple[float, NumpyArray]:
            loss, gradient = evaluate(point)
            more, slope = prior(point)
            return loss + more, np.asarray(gradient + slope)

        return with_prior


class Loss:
    """
    The loss of any selection from one kind of basis.

    It runs in NumPy where it can, since a call into a graph costs more than a small step does.
    """

    def __init__(
        self, coordinates: Coordinates, parts: ModelParts, like: Basis, layout: SumsLayout
    ) -> None:
        self.coordinates = coordinates
        self.parts = parts
        self.layout = layout
        self.needs_rows = any(map(coordinates.is_free, like.feature_parameters()))
        """Whether the features move in training, so that each step sums the rows."""
        self._prior = Prior(coordinates)
        self._traced = None if self._is_plain(like) else self._trace(like)

    def _is_plain(self, like: Basis) -> bool:
        """Returns whether NumPy can evaluate the loss, without any code of the user's."""
        start = self.coordinates.start
        read = self.coordinates.at(np.stack([start, start]))
        try:
            like.log_weights(read)
            self.layout.combination(self.parts.mean, read)
            noise_level(self.parts.likelihood, like.noise_terms, read)
        except NeedsOnePoint:
            return False
        return not self.needs_rows

    def on(
        self,
        basis: Basis,
        data: NumpyArray | Rows,
        floors: NumpyArray | None = None,
        coordinates: Coordinates | None = None,
    ) -> LossAndGradient:
        """
        Returns the loss of one selection, as a function of a point.

        :param data: The sums or, if it `needs_rows`, the rows.
        :param floors: Log prior weights to pull the features' up to. Unlike the bound, this pull
            does not fade as a weight goes to zero.
        :param coordinates: Others, for the same free parameters.
        """
        coordinates = coordinates or self.coordinates
        return self._prior.added_to(self._bound_on(basis, data, floors, coordinates), coordinates)

    def on_each(
        self, basis: Basis, sums: Sequence[NumpyArray], coordinates: Coordinates
    ) -> LossAndGradient:
        """Returns the loss of several regressions that share a selection and its parameters."""
        bounds = [self._bound_on(basis, each, None, coordinates) for each in sums]

        def total(point: NumpyArray) -> tuple[float, NumpyArray]:
            losses, gradients = zip(*(each(point) for each in bounds), strict=True)
            return sum(losses), np.sum(gradients, axis=0)

        return self._prior.added_to(total, coordinates)

    def _bound_on(
        self,
        basis: Basis,
        data: NumpyArray | Rows,
        floors: NumpyArray | None,
        coordinates: Coordinates,
    ) -> LossAndGradient:
        if self._traced is None:
            evaluate = numerically(
                Collapsed(self.parts, self.layout, coordinates, basis, np.asarray(data), floors),
                coordinates,
            )
        else:
            floors = np.full(len(basis), -np.inf) if floors is None else floors
            order = np.arange(len(basis)) if basis.order is None else basis.order
            arrays = [array for block in basis.blocks for array in block.arrays()]
            given = self._framed(data) if isinstance(data, Rows) else [data]
            evaluate = self._traced.on(coordinates, floors, order, *arrays, *given)
        return evaluate

    def value(self, basis: Basis, data: NumpyArray | Rows, point: NumpyArray) -> float:
        """Returns the loss of one selection at one point, without its gradient."""
        if self._traced is not None:
            return self.on(basis, data)(point)[0]
        collapsed = Collapsed(
            self.parts, self.layout, self.coordinates, basis, np.asarray(data), None
        )
        evaluate = numerically(functools.partial(collapsed, with_gradient=False), self.coordinates)
        return self._prior.added_to(evaluate, self.coordinates)(point)[0]

    def _framed(self, rows: Rows) -> list[NumpyArray]:
        noise = np.ones(rows.size) if self.layout.noise is None else self.layout.noise(rows)
        return [rows.X, rows.Y, rows.weights, noise]

    def _trace(self, like: Basis) -> TracedLoss:
        """
        Returns the loss with the basis as an argument, so that one trace serves every selection.
        """
        layout = self.layout

        def loss(floors: tf.Tensor, order: tf.Tensor, *rest: tf.Tensor) -> tf.Tensor:
            arrays = iter(rest)
            read = TENSOR_READER
            blocks = tuple(block.mapped(lambda _: next(arrays)) for block in like.blocks)
            basis = Basis(blocks, like.noise_terms, order if len(blocks) > 1 else None)
            if self.needs_rows:
                X, Y, weights, noise = arrays
                placed = layout
                if layout.noise is not None:  # It was evaluated outside the graph.
                    placed = replace(layout, noise=cast(RowNoise, lambda _: noise))
                sums = sum_rows(basis.with_parameters(read), placed, Rows(X, Y, weights, None))
            else:
                (sums,) = arrays
            log_weights = basis.log_weights(read)[0]
            moments = bound.from_sums(basis, self.parts, layout, sums, read, log_weights)
            pull = layout.tallies(sums).weight * pull_up(read, floors, log_weights)[0]
            return pull - bound.lower_bound(basis, moments, read)

        specs = [tf.TensorSpec([None], tf.float64), tf.TensorSpec([None], tf.int64)]
        for array in (array for block in like.blocks for array in block.arrays()):
            shape = [None, *array.shape[1:]] if array.ndim else []
            is_sized = (
                array.ndim and len(array) and not any(array is b.indices for b in like.blocks)
            )
            specs.append(tf.TensorSpec(array.shape if is_sized else shape, array.dtype))
        widths = len(layout.x_origin), len(layout.y_origin)
        shapes = (
            [[None, widths[0]], [None, widths[1]], [None], [None]]
            if self.needs_rows
            else [[None, None]]
        )
        return TracedLoss(
            self.coordinates, loss, specs + [tf.TensorSpec(s, tf.float64) for s in shapes]
        )
