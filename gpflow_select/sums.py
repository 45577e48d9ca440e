"""
The sums over rows that everything after selection is computed from.

They are one matrix, Z Zᵀ, where a column of Z is a row's

    features, residual shape, 1 if outside, 1, x - x₀, y - y₀.

The origins keep the digits of raw data, and with x there any affine mean can be applied later.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .backend import Array, NumpyArray, as_float, namespace, row_blocks, tensor_gram
from .families.base import Basis
from .means import affine_form, is_affine, mean_at
from .sources import Source


@dataclass(frozen=True)
class Frame:
    """How rows are laid into the sums."""

    columns: tuple[int, ...]
    x_origin: Array
    y_origin: Array
    curve: Any = None
    """A mean function that is not affine, which is subtracted before summing."""

    @staticmethod
    def around(X: NumpyArray, Y: NumpyArray, columns: tuple[int, ...], mean: Any) -> "Frame":
        if is_affine(mean):
            return Frame(columns, X.mean(axis=0), Y.mean(axis=0))
        return Frame(columns, X.mean(axis=0), np.zeros(Y.shape[1]), mean)

    @property
    def num_extras(self) -> int:
        return int(3 + self.x_origin.shape[0] + self.y_origin.shape[0])


class Moments(NamedTuple):
    """What the bound needs of the rows, with R = Y - m(X)."""

    gram: Array
    """ΦᵀΦ"""
    cross: Array
    """ΦᵀR"""
    squares: Array
    """tr(RᵀR)"""
    count: Array
    residual_mass: Array


def sum_rows(basis: Basis, frame: Frame, X: Array, Y: Array, first_row: int = 0) -> Array:
    """The sums of these rows, for a basis that is `under` its kernel."""
    xp = namespace(X)
    inputs = xp.gather(X, frame.columns, axis=1)
    if frame.curve is not None:
        Y = Y - mean_at(frame.curve, X)
    ones = xp.ones_like(X[:, 0])
    flags = xp.stack([basis.residual_shape(inputs), as_float(xp, basis.outside(inputs)), ones])
    shifted = xp.transpose(X) - frame.x_origin[:, None], xp.transpose(Y) - frame.y_origin[:, None]
    extras = xp.concat([flags, *shifted], 0)
    if not isinstance(X, np.ndarray):
        return tensor_gram(xp.concat([basis.features(inputs), extras], 0))

    size, Z = len(basis) + len(extras), np.empty((0, 0))
    sums, term = np.zeros((2, size, size))
    for rows in row_blocks(len(X), min(len(basis), 256)):
        if Z.shape[1] != len(X[rows]):
            Z = np.empty((size, len(X[rows])))
        basis.write_features(inputs[rows], Z[: len(basis)])
        Z[len(basis) :] = extras[:, rows]
        sums += np.matmul(Z, Z.T, out=term)  # NumPy sees the symmetry, and does half the work
    return sums


def with_gradient_of(
    compute: Callable[[Basis], tf.Tensor], basis: Basis, sums: tf.Tensor
) -> tf.Tensor:
    """`sums`, which equal `compute(basis)`. That is run only if a gradient is asked for."""
    arrays = {k: v for k, v in basis.tensors().arrays().items() if v.dtype.is_floating}

    @tf.custom_gradient
    def known(*inputs: tf.Tensor) -> tuple[tf.Tensor, Any]:
        def gradient(upstream: tf.Tensor) -> Any:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(inputs)
                computed = compute(basis.replace(**dict(zip(arrays, inputs, strict=True))))
            return tape.gradient(computed, inputs, output_gradients=upstream)

        return tf.identity(sums), gradient

    return known(*arrays.values())


def sum_source(basis: Basis, frame: Frame, source: Source) -> NumpyArray:
    return np.asarray(source.total(functools.partial(sum_rows, basis, frame), "Summing"))


def take_features(sums: NumpyArray, frame: Frame, features: NumpyArray) -> NumpyArray:
    """The sums of a subset of the features."""
    rows = np.concatenate([features, np.arange(len(sums) - frame.num_extras, len(sums))])
    return np.asarray(sums[rows][:, rows])


def count_rows(sums: Array, frame: Frame) -> tuple[Array, Array]:
    """How many rows there are, and how many of them are outside the box."""
    one = 2 - frame.num_extras
    return sums[one, one], sums[one, one - 1]


def moments(sums: Array, frame: Frame, mean: Any) -> Moments:
    xp, first_extra = namespace(sums), -frame.num_extras
    num_outputs = frame.y_origin.shape[0]
    slope, intercept = affine_form(mean, frame.x_origin.shape[0])
    if isinstance(sums, np.ndarray):
        slope, intercept = np.asarray(slope), np.asarray(intercept)
    else:
        slope = tf.convert_to_tensor(slope)
    slope = slope * np.ones(num_outputs)
    level = frame.y_origin - intercept - xp.sum(frame.x_origin[:, None] * slope, axis=0)
    # R = [1, x - x₀, y - y₀] @ combination
    combination = xp.concat([level[None], -slope, np.eye(num_outputs)], 0)
    one = first_extra + 2
    return Moments(
        gram=sums[:first_extra, :first_extra],
        cross=sums[:first_extra, one:] @ combination,
        squares=xp.sum(combination * (sums[one:, one:] @ combination)),
        count=sums[one, one],
        residual_mass=sums[one, first_extra],
    )
