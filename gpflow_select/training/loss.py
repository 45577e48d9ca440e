"""The negative bound and log prior, for any selection from one kind of basis."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from ..bases.basis import Basis
from ..data.rows import Rows
from ..model import bound
from ..model.noise import noise_level
from ..model.parts import ModelParts
from ..model.sums import sum_rows
from ..model.sums_layout import SumsLayout
from ..support.arrays import NumpyArray
from ..support.parameters import TENSORS
from .collapsed import Collapsed, pull_up
from .coordinates import Coordinates, NeedsOnePoint
from .optimizer import LossAndGradient, numerically
from .traced_loss import Prior, TracedLoss


class Loss:
    """In NumPy where it can be, since a call into a graph costs more than a small step does."""

    def __init__(
        self, coordinates: Coordinates, parts: ModelParts, like: Basis, layout: SumsLayout
    ) -> None:
        self.coordinates, self.parts, self.layout = coordinates, parts, layout
        self.needs_rows = any(map(coordinates.is_free, like.feature_parameters()))
        """Whether the features move in training, so that each step sums the rows again."""
        self._prior = Prior(coordinates)
        self._traced = None if self._is_plain(like) else self._trace(like)

    def _is_plain(self, like: Basis) -> bool:
        start = self.coordinates.start
        read = self.coordinates.at(np.stack([start, start]))
        try:
            like.log_weights(read), self.layout.combination(self.parts.mean, read)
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
        :param data: The sums or, if it `needs_rows`, the rows.
        :param floors: Log prior weights to pull the features' up to. Unlike the bound, this pull
            does not fade as a weight goes to zero.
        :param coordinates: Others, for the same free parameters.
        """
        coordinates = coordinates or self.coordinates
        if self._traced is None:
            evaluate = numerically(
                Collapsed(self.parts, self.layout, coordinates, basis, data, floors), coordinates
            )
        else:
            floors = np.full(len(basis), -np.inf) if floors is None else floors
            order = np.arange(len(basis)) if basis.order is None else basis.order
            arrays = [array for block in basis.blocks for array in block.arrays()]
            given = self._framed(data) if isinstance(data, Rows) else [data]
            evaluate = self._traced.on(coordinates, floors, order, *arrays, *given)
        return self._prior.added_to(evaluate, coordinates)

    def value(self, basis: Basis, data: NumpyArray | Rows, point: NumpyArray) -> float:
        if self._traced is not None:
            return self.on(basis, data)(point)[0]
        collapsed = Collapsed(self.parts, self.layout, self.coordinates, basis, data, None)
        evaluate = numerically(functools.partial(collapsed, with_gradient=False), self.coordinates)
        return self._prior.added_to(evaluate, self.coordinates)(point)[0]

    def _framed(self, rows: Rows) -> list[NumpyArray]:
        noise = np.ones(rows.size) if self.layout.noise is None else self.layout.noise(rows)
        return [rows.X, rows.Y, rows.weights, noise]

    def _trace(self, like: Basis) -> TracedLoss:
        """The basis is an argument, because tracing for each selection would cost far more."""
        layout = self.layout

        def loss(floors: tf.Tensor, order: tf.Tensor, *rest: tf.Tensor) -> tf.Tensor:
            arrays, read = iter(rest), TENSORS
            blocks = tuple(block.mapped(lambda _: next(arrays)) for block in like.blocks)
            basis = Basis(blocks, like.noise_terms, order if len(blocks) > 1 else None)
            if self.needs_rows:
                X, Y, weights, noise = arrays
                given: Any = layout.noise and (lambda _: noise)
                placed = SumsLayout(
                    layout.x_origin, layout.y_origin, layout.num_shapes, layout.curve, given
                )
                sums = sum_rows(basis.under(read), placed, Rows(X, Y, weights, None))
            else:
                (sums,) = arrays
            log_weights = basis.log_weights(read)[0]
            moments = bound.from_sums(basis, self.parts, layout, sums, read, log_weights)
            pull = layout.tallies(sums)[0] * pull_up(read, floors, log_weights)[0]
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
