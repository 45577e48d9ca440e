"""Every private attribute of TensorFlow and GPflow that the package relies on. Each has a test."""

import weakref
from collections.abc import Callable
from typing import Any

import tensorflow as tf
from gpflow.base import Module
from tensorflow.python.saved_model.save_context import in_save_context


def hiding(*names: str, base: type[Module] = Module) -> type[Module]:
    """
    A base class whose attributes `names` are saved, but not listed among a module's variables.

    `gpflow.set_trainable(model, True)` reaches every variable that is listed, even one that was
    made with trainable=False.
    """
    ignored = base._TF_MODULE_IGNORED_PROPERTIES | set(names)
    return type("Hiding", (base,), {"_TF_MODULE_IGNORED_PROPERTIES": ignored})


class LeftOutOfCheckpoints(tf.__internal__.tracking.AutoTrackable):
    """Its variables go into a SavedModel, whose functions need them, but not into a checkpoint."""

    def _trackable_children(self, save_type: Any = "checkpoint", **kwargs: Any) -> Any:
        if save_type == "checkpoint":
            return {}
        return super()._trackable_children(save_type, **kwargs)


_SET_ASIDE: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()


class FollowsCheckpoints(tf.__internal__.tracking.AutoTrackable):
    """An object that ends up with just those optional attributes that a checkpoint of it has."""

    _followed_restore: int | None = None

    def optional_names(self) -> list[str]:
        """The optional attributes that it has now."""
        raise NotImplementedError

    def blank(self, name: str) -> Any:
        """An optional attribute to restore into, or None if there is none of this name."""
        raise NotImplementedError

    def _lookup_dependency(self, name: str, cached_dependencies: Any = None) -> Any:
        if cached_dependencies is not None:  # Only a restore passes those.
            if self._followed_restore != self._update_uid:
                self._followed_restore = self._update_uid
                # Functions that were compiled earlier read these, so they come back if they can.
                _SET_ASIDE[self] = {each: vars(self)[each] for each in self.optional_names()}
                for each in _SET_ASIDE[self]:
                    delattr(self, each)
            if name not in vars(self):
                found = _SET_ASIDE[self].pop(name, None)
                if (found := self.blank(name) if found is None else found) is not None:
                    setattr(self, name, found)
        return super()._lookup_dependency(name)


def is_saving() -> bool:
    """Whether this is being traced for a SavedModel."""
    return bool(in_save_context())


def set_trainable(variable: tf.Variable, flag: bool) -> None:
    """`gpflow.set_trainable` takes only modules."""
    variable._trainable = flag


def is_compiling_with_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def call_users(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Calls code of the user's with AutoGraph on, as stock GPflow would. Ours runs with it off."""
    module = type(getattr(function, "__self__", function)).__module__
    if not (tf.executing_eagerly() or module.startswith(("gpflow.", "gpflow_select."))):
        autograph = tf.__internal__.autograph
        context = autograph.control_status_ctx()
        enabled = type(context)(type(context.status).ENABLED)
        return autograph.tf_convert(lambda: function(*args, **kwargs), enabled)()
    return function(*args, **kwargs)


def upstream_of(dataset: tf.data.Dataset) -> list[tf.data.Dataset]:
    return list(dataset._inputs())
