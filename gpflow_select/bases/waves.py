"""Sines and cosines at whole multiples of an angle."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..support.arrays import TENSORFLOW, Array, NumpyArray, as_float, namespace
from ..support.internals import is_compiling_with_xla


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
