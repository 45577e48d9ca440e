"""Sines and cosines at whole multiples of an angle."""

import math

import numpy as np
import tensorflow as tf

from ..backend import (
    TENSORFLOW,
    Array,
    NumpyArray,
    as_float,
    is_compiling_with_xla,
    namespace,
    row_blocks,
)
from ..threads import scratch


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
    if xp is TENSORFLOW and angle.shape.rank == 1 and not is_compiling_with_xla():
        # On one axis of a product, most features share their multiple with others.
        multiples, rows = tf.unique(multiples)
    values = xp.cos(as_float(xp, multiples)[:, None] * angle - phase)
    return values if rows is None else tf.gather(values, rows)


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
