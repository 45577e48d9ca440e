"""Eager calls from within a graph: for code that cannot be traced, or a model that has changed."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import tensorflow as tf

from .internals import call_users, is_compiling_with_xla, is_saving
from .loops import gradients_of

_STAND_IN_SIZE = 11
"""A stand-in for every unknown length, to find the shape of the result."""

_running: list[None] = []


def is_a_graph_waiting() -> bool:
    """Returns whether a graph waits for an eager call. It holds a thread that others may need."""
    return bool(_running)


def call_with_any_shapes(
    function: Callable[..., tf.Tensor], *args: object, **kwargs: object
) -> tf.Tensor:
    """
    Returns what the user's function gives: traced if it can be, and otherwise called eagerly.

    Stock SGPR always passes rows of a known number, so code that reads `X.shape[0]` is valid. Here
    graphs serve any number of rows.
    """
    try:
        return call_users(function, *args, **kwargs)
    except (TypeError, ValueError):
        tensors = [each for each in args if isinstance(each, tf.Tensor)]
        has_unknown_shapes = not all(each.shape.is_fully_defined() for each in tensors)
        if not has_unknown_shapes or is_saving() or is_compiling_with_xla():
            raise

    def of_tensors(*values: tf.Tensor) -> list[tf.Tensor]:
        given = iter(values)
        filled = (next(given) if isinstance(each, tf.Tensor) else each for each in args)
        return [call_users(function, *filled, **kwargs)]

    shapes = [[size or _STAND_IN_SIZE for size in each.shape] for each in tensors]
    specs = [tf.TensorSpec(shape, each.dtype) for shape, each in zip(shapes, tensors, strict=True)]
    with tf.init_scope():
        example = tf.function(of_tensors, autograph=False).get_concrete_function(*specs)
    (result,) = example.structured_outputs
    shape = [None if size == _STAND_IN_SIZE else size for size in result.shape]
    variables = [each for each in example.variables if each.dtype.is_floating]
    return called_eagerly(of_tensors, tensors, [tf.TensorSpec(shape, result.dtype)], variables)[0]


def called_eagerly(
    function: Callable[..., Sequence[tf.Tensor]],
    tensors: Sequence[tf.Tensor],
    results: Sequence[tf.TensorSpec],
    variables: Sequence[tf.Variable] = (),
) -> list[tf.Tensor]:
    """Returns `function(*tensors)` by `tf.py_function`, with gradients in those and `variables`."""
    count = len(tensors)

    def values(*sources: tf.Tensor) -> list[tf.Tensor]:
        with _graph_waiting(), tf.init_scope():  # That pauses py_function's own tape.
            return list(function(*sources[:count]))

    def gradients(*given: tf.Tensor) -> list[tf.Tensor]:
        sources = [*given[:count], *variables]
        with _graph_waiting():
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(sources)
                found = list(function(*given[:count]))
            return gradients_of(tape, found, sources, list(given[count:]))

    @tf.custom_gradient
    def call(*sources: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., list[tf.Tensor]]]:
        def gradient(*upstream: tf.Tensor) -> list[tf.Tensor]:
            return _by_python(gradients, [*sources[:count], *upstream], sources)

        # The variables are passed only so that this keeps its place among their assignments.
        return _by_python(values, sources, results), gradient

    # The gradient of a branch can refer only to tensors that were made within it.
    return list(call(*map(tf.identity, [*tensors, *variables])))


def after_reading(variables: Sequence[tf.Variable]) -> contextlib.AbstractContextManager[None]:
    """Returns a block that reads the variables, so that no later assignment overtakes it."""
    return tf.control_dependencies([each.read_value() for each in variables])


def _by_python(
    function: Callable[..., list[tf.Tensor]],
    given: Sequence[tf.Tensor],
    like: Sequence[tf.Tensor | tf.TensorSpec],
) -> list[tf.Tensor]:
    found = tf.py_function(function, given, [each.dtype for each in like])
    return [tf.ensure_shape(own, each.shape) for own, each in zip(found, like, strict=True)]


@contextlib.contextmanager
def _graph_waiting() -> Iterator[None]:
    _running.append(None)
    try:
        yield
    finally:
        _running.pop()
