"""A balanced k-d tree, built a level at a time."""

import math

import numpy as np

from .arrays import NumpyArray


def split_into_cells(positions: NumpyArray, most_rows: int) -> NumpyArray:
    """
    Returns the leaves of a k-d tree as [cells, size], with nearby leaves next to each other.

    An entry of N or more is padding, and has the position of the row that it equals modulo N.
    """
    num_rows = len(positions)
    num_cells = 2 ** max(math.ceil(math.log2(num_rows / most_rows)), 0)
    members = np.arange(-(-num_rows // num_cells) * num_cells)[None]
    columns = np.ascontiguousarray(positions.T)
    while len(members) < num_cells:
        rows = members % num_rows
        widest = np.ptp(columns[:, rows[:, :: max(rows.shape[1] // 64, 1)]], axis=2).argmax(axis=0)
        order = np.argpartition(columns[widest[:, None], rows], rows.shape[1] // 2, axis=1)
        members = np.take_along_axis(members, order, axis=1).reshape(2 * len(members), -1)
    return members
