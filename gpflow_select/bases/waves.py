"""Sines and cosines at whole multiples of an angle."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..support.arrays import (
    TENSORFLOW,
    Array,
    NumpyArray,
    as_float,
    namespace,
)
from ..support.internals import is_compiling_with_xla
from ..support.threads import scratch


class Axis(NamedTuple):
    """The angle t = rate · (x - origin), for one column of X."""

    column: int
    origin: float
    rate: float

    def angles(self, X: NumpyArray) -> NumpyArray:
        return np.asarray((X[:, self.column] - self.origin) * self.rate)


class WaveGroup(NamedTuple):
    """Some of a block's functions: products over `axes` of cos(k t), or sin(k t)."""

    rows: NumpyArray
    axes: tuple[Axis, ...]
    multiples: NumpyArray
    """[m, axes]"""
    is_sine: NumpyArray
    """[m, axes], or [1, axes] if all agree."""


class MadeOfWaves(ABC):
    """A block whose sums a Fourier transform can give."""

    @abstractmethod
    def wave_groups(self) -> list[WaveGroup]:
        """The same groups, in the same order, whatever the indices."""

    @abstractmethod
    def indices_up_to(self, highest: list[NumpyArray]) -> NumpyArray:
        """Every index within these multiples, which are for each axis of each group."""


def waves(angle: Array, multiples: Array, is_sine: Array) -> Array:
    """cos(k t), or sin(k t) where `is_sine`, as [K, N]."""
    if isinstance(angle, np.ndarray) and 0 < multiples.max(initial=0) < 8 * len(multiples):
        # A complex product costs a tenth of a cosine.
        table = _powers(angle, multiples.max() + 1)
        parts = table.view(np.float64).reshape(*table.shape, 2)
        return parts[multiples, :, np.asarray(is_sine, dtype=np.int64)]
    xp = namespace(angle)
    phase = xp.reshape(as_float(xp, is_sine), [-1, 1]) * (np.pi / 2)
    rows = None
    if xp is TENSORFLOW and is_sine.shape.rank == 0 and not is_compiling_with_xla():
        # On one axis of a product, most features share their multiple with others.
        multiples, rows = tf.unique(multiples)
    values = xp.cos(as_float(xp, multiples)[:, None] * angle - phase)
    return values if rows is None else tf.gather(values, rows)


def nyquist(angle: NumpyArray) -> int:
    """
    The highest multiple that the gaps between these angles resolve.

    On an input with a few levels, a higher one fits them too, and swings wildly between them.
    """
    gaps = np.diff(np.unique(angle))
    return int(min(np.pi / np.quantile(gaps, 0.25), 4 * len(angle))) if len(gaps) else 0


def _powers(angle: NumpyArray, count: int) -> NumpyArray:
    """exp(i k t) for k < `count`, by doubling."""
    table = scratch("powers", (count, len(angle)), complex)
    table[0] = 1.0
    # One half-angle tangent gives both the cosine and the sine.
    tangent = np.tan(angle / 2)
    scale = 2 / (1 + tangent * tangent)
    turn, filled = (scale - 1) + 1j * (scale * tangent), 1
    while filled < count:
        more = min(filled, count - filled)
        np.multiply(table[:more], turn, out=table[filled : filled + more])
        turn, filled = turn * turn, filled + more
    return table
