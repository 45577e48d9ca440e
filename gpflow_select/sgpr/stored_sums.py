"""The sums over a model's rows, with a record of what they were made from."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..data.rows import Summary
from ..features.basis import Basis
from ..utilities.arrays import Array
from ..utilities.parameters import TENSOR_READER
from ..utilities.saving import python_value, resizable, stored
from .fingerprint import Fingerprint
from .means import is_affine
from .parts import ModelParts
from .sums_layout import Summed, SumsLayout
from .training_rows import STREAMED

_NUM_PROBES = 16
"""The size of a saved variable, so it cannot change."""


@stored
class StoredSums(tf.Module):
    """
    The sums that the collapsed bound is computed from.

    `x_origin` and `y_origin` are as `sums_layout.py` describes, and `probes` are made-up inputs.
    `key` is that of their `fingerprint`, and `rows_id` is their rows' checksum, or `STREAMED`.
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

    def stamp(self) -> int:
        """Returns a checksum of the sums, which any other rows or features would change."""
        return zlib.crc32(python_value(self.sums).diagonal().tobytes())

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

    def fingerprint(self, basis: Basis, parts: ModelParts, X: tf.Variable | None) -> Fingerprint:
        """Returns that of all that sums depend on, apart from the rows. The rest applies later."""
        keys = [each for block in basis.blocks for each in block.key(TENSOR_READER)]
        arrays = [each for each in keys if not isinstance(each, Kernel)]
        things = [each for each in keys if isinstance(each, Kernel)]
        if not is_affine(parts.mean):
            things.append(parts.mean)
        if parts.row_noise() is not None:
            things += [parts.likelihood, *(k for term in parts.noise_terms for k in term.factors)]
        return Fingerprint.of(things, arrays, self.probes, X)

    def are_current(self, present: Fingerprint, rows_id: tf.Variable) -> tf.Tensor:
        """Returns whether they are of the rows with this checksum, and of the present parts."""
        return are_same_rows(self.rows_id, rows_id) & present.matches(self.key)

    def keep(self, summed: Summed, present: Fingerprint, rows_id: tf.Variable) -> None:
        """Stores sums that were made from the present parts, and the rows with this checksum."""
        self.x_origin.assign(summed.layout.x_origin)
        self.y_origin.assign(summed.layout.y_origin)
        self.sums.assign(summed.sums)
        self.key.assign(present.key)
        self.rows_id.assign(rows_id)

    def start_anew(self, summary: Summary) -> None:
        """Marks the sums as stale, and puts the probes where the next rows are."""
        self.forget()
        extent = summary.inputs
        probes = np.random.default_rng(0).uniform(extent.lowest, extent.highest, self.probes.shape)
        X = summary.sample.X
        is_whole = np.all(np.round(X) == X, axis=0)  # A part may look rows up by their number.
        self.probes.assign(np.where(is_whole, np.round(probes), probes))

    def forget(self) -> None:
        """Marks the sums as stale, so that their next use makes them again."""
        self.key.assign(np.zeros(0))
        self.rows_id.assign(0)


def are_same_rows(one: tf.Variable, other: tf.Variable) -> tf.Tensor:
    """Returns whether two checksums agree. What came from a stream stands for itself."""
    return (one == other) | (tf.minimum(one, other) == STREAMED)
