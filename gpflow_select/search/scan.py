"""
The scan for structure at frequencies that no neighbour of the selection leads to.

It correlates the residual with far frequencies on one axis, and with products over two, three and
four axes. The correlations are rough: they only nominate candidates.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..features.waves import waves
from ..utilities.arrays import NumpyArray
from ..utilities.nufft import wave_sums
from ..utilities.threads import ordered_map

_NOMINEES = 24
"""How many products of each order are nominated. A round has room for twice as many."""
_PRODUCTS_PER_SQUARED_INPUT = 3000
"""With `_PRODUCT_ROWS`, this keeps a scan at about the cost of a round."""
_PRODUCT_ROWS = 2000
"""The correlations only nominate, so a sample will do."""
_SUSPECTS = 4
"""How many inputs get a closer look: as many as the largest product that is scanned has."""


def scan_frequencies(
    angles: NumpyArray, first: int, residual: NumpyArray, limit: int
) -> NumpyArray:
    """
    Returns the indices of Hilbert-space features that correlate with `residual`.

    :param angles: π times the rows' positions in the box, as [D, N].
    :param first: The lowest frequency, which is 1 for sines and 0 for cosines.
    """
    if first:  # On the axes that a product leaves out, it still has the first sine.
        residual = residual * np.sin(angles).prod(axis=0)[:, None]
        angles = np.clip(angles, 1e-3, np.pi - 1e-3)
    residual = residual / max(np.abs(residual).max(), 1e-300)
    resolved = np.array([nyquist(angle) for angle in angles])
    found = [_lines(angles, residual, first, limit, resolved)]

    angles = angles[:, :_PRODUCT_ROWS]
    residual = residual[:_PRODUCT_ROWS]
    # One direction through several outputs is enough to nominate by.
    target = np.linalg.svd(residual, full_matrices=False)[0][:, 0].astype(np.float32)
    groups = [np.arange(len(angles))]
    if len(angles) > 2 * _SUSPECTS:
        groups.append(_suspects(angles, target, first))

    def products(axes: NumpyArray, order: int) -> NumpyArray:
        allowance = _PRODUCTS_PER_SQUARED_INPUT * min(len(axes), 64) ** 2
        allowance //= math.comb(len(axes), order)
        count = int(min(allowance, 4 * len(target)) ** (1 / order))
        if count < 1:
            return found[0][:0]
        own = _products(_standardised_waves(angles[axes], first, count), target, order)
        steps = np.zeros((len(own), len(angles)), dtype=np.int64)
        steps[:, axes] = own
        return steps

    tasks = [(axes, order) for axes in groups for order in range(2, min(len(axes), 4) + 1)]
    found += ordered_map(products, tasks)
    steps = np.concatenate(found)
    return np.asarray(steps[(steps <= resolved).all(axis=1)] + first)


def nyquist(angle: NumpyArray) -> int:
    """
    Returns the highest multiple that the gaps between these angles resolve.

    On an input with a few levels, a higher one fits them too, and swings wildly between them.
    """
    gaps = np.diff(np.unique(angle))
    return int(min(np.pi / np.quantile(gaps, 0.25), 4 * len(angle))) if len(gaps) else 0


def _lines(
    angles: NumpyArray, residual: NumpyArray, first: int, limit: int, resolved: NumpyArray
) -> NumpyArray:
    """Returns the steps above the first frequency of the best waves along single axes."""
    count = max(min(limit // len(angles), resolved.max() + 1), 2)
    energies = []
    for angle, highest in zip(angles, resolved, strict=True):
        values = residual / np.sin(angle)[:, None] if first else residual
        sums = wave_sums(angle, values, count + first)[first:]
        energies.append(np.sum((sums.imag if first else sums.real) ** 2, axis=1))
        energies[-1][highest + 1 :] = 0.0
    axes, steps = np.divmod(_largest(np.concatenate(energies), 2 * _NOMINEES), count)
    return np.asarray(np.eye(len(angles), dtype=np.int64)[axes] * steps[:, None])


def _standardised_waves(angles: NumpyArray, first: int, count: int) -> NumpyArray:
    """
    Returns each axis's next waves as [D, count, N], standardised so that no main effect leaks.
    """
    table = np.stack([waves(angle, np.arange(count + 1) + first, first) for angle in angles])
    table = (table[:, 1:] / table[:, :1] if first else table[:, 1:]).astype(np.float32)
    table -= table.mean(axis=2, keepdims=True)
    return np.asarray(table / (table.std(axis=2, keepdims=True) + 1e-3))


def _suspects(angles: NumpyArray, target: NumpyArray, first: int) -> NumpyArray:
    """Returns the axes that the residual's size depends on, as it does for a pure interaction."""
    energy = np.sum((_standardised_waves(angles, first, 32) @ np.abs(target)) ** 4, axis=1)
    return np.sort(_largest(energy, _SUSPECTS))


def _products(table: NumpyArray, target: NumpyArray, order: int) -> NumpyArray:
    """Returns the steps above the first frequency of the best products over `order` axes."""
    num_axes, count, num_rows = table.shape
    left_order = (order + 1) // 2
    right_order = order // 2

    def combined(groups: Sequence[tuple[int, ...]]) -> Iterator[NumpyArray]:
        for axes in groups:
            rows = table[axes[0]] if len(axes) == 1 else table[axes[0], :, None] * table[axes[1]]
            yield rows.reshape(-1, num_rows)

    right_groups = list(itertools.combinations(range(num_axes), right_order))
    right = np.concatenate(list(combined(right_groups)))
    strengths = []
    found = []
    bar = 0.0  # What is below it cannot be a nominee, so it need not be ranked.
    for pivot in range(left_order - 1, num_axes - right_order):
        left_groups = [(a, pivot) for a in range(pivot)] if left_order == 2 else [(pivot,)]
        skipped = len(right_groups) - math.comb(num_axes - pivot - 1, right_order)
        left = np.concatenate(list(combined(left_groups))) * target
        correlations = np.abs(left @ right[skipped * count**right_order :].T).ravel()
        contenders = np.flatnonzero(correlations >= bar)
        best = contenders[_largest(correlations[contenders], _NOMINEES)]
        if len(best) == _NOMINEES:
            bar = correlations[best].min()
        shape = (len(left_groups), *[count] * left_order, -1, *[count] * right_order)
        where = np.unravel_index(best, correlations.reshape(shape).shape)
        axes = np.hstack(
            [
                np.array(left_groups)[where[0]],
                np.array(right_groups)[skipped + where[left_order + 1]],
            ]
        )
        steps = np.zeros((len(best), num_axes), dtype=np.int64)
        frequencies = np.stack(where[1 : left_order + 1] + where[left_order + 2 :], axis=1)
        np.put_along_axis(steps, axes, frequencies + 1, axis=1)
        strengths.append(correlations[best])
        found.append(steps)
    return np.asarray(np.concatenate(found)[_largest(np.concatenate(strengths), _NOMINEES)])


def _largest(values: NumpyArray, count: int) -> NumpyArray:
    return np.argpartition(-values, min(count, len(values)) - 1)[:count]
