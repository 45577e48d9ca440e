"""
Clean arrays from what users hand in, or an error that says what is wrong with it.

A value of type `Any` here is whatever the user passed: an array, a list, a frame or a tensor.
"""

from typing import Any

import gpflow
import numpy as np
import scipy.sparse
import tensorflow as tf
from numpy.typing import ArrayLike

from ..utilities.arrays import NumpyArray
from .rows import Columns, Labels, Rows


def as_triple(data: object) -> tuple[Any, Any, Any]:
    """Returns X, Y and the weights, which are None if `data` is a pair."""
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise TypeError(
            f"Expected a pair (X, Y), but got {type(data).__name__}. Pass (X, Y), or "
            "(X, Y, weights)."
        )
    return data[0], data[1], data[2] if len(data) == 3 else None


def as_rows(
    data: object, first_row: int = 0, like: Columns | None = None, allows_missing: bool = False
) -> tuple[Rows, Columns]:
    """
    Returns checked rows, and the columns that they have. Errors count rows from `first_row`.

    :param like: The columns of earlier rows. Labelled ones are put in their order.
    :param allows_missing: Whether Y may have NaN, for an output that was not measured.
    """
    given_X, given_Y, given_weights = as_triple(data)
    if like is not None:
        given_X = in_order(given_X, like.labels[0], "X")
        given_Y = in_order(given_Y, like.labels[1], "Y") if like.widths[1] > 1 else given_Y
    X = as_matrix("X", given_X, first_row)
    Y = as_matrix("Y", given_Y, first_row, allows_missing)
    require_same_length(len(X), len(Y))
    if is_reordered(given_X, given_Y) or is_reordered(given_X, given_weights):
        raise ValueError(
            "X and Y, or the weights, have the same index labels in different orders. To pair the "
            "rows by label, pass Y.loc[X.index]. To pair them by position, pass Y.to_numpy()."
        )
    columns = Columns((X.shape[1], Y.shape[1]), (labels_of(given_X), labels_of(given_Y)))
    if like is not None and columns.widths != like.widths:
        raise ValueError(
            f"X and Y have {X.shape[1]} and {Y.shape[1]} column(s), but the earlier rows had "
            f"{like.widths[0]} and {like.widths[1]}. Pass the same columns throughout."
        )
    weights = None if given_weights is None else as_weights(given_weights, len(X), first_row)
    if allows_missing and (is_absent := np.isnan(Y).all(axis=1)).any():
        weights = ~is_absent * (1.0 if weights is None else weights)
    return Rows.of(X, Y, weights, first_row), like or columns


def as_weights(values: ArrayLike, num_rows: int, first_row: int = 0) -> NumpyArray:
    """Returns one checked weight for each row, as [N]."""
    weights = as_matrix("weights", values, first_row)
    if weights.shape != (num_rows, 1):
        raise ValueError(
            f"weights has shape {np.shape(values)}, but X has {num_rows} rows. Pass one weight "
            "for each row."
        )
    if np.any(weights < 0):
        row = np.flatnonzero(weights < 0)[0]
        raise ValueError(
            f"weights has the negative value {weights[row, 0]:g} at row {first_row + row}. A "
            "weight counts copies of its row: use 0 to leave the row out."
        )
    return weights[:, 0]


def labels_of(values: object) -> Labels:
    """Returns the labels of a frame's columns, or None for an array."""
    labels = getattr(values, "column_names", None) or getattr(values, "columns", None)
    return None if labels is None else tuple(labels)


def in_order(values: Any, expected: Labels, name: str) -> Any:
    """Returns `values` with its columns in the order `expected`, if both have labels."""
    labels = labels_of(values)
    if expected is None or labels is None or labels == expected:
        return values
    if set(labels) == set(expected) and len(set(labels)) == len(labels) == len(expected):
        return (
            values.select(list(expected)) if hasattr(values, "select") else values[list(expected)]
        )
    # A frame that was made from a bare array has labels that name nothing.
    if tuple(range(len(labels))) in (labels, expected):
        return values
    raise ValueError(
        f"{name} has the columns {list(labels)}, but the earlier rows had {list(expected)}. Pass "
        "the same columns, in any order, or an array to match them by position."
    )


def is_reordered(first: Any, second: Any) -> bool:
    """Returns whether two pandas objects label the same rows in different orders."""
    if not all(hasattr(getattr(each, "index", None), "isin") for each in (first, second)):
        return False
    have_same_rows = first.index.isin(second.index).all() and second.index.isin(first.index).all()
    return bool(have_same_rows) and not first.index.equals(second.index)


def unmasked(values: Any) -> Any:
    """Returns `values` with NaN where it is masked. NumPy would expose what lies beneath."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values


def require_same_length(num_inputs: int, *others: int) -> None:
    """Raises unless Y, and any weights, have as many rows as X."""
    for name, length in zip(("Y", "weights"), others, strict=False):
        if length != num_inputs:
            raise ValueError(
                f"X has {num_inputs} rows but {name} has {length}. "
                f"Pass the same number of rows: one row of {name} for each row of X."
            )


def as_matrix(name: str, values: Any, first_row: int = 0, allows_nan: bool = False) -> NumpyArray:
    """Returns `values` as a finite float64 matrix, or raises with the place of the first fault."""
    if isinstance(values, gpflow.Parameter):
        values = values.numpy()
    if scipy.sparse.issparse(values):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    try:
        array = np.asarray(unmasked(values))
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
    labels = labels_of(values)
    if array.dtype.kind not in "biuf":
        array = _numbers_from_objects(name, array, labels)
    array = array.astype(np.float64, copy=False)
    is_faulty = np.isinf(array) if allows_nan else ~np.isfinite(array)
    if is_faulty.any():
        row, column = np.argwhere(is_faulty)[0]
        found = "a masked value or NaN" if np.isnan(array[row, column]) else "an infinite value"
        raise ValueError(
            f"{name} has {found} at row {first_row + row}, {_column_name(column, labels)}. "
            "Every value must be finite: drop that row or fill the value in."
        )
    return array


def _numbers_from_objects(name: str, array: NumpyArray, labels: Labels) -> NumpyArray:
    def convert(cell: Any, column: int) -> float:
        if cell is None or type(cell).__name__ == "NAType":
            return np.nan
        if array.dtype.kind in "OUS" and not isinstance(
            cell, complex | np.datetime64 | np.timedelta64
        ):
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


def _column_name(column: int, labels: Labels) -> str:
    return f"column {column}" + ("" if labels is None else f" ({labels[column]!r})")


def as_new_values(values: Any, columns: Columns, name: str = "Xnew") -> tf.Tensor:
    """
    Returns checked rows to predict at or, under the name "Y", to score, in `default_float()`.

    Inside a graph only their shape can be checked.
    """
    num_columns = columns.widths[name == "Y"]
    labels = columns.labels[name == "Y"]
    if not tf.is_tensor(values):
        if name != "Y" or num_columns > 1:  # A single target may go by any label.
            values = in_order(values, labels, name)
        values = unmasked(values)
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
