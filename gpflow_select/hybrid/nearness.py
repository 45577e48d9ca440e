"""This module finds the rows that are near one another, in inputs scaled by the kernel's fall."""

import math
from typing import NamedTuple

import numpy as np
import scipy.spatial
import tensorflow as tf

from ..kernel_rules import matrices
from ..kernel_rules.terms import columns_of, signal_terms
from ..model.parts import ModelParts
from ..utilities.arrays import NumpyArray, row_blocks
from ..utilities.loops import BLOCK_FLOATS, in_blocks
from ..utilities.parameters import NumpyReader

_NUM_PROBES = 32
"""So many pairs of rows are probed. A stationary kernel needs only their usual distance."""
_SHARES = 2.0 ** np.arange(-20, 1)
"""These fractions of the way between two rows reach the spacing of a million in one input."""
_GROWTH = 1.2
"""A tree is built anew when the rows have grown by this much. It misses a sixth of them at most."""
_CELL_ROWS = 128
"""A cell has at most so many rows, and over half as many."""
_CELLS_AN_INPUT = 8
"""So many cells are searched for each input."""
_MOST_CELLS = 64
"""A cell touches about 3^D others, but the search stops at so many."""


def input_scale(parts: ModelParts, X: NumpyArray, level: float) -> NumpyArray:
    """Returns, for each input, one over the step at which the kernel has fallen by `level`."""
    here = X[:_NUM_PROBES]
    there = X[::-1][:_NUM_PROBES]
    steps = _SHARES[:, None, None] * (there - here)
    width = X.shape[1]
    falls = []
    for columns in row_blocks(width, steps.size, least=1):
        moved = here + np.eye(width)[columns, None, None, :] * steps
        pairs = np.stack(np.broadcast_arrays(here, moved), axis=-2).reshape(-1, 2, width)
        K = matrices.matrix(NumpyReader(), signal_terms(parts.kernel), pairs)
        falls.append(((K[:, 0, 0] + K[:, 1, 1]) / 2 - K[:, 0, 1]).reshape(moved.shape[:3]).mean(2))
    fall = np.maximum(np.concatenate(falls), 0.0)
    reached = np.argmax(fall >= np.minimum(level, fall.max(axis=1, keepdims=True)), axis=1)
    lengths = _SHARES[reached] * np.sqrt(np.mean((there - here) ** 2, axis=0))
    heights = np.sqrt(fall[np.arange(width), reached] / level)
    # A column that is constant in the probes, as a rare category is, is judged by its spread.
    spread = X.std(axis=0)
    fallback = np.divide(1.0, spread, out=np.zeros(width), where=spread > 0)
    is_read = np.isin(np.arange(width), columns_of(signal_terms(parts.kernel), width))
    return np.asarray(np.divide(heights, lengths, out=fallback * is_read, where=lengths > 0))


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


def split_into_cells(positions: NumpyArray) -> NumpyArray:
    """
    Returns the leaves of a k-d tree as [cells, size]. Numbers beyond the last row are padding.
    """
    num_rows = len(positions)
    num_cells = 2 ** max(math.ceil(math.log2(num_rows / _CELL_ROWS)), 0)
    members = np.arange(-(-num_rows // num_cells) * num_cells)[None]
    columns = np.ascontiguousarray(positions.T)
    while len(members) < num_cells:
        rows = members % num_rows
        widest = np.ptp(columns[:, rows[:, :: max(rows.shape[1] // 64, 1)]], axis=2).argmax(axis=0)
        order = np.argpartition(columns[widest[:, None], rows], rows.shape[1] // 2, axis=1)
        members = np.take_along_axis(members, order, axis=1).reshape(2 * len(members), -1)
    return members


class Cells(NamedTuple):
    """This is a search for neighbours in TensorFlow's operations, so that it compiles."""

    members: tf.Tensor
    positions: tf.Tensor
    """These are the scaled rows of each cell, as [cells, size, D]."""
    squares: tf.Tensor
    """These are their squared lengths, which are infinite for padding."""
    lowest: tf.Tensor
    highest: tf.Tensor
    origin: tf.Tensor
    scale: tf.Tensor

    @staticmethod
    def of(X: tf.Tensor, members: tf.Tensor, scale: tf.Tensor) -> "Cells":
        num_rows = tf.shape(X, tf.int64)[0]
        positions = (tf.gather(X, members % num_rows) - X[0]) * scale
        squares = tf.where(members < num_rows, tf.reduce_sum(positions**2, axis=2), np.inf)
        box = tf.reduce_min(positions, axis=1), tf.reduce_max(positions, axis=1)
        return Cells(members, positions, squares, *box, X[0], scale)

    def order(self, X: tf.Tensor) -> tf.Tensor:
        """Returns an order of X in which nearby rows follow one another."""

        def cell(rows: tf.Tensor) -> tf.Tensor:
            return tf.cast(tf.argmin(self._to_cells(rows), axis=1)[:, None], tf.float64)

        size = BLOCK_FLOATS // tf.size(self.lowest) + 1
        return tf.argsort(in_blocks(cell, self._placed(X), size)[:, 0])

    def nearest(self, X: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
        """Returns the numbers of each row's nearest rows, nearest first, as [N, count]."""
        width = X.shape[1]
        num_cells, size = tf.unstack(tf.shape(self.members))
        searched = tf.minimum(num_cells, min(_CELLS_AN_INPUT * width, _MOST_CELLS))

        def among_cells(rows: tf.Tensor) -> tf.Tensor:
            cells = tf.math.top_k(-self._to_cells(rows), searched).indices
            shape = [tf.shape(rows)[0], searched * size]
            positions = tf.reshape(tf.gather(self.positions, cells), [*shape, width])
            squares = tf.reshape(tf.gather(self.squares, cells), shape)
            best = tf.math.top_k(2 * tf.linalg.matvec(positions, rows) - squares, count).indices
            members = tf.reshape(tf.gather(self.members, cells), shape)
            return tf.cast(tf.gather(members, best, batch_dims=1), tf.float64)

        rows_at_once = BLOCK_FLOATS // (width * tf.maximum(num_cells, searched * size)) + 1
        return tf.cast(in_blocks(among_cells, self._placed(X), rows_at_once), tf.int64)

    def _placed(self, X: tf.Tensor) -> tf.Tensor:
        return tf.stop_gradient((X - self.origin) * self.scale)

    def _to_cells(self, rows: tf.Tensor) -> tf.Tensor:
        beyond = tf.maximum(self.lowest - rows[:, None], rows[:, None] - self.highest)
        return tf.reduce_sum(tf.square(tf.nn.relu(beyond)), axis=2)
