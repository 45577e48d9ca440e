"""Mean functions, as the sums see them."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import functions

from .backend import TENSORFLOW, Array, NumpyArray, as_float

_AFFINE = (functions.Zero, functions.Constant, functions.Linear, functions.Identity)


def is_affine(mean: Any) -> bool:
    # By exact type: a subclass may compute anything.
    if type(mean) is functions.Additive:
        return is_affine(mean.add_1) and is_affine(mean.add_2)
    return type(mean) in _AFFINE


def is_trained_curve(mean: Any) -> bool:
    """Whether training changes the mean in a way that sums cannot follow."""
    return not is_affine(mean) and bool(getattr(mean, "trainable_variables", ()))


def affine_form(mean: Any, num_columns: int) -> tuple[Array, Array]:
    """A and b in m(x) = x A + b, broadcastable to [D, P] and [P]. Zero for other means."""
    slope, intercept = np.zeros((num_columns, 1)), np.zeros(1)
    if not is_affine(mean) or type(mean) is functions.Zero:
        return slope, intercept
    if type(mean) is functions.Additive:
        first, second = (affine_form(part, num_columns) for part in (mean.add_1, mean.add_2))
        return tf.add(first[0], second[0]), tf.add(first[1], second[1])
    if type(mean) is functions.Identity:
        return np.eye(num_columns), intercept
    if type(mean) is functions.Constant:
        return slope, tf.reshape(as_float(TENSORFLOW, mean.c), [-1])
    return as_float(TENSORFLOW, mean.A), tf.reshape(as_float(TENSORFLOW, mean.b), [-1])


def mean_at(mean: Any, X: Array) -> Array:
    """m(X) in float64, in the kind of array that X is."""
    if isinstance(X, np.ndarray) and is_affine(mean):
        slope, intercept = map(np.asarray, affine_form(mean, X.shape[1]))
        return X @ slope + intercept
    values = as_float(TENSORFLOW, mean(tf.cast(X, gpflow.default_float())))
    return values.numpy() if isinstance(X, np.ndarray) else values


def check_mean(mean: Any, X: NumpyArray, num_outputs: int) -> None:
    remedy = f"Use one that maps [N, {X.shape[1]}] to [N, {num_outputs}]."
    try:
        values = mean_at(mean, tf.constant(X[:3]))
    except (TypeError, ValueError, tf.errors.InvalidArgumentError) as error:
        raise ValueError(f"mean_function cannot be applied to X. {remedy}") from error
    if tuple(values.shape) not in [(len(X[:3]), 1), (len(X[:3]), num_outputs)]:
        raise ValueError(f"mean_function returns the shape {values.shape} for 3 rows. {remedy}")
