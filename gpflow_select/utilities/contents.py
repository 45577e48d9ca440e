"""What a module is built of, and whether any of that is the user's own code."""

from types import FunctionType

import tensorflow as tf
import tensorflow_probability as tfp

_BOOKKEEPING = "_self_", "_name", "_scope_name"
"""The attributes that TensorFlow gives every module start with these."""


def is_value(value: object) -> bool:
    """Returns whether `value` is a parameter, or anything that can stand in for one."""
    return tf.is_tensor(value) or isinstance(value, tfp.util.DeferredTensor)


def contents(modules: object) -> list[object]:
    """Returns the modules, and all that they are built of, down to parameters and plain values."""
    found: list[object] = []
    opened: set[int] = set()
    waiting = [modules]
    while waiting:
        value = waiting.pop()
        if isinstance(value, list | tuple):
            waiting += value
        elif isinstance(value, dict):
            waiting += value.values()
        elif id(value) not in opened:
            found.append(value)
            # Keras changes its layers' attributes as they are called.
            if isinstance(value, tf.Module) and not (
                is_value(value) or hasattr(value, "get_config")
            ):
                opened.add(id(value))
                own = sorted(name for name in vars(value) if not name.startswith(_BOOKKEEPING))
                waiting += [vars(value)[name] for name in own]
    return found


def is_stock(modules: object) -> bool:
    """Returns whether no code of the user's own is in the modules. That may read anything."""
    return not any(map(is_users_code, contents(modules)))


def is_users_code(value: object) -> bool:
    """Returns whether this can be called, and is neither GPflow's, TensorFlow's nor ours."""
    source = value if isinstance(value, FunctionType) else type(value)
    is_code = callable(value) or isinstance(value, tf.Module)
    return is_code and not str(source.__module__).startswith(
        ("gpflow.", "gpflow_select.", "tensorflow")
    )
