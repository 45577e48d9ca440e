"""Copies of a user's modules that share nothing, not even through a closure."""

import types
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import gpflow
import tensorflow as tf

from .parameters import leaves
from .saving import SavedState

T = TypeVar("T")


def independent_copy(module: T, shared: Sequence[object] = ()) -> T:
    """
    Returns a deep copy of `module` whose functions read the copy's own parameters.

    `deepcopy` shares functions, so a lambda in the copy would go on reading the old parameters.
    Here each function is made again, around the copies of what it refers to.

    :param shared: Objects that the copy goes on sharing with `module`.
    """
    return _copied(module, {id(each): each for each in shared})


def frozen_copy(module: T) -> T:
    """Returns an `independent_copy` that has constants in place of parameters and saved state."""
    constants: dict[int, object] = {id(leaf): tf.convert_to_tensor(leaf) for leaf in leaves(module)}
    for inner in tf.nest.flatten(module):
        for each in inner, *getattr(inner, "submodules", ()):
            states = (value for value in vars(each).values() if isinstance(value, SavedState))
            constants |= {id(state): state.frozen() for state in states}
    return _copied(module, constants)


def _copied(module: T, replacements: dict[int, object]) -> T:
    """Returns a deep copy in which the objects with these ids are replaced."""
    functions = {id(each): each for each in _functions(module, set())}
    memo: dict[int, Any] = {key: _blank(each) for key, each in functions.items()}
    memo |= replacements
    copied = gpflow.utilities.deepcopy(module, memo)

    def new(value: object) -> object:
        return memo.get(id(value), value)

    for key, old in functions.items():
        function = memo[key]
        for cell, source in zip(function.__closure__ or (), old.__closure__ or (), strict=True):
            cell.cell_contents = new(_contents(source))
        function.__globals__.update({name: new(value) for name, value in old.__globals__.items()})
        function.__defaults__ = old.__defaults__ and tuple(map(new, old.__defaults__))
        function.__kwdefaults__ = {k: new(v) for k, v in (old.__kwdefaults__ or {}).items()}
    return copied


def _blank(function: types.FunctionType) -> types.FunctionType:
    """Returns a function with the same code, whose closure and globals are yet to be filled."""
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    builtins = {"__builtins__": function.__globals__.get("__builtins__")}
    return types.FunctionType(function.__code__, builtins, function.__name__, None, cells)


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # a name that was never bound
        return None


def _functions(value: object, seen: set[int]) -> Iterator[types.FunctionType]:
    """Yields the functions under `value` that refer to a module or a variable."""
    if id(value) in seen or isinstance(value, gpflow.Parameter):
        return
    seen.add(id(value))
    children: Sequence[object] = ()
    if isinstance(value, types.FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        children = [*map(_contents, value.__closure__ or ()), *(value.__defaults__ or ())]
        kinds = tf.Module | tf.Variable
        is_in_closure = any(isinstance(each, kinds | types.FunctionType) for each in children)
        if is_in_closure or any(isinstance(each, kinds) for each in named):
            yield value
    elif isinstance(value, tf.Module) and not hasattr(value, "get_config"):  # Keras copies itself.
        children = list(vars(value).values())
    elif isinstance(value, list | tuple | dict):
        children = list(value.values() if isinstance(value, dict) else value)
    for child in children:
        yield from _functions(child, seen)
