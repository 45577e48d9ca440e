"""Mean functions, as the sums see them."""

from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import functions

from ..support.arrays import Array, NumpyArray
from ..support.parameters import TENSORS, NumpyReader, Reader, as_model_float

_AFFINE = (functions.Zero, functions.Constant, functions.Linear, functions.Identity)


def is_affine(mean: Any) -> bool:
    # By exact type: a subclass may compute anything.
    if type(mean) is functions.Additive:
        return is_affine(mean.add_1) and is_affine(mean.add_2)
    return type(mean) in _AFFINE


def is_trained_curve(mean: Any) -> bool:
    """Whether training changes the mean in a way that sums cannot follow."""
    return not is_affine(mean) and bool(getattr(mean, "trainable_variables", ()))


def affine_form(mean: Any, read: Reader, num_columns: int, num_outputs: int) -> tuple[Array, Array]:
    """A [B, D, P] and b [B, 1, P] in m(x) = x A + b. Zero for other means."""
    slope, intercept = np.zeros((1, num_columns, num_outputs)), np.zeros((1, 1, num_outputs))
    if not is_affine(mean) or type(mean) is functions.Zero:
        return slope, intercept
    if type(mean) is functions.Additive:
        parts = (affine_form(m, read, num_columns, num_outputs) for m in (mean.add_1, mean.add_2))
        first, second = ([read.xp.cast(each, np.float64) for each in part] for part in parts)
        return first[0] + second[0], first[1] + second[1]
    if type(mean) is functions.Identity:
        return slope + np.eye(num_columns), intercept
    if type(mean) is functions.Constant:
        return slope, read(mean.c)[:, None] + intercept
    own_slope = read.xp.reshape(read(mean.A), [-1, *mean.A.shape])
    return own_slope + slope, read(mean.b)[:, None] + intercept


def mean_at(mean: Any, X: Array, read: Reader | None = None) -> Array:
    """m(X) in float64, in the kind of array that X is."""
    if type(mean) is functions.Zero and isinstance(X, np.ndarray):
        return np.zeros((len(X), 1))
    read = read or (NumpyReader() if isinstance(X, np.ndarray) else TENSORS)
    if isinstance(X, np.ndarray) and is_affine(mean):
        slope, intercept = affine_form(mean, read, X.shape[1], 1)
        return X @ slope[0] + intercept[0]
    return read.run(mean, as_model_float(X))


def check_mean(mean: Any, X: NumpyArray, num_outputs: int) -> None:
    remedy = f"Use one that maps [N, {X.shape[1]}] to [N, {num_outputs}]."
    try:
        values = mean_at(mean, tf.constant(X[:3]))
    except (TypeError, ValueError, tf.errors.InvalidArgumentError) as error:
        raise ValueError(f"mean_function cannot be applied to X. {remedy}") from error
    if tuple(values.shape) not in [(len(X[:3]), 1), (len(X[:3]), num_outputs)]:
        raise ValueError(f"mean_function returns the shape {values.shape} for 3 rows. {remedy}")
