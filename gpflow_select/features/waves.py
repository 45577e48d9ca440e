"""Sines and cosines at whole multiples of an angle, and their products."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf

from ..utilities.arrays import TENSORFLOW, Array, NumpyArray, as_float, namespace
from ..utilities.indexing import distinct_entries, take_for_each
from ..utilities.internals import is_compiling_with_xla
from ..utilities.loops import when
from ..utilities.threads import scratch

Factors: TypeAlias = Callable[[int | Array, Array], Array]
"""A map from U integer codes, on one axis or each on its own, to those factors' values [U, N]."""

_BLAS_ADVANTAGE = 40
"""A multiply-add inside BLAS costs about this many times less than an elementwise product."""

_STEPS_A_COSINE = 4
"""A cosine costs at least this many steps of the recurrence."""
_MOST_STEPS = 100
"""The recurrence's round-off grows with the square of its steps, to 1e-12 here."""
_FIRST_STAGE = 4
"""Selected functions seldom vary along more axes than this."""
_SLAB_FLOATS = 2**16
"""Products are made this many entries at a time, which stay in a core's cache."""


class Axis(NamedTuple):
    """An axis turns one column of X into the angle t = rate · (x - origin)."""

    column: int
    origin: float
    rate: float

    def angles(self, X: NumpyArray) -> NumpyArray:
        return np.asarray((X[:, self.column] - self.origin) * self.rate)


class WaveGroup(NamedTuple):
    """A group is some of a block's functions: products over `axes` of cos(k t) or sin(k t)."""

    rows: NumpyArray
    axes: tuple[Axis, ...]
    multiples: NumpyArray
    """The k, as [m, axes]."""
    is_sine: NumpyArray
    """[m, axes], or [1, axes] if all the functions agree."""
    series: NumpyArray | None = None
    """
    If this is given, each function is a sum of waves along the first of two axes.

    These are their weights on a `wave_table`, and that axis's k is then the highest in the sum.
    """

    @property
    def codes(self) -> NumpyArray:
        """Each wave's entry in a `wave_table` or a real spectrum, as [m, axes]."""
        return np.asarray(2 * self.multiples + self.is_sine)

    def look_up(self, spectrum: NumpyArray) -> NumpyArray:
        """Returns each function's sum, from the first axes of a real spectrum."""
        if self.series is None:
            return np.asarray(spectrum[tuple(self.codes.T)])
        found = np.empty((len(self.rows), *spectrum.shape[2:]))
        for code, own in self.by_second_wave():
            found[own] = np.tensordot(self.series[own], spectrum[: self.series.shape[1], code], 1)
        return found

    def by_second_wave(self) -> Iterator[tuple[int, NumpyArray]]:
        """Yields the code of each wave along the second axis, and the functions that have it."""
        codes = self.codes[:, 1]
        return ((code, np.flatnonzero(codes == code)) for code in np.unique(codes))


class MadeOfWaves(ABC):
    """A block whose sums over rows a Fourier transform can give."""

    @abstractmethod
    def wave_groups(self) -> list[WaveGroup]:
        """Returns the block's groups, which come in the same order whatever the indices."""

    @abstractmethod
    def indices_up_to(self, highest: list[NumpyArray]) -> NumpyArray:
        """
        Returns every index within these multiples, which are given for each axis of each group.
        """


def waves(angle: Array, multiples: Array, is_sine: Array) -> Array:
    """Returns cos(k t), or sin(k t) where `is_sine`, as [K, N]."""
    xp = namespace(angle)
    phase = xp.reshape(as_float(xp, is_sine), [-1, 1]) * (np.pi / 2)
    if xp is not TENSORFLOW and np.ndim(is_sine) == 0 and len(multiples):
        highest = int(multiples.max())
        if highest < min(_STEPS_A_COSINE * len(multiples), _MOST_STEPS):
            return _by_recurrence(angle, highest, bool(is_sine))[multiples]
    return xp.cos(as_float(xp, multiples)[:, None] * angle - phase)


def wave_table(angle: Array, highest: Array | int) -> Array:
    """Returns cos(k t) in row 2k and sin(k t) in row 2k + 1, for k up to `highest`."""
    xp = namespace(angle)
    if xp is TENSORFLOW:
        phases = as_float(xp, tf.range(highest + 1))[:, None] * angle
        pairs = tf.stack([tf.cos(phases), tf.sin(phases)], axis=1)
        return tf.reshape(pairs, [2 * tf.shape(pairs)[0], tf.size(angle)])
    table = np.empty((highest + 1, 2, len(angle)))
    turn = np.exp(1j * angle)
    wave = np.ones_like(turn)
    for pair in table:
        pair[:] = wave.real, wave.imag
        wave *= turn
    return table.reshape(2 * len(table), len(angle))


def series_weights(steps: Array, highest: Array | int) -> Array:
    """
    Returns the matrix that takes values at even steps of a cycle to weights on a `wave_table`.

    It is exact for a sum of waves up to `highest`, if there are over twice as many steps.
    """
    xp = namespace(steps)
    table = wave_table(steps, highest)
    doubled = xp.minimum(as_float(xp, xp.range(xp.shape(table)[0])), 1.0) + 1
    return table * doubled[:, None] / as_float(xp, xp.size(steps))


def _by_recurrence(angle: NumpyArray, highest: int, is_sine: bool) -> NumpyArray:
    """Returns the waves of the multiples from 0 to `highest`, by Chebyshev's recurrence."""
    cosine = np.cos(angle)
    table = scratch("recurrence", (highest + 2, len(angle)))
    table[0] = not is_sine
    table[1] = np.sin(angle) if is_sine else cosine
    cosine *= 2
    for k in range(2, highest + 1):
        np.multiply(cosine, table[k - 1], out=table[k])
        table[k] -= table[k - 2]
    return table


def multiply_axes(codes: Array, factors: Factors) -> tf.Tensor:
    """
    Returns ∏_d factors(d, codes[:, d]) as [M, N]. The factor of a code of zero must be one.

    It multiplies neighbouring axes in rounds, so a graph grows with the logarithm of their number.
    Each round makes only the distinct products, and on many axes most functions agree.
    """
    num_axes = codes.shape[1]
    xp = namespace(codes)
    # XLA pads a shape that depends on values to the largest possible.
    if xp is TENSORFLOW and is_compiling_with_xla():
        return _multiply_in_fixed_shapes(codes, factors)
    keys, rows = distinct_entries(codes * num_axes + np.arange(num_axes))
    table = factors(keys % num_axes, keys // num_axes)
    odd_ones = []
    while num_axes > 2:
        if num_axes % 2:
            odd_ones.append(tf.gather(table, rows[:, -1]))
        num_axes //= 2
        size = xp.cast(xp.size(keys), np.int64)
        keys, rows = distinct_entries(rows[:, :num_axes] * size + rows[:, num_axes : 2 * num_axes])
        table = tf.gather(table, keys // size) * tf.gather(table, keys % size)
    last = [tf.gather(table, rows[:, axis]) for axis in range(num_axes)]
    return functools.reduce(operator.mul, last + odd_ones)


def _multiply_in_fixed_shapes(codes: tf.Tensor, factors: Factors) -> tf.Tensor:
    """Returns the same product, in stages that end once only factors of one are left."""
    num_axes = codes.shape[1]
    if num_axes <= _FIRST_STAGE:
        return functools.reduce(operator.mul, (factors(d, codes[:, d]) for d in range(num_axes)))
    axes = tf.argsort(tf.cast(codes == 0, tf.int32), stable=True)
    axes, codes = tf.transpose(axes), tf.transpose(take_for_each(codes, axes))

    def product_from(start: int) -> tf.Tensor:
        stop = min(max(2 * start, _FIRST_STAGE), num_axes)
        each = (factors(axes[place], codes[place]) for place in range(start, stop))
        product = functools.reduce(operator.mul, each)
        if stop == num_axes:
            return product
        has_more = tf.reduce_any(codes[stop] != 0)
        return when(has_more, lambda: product * product_from(stop), lambda: product)

    # XLA cannot differentiate those branches. It drops this product where no gradient is due.
    every = factors(tf.reshape(axes, [-1]), tf.reshape(codes, [-1]))
    every = tf.reshape(every, [num_axes, tf.shape(codes)[1], tf.shape(every)[1]])
    return tf.grad_pass_through(lambda _: product_from(0))(tf.reduce_prod(every, axis=0))


class ProductTree:
    """The same product, made faster in NumPy: it halves the axes, and makes each half once."""

    def __init__(self, codes: NumpyArray, first_axis: int = 0, is_half: bool = False) -> None:
        self._axes = range(first_axis, first_axis + codes.shape[1])
        self._halves = None
        keys = codes[:, 0]
        if codes.shape[1] > 1:
            middle = codes.shape[1] // 2
            left = ProductTree(codes[:, :middle], first_axis, is_half=True)
            right = ProductTree(codes[:, middle:], first_axis + middle, is_half=True)
            self._halves = left, right
            keys = left._rows * len(right._keys) + right._rows
        self._keys: NumpyArray
        self._rows: NumpyArray
        self._keys, self._rows = np.unique(keys, return_inverse=True) if is_half else (keys, keys)
        if self._halves:
            self._pairs = np.divmod(self._keys, len(self._halves[1]._keys))

    @property
    def contraction_width(self) -> int:
        """Returns how many rows of features `contract` holds."""
        if self._halves:
            left, right = (len(half._keys) for half in self._halves)
            if left * right <= _BLAS_ADVANTAGE * len(self._keys):
                return min(left + right, len(self._keys) - 1)
        return len(self._keys)

    def multiply(self, factors: Factors, out: NumpyArray) -> NumpyArray:
        """Writes the products [M, N] into `out`."""
        if not self._halves:
            out[:] = factors(self._axes.start, self._keys)
            return out
        left, right = (half._product(factors, out.shape[1]) for half in self._halves)
        step = max(_SLAB_FLOATS // max(out.shape[1], 1), 1)
        for start in range(0, len(out), step):
            slab = out[start : start + step]
            firsts, seconds = (each[start : start + step] for each in self._pairs)
            left.take(firsts, axis=0, out=slab, mode="clip")  # "clip" writes in place
            slab *= right.take(seconds, axis=0, out=scratch("slab", slab.shape), mode="clip")
        return out

    def _product(self, factors: Factors, num_rows: int) -> NumpyArray:
        if not self._halves:
            return np.asarray(factors(self._axes.start, self._keys))
        return self.multiply(factors, scratch(self._axes, (len(self._keys), num_rows)))

    def contract(self, factors: Factors, values: NumpyArray) -> NumpyArray:
        """Returns the products times `values` [N, P]. On a grid it never forms the products."""
        if not self._halves or self.contraction_width == len(self._keys):
            return np.asarray(self._product(factors, len(values)) @ values)
        left, right = (half._product(factors, len(values)) for half in self._halves)
        weighted = scratch("weighted", left.shape)
        grids = (np.multiply(left, column, out=weighted) @ right.T for column in values.T)
        return np.stack([grid[self._pairs] for grid in grids], axis=1)
