"""Inducing points, as one more kind of basis function."""

import functools
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from gpflow.kernels import Kernel

from ..features.basis import Basis
from ..features.block import Block, Remainder, ones_per_function
from ..kernels import matrices
from ..kernels.compiled import CompilingReader
from ..kernels.terms import Term
from ..utilities.arrays import Array, NumpyArray, as_float, namespace, row_blocks
from ..utilities.linear_algebra import solve_lower, stable_cholesky
from ..utilities.parameters import TENSOR_READER, Leaf, NumpyReader, ParameterReader
from ..utilities.threads import ordered_map


@dataclass(frozen=True, eq=False)
class Amplitude:
    """
    An amplitude is a stored factor on a variance, times a parameter of the model if it has one.
    """

    stored: Array
    parameter: Leaf | None = None

    def __call__(self, read: ParameterReader) -> Array:
        """Returns the factor, as [B, 1]."""
        trained = read(1.0 if self.parameter is None else self.parameter)
        return trained * as_float(read.xp, self.stored)


@dataclass(frozen=True, eq=False)
class PointBlock(Block):
    """
    A block with the functions φ = L⁻¹ k(Z, x), where L Lᵀ = k(Z, Z).

    Whitening comes before summing, because the sums of k(Z, x) itself would square its condition.
    """

    Z: Array
    amplitude: Amplitude
    factor: Array = None
    read: ParameterReader = field(default=TENSOR_READER, metadata={"is_array": False})

    keeps_residual = True

    def feature_parameters(self) -> list[Leaf]:
        return matrices.variables_read(self.terms, self.Z)

    def with_parameters(self, read: ParameterReader) -> "PointBlock":
        K = matrices.matrix(read, self.terms, self.Z, self.Z)
        factor = stable_cholesky(K, matrices.round_off(self.terms, self.Z.shape[1]))
        if type(read) is NumpyReader:  # It is about to be used in a pass over rows.
            read = CompilingReader()
        return self.replace(factor=factor, read=read)

    def key(self, read: ParameterReader) -> list[Array | Kernel]:
        return [self.Z, *(kernel for term in self.terms for kernel in term.kernels)]

    def features(self, X: Array) -> Array:
        if not isinstance(X, np.ndarray):
            return solve_lower(self.factor, self.covariances(X))
        out = np.empty((len(self), len(X)))
        self.write_features(X, out)
        return out

    def covariances(self, X: Array) -> Array:
        """Returns k(Z, X)."""
        return matrices.matrix(self.read, self.terms, self.Z, X)

    @functools.cached_property
    def _inverse_factor(self) -> NumpyArray:
        return solve_lower(self.factor, np.eye(len(self)))

    def write_features(self, X: NumpyArray, out: NumpyArray) -> None:
        for rows in row_blocks(len(X), len(self) // 4):
            out[:, rows] = self.covariances(X[rows])
        # A product releases the GIL, and SciPy's triangular solve does not.
        out[:] = self._inverse_factor @ out

    def log_weights(self, read: ParameterReader) -> Array:
        return read.xp.log(self.amplitude(read)) * ones_per_function(self)

    def weighted_features(
        self, read: ParameterReader, X: Array, summand: int | None = None
    ) -> Array:
        block = self.with_parameters(read) if self.factor is None else self
        return solve_lower(block.factor, self._cross_covariance(read, X, summand))

    def _cross_covariance(self, read: ParameterReader, X: Array, summand: int | None) -> Array:
        """Returns the covariance of the inducing variables with f(X), or with one summand."""
        terms = [term for term in self.terms if summand in (None, term.summand)]
        factor = read.xp.sqrt(self.amplitude(read)) * float(bool(terms))
        return matrices.matrix(read, terms or self.terms, self.Z, X) * factor

    def remainders(self, read: ParameterReader) -> list[Remainder]:
        return [Remainder(self.terms, self.amplitude(read)[0, 0])]

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        return [matrices.diagonal(self.read, self.terms, X)]

    def diagonal_parameter_factors(self, read: ParameterReader) -> list[Array]:
        return [self.amplitude(read)]


def point_block(terms: tuple[Term, ...], Z: Array, amplitude: Amplitude) -> PointBlock:
    """Returns the block of the points Z, for the kernel that is the sum of `terms`."""
    # Points have no indices, only a count.
    indices = namespace(Z).cast(0 * Z[:, :1], np.int64)
    return PointBlock(indices, terms, tuple(range(Z.shape[1])), Z, amplitude)


def points_of(basis: Basis) -> PointBlock:
    """Returns the points of a hybrid's basis, which are its first block."""
    return cast(PointBlock, basis.blocks[0])


def fitted_at(functions: Basis, weights: NumpyArray, X: NumpyArray) -> NumpyArray:
    """Returns v(X)ᵀ `weights` as [N, P], for a NumPy basis `with_parameters`, in O(N M)."""
    points = points_of(functions)
    scaled = weights * np.exp(functions.log_weights(NumpyReader()) / 2).T
    of_points = solve_lower(points.factor, scaled[: len(points)], transpose=True)
    features = functions.with_blocks(functions.blocks[1:])

    def at(rows: slice) -> NumpyArray:
        fitted = points.covariances(X[rows]).T @ of_points
        return (
            fitted + features.combined(X[rows], scaled[len(points) :]) if len(features) else fitted
        )

    return np.concatenate(list(ordered_map(at, zip(row_blocks(len(X), len(functions))))))
