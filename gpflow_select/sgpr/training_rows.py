"""A model's rows, in variables."""

import zlib

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import DTypeLike

from ..data.rows import Rows
from ..utilities.arrays import NumpyArray, double
from ..utilities.internals import LeftOutOfCheckpoints
from ..utilities.saving import python_value, resizable, stored

STREAMED = -1
"""A stand-in for a checksum where the rows were never held."""


@stored
class TrainingRows(LeftOutOfCheckpoints):
    """A model's rows, in variables so that compiled functions see the present ones."""

    def __init__(self, X: NumpyArray, Y: NumpyArray, weights: NumpyArray, checksum: int) -> None:
        self.X, self.Y, self.weights = map(resizable, (X, Y, weights), ("X", "Y", "weights"))
        self.checksum = resizable(np.int64(checksum), "checksum")

    @staticmethod
    def none(widths: tuple[int, int], dtype: DTypeLike = None) -> "TrainingRows":
        """Returns a holder that has no rows yet."""
        X, Y = (np.zeros((0, width), dtype or gpflow.default_float()) for width in widths)
        return TrainingRows(X, Y, np.ones(1), STREAMED)

    def __reduce__(self) -> tuple[type, tuple[NumpyArray, ...]]:
        return TrainingRows, tuple(map(python_value, (self.X, self.Y, self.weights, self.checksum)))

    def hold(self, rows: Rows | None) -> None:
        """Replaces the rows and their checksum. None leaves the model without rows."""
        dtype = self.X.dtype.as_numpy_dtype
        if rows is None:
            X = python_value(self.X)[:0]
            Y = python_value(self.Y)[:0]
            weights = np.ones(1)
        else:
            X, Y = (np.array(each, dtype, order="C") for each in (rows.X, rows.Y))
            weights = np.array(rows.weights) if np.any(rows.weights != 1) else np.ones(1)
        arrays = (X, Y, weights) if np.any(weights != 1) else (X, Y)
        checksum = STREAMED if rows is None else sum(zlib.crc32(each.data) for each in arrays)
        self.X.assign(X)
        self.Y.assign(Y)
        self.weights.assign(weights)
        self.checksum.assign(checksum)

    @property
    def are_held(self) -> bool:
        return bool(python_value(self.checksum) != STREAMED)

    @property
    def are_weighted(self) -> bool:
        return bool(np.any(python_value(self.weights) != 1))

    def checked(self, X: tf.Tensor, Y: tf.Tensor) -> Rows:
        """
        Returns these tensors as rows, which fail in a function that outlives the model's rows.
        """
        are_held = self.checksum != STREAMED
        message = (
            "This needs the rows, and the model holds none. Freeze the parameters that the "
            "features depend on, and compile the function again, or assign model.data."
        )
        with tf.control_dependencies([tf.debugging.Assert(are_held, [message])]):
            # XLA drops assertions, so there the answer is NaN.
            weights = tf.where(are_held, self.weights, np.nan)
        X = double(X)
        return Rows(X, double(Y), weights * tf.ones_like(X[:, 0]), tf.range(tf.shape(X)[0]))
