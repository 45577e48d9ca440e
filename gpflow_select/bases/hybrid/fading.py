"""
The hybrid's features fade away from the data, and variance takes their place.

Beyond the data's edge h keeps its value there. Both there and in a gap it is multiplied by
w = exp(-rate · distance), and (1 - w²) of its mean square comes back as uncertainty. That is what a
GP that knew only the edge would predict.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.utilities.ops import square_distance

from ...data.summary import Summary
from ...support.arrays import Array, NumpyArray, namespace
from ...support.parameters import Reader
from ..basis import Basis
from ..block import Block, Remainder, ones_per_function
from ..hilbert.layout import waves_in
from ..rules import matrices
from .points import Amplitude

_UNBOUNDED = 1e100
"""In place of infinity, whose differences are NaN."""
_NUM_GAPS = 4
"""On each input. It is the size of a saved variable."""
_NARROWEST_GAP, _TAIL = 0.02, 0.01
"""Shares of an input's range and of its rows. Less than that is only a thin stretch of a sample."""
_REACH = 0.1
"""The share of an input's range over which the fade follows h's own correlation."""


class Support(NamedTuple):
    """Where the data are, along each column of X."""

    core: Array
    """[D, 2]: the lowest and the highest value."""
    gaps: Array
    """[D, G, 2]: the ends of the widest gaps."""
    rates: Array
    """[D]"""

    @staticmethod
    def of(features: Basis, summary: Summary, box_is_free: bool) -> "Support":
        """The data's range, or a box that the user set, on the inputs that the features vary in."""
        extent, width = summary.inputs, len(summary.inputs.mean)
        core, gaps = np.tile([-_UNBOUNDED, _UNBOUNDED], (width, 1)), np.zeros((width, _NUM_GAPS, 2))
        for block in filter(len, features.blocks):
            if (part := waves_in(block)) is None:
                continue
            for axis in np.flatnonzero(block.indices[:, : len(part.columns)].any(axis=0)):
                column = part.columns[axis]
                span = extent.lowest[column], extent.highest[column]
                core[column] = span if box_is_free and span[0] < span[1] else part.bounds[axis]
                found = _widest_gaps(summary.sample.X[:, column])
                gaps[column, : len(found)] = found
        return Support(core, gaps, np.zeros(width))

    def with_rates(self, h: Callable[[NumpyArray], NumpyArray], X: NumpyArray) -> "Support":
        """Along each input, h fades as fast as it loses its correlation with itself."""
        rates, values, spans = np.zeros(X.shape[1]), h(X), np.ptp(self.core, axis=1)
        for column in np.flatnonzero(spans < _UNBOUNDED):
            lags, moved = np.linspace(0, _REACH * spans[column], len(X)), X.copy()
            moved[:, column] += np.where(X[:, column] < self.core[column].mean(), lags, -lags)
            loss = np.mean((h(moved) - values) ** 2) / (2 * np.mean(values**2) + 1e-300)
            rates[column] = -np.log1p(-min(loss, 0.99)) / (_REACH * spans[column] / 2)
        return self._replace(rates=rates)

    def nearest(self, X: Array) -> tuple[Array, Array]:
        """The nearest rows of the core, and w."""
        xp, x = namespace(X), X[..., None]
        nearest = xp.minimum(xp.maximum(X, self.core[:, 0]), self.core[:, 1])
        depths = xp.maximum(xp.minimum(x - self.gaps[..., 0], self.gaps[..., 1] - x), 0.0)
        distances = abs(X - nearest) + xp.sum(depths, axis=-1)
        return nearest, xp.exp(-xp.sum(distances * self.rates, axis=-1))

    def lost(self, X: Array) -> Array:
        """√(1 - w²)"""
        xp = namespace(X)
        return xp.sqrt(xp.maximum(1 - self.nearest(X)[1] ** 2, 1e-200))

    def holds(self, X: Array) -> bool:
        """Whether h is whole at every row."""
        nearest, weights = self.nearest(X)
        return bool(np.all(weights == 1) and np.array_equal(nearest, X))


def _widest_gaps(values: NumpyArray) -> NumpyArray:
    values = np.sort(values)[int(_TAIL * len(values)) :][: int((1 - 2 * _TAIL) * len(values)) + 1]
    widest = np.argsort(-np.diff(values))[:_NUM_GAPS]
    widest = widest[np.diff(values)[widest] > _NARROWEST_GAP * np.ptp(values)]
    return np.asarray(np.c_[values[widest], values[widest + 1]])


class FadedCorrelation(Kernel):
    """Of what the features have lost. It falls at their rates, and has no parameters."""

    def __init__(self, core: tf.Variable, rates: tf.Variable) -> None:
        super().__init__()
        self._core, self._rates = core, rates

    def K(self, X: Any, X2: Any = None) -> tf.Tensor:
        A, B = (None if each is None else self._scaled(each) for each in (X, X2))
        return tf.exp(-tf.sqrt(tf.maximum(square_distance(A, B), 1e-36)))

    def K_diag(self, X: Any) -> tf.Tensor:
        return tf.ones_like(X[..., 0])

    def _scaled(self, X: Any) -> tf.Tensor:
        return (tf.cast(X, tf.float64) - tf.reduce_mean(self._core, axis=1)) * self._rates


@dataclass(frozen=True, eq=False)
class FadingBlock(Block):
    """Another block's functions, at the prior weights that the search gave them."""

    inner: tuple[Block]
    stored_log_weights: Array
    amplitude: Amplitude
    support: Support | None
    """None for functions that go on forever."""

    def feature_parameters(self) -> list[Any]:
        return self.inner[0].feature_parameters()

    def under(self, read: Reader) -> "FadingBlock":
        return self.replace(inner=(self.inner[0].under(read),))

    def features(self, X: Array) -> Array:
        if self.support is None:
            return self.inner[0].features(X)
        nearest, weights = self.support.nearest(X)
        return self.inner[0].features(nearest) * weights

    def at_rows(self, X: Array) -> Block:
        return self.inner[0] if self.support is None or self.support.holds(X) else self

    def log_weights(self, read: Reader) -> Array:
        return read.xp.log(self.amplitude(read)) + self.stored_log_weights

    def share(self, read: Reader, owner: int | None) -> Array:
        return self.inner[0].share(read, owner)


@dataclass(frozen=True, eq=False)
class FadedBlock(Block):
    """No functions: only the variance that takes the features' place."""

    support: Support
    amplitude: Amplitude
    read: Any = field(default=None, metadata={"is_array": False})

    keeps_residual = True

    def under(self, read: Reader) -> "FadedBlock":
        return self.replace(read=read)

    def features(self, X: Array) -> Array:
        return namespace(X).transpose(X)[:0]

    def log_weights(self, read: Reader) -> Array:
        return self.amplitude(read) * ones_per_function(self)

    def remainders(self, read: Reader) -> list[Remainder]:
        return [Remainder(self.terms, self.amplitude(read)[0, 0], self.support.lost)]

    def trace_shapes(self, X: Array) -> list[Array]:
        return [self.support.lost(X) ** 2 * matrices.diagonal(self.read, self.terms, X)]

    def trace_scales(self, read: Reader) -> list[Array]:
        return [self.amplitude(read)]
