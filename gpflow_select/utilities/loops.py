"""Loops and branches that keep memory bounded: in NumPy, in eager TensorFlow and in a graph."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import tensorflow as tf

from .arrays import Array, namespace
from .indexing import take_rows
from .internals import is_compiling_with_xla, without_autograph
from .threads import ordered_map

BLOCK_FLOATS = 2**22
"""A block's largest temporary has at most this many entries, which take 32 MB."""

SHARED_FLOATS = 2**21
"""Work of many small steps takes blocks this large, or threads would mostly wait for Python."""


def cache_floats(like: Array) -> int:
    """
    Returns how many entries a temporary should have, for work on arrays like this to be fastest.

    It then stays in a core's cache. In eager TensorFlow, the cost of each call matters more.
    """
    return 2**20 if tf.executing_eagerly() and not isinstance(like, np.ndarray) else 2**17


Results = TypeVar("Results")

State = TypeVar("State", bound=tuple[object, ...])


def in_blocks(
    function: Callable[..., Results],
    rows: Sequence[Array],
    size: int | Array,
    dtypes: object = np.float64,
    in_threads: bool = True,
) -> Results:
    """
    Returns `function(*rows)`, computed on at most `size` rows of each tensor at a time.

    :param dtypes: The type of the result or, if it is a tuple of tensors, of each of them.
    :param in_threads: Whether blocks of NumPy's arrays are shared between the cores.
    """
    known_size = tf.get_static_value(size)
    known_count = rows[0].shape[0]
    is_one_block = None not in (known_size, known_count) and known_count <= known_size
    if is_one_block or is_compiling_with_xla():
        return function(*rows)
    if isinstance(rows[0], np.ndarray) or tf.executing_eagerly():
        edges = np.linspace(0, known_count, -(-known_count // int(size)) + 1).astype(int)
        given = ([each[start:stop] for each in rows] for start, stop in itertools.pairwise(edges))
        shares = in_threads and isinstance(rows[0], np.ndarray)
        parts = (ordered_map if shares else itertools.starmap)(function, given)
        return tf.nest.map_structure(lambda *own: namespace(own[0]).concat(own, 0), *parts)

    # The blocks are equal, and the last is padded with copies of the last row.
    count = tf.shape(rows[0])[0]
    num_blocks = tf.maximum((count + size - 1) // size, 1)
    size = (count + num_blocks - 1) // num_blocks
    positions = tf.reshape(tf.minimum(tf.range(num_blocks * size), count - 1), [num_blocks, size])
    blocks = [take_rows(each, positions) for each in rows]
    results = for_each(function, blocks, tf.nest.map_structure(tf.as_dtype, dtypes))

    def joined(result: tf.Tensor) -> tf.Tensor:
        flat = tf.reshape(result, tf.concat([[num_blocks * size], tf.shape(result)[2:]], axis=0))
        return tf.ensure_shape(flat[:count], [known_count, *result.shape[2:]])

    return tf.nest.map_structure(joined, results)


def for_each(
    function: Callable[..., Results], batches: Sequence[tf.Tensor], dtypes: object = tf.float64
) -> Results:
    """Returns `function` of the tensors' entries along their first axis, one by one, stacked."""
    function = _for_a_body(function)
    step = without_autograph(lambda entries: function(*entries))
    overlap = 1 if tf.executing_eagerly() else 2  # Small operations leave a second core idle.
    return tf.map_fn(step, tuple(batches), fn_output_signature=dtypes, parallel_iterations=overlap)


def repeated(
    step: Callable[..., State],
    is_unfinished: Callable[..., Array],
    start: State,
    most_steps: int,
    shapes: Sequence[Sequence[int | None]] | None = None,
) -> State:
    """
    Returns the state, a tuple, after applying `step` to it for as long as it is unfinished.

    :param shapes: Those of the state's arrays in order, if steps can change them in a graph.
    """
    if isinstance(tf.nest.flatten(start)[0], np.ndarray):
        state = start
        for _ in range(most_steps):
            if not is_unfinished(*state):
                break
            state = step(*state)
        return state
    if shapes is not None:
        shapes = tf.nest.pack_sequence_as(start, list(map(tf.TensorShape, shapes)))
    return tf.while_loop(is_unfinished, step, start, shapes, maximum_iterations=most_steps)


def added_up(
    function: Callable[[tf.Tensor], Sequence[tf.Tensor]],
    count: int | tf.Tensor,
    start: Sequence[tf.Tensor],
) -> list[tf.Tensor]:
    """Returns `start` plus `function(i)` for each i below `count`, entry by entry."""

    def step(number: tf.Tensor, totals: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        return number + 1, [a + b for a, b in zip(totals, function(number), strict=True)]

    shapes = tf.TensorShape([]), [tf.TensorShape([None] * each.shape.rank) for each in start]
    initial = tf.constant(0), list(start)
    _, totals = tf.while_loop(lambda number, _: number < count, step, initial, shapes)
    return list(totals)


def gradients_of(
    tape: tf.GradientTape,
    targets: tf.Tensor,
    variables: Sequence[tf.Variable],
    upstream: tf.Tensor | None,
) -> list[tf.Tensor]:
    """Returns dense gradients, which are zero in a variable that the targets do not depend on."""
    found = tape.gradient(targets, variables, upstream, unconnected_gradients="zero")
    return list(map(tf.convert_to_tensor, found))


def when(
    condition: Array | bool, if_true: Callable[[], Results], if_false: Callable[[], Results]
) -> Results:
    """Returns what `tf.cond` would, and traces only one branch if the condition is known."""
    known = tf.get_static_value(condition)
    if known is not None:
        return if_true() if known else if_false()
    return tf.cond(condition, _for_a_body(if_true), _for_a_body(if_false))


def _for_a_body(function: Callable[..., Results]) -> Callable[..., Results]:
    """Returns the function in the form that a loop or a branch should call."""
    function = without_autograph(function)
    if tf.executing_eagerly() or is_compiling_with_xla():
        return function
    # Any graph may be saved. Once loaded, a body of its own cannot find a custom gradient.
    return tf.function(function, autograph=False)
