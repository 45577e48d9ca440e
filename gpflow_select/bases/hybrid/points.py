"""Inducing points, as one more kind of basis function."""

import functools
import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tensorflow as tf

from ...support.arrays import (
    TENSORFLOW,
    Array,
    NumpyArray,
    double,
    lifted,
    lifted_cholesky,
    namespace,
    row_blocks,
    solve_lower,
)
from ...support.parameters import TENSORS, Reader
from ..block import Block, Remainder, ones_per_function
from ..rules import matrices
from ..rules.terms import parameters_of

_ROWS_WORTH_A_TRACE = 1024
"""A pass comes in blocks of at least so many. Fewer are all the rows there are."""

_COMPILED: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
"""Not kept in the block, which has to travel to Dask's workers."""


@dataclass(frozen=True, eq=False)
class Amplitude:
    """A stored factor on a variance, times a parameter of the model if there is one."""

    stored: Array
    parameter: Any = None

    def __call__(self, read: Reader) -> Array:
        """[B, 1]"""
        return read(1.0 if self.parameter is None else self.parameter) * read.xp.cast(
            self.stored, np.float64
        )


@dataclass(frozen=True, eq=False)
class PointBlock(Block):
    """
    φ = L⁻¹ k(Z, x), with L Lᵀ = k(Z, Z).

    Whitening comes before summing, because the sums of k(Z, x) itself would square its condition.
    """

    Z: Array
    amplitude: Amplitude
    factor: Array = None
    read: Any = field(default=None, metadata={"is_array": False})

    keeps_residual = True

    def feature_parameters(self) -> list[Any]:
        return parameters_of(self.terms)

    def under(self, read: Reader) -> "PointBlock":
        K = double(matrices.matrix(read, self.terms, self.Z, self.Z))
        factor, share = lifted_cholesky(K, matrices.round_off(self.terms, self.Z.shape[1]))
        if read.xp is TENSORFLOW:  # Once more, for the gradient.
            factor = tf.linalg.cholesky(lifted(K, share))
        return self.replace(factor=read.xp.cast(factor, np.float64), read=read)

    def key(self, read: Reader) -> list[Array]:
        # A few of the kernel's values stand for whatever else defines it. They are lifted, so that
        # a relative test forgives their round-off.
        probes = matrices.matrix(read, self.terms, self.Z[:8], 0.9 * self.Z[-8:] + 0.1 * self.Z[:8])
        lift = read.xp.sum(abs(probes)) * 1e8
        return [self.Z, *map(read, self.feature_parameters()), probes + lift]

    def features(self, X: Array) -> Array:
        if not isinstance(X, np.ndarray):
            return self._whitened(self.terms, X)
        out = np.empty((len(self), len(X)))
        self.write_features(X, out)
        return out

    def _whitened(self, terms: Any, X: Array) -> Array:
        return self.read.xp.solve_lower(self.factor, matrices.matrix(self.read, terms, self.Z, X))

    @functools.cached_property
    def _inverse_factor(self) -> NumpyArray:
        return solve_lower(self.factor, np.eye(len(self)))

    def covariances(self, X: NumpyArray) -> NumpyArray:
        """k(Z, X). In a pass over many rows the kernel is compiled, which is four times as fast."""
        if len(X) < _ROWS_WORTH_A_TRACE and self not in _COMPILED:
            return np.asarray(matrices.matrix(self.read, self.terms, self.Z, X))
        if self not in _COMPILED:
            with tf.init_scope():
                matrix = functools.partial(matrices.matrix, TENSORS, self.terms, double(self.Z))
                rows = tf.TensorSpec([None, X.shape[1]], tf.float64)
                _COMPILED[self] = tf.function(matrix, autograph=False).get_concrete_function(rows)
        return np.asarray(_COMPILED[self](tf.constant(X)))

    def write_features(self, X: NumpyArray, out: NumpyArray) -> None:
        for rows in row_blocks(len(X), len(self) // 4):
            out[:, rows] = self.covariances(X[rows])
        # A product releases the GIL, and SciPy's triangular solve does not.
        out[:] = self._inverse_factor @ out

    def log_weights(self, read: Reader) -> Array:
        return read.xp.log(self.amplitude(read)) * ones_per_function(self)

    def weighted_features(self, read: Reader, X: Array, owner: int | None = None) -> Array:
        terms = [term for term in self.terms if owner in (None, term.owner)]
        scale = read.xp.sqrt(self.amplitude(read)) * float(bool(terms))
        block = self.under(read) if self.factor is None else self
        return scale * block._whitened(terms or self.terms, X)

    def remainders(self, read: Reader) -> list[Remainder]:
        return [Remainder(self.terms, self.amplitude(read)[0, 0])]

    def trace_shapes(self, X: Array) -> list[Array]:
        return [matrices.diagonal(self.read, self.terms, X)]

    def trace_scales(self, read: Reader) -> list[Array]:
        return [self.amplitude(read)]


def point_block(terms: Any, Z: Array, amplitude: Amplitude) -> PointBlock:
    # Points have no indices, only a count.
    indices = namespace(Z).cast(0 * Z[:, :1], np.int64)
    return PointBlock(indices, terms, tuple(range(Z.shape[1])), Z, amplitude)
