"""
What a model keeps between calls: its rows, and sums over them.

One rule, in `CachedSums`, says when sums are stale.
"""

import functools
import weakref
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import DTypeLike

from ..data.rows import Extent, Rows
from ..features.basis import Basis
from ..utilities.arrays import Array, NumpyArray, as_float, double, namespace
from ..utilities.internals import LeftOutOfCheckpoints, is_compiling_with_xla, is_saving
from ..utilities.loops import added_up, gradients_of, when
from ..utilities.parameters import (
    TENSOR_READER,
    Leaf,
    Modules,
    float_variables,
    leaves,
    variable_of,
)
from ..utilities.saving import Transient, python_value, resizable, stored
from .means import is_affine, mean_at
from .noise import is_per_row, noise_parameter
from .parts import ModelParts
from .sums_layout import Summed, SumsLayout

STREAMED = -1
"""A stand-in for a checksum where the rows were never held."""

_NUM_PROBES = 16
"""The size of a saved variable, so it cannot change."""

_ROWS_AT_ONCE = 4096
"""TensorFlow sums this many rows at once. With a thousand functions they take 32 MB."""

OUT_OF_DATE = (
    "The features, the mean function or the noise changed after the rows were summed, and summing "
    "again needs the rows. Undo the change, assign model.data, or build the model again."
)


@stored
class TrainingRows(LeftOutOfCheckpoints):
    """A model's rows, in variables so that compiled functions see the present ones."""

    def __init__(self, X: NumpyArray, Y: NumpyArray, weights: NumpyArray, checksum: int) -> None:
        self.X, self.Y, self.weights = map(resizable, (X, Y, weights), ("X", "Y", "weights"))
        self.checksum = resizable(np.int64(checksum), "checksum")

    @staticmethod
    def none(widths: tuple[int, int], dtype: DTypeLike = None) -> "TrainingRows":
        """Returns a holder that has no rows yet."""
        X, Y = (np.zeros((0, width), dtype or gpflow.default_float()) for width in widths)
        return TrainingRows(X, Y, np.ones(1), STREAMED)

    def __reduce__(self) -> tuple[type, tuple[NumpyArray, ...]]:
        return TrainingRows, tuple(map(python_value, (self.X, self.Y, self.weights, self.checksum)))

    def hold(self, rows: Rows | None) -> None:
        """Replaces the rows and their checksum. None leaves the model without rows."""
        dtype = self.X.dtype.as_numpy_dtype
        if rows is None:
            X = python_value(self.X)[:0]
            Y = python_value(self.Y)[:0]
            weights = np.ones(1)
        else:
            X, Y = (np.array(each, dtype, order="C") for each in (rows.X, rows.Y))
            weights = np.array(rows.weights) if np.any(rows.weights != 1) else np.ones(1)
        arrays = (X, Y, weights) if np.any(weights != 1) else (X, Y)
        checksum = STREAMED if rows is None else sum(zlib.crc32(each.data) for each in arrays)
        self.X.assign(X)
        self.Y.assign(Y)
        self.weights.assign(weights)
        self.checksum.assign(checksum)

    @property
    def are_held(self) -> bool:
        return bool(python_value(self.checksum) != STREAMED)

    @property
    def are_weighted(self) -> bool:
        return bool(np.any(python_value(self.weights) != 1))

    def checked(self, X: tf.Tensor, Y: tf.Tensor) -> Rows:
        """
        Returns these tensors as rows, which fail in a function that outlives the model's rows.
        """
        are_held = self.checksum != STREAMED
        message = (
            "This needs the rows, and the model holds none. Freeze the parameters that the "
            "features depend on, and compile the function again, or assign model.data."
        )
        with tf.control_dependencies([tf.debugging.Assert(are_held, [message])]):
            # XLA drops assertions, so there the answer is NaN.
            weights = tf.where(are_held, self.weights, np.nan)
        X = double(X)
        return Rows(X, double(Y), weights * tf.ones_like(X[:, 0]), tf.range(tf.shape(X)[0]))


class CachedSums(tf.Module):
    """
    Sums over rows, with a record of what they were made from.

    They are current while they are of the model's rows, and every number that went into them is
    as it was. Nothing has to announce a change: each use compares, in a compiled function too.
    """

    key: tf.Variable
    """The `dependencies` as they were when the sums were made."""
    rows_id: tf.Variable
    """The checksum of the rows that were summed, or `STREAMED`."""

    def dependencies(self, basis: Basis, parts: ModelParts) -> list[Array]:
        """Returns every number, apart from the rows, that the sums depend on."""
        raise NotImplementedError

    def are_of(self, rows_id: tf.Variable) -> tf.Tensor:
        """Returns whether they are of these rows. A stream's sums stand for themselves."""
        return (self.rows_id == rows_id) | (tf.minimum(self.rows_id, rows_id) == STREAMED)

    def are_current(self, basis: Basis, parts: ModelParts, rows_id: tf.Variable) -> tf.Tensor:
        """Returns whether summing the rows with this checksum now would give the same sums."""
        key = self.present_key(basis, parts)
        saved = tf.convert_to_tensor(self.key)
        size = tf.minimum(tf.size(key), tf.size(saved))
        # Compiled code may round a parameter's transform differently.
        tolerance = 16 * float(np.finfo(gpflow.default_float()).eps)
        is_close = tf.abs(key[:size] - saved[:size]) <= tolerance * tf.abs(key[:size])
        return tf.reduce_all(is_close) & (tf.size(key) == tf.size(saved)) & self.are_of(rows_id)

    def with_gradient_of(
        self, again: "RowSum | EitherSum", parameters: Sequence[Leaf | Modules], sums: tf.Tensor
    ) -> tf.Tensor:
        """Returns `sums`, which equal `again.total()`, with a gradient that reads the rows."""
        variables = float_variables(parameters)
        if not variables or is_saving():
            return sums
        gradients = functools.partial(again.gradients, variables)
        if not tf.executing_eagerly():
            # TensorFlow keeps a traced gradient for ever, so the model keeps what that refers to.
            holder = self.__dict__.setdefault("_gradients", Transient())
            holder.value = [*(holder.value or []), gradients]
            return _with_gradient(sums, variables, weakref.proxy(gradients))
        return _with_gradient(sums, variables, gradients)

    def present_key(self, basis: Basis, parts: ModelParts) -> tf.Tensor:
        numbers = self.dependencies(basis, parts)
        xp = namespace(basis.blocks[0].indices)
        return double(xp.concat([xp.reshape(as_float(xp, each), [-1]) for each in numbers], 0))


@stored
class StoredSums(CachedSums):
    """
    The sums that the collapsed bound is computed from.

    `x_origin` and `y_origin` are as `sums_layout.py` describes. `probes` are made-up inputs, at
    which a subtracted mean and a varying noise enter the key.
    """

    def __init__(self, widths: tuple[int, int]) -> None:
        super().__init__()
        self.sums = resizable(np.zeros((0, 0)), "sums", 2)
        self.key = resizable(np.zeros(0), "key")
        self.x_origin, self.y_origin = (resizable(np.zeros(each), "origin", 0) for each in widths)
        self.probes = resizable(np.zeros((_NUM_PROBES, widths[0])), "probes", 0)
        self.rows_id = resizable(np.int64(0), "rows_id")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)  # A variable's pickle has a fixed shape.
        self.sums = resizable(self.sums, "sums", 2)
        self.key = resizable(self.key, "key")

    def is_streamed(self) -> bool:
        """Returns whether the sums stand for rows that the model never held."""
        return bool(python_value(self.rows_id) == STREAMED)

    def layout(
        self,
        basis: Basis,
        parts: ModelParts,
        read: Callable[[tf.Variable], Array] = tf.convert_to_tensor,
    ) -> SumsLayout:
        """
        Returns the layout of the sums, with its origins in the kind of array that `read` gives.
        """
        return SumsLayout.of(read(self.x_origin), read(self.y_origin), basis, parts)

    def replace(
        self, basis: Basis, parts: ModelParts, summed: Summed, extent: Extent, rows_id: tf.Variable
    ) -> None:
        """Stores the sums of other rows, or of other features."""
        self.x_origin.assign(summed.layout.x_origin)
        self.y_origin.assign(summed.layout.y_origin)
        rng = np.random.default_rng(0)
        self.probes.assign(rng.uniform(extent.lowest, extent.highest, self.probes.shape))
        self.key.assign(self.present_key(basis, parts))
        self.sums.assign(summed.sums)
        self.rows_id.assign(rows_id)

    def forget(self) -> None:
        """Marks the sums as stale, so that their next use makes them again."""
        self.key.assign(np.zeros(0))
        self.rows_id.assign(0)

    def add(self, sums: NumpyArray, rows_id: tf.Variable) -> None:
        """Adds the sums of further rows. `rows_id` is the checksum of old and new together."""
        self.sums.assign(self.sums + sums)
        self.rows_id.assign(rows_id)

    def dependencies(self, basis: Basis, parts: ModelParts) -> list[Array]:
        numbers = [each for block in basis.blocks for each in block.key(TENSOR_READER)]
        return numbers + probed_mean_and_noise(parts, tf.convert_to_tensor(self.probes))


def probed_mean_and_noise(parts: ModelParts, probes: tf.Tensor) -> list[Array]:
    """
    Returns numbers that change with a mean that is not affine, and with a noise that varies.

    Their values at the probes stand for whatever defines them beside their variables.
    """
    numbers = []
    if not is_affine(parts.mean):
        numbers += [mean_at(parts.mean, probes), *leaves(parts.mean)]
    noise = parts.row_noise()
    if noise is not None:
        if is_per_row(parts.likelihood):
            array = noise_parameter(parts.likelihood)
            numbers += [_checksums(variable_of(array))]
            numbers += [each for each in noise.leaves() if each is not array]
        else:
            numbers += [noise(Rows(probes, None, None, None)), *noise.leaves()]
    return numbers


def _checksums(values: tf.Variable) -> tf.Tensor:
    """Returns small integers that change with the values or their order, and have no round-off."""
    bits = tf.bitcast(tf.reshape(double(values), [-1]), tf.int64)
    residues = bits % 1_000_003
    totals = [tf.reduce_sum(bits), tf.reduce_sum(residues * tf.range(tf.size(bits, tf.int64)))]
    return tf.stack(totals)[:, None] % np.array([10_007, 10_009, 10_037])


class RowSum(NamedTuple):
    """
    A sum over rows in TensorFlow, which it makes and differentiates in bounded memory.
    """

    of_rows: Callable[[Rows], tf.Tensor]
    read_rows: Callable[[], Rows]

    rows_at_once: int | tf.Tensor = _ROWS_AT_ONCE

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

        def chunk(number: tf.Tensor) -> list[tf.Tensor]:
            start = number * self.rows_at_once
            return function(rows.take(slice(start, start + self.rows_at_once)))

        # A model without rows has one empty chunk, and fails in it.
        count = tf.maximum(-(-tf.shape(rows.X)[0] // self.rows_at_once), 1)
        return added_up(chunk, count, zeros)


@dataclass(frozen=True, eq=False)
class EitherSum:
    """One of two sums. Each takes its own gradient, since a tape cannot follow nested branches."""

    condition: tf.Tensor
    if_true: "RowSum | EitherSum"
    if_false: "RowSum | EitherSum"

    def total(self) -> tf.Tensor:
        return when(self.condition, self.if_true.total, self.if_false.total)

    def gradients(self, variables: Sequence[tf.Variable], upstream: tf.Tensor) -> list[tf.Tensor]:
        return when(
            self.condition,
            lambda: self.if_true.gradients(variables, upstream),
            lambda: self.if_false.gradients(variables, upstream),
        )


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
