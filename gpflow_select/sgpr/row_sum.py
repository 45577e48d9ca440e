"""Sums over rows in TensorFlow, for a graph whose sums are stale and for their gradient."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorflow as tf

from ..data.rows import Rows
from ..utilities.internals import is_compiling_with_xla, is_saving
from ..utilities.loops import added_up, gradients_of
from ..utilities.parameters import Leaf, float_variables

_ROWS_AT_ONCE = 4096
"""TensorFlow sums this many rows at once. With a thousand functions they take 32 MB."""


class RowSum(NamedTuple):
    """
    A sum over rows in TensorFlow, which it makes and differentiates in bounded memory.
    """

    of_rows: Callable[[Rows], tf.Tensor]
    read_rows: Callable[[], Rows]

    def total(self) -> tf.Tensor:
        return self._added(lambda rows: [self.of_rows(rows)], [tf.zeros([1, 1], tf.float64)])[0]

    def as_gradient_of(self, sums: tf.Tensor, parameters: Sequence[Leaf]) -> tf.Tensor:
        """Returns `sums`, which equal the total, with a gradient that reads the rows."""
        variables = float_variables(parameters)
        if not variables or is_saving():
            return sums
        return _with_gradient(sums, variables, functools.partial(self.gradients, variables))

    def gradients(self, variables: Sequence[tf.Variable], upstream: tf.Tensor) -> list[tf.Tensor]:
        def of_rows(rows: Rows) -> list[tf.Tensor]:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(variables)
                sums = self.of_rows(rows)
            return gradients_of(tape, sums, variables, upstream)

        return self._added(of_rows, list(map(tf.zeros_like, variables)))

    def _added(
        self, function: Callable[[Rows], list[tf.Tensor]], zeros: list[tf.Tensor]
    ) -> list[tf.Tensor]:
        rows = self.read_rows()
        if is_compiling_with_xla():  # It must know the size of a slice.
            return function(rows)

        def chunk(number: tf.Tensor) -> list[tf.Tensor]:
            start = number * _ROWS_AT_ONCE
            return function(rows.take(slice(start, start + _ROWS_AT_ONCE)))

        # A model without rows has one empty chunk, and fails in it.
        count = tf.maximum(-(-tf.shape(rows.X)[0] // _ROWS_AT_ONCE), 1)
        return added_up(chunk, count, zeros)


def _with_gradient(
    sums: tf.Tensor, variables: list[tf.Variable], gradients: Callable[[tf.Tensor], list[tf.Tensor]]
) -> tf.Tensor:
    """
    Returns `sums`, whose gradient in the variables is computed only when it is needed.

    The gradient of a compiled function is traced for all that it reads, frozen or not. So there
    each call asks whether any of them trains by now. A SavedModel cannot ask, and has constants.
    """
    forward_graph = tf.compat.v1.get_default_graph()
    is_xla = is_compiling_with_xla()

    @tf.custom_gradient
    def known(*values: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
            exact = functools.partial(gradients, upstream)
            is_asked_for = (
                tf.executing_eagerly() or tf.compat.v1.get_default_graph() is forward_graph
            )
            if is_xla or is_asked_for:
                return exact()
            if is_saving():
                return list(map(tf.zeros_like, values))
            trains = tf.numpy_function(lambda: any(v.trainable for v in variables), [], tf.bool)
            return tf.cond(tf.reshape(trains, []), exact, lambda: list(map(tf.zeros_like, values)))

        return tf.identity(sums), gradient

    return known(*map(tf.convert_to_tensor, variables))
