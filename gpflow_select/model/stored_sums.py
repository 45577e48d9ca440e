"""A model's sums, with a record of what they are the sums of, so that they are never stale."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from ..bases.basis import Basis
from ..data.rows import Rows
from ..data.summary import Extent
from ..support.arrays import NumpyArray, double
from ..support.internals import is_compiling_with_xla, is_saving
from ..support.loops import added_up, gradients_of
from ..support.parameters import TENSORS, float_variables, leaves, variable_of
from ..support.pickling import stored
from ..support.saved_state import python_value, resizable
from .means import is_affine, mean_at
from .noise import is_per_row, noise_parameter
from .parts import ModelParts
from .sums_layout import SumsLayout
from .training_rows import STREAMED

_NUM_PROBES = 16
"""It is the size of a saved variable."""
_ROWS_AT_ONCE = 4096
"""In TensorFlow. With a thousand functions, a temporary then has 32 MB."""

OUT_OF_DATE = (
    "The features, the mean function or the noise changed after the rows were summed, and summing "
    "again needs the rows. Undo the change, assign model.data, or build the model again."
)


@stored
class StoredSums(tf.Module):
    """
    The variables are

    - `sums`, `x_origin` and `y_origin`, as `sums_layout.py` describes;
    - `key`, every number that the features, a subtracted mean and varying noise depend on;
    - `probes`, made-up inputs at which those two functions enter the key;
    - `rows_id`, a checksum of the rows, or -1 where the model never held them.
    """

    def __init__(self, widths: tuple[int, int]) -> None:
        super().__init__()
        self.sums, self.key = resizable(np.zeros((0, 0)), "sums", 2), resizable(np.zeros(0), "key")
        self.x_origin, self.y_origin = (resizable(np.zeros(each), "origin", 0) for each in widths)
        self.probes = resizable(np.zeros((_NUM_PROBES, widths[0])), "probes", 0)
        self.rows_id = resizable(np.int64(0), "rows_id")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)  # A variable's pickle has a fixed shape.
        self.sums, self.key = resizable(self.sums, "sums", 2), resizable(self.key, "key")

    def is_streamed(self) -> bool:
        return bool(python_value(self.rows_id) == STREAMED)

    def layout(
        self, basis: Basis, parts: ModelParts, read: Any = tf.convert_to_tensor
    ) -> SumsLayout:
        return SumsLayout.of(read(self.x_origin), read(self.y_origin), basis, parts)

    def replace(
        self,
        basis: Basis,
        parts: ModelParts,
        layout: SumsLayout,
        sums: NumpyArray,
        extent: Extent,
        rows_id: Any,
    ) -> None:
        """In place, for functions that were compiled earlier."""
        self.x_origin.assign(layout.x_origin)
        self.y_origin.assign(layout.y_origin)
        rng = np.random.default_rng(0)
        self.probes.assign(rng.uniform(extent.lowest, extent.highest, self.probes.shape))
        self.key.assign(self._key(basis, parts))
        self.sums.assign(sums)
        self.rows_id.assign(rows_id)

    def forget(self) -> None:
        self.key.assign(np.zeros(0))
        self.rows_id.assign(0)

    def add(self, sums: NumpyArray, rows_id: Any) -> None:
        self.sums.assign(self.sums + sums)
        self.rows_id.assign(rows_id)

    def are_current(self, basis: Basis, parts: ModelParts, own_rows_id: tf.Variable) -> tf.Tensor:
        # Sums from a stream stand for themselves, whichever model they were restored into.
        is_theirs = (self.rows_id == own_rows_id) | (
            tf.minimum(self.rows_id, own_rows_id) == STREAMED
        )
        return is_same_key(self._key(basis, parts), self.key) & is_theirs

    def _key(self, basis: Basis, parts: ModelParts) -> tf.Tensor:
        numbers = [each for block in basis.blocks for each in block.key(TENSORS)]
        probes = tf.convert_to_tensor(self.probes)
        if not is_affine(parts.mean):
            numbers += [mean_at(parts.mean, probes), *leaves(parts.mean)]
        if (noise := parts.row_noise()) is not None:
            if is_per_row(parts.likelihood):
                array = noise_parameter(parts.likelihood)
                numbers += [_checksums(variable_of(array))]
                numbers += [each for each in noise.leaves() if each is not array]
            else:
                numbers += [noise(Rows(probes, None, None, None)), *noise.leaves()]
        return tf.concat([tf.reshape(double(each), [-1]) for each in numbers], 0)


def _checksums(values: Any) -> tf.Tensor:
    """Small integers that change with the values or their order, and have no round-off."""
    bits = tf.bitcast(tf.reshape(double(values), [-1]), tf.int64)
    some = bits[::7]
    totals = [tf.reduce_sum(bits), tf.reduce_sum(some * tf.range(tf.size(some, tf.int64)))]
    return tf.stack(totals)[:, None] % np.array([10_007, 10_009, 10_037])


def is_same_key(key: tf.Tensor, saved: tf.Variable) -> tf.Tensor:
    saved = tf.convert_to_tensor(saved)
    size = tf.minimum(tf.size(key), tf.size(saved))
    # Compiled code may round a parameter's transform differently.
    tolerance = 16 * float(np.finfo(gpflow.default_float()).eps)
    is_close = tf.abs(key[:size] - saved[:size]) <= tolerance * tf.abs(key[:size])
    return tf.reduce_all(is_close) & (tf.size(key) == tf.size(saved))


class RowSum(NamedTuple):
    """A sum over rows in TensorFlow, in bounded memory."""

    of_rows: Callable[[Rows], tf.Tensor]
    read_rows: Callable[[], Rows]

    def total(self) -> tf.Tensor:
        return self._added(lambda rows: [self.of_rows(rows)], [tf.zeros([1, 1], tf.float64)])[0]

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

        def chunk(number: Any) -> list[tf.Tensor]:
            start = number * _ROWS_AT_ONCE
            return function(rows.take(slice(start, start + _ROWS_AT_ONCE)))

        # A model without rows has one empty chunk, and fails in it.
        count = tf.maximum(-(-tf.shape(rows.X)[0] // _ROWS_AT_ONCE), 1)
        return added_up(chunk, count, zeros)


def with_gradient_of(again: RowSum, parameters: Sequence[Any], sums: tf.Tensor) -> tf.Tensor:
    """
    `sums`, which equal `again.total()`. The rows are read only for a gradient in `parameters`.

    The gradient of a compiled function is traced for all that it reads, frozen or not. So there
    each call asks whether any of them trains by now. A SavedModel cannot ask, and has constants.
    """
    variables = float_variables(parameters)
    if not variables or is_saving():
        return sums
    forward_graph, is_xla = tf.compat.v1.get_default_graph(), is_compiling_with_xla()

    @tf.custom_gradient
    def known(*values: tf.Tensor) -> tuple[tf.Tensor, Any]:
        def gradient(upstream: tf.Tensor) -> Any:
            exact = functools.partial(again.gradients, variables, upstream)
            is_asked_for = (
                tf.executing_eagerly() or tf.compat.v1.get_default_graph() is forward_graph
            )
            if is_xla or is_asked_for:
                return exact()
            trains = tf.numpy_function(lambda: any(v.trainable for v in variables), [], tf.bool)
            return tf.cond(tf.reshape(trains, []), exact, lambda: list(map(tf.zeros_like, values)))

        return tf.identity(sums), gradient

    return known(*map(tf.convert_to_tensor, variables))
