"""Turns what users hand in into clean arrays, or says what is wrong with it."""

import inspect
import numbers
import warnings
from pathlib import Path
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .backend import NumpyArray

MEMORY_LIMIT = 4 * 2**30
"""The most working memory, in bytes, that a budget or a set of candidates may ask for."""


class SelectionWarning(UserWarning):
    """The result is usable, but probably not what was wanted."""


def warn(message: str) -> None:
    """Warns from the nearest line outside this package."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SelectionWarning, stacklevel=level)


def positive_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, such as 64, but got {value!r}.")
    return int(value)


def gaussian_noise(variance: Any, remedy: str) -> gpflow.likelihoods.Gaussian:
    floor = gpflow.config.default_likelihood_positive_minimum()
    is_number = np.ndim(variance) == 0 and np.asarray(variance).dtype.kind in "iuf"
    if not (is_number and floor < np.asarray(variance) < np.inf):
        raise ValueError(
            f"noise_variance must be one number above {floor}, but got {variance!r}. {remedy}"
        )
    return gpflow.likelihoods.Gaussian(float(np.asarray(variance)))


def require_memory(num_floats: int, request: str, remedy: str) -> None:
    if 8 * num_floats > MEMORY_LIMIT:
        raise ValueError(
            f"{request} would need about {8 * num_floats / 2**30:,.1f} GiB of memory, and the "
            f"limit is {MEMORY_LIMIT // 2**30} GiB. {remedy}"
        )


def as_pair(data: Any) -> tuple[Any, Any]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"Expected a pair (X, Y), but got {type(data).__name__}. Pass (X, Y).")
    return data[0], data[1]


def as_rows(data: Any, first_row: int = 0) -> tuple[NumpyArray, NumpyArray]:
    """`(X, Y)` as finite float64 matrices of one length. Errors count rows from `first_row`."""
    X, Y = as_pair(data)
    X, Y = as_matrix("X", X, first_row), as_matrix("Y", Y, first_row)
    require_same_length(len(X), len(Y))
    return X, Y


def require_same_length(num_inputs: int, num_targets: int) -> None:
    if num_inputs != num_targets:
        raise ValueError(
            f"X has {num_inputs} rows but Y has {num_targets}. "
            "Pass the same number of rows: one row of Y for each row of X."
        )


def as_matrix(name: str, values: Any, first_row: int = 0) -> NumpyArray:
    if isinstance(values, gpflow.Parameter):
        values = values.numpy()
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"The rows of {name} differ in length. Give it the shape [rows, columns]."
        ) from error
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{name} has shape {array.shape}. Give it the shape [rows, columns], or [rows] for "
            "one column."
        )
    labels = getattr(values, "columns", None)
    if array.dtype.kind not in "biuf":
        array = _numbers_from_objects(name, array, labels)
    array = array.astype(np.float64, copy=False)
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        found = "NaN" if np.isnan(array[row, column]) else "an infinite value"
        raise ValueError(
            f"{name} has {found} at row {first_row + row}, {_column_name(column, labels)}. "
            "Every value must be finite: drop that row or fill the value in."
        )
    return array


def _numbers_from_objects(name: str, array: NumpyArray, labels: Any) -> NumpyArray:
    def convert(cell: Any, column: int) -> float:
        if cell is None or type(cell).__name__ == "NAType":
            return np.nan
        if array.dtype.kind in "OUS" and not isinstance(cell, complex):
            try:
                return float(cell)
            except (TypeError, ValueError):
                pass
        kind = "text" if isinstance(cell, str | bytes) else type(cell).__name__
        raise ValueError(
            f"{name} has {kind} ({cell!r}) in {_column_name(column, labels)}, which is not "
            "numeric. Encode that column as real numbers, or drop it."
        )

    columns = [[convert(cell, j) for cell in column] for j, column in enumerate(array.T)]
    return np.array(columns, dtype=np.float64).T


def _column_name(column: int, labels: Any) -> str:
    return f"column {column}" + ("" if labels is None else f" ({labels[column]!r})")


def require_widths(X: NumpyArray, Y: NumpyArray, expected: tuple[int, int]) -> None:
    if (X.shape[1], Y.shape[1]) != expected:
        raise ValueError(
            f"X and Y have {X.shape[1]} and {Y.shape[1]} column(s), but the earlier rows had "
            f"{expected[0]} and {expected[1]}. Pass the same columns throughout."
        )


def as_new_inputs(values: Any, name: str, num_columns: int) -> tf.Tensor:
    """Rows to predict at, in `default_float()`. Inside a graph only their shape can be checked."""
    if not tf.is_tensor(values):
        values = np.asarray(values) if np.ndim(values) > 2 else as_matrix(name, values)
    tensor = tf.cast(tf.convert_to_tensor(values), gpflow.default_float())
    if tensor.shape.rank == 1:
        tensor = tensor[:, None]
    if tensor.shape.rank is None:
        return tf.ensure_shape(tensor, [None, num_columns])
    if tensor.shape.rank == 0 or tensor.shape[-1] not in (None, num_columns):
        raise ValueError(
            f"{name} has shape {tensor.shape}, but the model was trained on {num_columns} "
            f"column(s). Give it the shape [rows, {num_columns}]."
        )
    if tf.executing_eagerly():
        as_matrix(name, np.reshape(tensor, [-1, num_columns]))
    return tf.ensure_shape(tensor, [*tensor.shape[:-1], num_columns])


def active_columns(kernel: Kernel, num_columns: int) -> tuple[int, ...]:
    """The columns of X that `kernel` reads, checked against its per-input parameters."""
    name = type(kernel).__name__
    try:
        columns = np.atleast_1d(np.arange(num_columns)[kernel.active_dims])
    except IndexError:
        columns = np.array([])
    if len(columns) == 0:
        raise ValueError(
            f"{name} has active_dims={kernel.active_dims}, but X has {num_columns} column(s). "
            "Pass the columns that the model was made for, or correct active_dims."
        )
    for attribute in ("lengthscales", "weight_variances"):
        shape = tuple(getattr(getattr(kernel, attribute, None), "shape", ()))
        if shape not in [(), (1,), (len(columns),)]:
            raise ValueError(
                f"{name} has {attribute} of shape {shape} but acts on {len(columns)} input "
                f"column(s). Give it {len(columns)} {attribute} or a single one, or set "
                "active_dims."
            )
    return tuple(columns.tolist())
