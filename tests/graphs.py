"""Settings that make TensorFlow's graphs cheaper to build. Most here run only a few times."""

import functools

import tensorflow as tf
from tensorflow.python.framework import ops
from tensorflow.python.ops import control_flow_util_v2


def leave_stacks_alone():
    """TensorFlow filters Python's stack at every call, and stores it with every operation."""
    tf.debugging.disable_traceback_filtering()
    ops._create_c_op = functools.partial(ops._create_c_op, extract_traceback=False)


def optimise(is_wanted):
    """Without it a branch also stays a function, which is prepared only if it is taken."""
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": not is_wanted})
    control_flow_util_v2._DISABLE_LOWER_USING_SWITCH_MERGE = not is_wanted


def make_cheap():
    """For a test's own process."""
    leave_stacks_alone()
    optimise(False)


def forget_gradients():
    """TensorFlow's registry of gradients keeps every graph that has a softplus in it."""
    registry = ops._gradient_registry._registry
    for name in [each for each in registry if each.startswith("CustomGradient-")]:
        del registry[name]
