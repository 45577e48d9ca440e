"""Gross outliers, such as a code for a missing value, which the default leaves out of many rows."""

from collections.abc import Sequence

import numpy as np

from ..data.rows import Rows
from ..utilities.arrays import NumpyArray
from .loss.objective import is_subset
from .loss.vecchia import GROSS

_MOST_CANDIDATES = 100
_NUM_NEAREST = 8


def gross_outliers(rows: Rows, numbers: Sequence[int], multipliers: NumpyArray) -> NumpyArray:
    """
    Returns the inputs and the targets of the outliers among the rows, as [K, D + P].

    :param numbers: Those that the loss has left out. It reads only some rows, so the others are
        searched for targets that are gross even beside the spread of all the targets.
    """
    is_outlier = np.zeros(rows.size, bool)
    for X in rows.X[np.isin(rows.numbers, numbers)]:  # The loss takes replicates as one row.
        is_outlier |= np.all(rows.X == X, axis=1)
    limits = GROSS * rows.Y.var(axis=0)
    excess = np.max((rows.Y - rows.Y.mean(axis=0)) ** 2 - limits, axis=1)
    for row in np.flatnonzero(excess > 0)[:_MOST_CANDIDATES] if is_subset(rows.size) else ():
        distances = np.square((rows.X - rows.X[row]) * multipliers).sum(axis=1)
        nearest = np.argpartition(distances, _NUM_NEAREST)[: _NUM_NEAREST + 1]
        # Beside a true peak the nearest targets are high too.
        is_outlier[row] |= np.any((rows.Y[row] - np.median(rows.Y[nearest], axis=0)) ** 2 > limits)
    return np.unique(np.c_[rows.X[is_outlier], rows.Y[is_outlier]], axis=0)


def without_outliers(rows: Rows, outliers: NumpyArray) -> Rows:
    """Returns the rows that are not among the `outliers`, unless that would leave none."""
    if len(outliers) == 0:
        return rows
    suspects = np.flatnonzero(np.isin(rows.Y[:, -1], outliers[:, -1]))
    values = np.c_[rows.X[suspects], rows.Y[suspects]]
    is_kept = np.ones(rows.size, bool)
    is_kept[suspects] = ~np.any(np.all(values[:, None] == outliers, axis=2), axis=1)
    return rows.take(is_kept) if is_kept.any() else rows
