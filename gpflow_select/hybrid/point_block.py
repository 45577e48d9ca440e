"""Inducing points, as one more kind of basis function."""

import functools
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from ..features.basis import Basis
from ..features.block import Block, Remainder, of_summand, ones_per_function, remainder_matrix
from ..kernels import matrices
from ..kernels.compiled import CompilingReader
from ..kernels.terms import Term, parameters_of
from ..utilities.arrays import Array, NumpyArray, as_float, namespace, row_blocks
from ..utilities.linear_algebra import solve_lower, stable_cholesky
from ..utilities.parameters import TENSOR_READER, Leaf, NumpyReader, ParameterReader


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
    rounds_probes: bool = True
    """False for formats 2 and 3, whose saved keys were made without rounding."""
    is_observed: Array = field(default=False, metadata={"is_array": False})
    """Whether the inducing variables are observations. L Lᵀ is then their whole covariance."""
    observed_beside: tuple[Remainder, ...] = field(default=(), metadata={"is_array": False})
    """The rest of the prior, which observations hold too."""

    keeps_residual = True

    def feature_parameters(self) -> list[Leaf]:
        return matrices.variables_read(self.terms, self.Z)

    def with_parameters(self, read: ParameterReader) -> "PointBlock":
        K = matrices.matrix(read, self.terms, self.Z, self.Z)
        factor = stable_cholesky(K, matrices.round_off(self.terms, self.Z.shape[1]))
        if type(read) is NumpyReader:  # It is about to be used in a pass over rows.
            read = CompilingReader()
        return self.replace(factor=factor, read=read)

    def key(self, read: ParameterReader) -> list[Array]:
        # A few of the kernel's values stand for whatever else defines it. They are offset, so that
        # a relative test forgives their round-off.
        xp = read.xp
        between = 0.9 * self.Z[-8:] + 0.1 * self.Z[:8]
        if self.rounds_probes:  # A kernel may look rows up by their number.
            has_fractions = xp.any(xp.round(self.Z) != self.Z, axis=0)
            between = xp.where(has_fractions, between, xp.round(between))
        probes = matrices.matrix(read, self.terms, self.Z[:8], between)
        offset = read.xp.sum(abs(probes)) * 1e8
        return [self.Z, *map(read, parameters_of(self.terms)), probes + offset]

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
        terms = [term for term in self.terms if summand in (None, term.summand)]
        amplitude = self.amplitude(read)
        factor = read.xp.where(self.is_observed, amplitude, read.xp.sqrt(amplitude))
        K = matrices.matrix(read, terms or self.terms, self.Z, X) * (factor * float(bool(terms)))
        beside = of_summand(summand, self.observed_beside)
        if beside:
            K += as_float(read.xp, self.is_observed) * remainder_matrix(beside, self.Z, X, read)
        block = self.with_parameters(read) if self.factor is None else self
        return solve_lower(block.factor, K)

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
