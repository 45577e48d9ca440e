"""Arrays that checkpoints, SavedModels and pickles keep, and that nothing can train."""

import tensorflow as tf
from gpflow.base import Module

from .backend import Array

# `gpflow.set_trainable(model, True)` reaches every variable that a module lists, even one made
# with trainable=False. An attribute named here is left off that list, and is still saved.
HIDING_STATE = Module._TF_MODULE_IGNORED_PROPERTIES | {"_state"}


class SavedState(tf.Module):
    def __init__(self, **arrays: Array) -> None:
        super().__init__()
        for name, array in arrays.items():
            setattr(self, name, tf.Variable(array, trainable=False, name=name))


def python_value(variable: tf.Variable) -> Array:
    """The present value, even while a graph is being traced."""
    with tf.init_scope():
        return variable.numpy()
