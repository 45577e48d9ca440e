"""
Calls to a user's kernel or mean that reads `X.shape[0]`, from a graph that has none.

Stock SGPR always passes rows of a known number, so such code is valid. Here graphs serve any
number of rows, and the code then runs eagerly from within them.
"""

from collections.abc import Callable

import tensorflow as tf

from .internals import call_users, is_compiling_with_xla, is_saving
from .loops import gradients_of

_STAND_IN_SIZE = 11
"""A stand-in for every unknown length, to find the shape of the result."""


def call_with_any_shapes(
    function: Callable[..., tf.Tensor], *args: object, **kwargs: object
) -> tf.Tensor:
    """Returns what the user's function gives: traced if it can be, and otherwise called eagerly."""
    try:
        return call_users(function, *args, **kwargs)
    except (TypeError, ValueError):
        tensors = [each for each in args if isinstance(each, tf.Tensor)]
        has_unknown_shapes = not all(each.shape.is_fully_defined() for each in tensors)
        if not has_unknown_shapes or is_saving() or is_compiling_with_xla():
            raise

    def of_tensors(*values: tf.Tensor) -> tf.Tensor:
        given = iter(values)
        filled = (next(given) if isinstance(each, tf.Tensor) else each for each in args)
        return call_users(function, *filled, **kwargs)

    return _called_eagerly(of_tensors, tensors)


def _called_eagerly(function: Callable[..., tf.Tensor], tensors: list[tf.Tensor]) -> tf.Tensor:
    """Returns `function(*tensors)` by `tf.py_function`, with gradients in its variables too."""
    shapes = [[size or _STAND_IN_SIZE for size in each.shape] for each in tensors]
    specs = [tf.TensorSpec(shape, each.dtype) for shape, each in zip(shapes, tensors, strict=True)]
    with tf.init_scope():
        example = tf.function(function, autograph=False).get_concrete_function(*specs)
    variables = [each for each in example.variables if each.dtype.is_floating]
    shape = [None if size == _STAND_IN_SIZE else size for size in example.output_shapes]
    dtype = example.output_dtypes

    def gradients(upstream: tf.Tensor, *inputs: tf.Tensor) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch([*inputs, *variables])
            result = function(*inputs)
        return gradients_of(tape, result, [*inputs, *variables], upstream)

    @tf.custom_gradient
    def call(*sources: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        inputs = sources[: len(tensors)]

        def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
            found = tf.py_function(gradients, [upstream, *inputs], [each.dtype for each in sources])
            return [tf.ensure_shape(a, b.shape) for a, b in zip(found, sources, strict=True)]

        # The variables are passed only so that this runs after anything that assigns them.
        result = tf.py_function(lambda *given: function(*given[: len(tensors)]), sources, dtype)
        return tf.ensure_shape(result, shape), gradient

    return call(*tensors, *map(tf.convert_to_tensor, variables))
