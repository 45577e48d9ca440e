"""State that is kept in checkpoints, SavedModels and pickles, in a form that lasts."""

import copy
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar, cast

import numpy as np
import tensorflow as tf

from .arrays import Array, NumpyArray
from .internals import LeftOutOfCheckpoints, is_compiling_with_xla

T = TypeVar("T", bound=type)

Kept = TypeVar("Kept")

Nested = TypeVar("Nested", bound=tuple[object, ...])

STORED: dict[str, type] = {}
"""The classes that users' pickles can hold, by the names that they have there."""

_NEED_JAX = "PhaseObjective", "PhaseLayout"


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
    if name in _NEED_JAX:  # Their module is imported only when it is needed.
        importlib.import_module("gpflow_select.phase_truncation.objective")
    if name not in STORED:
        raise AttributeError(f"module 'gpflow_select' has no attribute {name!r}")
    return STORED[name]


def unpickle(name: str, calls_constructor: bool, *arguments: object) -> object:
    """Returns a new instance of a stored class, for pickle to fill in."""
    cls = stored_class(name)
    return cls(*arguments) if calls_constructor else cls.__new__(cls, *arguments)


unpickle.__module__ = "gpflow_select"  # Pickles name it there, wherever it lives.


def resizable(array: Array, name: str, free_axes: int = 1) -> tf.Variable:
    """Returns a frozen variable whose first axes can change in length under compiled functions."""
    array = np.asarray(array)
    shape = [None if axis < free_axes else size for axis, size in enumerate(array.shape)]
    with tf.init_scope():
        return tf.Variable(array, trainable=False, name=name, shape=tf.TensorShape(shape))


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
        for name in state.get("_resizes", ()):  # A variable's pickle has a fixed shape.
            setattr(self, name, resizable(state[name], name))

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

    def __deepcopy__(self, memo: dict[int, object]) -> "ResizableState":
        """Returns a copy whose variables are made once, and share their buffers until assigned."""
        twin = memo[id(self)] = object.__new__(type(self))
        for name, value in vars(self).items():
            if isinstance(value, tf.Variable):
                with tf.init_scope():
                    setattr(
                        twin, name, tf.Variable(value.value(), False, name=name, shape=value.shape)
                    )
            elif not name.startswith("_self_"):
                setattr(twin, name, copy.deepcopy(value, memo))
        return twin

    def assign(self, **arrays: Array) -> None:
        """Replaces arrays in place, so that functions that were compiled earlier see them."""
        for name, array in arrays.items():
            variable = getattr(self, name)
            variable.assign(np.asarray(array, variable.dtype.as_numpy_dtype), read_value=False)


def with_free_axes(arrays: dict[str, Array]) -> dict[str, tuple[Array, int]]:
    """Returns the arguments of `ResizableState`, for arrays whose empty axes can change."""
    return {name: (array, np.shape(array).count(0)) for name, array in arrays.items()}


@stored
class SavedTuple(ResizableState):
    """
    The arrays of a nested `NamedTuple`, each saved under the names of the fields that lead to it.

    :param blank: One whose axes of length zero are those that can change.
    """

    def __init__(self, blank: tuple[object, ...]) -> None:
        super().__init__(**with_free_axes(_by_name(blank)))

    def read(self, blank: Nested, read: Callable[[tf.Variable], Array]) -> Nested:
        """Returns a tuple like `blank`, with `read` of each variable."""
        values = (read(getattr(self, name)) for name in _by_name(blank))
        return tf.nest.map_structure(lambda each: None if each is None else next(values), blank)

    def write(self, value: tuple[object, ...]) -> None:
        self.assign(**_by_name(value))


def _by_name(value: object, path: tuple[str, ...] = ()) -> dict[str, Array]:
    if not isinstance(value, tuple):
        return {} if value is None else {"_".join(path): value}
    fields = zip(value._fields, value, strict=True)  # type: ignore[attr-defined]
    return {k: v for name, each in fields for k, v in _by_name(each, (*path, name)).items()}


def python_value(variable: tf.Variable) -> NumpyArray:
    """Returns the present value, even while a graph is being traced. It may be read-only."""
    with tf.init_scope():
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
    """A holder of something that only saves time, and that no copy or file keeps."""

    value: Kept | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Transient, ()


def variables_of(holder: object) -> Iterator[tf.Variable]:
    """Yields the variables in a holder of state and in those within it, in a fixed order."""
    for _, value in sorted(vars(holder).items()):
        if isinstance(value, tf.Variable):
            yield value
        elif isinstance(value, tf.Module | LeftOutOfCheckpoints):
            yield from variables_of(value)


def assign_together(variables: Sequence[tf.Variable], values: Sequence[tf.Variable]) -> None:
    """Gives every variable its value or, if it is interrupted, leaves every one as it was."""
    before = [variable.read_value() for variable in variables]
    try:
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value, read_value=False)
    except BaseException:
        for variable, value in zip(variables, before, strict=True):
            variable.assign(value, read_value=False)
        raise
