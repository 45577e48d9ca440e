"""A model's rows in format 1, and the key of its sums in formats 1 to 5."""

from collections.abc import Iterable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..data.checking import as_rows
from ..data.rows import Columns
from ..sgpr.fingerprint import KEY_FORMAT, are_close
from ..sgpr.means import is_affine
from ..sgpr.summed_model import SummedModel
from ..sgpr.training_rows import TrainingRows
from ..utilities.arrays import Array, NumpyArray
from ..utilities.parameters import TENSOR_READER, leaves
from ..utilities.saving import python_value, upgrade


@upgrade.register
def upgrade_sums(model: SummedModel) -> None:
    if "_held" not in vars(model):
        _hold_rows_of_format_1(model)
    if not model.has_rows:  # Any other sums are simply made again.
        key = python_value(model._state.key)
        if key.size and key[0] != KEY_FORMAT and model.is_selected:
            with tf.init_scope():
                _convert_key(model, key)


def has_all(key: NumpyArray, arrays: Iterable[Array]) -> bool:
    """Returns whether an old key was made from these arrays. Each format had its own order."""
    numbers = np.concatenate([np.zeros(0), *(np.ravel(each) for each in arrays)])
    saved = np.sort(key)
    above = np.searchsorted(saved, numbers).clip(max=len(saved) - 1)
    return bool(np.all(are_close(numbers, saved[above]) | are_close(numbers, saved[above - 1])))


def _convert_key(model: SummedModel, key: NumpyArray) -> None:
    basis = model.basis()
    keys = [each for block in basis.blocks for each in block.key(TENSOR_READER)]
    parameters = leaves([each for each in keys if isinstance(each, Kernel)])
    if not is_affine(model.mean_function):
        parameters += leaves(model.mean_function)
    if noise := model.parts.row_noise():
        parameters += noise.leaves()
    arrays = [each for each in keys if not isinstance(each, Kernel)]
    if has_all(key, [*arrays, *map(TENSOR_READER, parameters)]):
        model._state.key.assign(model._sums_fingerprint(basis).key)


def _hold_rows_of_format_1(model: SummedModel) -> None:
    """Converts rows that were kept as tensors, and without labels."""
    rows: Any = model._rows
    model.columns = Columns((model._state.x_origin.shape[0], model._state.y_origin.shape[0]))
    model._held = TrainingRows.none(model.columns.widths, rows and rows[0].dtype.as_numpy_dtype)
    model._held.hold(rows and as_rows(tuple(rows))[0])
    X, Y = (
        each if isinstance(each, tf.Variable | gpflow.Parameter) else None
        for each in rows or (None, None)
    )
    model._rows = X, Y
