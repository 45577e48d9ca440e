"""
The search for rows that are near one another, in NumPy, as a fit and its sums need them.

Distances here are Euclidean, between positions. Those are the inputs times their multipliers, which
say how fast the kernel falls along each.
"""

import numpy as np
import scipy.spatial

from ..data.rows import Rows
from ..kernels import matrices
from ..kernels.terms import columns_of, signal_terms
from ..sgpr.parts import ModelParts
from ..utilities.arrays import NumpyArray, row_blocks
from ..utilities.k_d_tree import split_into_cells
from ..utilities.parameters import NumpyReader

_NUM_PROBES = 32
"""The number of pairs that are probed. A stationary kernel needs only their usual distance."""
_SHARES = 2.0 ** np.arange(-20, 1)
"""Fractions of the way between two rows, down to the spacing of a million in one input."""
_GROWTH = 1.2
"""A tree is built anew when the rows have grown by this much. It misses a sixth of them at most."""
CELL_ROWS = 128
"""A cell has at most this many rows, and over half as many."""


def multipliers_at(parts: ModelParts, distinct: Rows) -> NumpyArray:
    """
    Returns the multipliers that suit the spacing of some distinct rows.

    With a trend and a local term in the kernel, the inputs compare in another way at each distance.
    What counts is where the kernel falls by the noise, plus its fall from one row to the next.
    """
    X = distinct.X[np.random.default_rng(0).permutation(distinct.size)]
    noise = np.median(parts.noise_at(distinct) / distinct.weights)
    multipliers = input_multipliers(parts, X, noise)
    if distinct.size == 1:
        return multipliers
    nearest = _nearest_to_probes((X - X[0]) * multipliers)
    pairs = np.stack([X[: len(nearest)], X[nearest]], axis=1)
    return input_multipliers(parts, X, noise + max(np.median(_falls(parts, pairs)), 0.0))


def _nearest_to_probes(positions: NumpyArray) -> list[int]:
    """Returns the nearest other row to each of the first few."""
    columns = np.ascontiguousarray(positions.T)
    squares = np.sum(columns**2, axis=0)
    nearest = []
    for number, probe in enumerate(positions[:_NUM_PROBES]):
        closeness = 2 * probe @ columns
        closeness -= squares
        closeness[number] = -np.inf
        nearest.append(int(closeness.argmax()))
    return nearest


def input_multipliers(parts: ModelParts, X: NumpyArray, level: float) -> NumpyArray:
    """Returns, for each input, one over the step at which the kernel has fallen by `level`."""
    width = X.shape[1]
    # The work grows with the square of the width, and each input of a wide table matters less.
    count = int(np.clip(16 * _NUM_PROBES // width, 2, _NUM_PROBES))
    here, there = X[:count], X[::-1][:count]
    steps = _SHARES[:, None, None] * (there - here)
    falls = []
    is_whole = whole_columns(X)
    for columns in row_blocks(width, steps.size, least=1):
        moved = here + np.eye(width)[columns, None, None, :] * steps
        moved = np.where(is_whole, np.round(moved), moved)  # A kernel may look rows up by number.
        pairs = np.stack(np.broadcast_arrays(here, moved), axis=-2).reshape(-1, 2, width)
        falls.append(_falls(parts, pairs).reshape(moved.shape[:3]).mean(2))
    fall = np.maximum(np.concatenate(falls), 0.0)
    reached = np.argmax(fall >= np.minimum(level, fall.max(axis=1, keepdims=True)), axis=1)
    lengths = _SHARES[reached] * np.sqrt(np.mean((there - here) ** 2, axis=0))
    heights = np.sqrt(fall[np.arange(width), reached] / level)
    # A column that is constant in the probes, as a rare category is, is judged by its spread.
    spread = X.std(axis=0)
    fallback = np.divide(1.0, spread, out=np.zeros(width), where=spread > 0)
    is_read = np.isin(np.arange(width), columns_of(signal_terms(parts.kernel), width))
    return np.asarray(np.divide(heights, lengths, out=fallback * is_read, where=lengths > 0))


def _falls(parts: ModelParts, pairs: NumpyArray) -> NumpyArray:
    """Returns half the prior variance of the difference of f, within each pair [N, 2, D]."""
    K = matrices.matrix(NumpyReader(), signal_terms(parts.kernel), pairs)
    return np.asarray((K[:, 0, 0] + K[:, 1, 1]) / 2 - K[:, 0, 1])


def whole_columns(X: NumpyArray) -> NumpyArray:
    """Returns [D], which is true for the columns that hold only whole numbers."""
    return np.all(np.round(X) == X, axis=0)


def earlier_neighbours(positions: NumpyArray, rows: NumpyArray, count: int) -> NumpyArray:
    """Returns the `count` nearest earlier rows of each of `rows`, which are in rising order."""
    found = [np.empty((0, count), dtype=np.int64)]
    done = 0
    while done < len(rows):
        own = rows[done : np.searchsorted(rows, _GROWTH * rows[done])]
        tree = scipy.spatial.KDTree(positions[: own[0]], 32, balanced_tree=False)
        found.append(tree.query(positions[own], count)[1])
        done += len(own)
    return np.concatenate(found)


def cell_labels(positions: NumpyArray) -> NumpyArray:
    """Returns the number of each row's cell."""
    members = split_into_cells(positions, CELL_ROWS)
    labels = np.empty(members.size, np.int64)
    labels[members] = np.arange(len(members))[:, None]
    return labels[: len(positions)]


def cells_of(positions: NumpyArray) -> NumpyArray:
    """Returns the `members_of` the cells that these positions are split into."""
    return members_of(cell_labels(positions), positions)


def members_of(labels: NumpyArray, positions: NumpyArray) -> NumpyArray:
    """
    Returns each cell's rows as [cells, size], padded as by `split_into_cells`.

    A cell's first row is its medoid, the one nearest to its mean.
    """
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    means = np.stack([np.bincount(labels, column) / counts for column in positions.T], axis=1)
    order = np.lexsort([np.sum((positions - means[labels]) ** 2, axis=1), labels])
    starts = np.cumsum(counts) - counts
    members = np.repeat(order[starts, None] + len(labels), counts.max(), axis=1)
    members[labels[order], np.arange(len(labels)) - starts[labels[order]]] = order
    return members
