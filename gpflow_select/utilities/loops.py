"""This module has loops that keep TensorFlow's memory bounded, eagerly and in a graph alike."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import tensorflow as tf

from .arrays import take_rows
from .internals import is_compiling_with_xla, is_saving, without_autograph

BLOCK_FLOATS = 2**22
"""A block's largest temporary has at most this many entries, which take 32 MB."""


def cache_floats() -> int:
    """
    Returns how many entries a temporary should have for elementwise work to be fastest.

    In a graph it then stays in a core's cache. Eagerly, the cost of each call matters more.
    """
    return 2**20 if tf.executing_eagerly() else 2**17


Results = TypeVar("Results")


def in_blocks(
    function: Callable[..., Results],
    rows: Sequence[tf.Tensor],
    size: int | tf.Tensor,
    dtypes: object = tf.float64,
) -> Results:
    """
    Returns `function(*rows)`, computed on at most `size` rows of each tensor at a time.

    :param dtypes: The type of the result or, if it is a tuple of tensors, of each of them.
    """
    known_size = tf.get_static_value(size)
    known_count = rows[0].shape[0]
    is_one_block = None not in (known_size, known_count) and known_count <= known_size
    if is_one_block or is_compiling_with_xla():
        return function(*rows)
    if tf.executing_eagerly():
        starts = range(0, known_count, int(size))
        parts = [function(*(each[start : start + size] for each in rows)) for start in starts]
        return tf.nest.map_structure(lambda *own: tf.concat(own, axis=0), *parts)

    # The blocks are equal, and the last is padded with copies of the last row.
    count = tf.shape(rows[0])[0]
    num_blocks = tf.maximum((count + size - 1) // size, 1)
    size = (count + num_blocks - 1) // num_blocks
    positions = tf.reshape(tf.minimum(tf.range(num_blocks * size), count - 1), [num_blocks, size])
    blocks = [take_rows(each, positions) for each in rows]
    results = for_each(function, blocks, dtypes)

    def joined(result: tf.Tensor) -> tf.Tensor:
        flat = tf.reshape(result, tf.concat([[num_blocks * size], tf.shape(result)[2:]], axis=0))
        return tf.ensure_shape(flat[:count], [known_count, *result.shape[2:]])

    return tf.nest.map_structure(joined, results)


def for_each(
    function: Callable[..., Results], batches: Sequence[tf.Tensor], dtypes: object = tf.float64
) -> Results:
    """Returns `function` of the tensors' entries along their first axis, one by one, stacked."""
    function = without_autograph(function)
    if is_saving():  # Once loaded, a loop's own body cannot find the gradient of a softplus.
        function = tf.function(function, autograph=False)
    step = without_autograph(lambda entries: function(*entries))
    overlap = 1 if tf.executing_eagerly() else 2  # Small operations leave a second core idle.
    return tf.map_fn(step, tuple(batches), fn_output_signature=dtypes, parallel_iterations=overlap)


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
