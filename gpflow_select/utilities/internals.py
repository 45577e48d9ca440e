"""Every private part of TensorFlow, GPflow and gpfy that we use. Each has a test."""

import functools
import traceback
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import tensorflow as tf
from gpflow.base import Module
from tensorflow.python.eager.imperative_grad import imperative_grad
from tensorflow.python.eager.record import could_possibly_record
from tensorflow.python.ops.resource_variable_ops import ResourceVariable
from tensorflow.python.saved_model.save_context import in_save_context

from .contents import is_stock


def hiding(*names: str, base: type[Module] = Module) -> type[Module]:
    """
    Returns a base class whose attributes `names` are saved, but not listed as variables.

    `gpflow.set_trainable(model, True)` reaches every variable that is listed, even one that was
    made with trainable=False.
    """
    ignored = base._TF_MODULE_IGNORED_PROPERTIES | set(names)
    return type("Hiding", (base,), {"_TF_MODULE_IGNORED_PROPERTIES": ignored})


without_autograph = tf.autograph.experimental.do_not_convert
"""A decorator that keeps AutoGraph from rewriting a function, which would slow every trace."""


class LeftOutOfCheckpoints(tf.__internal__.tracking.AutoTrackable):
    """A holder of variables that go into a SavedModel, which needs them, but not a checkpoint."""

    def _trackable_children(
        self, save_type: str = "checkpoint", **kwargs: object
    ) -> Mapping[str, object]:
        if save_type == "checkpoint":
            return {}
        return super()._trackable_children(save_type, **kwargs)


class SavesWithCare(tf.__internal__.tracking.AutoTrackable):
    """An object that is told of its export as a SavedModel, and can leave attributes out of it."""

    _not_for_export: tuple[str, ...] = ()

    def before_export(self) -> None:
        """Brings up to date what functions that were traced earlier will read."""

    def _trackable_children(
        self, save_type: str = "checkpoint", **kwargs: object
    ) -> Mapping[str, object]:
        if save_type == "checkpoint":
            return super()._trackable_children(save_type, **kwargs)
        self.before_export()
        children = super()._trackable_children(save_type, **kwargs)
        return {name: each for name, each in children.items() if name not in self._not_for_export}


_SET_ASIDE: weakref.WeakKeyDictionary[object, dict[str, object]] = weakref.WeakKeyDictionary()

IN_SOME_FORMATS: dict[type, dict[str, Callable[..., object]]] = {}
"""The attributes of a class that only some formats have, with what makes a blank of each."""


class FollowsCheckpoints(tf.__internal__.tracking.AutoTrackable):
    """An object that ends up with just those optional attributes that a checkpoint has."""

    _followed_restore: int | None = None

    def optional_names(self) -> list[str]:
        """Returns the names of the optional attributes that it has now."""
        return []

    def blank(self, name: str) -> object:
        """Returns an optional attribute to restore into, or None if none has this name."""
        return None

    def _lookup_dependency(self, name: str, cached_dependencies: object = None) -> object:
        if cached_dependencies is not None:  # Only a restore passes those.
            by_format = IN_SOME_FORMATS.get(type(self), {})
            if self._followed_restore != self._update_uid:
                self._followed_restore = self._update_uid
                # Functions that were compiled earlier read these, so they come back if they can.
                names = [*self.optional_names(), *(by_format.keys() & vars(self).keys())]
                _SET_ASIDE[self] = {each: vars(self)[each] for each in names}
                for each in names:
                    delattr(self, each)
            if name not in vars(self):
                found = _SET_ASIDE[self].pop(name, None)
                if found is None:
                    found = by_format[name](self) if name in by_format else self.blank(name)
                if found is not None:
                    setattr(self, name, found)
        return super()._lookup_dependency(name)


def is_saving() -> bool:
    """Returns whether the calling code is being traced for a SavedModel."""
    return bool(in_save_context())


def is_as_traced() -> tf.Tensor:
    """
    Returns whether the graph that runs this is the one that was traced, and so can call Python.

    A concrete function may be saved long after its trace. Loading renames every shared resource,
    so a loaded graph does not find the marker that is made here.
    """
    if tf.executing_eagerly():
        return tf.constant(True)
    marker = functools.partial(
        tf.raw_ops.VarHandleOp, dtype=tf.bool, shape=[], shared_name="gpflow_select_marker"
    )
    with tf.init_scope():
        tf.raw_ops.AssignVariableOp(resource=marker(), value=True)
    return tf.raw_ops.VarIsInitializedOp(resource=marker())


def is_taping() -> bool:
    """Returns whether a gradient tape may be recording."""
    return bool(could_possibly_record())


def is_asked_of_a_tape(variables: Sequence[tf.Variable]) -> bool:
    """Returns whether the caller runs within a tape's `gradient`, in any of these variables."""
    handles = {id(each.handle) for each in variables}
    frames = (frame for frame, _ in traceback.walk_stack(None))
    asking = next((each for each in frames if each.f_code is imperative_grad.__code__), None)
    return asking is not None and any(id(each) in handles for each in asking.f_locals["sources"])


class StateVariable(ResourceVariable):
    """A variable that nothing trains, even after `gpflow.set_trainable(model, True)`."""

    _trainable = property(lambda _: False, lambda *_: None)


def state_variable(value: object, name: str, shape: tf.TensorShape) -> tf.Variable:
    """Returns a `StateVariable`. Unlike a `tf.Variable`, it can be made during any trace."""
    with tf.init_scope():
        return StateVariable(value, trainable=False, name=name, shape=shape)


def broadcast_on_restore(variable: tf.Variable) -> None:
    """Lets a variable take a checkpoint's single number for each of its entries."""
    own = weakref.proxy(variable)

    def restore(tensors: Mapping[str, tf.Tensor]) -> tf.Tensor:
        (value,) = tensors.values()
        return own.assign(tf.broadcast_to(value, own.shape))

    variable._restore_from_tensors = restore


def is_called_by_a_model() -> bool:
    """Returns whether a GPflow model, posterior or conditional is among the callers."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    models = "gpflow.models.", "gpflow.posteriors", "gpflow.conditionals."
    return any(each.startswith(models) for each in callers)


def set_trainable(variable: tf.Variable, flag: bool) -> None:
    """Freezes or frees one variable, where `gpflow.set_trainable` takes only modules."""
    variable._trainable = flag


def is_compiling_with_xla() -> bool:
    """Returns whether the calling code is being traced with `jit_compile=True`."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def call_users(function: Callable[..., tf.Tensor], *args: object, **kwargs: object) -> tf.Tensor:
    """Calls code of the user's with AutoGraph on, as stock GPflow would. Ours runs with it off."""
    if not (tf.executing_eagerly() or is_stock(getattr(function, "__self__", function))):
        autograph = tf.__internal__.autograph
        context = autograph.control_status_ctx()
        enabled = type(context)(type(context.status).ENABLED)
        return autograph.tf_convert(lambda: function(*args, **kwargs), enabled)()
    return function(*args, **kwargs)


def upstream_of(dataset: tf.data.Dataset) -> list[tf.data.Dataset]:
    """Returns the datasets that this one reads from."""
    return list(dataset._inputs())


def trainable_phases(state: Any) -> Mapping[str, bool]:
    """Returns whether each shell's directions train, from the state of gpfy's harmonics."""
    return state._trainables["variational"]["inducing_features"]


def is_plain_call() -> bool:
    """Returns whether only values are wanted, with no graph or tape to follow the parameters."""
    return tf.executing_eagerly() and not is_taping()
