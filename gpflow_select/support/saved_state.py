"""Arrays that checkpoints, SavedModels and pickles keep, and that nothing can train."""

from typing import Any

import numpy as np
import tensorflow as tf

from .arrays import Array
from .internals import is_compiling_with_xla
from .pickling import stored


def resizable(array: Any, name: str, free_axes: int = 1) -> tf.Variable:
    """A variable whose first axes can change in length, as compiled functions look on."""
    array = np.asarray(array)
    shape = [None if axis < free_axes else size for axis, size in enumerate(array.shape)]
    with tf.init_scope():
        return tf.Variable(array, trainable=False, name=name, shape=tf.TensorShape(shape))


@stored
class SavedState(tf.Module):
    """:param resizes: The arrays whose length a checkpoint may change."""

    def __init__(self, resizes: tuple[str, ...] = (), **arrays: Array) -> None:
        super().__init__()
        self._resizes = frozenset(resizes)
        for name, array in arrays.items():
            setattr(self, name, resizable(array, name, name in resizes))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for name in state.get("_resizes", ()):  # A variable's pickle has a fixed shape.
            setattr(self, name, resizable(state[name], name))


class ResizableState(tf.Module):
    """:param arrays: Each with how many of its first axes can change in length."""

    def __init__(self, **arrays: tuple[Array, int]) -> None:
        super().__init__()
        self._free_axes = frozenset((name, count) for name, (_, count) in arrays.items())
        for name, (array, count) in arrays.items():
            setattr(self, name, resizable(array, name, count))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for name, count in sorted(self._free_axes):  # A variable's pickle has a fixed shape.
            setattr(self, name, resizable(state[name], name, count))

    def assign(self, **arrays: Array) -> None:
        """In place, for functions that were compiled earlier."""
        for name, array in arrays.items():
            variable = getattr(self, name)
            variable.assign(np.asarray(array, variable.dtype.as_numpy_dtype), read_value=False)


def python_value(variable: tf.Variable) -> Array:
    """The present value, even while a graph is being traced."""
    with tf.init_scope():
        return variable.numpy()


def tensor_value(variable: tf.Variable) -> tf.Tensor:
    """A resizable variable's value. XLA cannot differentiate through a length that is unknown."""
    value = tf.convert_to_tensor(variable)
    return (
        tf.ensure_shape(value, python_value(variable).shape) if is_compiling_with_xla() else value
    )


def built_in_under_xla(variable: tf.Variable) -> tuple[Array, Array]:
    """
    Integers that shapes depend on, and a guard to multiply the result by.

    XLA must know shapes, so there the present value is built in. If a checkpoint replaces it later,
    the guard is NaN, and the compiled function gives that and not a wrong number.
    """
    if not is_compiling_with_xla():
        return tf.convert_to_tensor(variable), 1.0
    present = python_value(variable)
    is_current = tf.reduce_all(tf.equal(variable, present))
    return present, tf.where(is_current, np.float64(1.0), np.nan)
