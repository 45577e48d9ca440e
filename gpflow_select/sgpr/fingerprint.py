"""
The one test of whether something that a model keeps is stale.

Nothing announces a change. What is kept has the fingerprint of all that it was made from, and each
use compares that with the present one, in a compiled function too.
"""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian

from ..kernels import matrices
from ..kernels.terms import terms_of
from ..utilities.arrays import NUMPY, TENSORFLOW, Array, as_float, double, namespace
from ..utilities.contents import contents, is_stock, is_users_code, is_value
from ..utilities.parameters import TENSOR_READER, as_model_float
from .means import mean_at
from .noise import is_per_row

KEY_FORMAT = -6.0e66
"""The first number of a key, by which it differs from those of earlier formats."""


class Fingerprint(NamedTuple):
    """
    What some parts and arrays are, at one moment.

    Code of the user's own can hide state, so its values count too: at a few probes, and in an eager
    call at every row. A graph has frozen all such state but variables, and those show at probes.
    """

    objects: list[object]
    """All that the parts are built of. What was compiled from them depends on their identity."""
    structure: int
    """A checksum of their classes, and of the attributes that are plain values."""
    numbers: Array
    """The values of their parameters and arrays, and a summary of the user's code at the probes."""
    at_rows: float | None
    """A summary of the user's code at every row, if there are rows to ask."""

    @staticmethod
    def of(
        parts: Sequence[object], arrays: Sequence[Array], probes: tf.Variable, X: tf.Variable | None
    ) -> "Fingerprint":
        """Returns the fingerprint of some modules, and of further numbers."""
        xp = NUMPY if tf.executing_eagerly() else TENSORFLOW
        objects = contents(parts)
        values: list[Array] = list(filter(is_value, objects))
        values = [TENSOR_READER(each) if isinstance(each, tf.Module) else each for each in values]
        at_rows = None
        if any(map(is_users_code, objects)):
            own = [each for each in parts if not is_stock(each)]
            values.append(_summary(own, double(probes), forgiveness=1e4))
            if X is not None and xp is NUMPY:
                at_rows = float(_summary(own, double(X), forgiveness=10.0))
        numbers = xp.concat(
            [xp.reshape(as_float(xp, each), [-1]) for each in (*arrays, *values)], 0
        )
        structure = zlib.crc32(b" ".join(map(_description, objects)))
        return Fingerprint(objects, structure, numbers, at_rows)

    @property
    def key(self) -> Array:
        """All but the objects' identity, as numbers that a variable can hold."""
        return np.r_[KEY_FORMAT, self.structure, self.numbers, self.at_rows or 0.0]

    def matches(self, key: Array) -> Array:
        """Returns whether this is the fingerprint that had the `key`, up to round-off."""
        xp = namespace(self.numbers)
        saved = as_float(xp, key)
        own = [np.array([KEY_FORMAT, self.structure]), self.numbers]
        if self.at_rows is None:
            saved = saved[:-1]
        else:
            own.append(np.array([self.at_rows]))
        present = xp.concat(own, 0)
        size = xp.minimum(xp.size(present), xp.size(saved))
        are_same = are_close(present[:size], saved[:size])
        return xp.all(are_same) & (xp.size(present) == xp.size(saved))

    def has_objects_of(self, other: "Fingerprint") -> bool:
        """Returns whether the parts are the very same, whatever their variables hold."""
        is_alike = self.structure == other.structure and len(self.objects) == len(other.objects)
        pairs = zip(self.objects, other.objects, strict=False)
        return is_alike and all(own is theirs for own, theirs in pairs)


def are_close(present: Array, saved: Array) -> Array:
    """Returns which numbers are the same. Compiled code may round a transform differently."""
    tolerance = 16 * float(np.finfo(gpflow.default_float()).eps)
    with np.errstate(invalid="ignore"):
        return (present == saved) | (abs(present - saved) < tolerance * abs(present))


def _description(value: object) -> bytes:
    if is_value(value):
        return b"value"
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes()
    is_plain = value is None or isinstance(value, int | float | str | slice)
    return (repr(value) if is_plain else type(value).__name__).encode()


def _summary(parts: Sequence[object], X: tf.Tensor, forgiveness: float) -> tf.Tensor:
    """Returns a number that changes with any of the parts' values at X, beyond their round-off."""
    total = double(0.0)
    for values in (each for part in parts for each in _values_at(part, X)):
        flat = tf.reshape(tf.where(tf.math.is_finite(values), values, 0.0), [-1])
        signs = tf.cos(double(tf.range(tf.size(flat))) ** 2)
        total += tf.reduce_sum(signs * flat) + forgiveness * tf.norm(flat)
    return total


def _values_at(part: object, X: tf.Tensor) -> Iterator[tf.Tensor]:
    if isinstance(part, Kernel):
        yield matrices.diagonal(TENSOR_READER, terms_of(part), X)
        yield matrices.matrix(TENSOR_READER, terms_of(part), X[:1], X[1:])
    elif isinstance(part, MeanFunction):
        yield mean_at(part, X)
    elif isinstance(part, Gaussian) and not is_per_row(part):
        yield TENSOR_READER.run(part.variance_at, as_model_float(X))
