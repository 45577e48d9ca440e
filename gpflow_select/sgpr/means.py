"""The values of mean functions, and the affine ones that the sums can follow."""

import numpy as np
import tensorflow as tf
from gpflow import functions
from gpflow.functions import MeanFunction

from ..utilities.arrays import Array, NumpyArray
from ..utilities.parameters import TENSOR_READER, NumpyReader, ParameterReader, as_model_float

_AFFINE = (functions.Zero, functions.Constant, functions.Linear, functions.Identity)


def is_affine(mean: MeanFunction) -> bool:
    """Returns whether the mean is x A + b, which can be applied after the rows are summed."""
    # By exact type: a subclass may compute anything.
    if type(mean) is functions.Additive:
        return is_affine(mean.add_1) and is_affine(mean.add_2)
    return type(mean) in _AFFINE


def is_trained_curve(mean: MeanFunction) -> bool:
    """Returns whether training changes the mean in a way that sums cannot follow."""
    return not is_affine(mean) and bool(getattr(mean, "trainable_variables", ()))


def affine_form(
    mean: MeanFunction, read: ParameterReader, num_columns: int, num_outputs: int
) -> tuple[Array, Array]:
    """Returns A [B, D, P] and b [B, 1, P] in m(x) = x A + b. For other means both are zero."""
    slope = np.zeros((1, num_columns, num_outputs))
    intercept = np.zeros((1, 1, num_outputs))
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


def mean_at(mean: MeanFunction, X: Array, read: ParameterReader | None = None) -> Array:
    """Returns m(X) in float64, in the kind of array that X is."""
    if type(mean) is functions.Zero and isinstance(X, np.ndarray):
        return np.zeros((len(X), 1))
    read = read or (NumpyReader() if isinstance(X, np.ndarray) else TENSOR_READER)
    if isinstance(X, np.ndarray) and is_affine(mean):
        slope, intercept = affine_form(mean, read, X.shape[1], 1)
        return X @ slope[0] + intercept[0]
    return read.run(mean, as_model_float(X))


def check_mean(mean: MeanFunction, X: NumpyArray, num_outputs: int) -> None:
    """
    Raises unless the mean function maps rows like these to one column, or one for each output.
    """
    remedy = f"Use one that maps [N, {X.shape[1]}] to [N, {num_outputs}]."
    try:
        values = mean_at(mean, tf.constant(X[:3]))
    except (TypeError, ValueError, tf.errors.InvalidArgumentError) as error:
        raise ValueError(f"mean_function cannot be applied to X. {remedy}") from error
    if tuple(values.shape) not in [(len(X[:3]), 1), (len(X[:3]), num_outputs)]:
        raise ValueError(f"mean_function returns the shape {values.shape} for 3 rows. {remedy}")
