"""
The fading of the hybrid's features h away from the data, where variance takes their place.

Beyond the data's edge h keeps its value there. Both there and in a gap it is multiplied by
w = exp(-rate · distance), and (1 - w²) of its mean square comes back as uncertainty. That is what a
GP that knew only the edge would predict.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.utilities.ops import square_distance

from ..data.rows import Summary
from ..features.basis import Basis
from ..features.block import Block, Remainder, ones_per_function
from ..features.hilbert.kernel_blocks import waves_in
from ..kernels import matrices
from ..utilities.arrays import Array, NumpyArray, namespace
from ..utilities.parameters import TENSOR_READER, Leaf, ParameterReader
from .point_block import Amplitude

_UNBOUNDED = 1e100
"""A stand-in for infinity, whose differences are NaN."""
_NUM_GAPS = 4
"""The number of gaps that are kept on each input. It is the size of a saved variable."""
_NARROWEST_GAP = 0.02
"""A gap under this fraction of an input's range is only a thin stretch of the sample."""
_TAIL = 0.01
"""The fraction of the rows at each end of an input that is too thin to have gaps."""
_REACH = 0.1
"""Over this fraction of an input's range, the fade follows h's own correlation."""


class DataRegion(NamedTuple):
    """The region that the data cover, along each column of X."""

    core: Array
    """The lowest and the highest value, as [D, 2]."""
    gaps: Array
    """The ends of the widest gaps, as [D, G, 2]."""
    rates: Array
    """The features fade at these rates, one for each column."""

    @staticmethod
    def of(features: Basis, summary: Summary, box_is_free: bool) -> "DataRegion":
        """Returns the data's range, or the user's box, on the inputs that the features vary in."""
        extent = summary.inputs
        width = len(summary.inputs.mean)
        core = np.tile([-_UNBOUNDED, _UNBOUNDED], (width, 1))
        gaps = np.zeros((width, _NUM_GAPS, 2))
        for block in filter(len, features.blocks):
            part = waves_in(block)
            if part is None:
                continue
            for axis in np.flatnonzero(block.indices[:, : len(part.columns)].any(axis=0)):
                column = part.columns[axis]
                span = extent.lowest[column], extent.highest[column]
                core[column] = span if box_is_free and span[0] < span[1] else part.bounds[axis]
                found = _widest_gaps(summary.sample.X[:, column])
                gaps[column, : len(found)] = found
        return DataRegion(core, gaps, np.zeros(width))

    def with_rates(self, h: Callable[[NumpyArray], NumpyArray], X: NumpyArray) -> "DataRegion":
        """Returns the region with rates at which h fades as fast as it decorrelates."""
        rates = np.zeros(X.shape[1])
        values = h(X)
        spans = np.ptp(self.core, axis=1)
        for column in np.flatnonzero(spans < _UNBOUNDED):
            lags = np.linspace(0, _REACH * spans[column], len(X))
            moved = X.copy()
            moved[:, column] += np.where(X[:, column] < self.core[column].mean(), lags, -lags)
            loss = np.mean((h(moved) - values) ** 2) / (2 * np.mean(values**2) + 1e-300)
            rates[column] = -np.log1p(-min(loss, 0.99)) / (_REACH * spans[column] / 2)
        return self._replace(rates=rates)

    def nearest(self, X: Array) -> tuple[Array, Array]:
        """Returns the nearest rows within the core, and the weight w of h at each row."""
        xp = namespace(X)
        x = X[..., None]
        nearest = xp.minimum(xp.maximum(X, self.core[:, 0]), self.core[:, 1])
        depths = xp.maximum(xp.minimum(x - self.gaps[..., 0], self.gaps[..., 1] - x), 0.0)
        distances = abs(X - nearest) + xp.sum(depths, axis=-1)
        return nearest, xp.exp(-xp.sum(distances * self.rates, axis=-1))

    def lost(self, X: Array) -> Array:
        """Returns √(1 - w²), the part of h's deviation that has become uncertainty."""
        xp = namespace(X)
        return xp.sqrt(xp.maximum(1 - self.nearest(X)[1] ** 2, 1e-200))

    def holds(self, X: Array) -> bool:
        """Returns whether h is whole at every row."""
        nearest, weights = self.nearest(X)
        return bool(np.all(weights == 1) and np.array_equal(nearest, X))


def _widest_gaps(values: NumpyArray) -> NumpyArray:
    values = np.sort(values)[int(_TAIL * len(values)) :][: int((1 - 2 * _TAIL) * len(values)) + 1]
    widest = np.argsort(-np.diff(values))[:_NUM_GAPS]
    widest = widest[np.diff(values)[widest] > _NARROWEST_GAP * np.ptp(values)]
    return np.asarray(np.c_[values[widest], values[widest + 1]])


class FadedCorrelation(Kernel):
    """The correlation of what the features have lost, which falls at their rates."""

    def __init__(self, core: tf.Variable, rates: tf.Variable) -> None:
        super().__init__()
        self._core = core
        self.rates = rates

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        A, B = (None if each is None else self._scaled(each) for each in (X, X2))
        return tf.exp(-tf.sqrt(tf.maximum(square_distance(A, B), 1e-36)))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        return tf.ones_like(X[..., 0])

    def _scaled(self, X: tf.Tensor) -> tf.Tensor:
        return (tf.cast(X, tf.float64) - tf.reduce_mean(self._core, axis=1)) * self.rates


@dataclass(frozen=True, eq=False)
class FadingBlock(Block):
    """A block with another's functions, faded, at the prior weights that the search gave them."""

    inner: tuple[Block]
    stored_log_weights: Array
    amplitude: Amplitude
    region: DataRegion | None
    """None for functions that go on for ever."""

    def feature_parameters(self) -> list[Leaf]:
        return self.inner[0].feature_parameters()

    def with_parameters(self, read: ParameterReader) -> "FadingBlock":
        return self.replace(inner=(self.inner[0].with_parameters(read),))

    def features(self, X: Array) -> Array:
        if self.region is None:
            return self.inner[0].features(X)
        nearest, weights = self.region.nearest(X)
        return self.inner[0].features(nearest) * weights

    def at_rows(self, X: Array) -> Block:
        return self.inner[0] if self.region is None or self.region.holds(X) else self

    def log_weights(self, read: ParameterReader) -> Array:
        return read.xp.log(self.amplitude(read)) + self.stored_log_weights

    def summand_fraction(self, read: ParameterReader, summand: int | None) -> Array:
        return self.inner[0].summand_fraction(read, summand)


@dataclass(frozen=True, eq=False)
class FadedBlock(Block):
    """A block with no functions, only the variance that takes the features' place."""

    region: DataRegion
    amplitude: Amplitude
    read: ParameterReader = field(default=TENSOR_READER, metadata={"is_array": False})

    keeps_residual = True

    def with_parameters(self, read: ParameterReader) -> "FadedBlock":
        return self.replace(read=read)

    def features(self, X: Array) -> Array:
        return namespace(X).transpose(X)[:0]

    def log_weights(self, read: ParameterReader) -> Array:
        return self.amplitude(read) * ones_per_function(self)

    def remainders(self, read: ParameterReader) -> list[Remainder]:
        return [Remainder(self.terms, self.amplitude(read)[0, 0], self.region.lost)]

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        return [self.region.lost(X) ** 2 * matrices.diagonal(self.read, self.terms, X)]

    def diagonal_parameter_factors(self, read: ParameterReader) -> list[Array]:
        return [self.amplitude(read)]
