"""Every private attribute of TensorFlow and GPflow that the package relies on. Each has a test."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
from gpflow.base import Module


def hiding(*names: str) -> type[Module]:
    """
    A base class whose attributes `names` are saved, but not listed among a module's variables.

    `gpflow.set_trainable(model, True)` reaches every variable that is listed, even one that was
    made with trainable=False.
    """
    ignored = Module._TF_MODULE_IGNORED_PROPERTIES | set(names)
    return type("Hiding", (Module,), {"_TF_MODULE_IGNORED_PROPERTIES": ignored})


class LeftOutOfCheckpoints(tf.__internal__.tracking.AutoTrackable):
    """Its variables go into a SavedModel, whose functions need them, but not into a checkpoint."""

    def _trackable_children(self, save_type: Any = "checkpoint", **kwargs: Any) -> Any:
        if save_type == "checkpoint":
            return {}
        return super()._trackable_children(save_type, **kwargs)


def set_trainable(variable: tf.Variable, flag: bool) -> None:
    """`gpflow.set_trainable` takes only modules."""
    variable._trainable = flag


def is_compiling_with_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def call_users(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Calls code of the user's with AutoGraph on, as stock GPflow would. Ours runs with it off."""
    is_gpflows = type(getattr(function, "__self__", function)).__module__.startswith("gpflow.")
    if not (tf.executing_eagerly() or is_gpflows):
        autograph = tf.__internal__.autograph
        context = autograph.control_status_ctx()
        enabled = type(context)(type(context.status).ENABLED)
        return autograph.tf_convert(lambda: function(*args, **kwargs), enabled)()
    return function(*args, **kwargs)


def upstream_of(dataset: tf.data.Dataset) -> list[tf.data.Dataset]:
    return list(dataset._inputs())
