"""Sines and cosines at whole multiples of an angle."""

import math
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
    row_blocks,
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


def low_waves(angles: NumpyArray, highest: int, is_sine: bool) -> NumpyArray:
    """[highest + 1, D, N]: every multiple on every axis at once, by Chebyshev's recurrence."""
    table = scratch("low waves", (max(highest, 1) + 1, *angles.shape))
    tangent = np.tan(angles / 2)  # a tenth of the cost of a cosine
    scale = 2 / (1 + tangent * tangent)
    twice_cosine = 2 * scale - 2
    table[0], table[1] = (0.0, scale * tangent) if is_sine else (1.0, scale - 1)
    for k in range(2, highest + 1):
        np.multiply(twice_cosine, table[k - 1], out=table[k])
        table[k] -= table[k - 2]
    return table


def wave_sums(angle: NumpyArray, values: NumpyArray, count: int) -> NumpyArray:
    """Σ_n values_n exp(i k t_n) for k < `count`, as [count, P], from about 2√count waves."""
    stride = math.isqrt(count - 1) + 1
    total = np.zeros((values.shape[1], stride, stride), dtype=complex)
    for rows in row_blocks(len(angle), 4 * stride):
        coarse, fine = _powers(stride * angle[rows], stride, "coarse"), _powers(angle[rows], stride)
        for output, column in zip(total, values[rows].T, strict=True):
            output += (coarse * column) @ fine.T
    return total.reshape(len(total), -1).T[:count]


def nyquist(angle: NumpyArray) -> int:
    """
    The highest multiple that the gaps between these angles resolve.

    On an input with a few levels, a higher one fits them too, and swings wildly between them.
    """
    gaps = np.diff(np.unique(angle))
    return int(min(np.pi / np.quantile(gaps, 0.25), 4 * len(angle))) if len(gaps) else 0


def _powers(angle: NumpyArray, count: int, name: str = "powers") -> NumpyArray:
    """exp(i k t) for k < `count`, by doubling."""
    table = scratch(name, (count, len(angle)), complex)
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
