"""
The "axes" harmonics on the globe, where each is a function of latitude times a wave in longitude.

An index is (s, m - s, ℓ - m), for the degree ℓ and the order m, with s = 1 for a sine. The function
of latitude is a sum of waves up to the multiple ℓ. So one matrix product evaluates every harmonic,
and a Fourier transform of the rows gives their sums.
"""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import tensorflow as tf

from ...data.rows import Extent
from ...kernels.globe import checked_places
from ...utilities.arrays import Array, NumpyArray, as_float, namespace, ones_per_row, take_columns
from ...utilities.gegenbauer import orthonormal_polynomials
from ...utilities.nufft import nufft, real_spectrum
from ...utilities.parameters import ParameterReader
from ..waves import Axis, MadeOfWaves, WaveGroup, series_weights, wave_table
from .axes import AxesBlock

_TABLE_STEP = 16
"""Tables are kept for multiples of this degree, so that a search needs only a few."""


@dataclass(frozen=True, eq=False)
class GlobeBlock(AxesBlock, MadeOfWaves):
    """The harmonics of an `OnGlobe` kernel."""

    level_name: ClassVar[str] = "spherical degree"

    @property
    def orders(self) -> Array:
        """Each function's order m, which is its number of cycles round a parallel."""
        return self.indices[:, 0] + self.indices[:, 1]

    @functools.cached_property
    def _series(self) -> Array:
        """Each function of latitude, as its weights on a `wave_table`."""
        known = tf.get_static_value(self.indices)
        if known is None:  # A compiled function follows the indices that a checkpoint brings.
            return _series_of(self.indices, _latitude_table(tf.reduce_max(self.degrees)))
        last = max(math.ceil(known.sum(axis=1).max(initial=0) / _TABLE_STEP), 1) * _TABLE_STEP
        series = _series_of(known, _kept_latitude_table(last))
        return as_float(namespace(self.indices), series[:, : 2 * known.sum(1).max(initial=0) + 2])

    def features(self, X: Array) -> Array:
        xp = namespace(X)
        north, east = self._angles(X)
        last = xp.shape(self._series)[1] // 2 - 1
        in_longitude = xp.gather(wave_table(east, last), 2 * self.orders + self.indices[:, 0])
        return (self._series @ wave_table(north, last)) * in_longitude

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        return [ones_per_row(checked_places(take_columns(X, self.columns)))]

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        size = self._series.shape[1] - 1
        spectra = real_spectrum(nufft(list(self._angles(X)), values.T, [size, size]), first_axis=1)
        (group,) = self.wave_groups()
        return group.look_up(np.moveaxis(spectra, 0, -1))

    def wave_groups(self) -> list[WaveGroup]:
        axes = tuple(Axis(column, 0.0, np.pi / 180) for column in self.columns)
        multiples = np.c_[self.degrees, self.orders]
        is_sine = self.indices[:, :1] * [0, 1]
        return [WaveGroup(np.arange(len(self)), axes, multiples, is_sine, self._series)]

    def indices_up_to(self, highest: list[NumpyArray]) -> NumpyArray:
        last_degree, last_order = np.minimum(highest[0], int(self.sphere.last_degree))
        indices = self.first_indices(range(last_degree + 1), int(last_degree + 1) ** 2)
        return np.asarray(indices[indices[:, :2].sum(axis=1) <= last_order])

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        """Returns whole shells. A sine and a cosine of one degree and order count as one."""
        return self.indices_up_to([np.full(2, math.isqrt(2 * limit) - 1)])

    def levels_by_input(self) -> NumpyArray:
        return np.c_[self.indices[:, 2], self.orders]

    def _angles(self, X: Array) -> tuple[Array, Array]:
        radians = checked_places(take_columns(X, self.columns)) * (np.pi / 180)
        return radians[:, 0], radians[:, 1]


def _latitude_table(last_degree: Array) -> Array:
    """Returns the functions of latitude as [ℓ - m, m, G], at G = 2L + 1 even steps of a cycle."""
    xp = namespace(last_degree)
    orders = as_float(xp, xp.range(last_degree + 1))[:, None]
    angles = _cycle(2 * last_degree + 1)
    polynomials = orthonormal_polynomials(xp.sin(angles), 1.0, orders + 0.5, last_degree)
    # The mean of cos^2m over the sphere is a ratio of Gammas, and that of a squared wave is a half.
    log_means = xp.lgamma(orders + 1) + math.lgamma(1.5) - xp.lgamma(orders + 1.5)
    normalisers = xp.sqrt((1 + xp.minimum(orders, 1.0)) * xp.exp(-log_means))
    return polynomials * normalisers * xp.cos(angles) ** orders


@functools.lru_cache(maxsize=4)
def _kept_latitude_table(last_degree: int) -> NumpyArray:
    return _latitude_table(np.int64(last_degree))


def _series_of(indices: Array, table: Array) -> Array:
    xp = namespace(indices)
    num_orders, num_steps = (xp.cast(xp.shape(table)[axis], np.int64) for axis in (1, 2))
    rows = indices[:, 2] * num_orders + indices[:, 0] + indices[:, 1]
    values = xp.gather(xp.reshape(table, [-1, num_steps]), rows)
    return values @ xp.transpose(series_weights(_cycle(num_steps), num_orders - 1))


def _cycle(count: Array) -> Array:
    xp = namespace(count)
    return 2 * np.pi * as_float(xp, xp.range(count)) / as_float(xp, count)
