"""This module has loops that keep TensorFlow's memory bounded, eagerly and in a graph alike."""

from collections.abc import Callable, Sequence

import tensorflow as tf

from .arrays import TensorFunction
from .internals import is_compiling_with_xla, is_saving

BLOCK_FLOATS = 2**22
"""A block's largest temporary has at most this many entries, which take 32 MB."""


def in_blocks(function: TensorFunction, rows: tf.Tensor, size: int | tf.Tensor) -> tf.Tensor:
    """Applies a function from [n, a] to float64 [n, b] to at most `size` rows at a time."""
    known = tf.get_static_value(size)
    if is_compiling_with_xla() or (None not in (known, rows.shape[0]) and rows.shape[0] <= known):
        return function(rows)
    if tf.executing_eagerly():
        starts = range(0, len(rows), int(size))
        return tf.concat([function(rows[start : start + size]) for start in starts], axis=0)
    num_rows = tf.shape(rows)[0]
    function = tf.autograph.experimental.do_not_convert(function)
    if is_saving():  # Once loaded, a loop's own body cannot find the gradient of a softplus.
        function = tf.function(function, autograph=False)
    num_blocks = tf.maximum((num_rows + size - 1) // size, 1)
    size = (num_rows + num_blocks - 1) // num_blocks
    padded = tf.concat([rows, tf.tile(rows[-1:], [num_blocks * size - num_rows, 1])], axis=0)
    blocks = tf.reshape(padded, [num_blocks, size, rows.shape[1] or tf.shape(rows)[1]])
    results = tf.map_fn(function, blocks, fn_output_signature=tf.float64, parallel_iterations=1)
    width = tf.shape(results)[-1] if results.shape[-1] is None else results.shape[-1]
    return tf.reshape(results, [num_blocks * size, width])[:num_rows]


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
