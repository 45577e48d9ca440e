"""A model's sums, with a record of what they are the sums of, so that they are never stale."""

import functools
import zlib
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .backend import TENSORFLOW, NumpyArray, as_float
from .families.base import Basis
from .inputs import require_widths
from .means import is_affine, mean_at
from .parts import Parts, leaves
from .saved_state import python_value
from .sources import Source
from .sums import Frame, count_rows, sum_rows, sum_source

_STREAMED = -1
_NUM_PROBES = 16


class StoredSums(tf.Module):
    """
    The variables are

    - `sums`, `x_origin` and `y_origin`, as `sums.py` describes;
    - `key`, every number that the features and a subtracted mean function depend on;
    - `probes`, made-up inputs at which that mean function enters the key;
    - `rows_id`, a checksum of the rows, or -1 where the model never held them.
    """

    OUT_OF_DATE = (
        "The features or the mean function changed after the rows were summed, and summing again "
        "needs the rows. Undo the change, assign model.data, or build the model again."
    )

    def __init__(self) -> None:
        super().__init__()
        self._own_rows_id = _STREAMED  # not a variable, so a checkpoint does not overwrite it

    @property
    def widths(self) -> tuple[int, int]:
        return self.x_origin.shape[0], self.y_origin.shape[0]

    def num_rows(self) -> int:
        return round(self._counts()[0])

    def has_rows_outside(self) -> bool:
        return bool(self._counts()[1] > 0)

    def _counts(self) -> tuple[float, float]:
        return count_rows(python_value(self.sums), Frame((), self.x_origin, self.y_origin))

    def is_streamed(self) -> bool:
        return bool(python_value(self.rows_id) == _STREAMED)

    def frame(self, features: Any, parts: Parts) -> Frame:
        columns = features._basis().columns(parts.kernel, self.widths[0])
        origins = tf.identity(self.x_origin), tf.identity(self.y_origin)
        return Frame(columns, *origins, None if is_affine(parts.mean) else parts.mean)

    def expect(self, rows: Any) -> None:
        """Records the model's rows, whether or not they have been summed."""
        checksums = (zlib.crc32(np.ascontiguousarray(part.numpy()).data) for part in rows or ())
        self._own_rows_id = sum(checksums) if rows else _STREAMED

    def replace(self, features: Any, parts: Parts, source: Source, rows: Any) -> None:
        summary, basis = source.summary, _numpy_basis(features, parts)
        columns = basis.columns(parts.kernel, summary.X.shape[1])
        frame = Frame.around(summary.X, summary.Y, columns, parts.mean)
        sums = sum_source(basis, frame, source)
        if rows is None:
            _require_inside(sums, frame)
        shape = _NUM_PROBES, len(frame.x_origin)
        probes = np.random.default_rng(0).uniform(
            summary.inputs.lowest, summary.inputs.highest, shape
        )
        self.expect(rows)
        self._store(sums=sums, x_origin=frame.x_origin, y_origin=frame.y_origin, probes=probes)
        self._store(key=self._key(features, parts), rows_id=np.int64(self._own_rows_id))

    def sum_more(self, features: Any, parts: Parts, source: Source) -> NumpyArray:
        frame = self.frame(features, parts)
        frame = Frame(frame.columns, frame.x_origin.numpy(), frame.y_origin.numpy(), frame.curve)
        function = functools.partial(_sum_like_before, _numpy_basis(features, parts), frame)
        sums = np.asarray(source.total(function, "Summing"))
        _require_inside(sums, frame)
        return sums

    def add(self, sums: NumpyArray, all_rows: Any) -> None:
        self.expect(all_rows)
        self._store(sums=self.sums + sums, rows_id=np.int64(self._own_rows_id))

    def are_current(self, features: Any, parts: Parts, has_rows: bool) -> bool:
        """For eager use. `read` makes the check inside a graph."""
        if has_rows and self.rows_id.numpy() != self._own_rows_id:
            return False
        return bool(self._key_matches(features, parts))

    def read(self, features: Any, parts: Parts, again: Callable[[], tf.Tensor] | None) -> tf.Tensor:
        """The sums. A compiled function checks on every call that they are current."""
        sums = tf.identity(self.sums)
        if tf.executing_eagerly():
            return sums
        is_current = self._key_matches(features, parts)
        if again is not None:
            sums = tf.cond(is_current, lambda: sums, again)
            is_current = count_rows(sums, self.frame(features, parts))[1] == 0
        # XLA drops assertions, so there the answer is NaN.
        with tf.control_dependencies([tf.debugging.Assert(is_current, [self.OUT_OF_DATE])]):
            return tf.ensure_shape(tf.where(is_current, sums, np.nan), self.sums.shape)

    def _key(self, features: Any, parts: Parts) -> tf.Tensor:
        basis = features._basis().under(parts.kernel)
        numbers = [*basis.arrays().values(), np.array(basis.columns(parts.kernel, self.widths[0]))]
        if not is_affine(parts.mean):
            numbers += [mean_at(parts.mean, tf.identity(self.probes)), *leaves(parts.mean)]
        return tf.concat([tf.reshape(as_float(TENSORFLOW, each), [-1]) for each in numbers], 0)

    def _key_matches(self, features: Any, parts: Parts) -> tf.Tensor:
        key = self._key(features, parts)
        if not key.shape.is_compatible_with(self.key.shape):
            return tf.constant(False)
        # Compiled code may round a parameter's transform differently.
        tolerance = 16 * float(np.finfo(gpflow.default_float()).eps)
        return tf.reduce_all(tf.abs(key - self.key) <= tolerance * tf.abs(key))

    def _store(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            variable = getattr(self, name, None)
            if variable is not None and variable.shape == array.shape:
                variable.assign(array)  # in place, for functions that were compiled earlier
            else:
                setattr(self, name, tf.Variable(array, trainable=False, name=name))


def _numpy_basis(features: Any, parts: Parts) -> Basis:
    basis: Basis = features._basis()
    return basis.under(parts.kernel).numpy()


def _sum_like_before(basis: Basis, frame: Frame, X: NumpyArray, Y: NumpyArray, _: int) -> Any:
    require_widths(X, Y, (len(frame.x_origin), len(frame.y_origin)))
    return sum_rows(basis, frame, X, Y)


def _require_inside(sums: NumpyArray, frame: Frame) -> None:
    if num_outside := round(count_rows(sums, frame)[1]):
        raise ValueError(
            f"{num_outside} of these rows lie outside the box that was fixed at selection. "
            "Select again with bounds that cover them, or drop them."
        )
