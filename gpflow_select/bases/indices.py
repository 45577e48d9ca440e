"""Indices, which name basis functions with one row of integers each."""

from typing import Any

import numpy as np

from ..support.arrays import NumpyArray


def as_indices(indices: Any, width: int | None = None) -> NumpyArray:
    """Indices that a user handed in, as distinct rows of non-negative integers."""
    array = np.asarray(indices)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.size == 0 or width not in (None, array.shape[1]):
        raise ValueError(
            f"indices has shape {array.shape}. Give one row of {width or 'D'} integers for each "
            "feature, and at least one row."
        )
    if array.dtype.kind not in "iuf" or not np.all((array >= 0) & (array % 1 == 0)):
        raise ValueError("indices must be non-negative integers. Correct the others.")
    array = array.astype(np.int64)
    if len(distinct_rows(array)) < len(array):
        raise ValueError("indices has duplicate rows. List each feature once.")
    return array


def row_keys(indices: NumpyArray) -> NumpyArray:
    """One comparable item for each row, for NumPy's set routines."""
    packed = np.ascontiguousarray(indices, dtype=np.int32)
    return packed.view(np.dtype((np.void, 4 * indices.shape[1]))).ravel()


def distinct_rows(indices: NumpyArray) -> NumpyArray:
    """The first of each repeated row, in order."""
    return indices[np.sort(np.unique(row_keys(indices), return_index=True)[1])]


def stepped(indices: NumpyArray, steps: list[int]) -> NumpyArray:
    """Every row, with each of `steps` added on each axis in turn."""
    width = indices.shape[1]
    moves = np.concatenate([step * np.eye(width, dtype=np.int64) for step in steps])
    return np.asarray(indices[:, None] + moves).reshape(-1, width)
