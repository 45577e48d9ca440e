"""
The arithmetic of `tables.py`.

A complex table has k = -K..K along each axis. A real one has 2k for cos(k t) and 2k + 1 for sin.
"""

import functools
import itertools
import math
import operator

import numpy as np

from ..bases.waves import WaveGroup
from ..support.arrays import NumpyArray, row_blocks

_SECONDS_PER_ROW = {1: 4e-8, 2: 1.3e-7, 3: 1.2e-6}
"""Measured, by the number of axes. They only choose between two ways to the same sums."""


def seconds_for(shape: list[int], num_rows: int) -> float:
    """A rough cost of one transform on one core."""
    return 1e-3 + num_rows * _SECONDS_PER_ROW[len(shape)] + 3e-8 * math.prod(2 * n for n in shape)


def real_table(table: NumpyArray, first_axis: int = 0) -> NumpyArray:
    for axis in range(first_axis, table.ndim):
        table = np.moveaxis(table, axis, 0)
        middle = len(table) // 2
        up, down = table[middle:], table[middle::-1]
        both = np.stack([(up + down) / 2, (up - down) / 2j], axis=1)
        table = np.moveaxis(both.reshape(-1, *table.shape[1:]), 0, axis)
    return np.ascontiguousarray(table.real)


def look_up(table: NumpyArray, group: WaveGroup) -> NumpyArray:
    """Each function's entry, along the table's first axes."""
    return np.asarray(table[tuple((2 * group.multiples + group.is_sine).T)])


def gram(table: NumpyArray, group: WaveGroup) -> NumpyArray:
    """By cos a cos b = [cos(a - b) + cos(a + b)] / 2 on each axis. A sine is a late cosine."""
    result, flat = np.zeros((len(group.rows),) * 2), table.ravel()
    strides = np.array(table.strides) // table.itemsize
    for rows in row_blocks(len(result), 8 * len(result), least=8):
        choices = []
        for k, sine, stride in zip(group.multiples.T, group.is_sine.T, strides, strict=True):
            own = (sine if len(sine) == 1 else sine[rows])[:, None]
            gap, lag, lags = k[rows, None] - k, own - sine, own + sine
            sign = np.where(lag, lag * np.sign(gap), 1) if lag.any() else 1
            difference = (2 * np.abs(gap) + np.abs(lag)) * stride, sign
            total = (2 * (k[rows, None] + k) + lags % 2) * stride, 1 - 2 * (lags == 2)
            choices.append([difference, total])
        for choice in itertools.product(*choices):
            offsets, signs = zip(*choice, strict=True)
            result[rows] += functools.reduce(operator.mul, signs) * flat.take(sum(offsets))
    result /= 2**table.ndim
    return result


def coefficients(group: WaveGroup, reach: NumpyArray, weights: NumpyArray) -> NumpyArray:
    """[*shape, P]: Σ_j weights_j φ_j as a sum of exp(i k·t)."""
    grid = np.zeros((*(2 * reach + 1), weights.shape[1]), dtype=complex)
    for signs in itertools.product((1, -1), repeat=len(reach)):
        factor = np.prod(np.where(group.is_sine, np.array(signs) / 2j, 0.5), axis=1, keepdims=True)
        np.add.at(grid, tuple((reach + signs * group.multiples).T), factor * weights)
    return grid
