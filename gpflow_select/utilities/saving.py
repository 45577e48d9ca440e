"""State that is kept in checkpoints, SavedModels and pickles, in a form that lasts."""

import contextlib
import functools
import importlib
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar, cast

import numpy as np
import tensorflow as tf

from .arrays import Array, NumpyArray
from .internals import is_compiling_with_xla, state_variable

T = TypeVar("T", bound=type)

Kept = TypeVar("Kept")

STORED: dict[str, type] = {}
"""The classes that users' pickles can hold, by the names that they have there."""

IMPORTED_ON_DEMAND: dict[str, str] = {}
"""The module to import for each stored name that needs an optional dependency."""


def stored(cls: T) -> T:
    """
    Makes pickles refer to `cls` by its name alone, so that the class can move to another file.

    That name, and the names of its attributes, can then never change.
    """
    STORED[cls.__name__] = cls
    cls.__reduce_ex__ = _reduce_by_name  # type: ignore[method-assign, assignment]
    return cls


def _reduce_by_name(self: object, protocol: int) -> tuple[object, ...]:
    """Returns what pickle would store, with the class's name in place of its module's path."""
    build, arguments, *state = cast(tuple[Any, ...], object.__reduce_ex__(self, max(protocol, 2)))
    name = type(self).__name__
    if STORED.get(name) is not type(self):  # A user's subclass lives in the user's module.
        return build, arguments, *state
    calls_constructor = build is type(self)
    if not calls_constructor:
        arguments = arguments[1:]  # The first argument of __new__ is the class.
    return unpickle, (name, calls_constructor, *arguments), *state


def stored_class(name: str) -> type:
    """Returns a class by the name that a pickle has for it."""
    if name in IMPORTED_ON_DEMAND:
        importlib.import_module(IMPORTED_ON_DEMAND[name])
    if name not in STORED:
        raise AttributeError(f"module 'gpflow_select' has no attribute {name!r}")
    return STORED[name]


def unpickle(name: str, calls_constructor: bool, *arguments: object) -> object:
    """Returns a new instance of a stored class, for pickle to fill in."""
    cls = stored_class(name)
    return cls(*arguments) if calls_constructor else cls.__new__(cls, *arguments)


unpickle.__module__ = "gpflow_select"  # Pickles name it there, wherever it lives.


@functools.singledispatch
def upgrade(stored_object: object, *context: object) -> None:
    """Converts in place whatever came from a file of an earlier format. `migrations/` knows how."""


def resizable(array: Array, name: str, free_axes: int = 1) -> tf.Variable:
    """Returns a frozen variable whose first axes can change in length under compiled functions."""
    array = np.asarray(array)
    shape = [None if axis < free_axes else size for axis, size in enumerate(array.shape)]
    return state_variable(array, name, tf.TensorShape(shape))


@stored
class SavedState(tf.Module):
    """
    Named arrays that every kind of saving keeps, and that nothing can train.

    :param resizes: The arrays whose length a checkpoint may change.
    """

    def __init__(self, resizes: tuple[str, ...] = (), **arrays: Array) -> None:
        super().__init__()
        self._resizes = frozenset(resizes)
        for name, array in arrays.items():
            setattr(self, name, resizable(array, name, name in resizes))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for name, value in state.items():  # A variable's pickle is a plain one, of a fixed shape.
            if isinstance(value, tf.Variable):
                setattr(self, name, resizable(value, name, name in state.get("_resizes", ())))

    def frozen(self) -> "SavedState":
        """Returns a copy whose arrays are constants."""
        view: SavedState = object.__new__(type(self))
        for name, value in vars(self).items():
            if not name.startswith("_self_"):
                constant = value.value() if isinstance(value, tf.Variable) else value
                object.__setattr__(view, name, constant)
        return view


class ResizableState(tf.Module):
    """
    Named arrays like `SavedState`, each of which can be replaced by a longer one.

    :param arrays: Each with how many of its first axes can change in length.
    """

    def __init__(self, **arrays: tuple[Array, int]) -> None:
        super().__init__()
        self._free_axes = frozenset((name, count) for name, (_, count) in arrays.items())
        for name, (array, count) in arrays.items():
            setattr(self, name, resizable(array, name, count))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for name, count in sorted(self._free_axes):  # A variable's pickle has a fixed shape.
            if name in state:
                setattr(self, name, resizable(state[name], name, count))

    def assign(self, **arrays: Array) -> None:
        """Replaces arrays in place, so that functions that were compiled earlier see them."""
        for name, array in arrays.items():
            variable = getattr(self, name)
            variable.assign(np.asarray(array, variable.dtype.as_numpy_dtype), read_value=False)


def with_free_axes(arrays: dict[str, Array]) -> dict[str, tuple[Array, int]]:
    """Returns the arguments of `ResizableState`, for arrays whose empty axes can change."""
    return {name: (array, np.shape(array).count(0)) for name, array in arrays.items()}


def python_value(variable: tf.Variable) -> NumpyArray:
    """Returns the present value, even while a graph is being traced. It may be read-only."""
    with contextlib.nullcontext() if tf.executing_eagerly() else tf.init_scope():
        return np.asarray(tf.convert_to_tensor(variable))


def tensor_value(variable: tf.Variable) -> tf.Tensor:
    """Returns a resizable variable's value. Under XLA its present length is built in."""
    value = tf.convert_to_tensor(variable)
    if is_compiling_with_xla():  # It cannot differentiate through a length that is unknown.
        return tf.ensure_shape(value, python_value(variable).shape)
    return value


def built_in_under_xla(variable: tf.Variable) -> tuple[Array, Array]:
    """
    Returns integers that shapes depend on, and a guard to multiply the result by.

    XLA must know shapes, so there the present value is built in. If a checkpoint replaces it later,
    the guard is NaN, and the compiled function gives that and not a wrong number.
    """
    if not is_compiling_with_xla():
        return tf.convert_to_tensor(variable), 1.0
    present = python_value(variable)
    is_current = tf.reduce_all(tf.equal(variable, present))
    return present, tf.where(is_current, np.float64(1.0), np.nan)


@stored
class Transient(Generic[Kept]):
    """A holder of a value that no file keeps. Copies share it, so it must never be altered."""

    def __init__(self, value: Kept | None = None) -> None:
        self.value = value

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Transient, ()

    def __deepcopy__(self, memo: dict[int, object]) -> "Transient[Kept]":
        return Transient(self.value)


def variables_of(holder: object) -> list[tf.Variable]:
    """Returns the variables of a holder of state, in a fixed order."""
    return [each for _, each in sorted(vars(holder).items()) if isinstance(each, tf.Variable)]


@contextlib.contextmanager
def undone_on_error(holders: Sequence[object]) -> Iterator[None]:
    """Puts back the holders' variables, and the value of each `Transient`, if the block raises."""
    values = [(each, each.read_value()) for holder in holders for each in variables_of(holder)]
    transients = [(each, each.value) for each in holders if isinstance(each, Transient)]
    try:
        yield
    except BaseException:
        for variable, value in values:
            variable.assign(value, read_value=False)
        for transient, value in transients:
            transient.value = value
        raise
