"""
Harmonics that each have a degree ℓ and a direction z, like gpfy's phase features.

With P_ℓ the Gegenbauer polynomial scaled to P_ℓ(1) = 1, the part of the zonal kernel that is
of degree ℓ is k_ℓ = w_ℓ P_ℓ, where w_ℓ is the shell's eigenvalue times its size. That part of f,
at z, is an inter-domain inducing variable:

    Kuf = r(x)^order k_ℓ(z·x̂),      Kuu = k_ℓ(z·z') within a degree, and 0 across degrees.
"""

import functools
import itertools
from dataclasses import dataclass, field

import gpflow
import numpy as np
import scipy.special

from ...kernels.funk_hecke import log_shell_sizes
from ...utilities.arrays import Array, NumpyArray, as_float, namespace
from ...utilities.linear_algebra import cholesky, solve_lower
from ...utilities.parameters import Leaf, ParameterReader
from ..block import ones_per_function
from .block import ZonalBlock

LEAST_LAST_DEGREE = 8
"""The candidates start this high. The shells beyond hold a thousandth of order 1's prior."""


@dataclass(frozen=True, eq=False)
class PhaseBlock(ZonalBlock):
    """
    A block with the harmonics L⁻¹ P_ℓ(z·x̂), where L Lᵀ = P_ℓ(z·z'), each with the weight w_ℓ.

    An index is a degree, and a number that tells the functions of that degree apart.
    """

    directions: Leaf = field(metadata={"is_array": False})
    """[M, D + 1]: a row of the inputs with the bias's 1 appended, or any multiple."""
    last_degree: int
    unit_vectors: Array = field(default=None, kw_only=True)
    factor: Array = field(default=None, kw_only=True)

    @property
    def degrees(self) -> Array:
        return self.indices[:, 0]

    def levels_by_input(self) -> NumpyArray:
        return np.repeat(self.levels()[:, None], len(self.columns), axis=1)

    def feature_parameters(self) -> list[Leaf]:
        return [*super().feature_parameters(), self.directions]

    def on_sphere(self, read: ParameterReader) -> "PhaseBlock":
        """Returns this block with its directions weighted and normalised, as the inputs are."""
        xp = read.xp
        block = super().with_parameters(read)
        weighted = xp.reshape(read(self.directions), [-1, self.dimension]) * block.scales
        lengths = xp.sqrt(xp.sum(weighted * weighted, axis=1, keepdims=True))
        return block.replace(unit_vectors=weighted / lengths)

    def with_parameters(self, read: ParameterReader) -> "PhaseBlock":
        block = self.on_sphere(read)
        return block.replace(factor=cholesky(block.correlations()))

    def key(self, read: ParameterReader) -> list[Array]:
        block = super().with_parameters(read)
        return [
            self.indices,
            block.scales,
            block.order,
            read(self.directions),
            np.array(self.columns),
        ]

    @functools.cached_property
    def shells(self) -> list[tuple[int, slice]]:
        """Each run of functions of one degree, in NumPy."""
        edges = np.r_[0, np.flatnonzero(np.diff(self.degrees)) + 1, len(self)]
        return [(int(self.degrees[a]), slice(a, b)) for a, b in itertools.pairwise(edges) if a < b]

    def zonal(self, Z: Array) -> Array:
        """Returns P_ℓ(z·x̂) as [M, N], at unit vectors [D + 1, N]."""
        xp = namespace(Z)
        cosines = self.unit_vectors @ Z
        if isinstance(cosines, np.ndarray):  # Each degree then takes only its own factors.
            for degree, own in self.shells:
                cosines[own] = polynomial(cosines[own], self.dimension, degree)
            return cosines
        squares = cosines * cosines
        is_odd = as_float(xp, self.degrees % 2)[:, None]
        values = is_odd * cosines + (1 - is_odd)
        for slopes in _slopes_of_factors(self.dimension, self.last_degree):
            slope = xp.gather(slopes, self.degrees)[:, None]
            values = values * (slope * squares + (1 - slope))
        return values

    def correlations(self) -> Array:
        """Returns P_ℓ(z·z') as [M, M], with a jitter for directions that nearly coincide."""
        xp = namespace(self.unit_vectors)
        jitter = 1e-9 if gpflow.default_float() == np.float64 else 1e-5
        if isinstance(self.unit_vectors, np.ndarray):
            within = np.zeros((len(self), len(self)))
            for degree in np.unique(self.degrees):
                own = np.flatnonzero(self.degrees == degree)
                cosines = self.unit_vectors[own] @ self.unit_vectors[own].T
                within[np.ix_(own, own)] = polynomial(cosines, self.dimension, degree)
            within.flat[:: len(self) + 1] += jitter
            return within
        same_degree = as_float(xp, self.degrees[:, None] == self.degrees)
        within = same_degree * self.zonal(xp.transpose(self.unit_vectors))
        return within + xp.diag(jitter * ones_per_function(self))

    def harmonics(self, Z: Array) -> Array:
        return solve_lower(self.factor, self.zonal(Z))

    def log_weights(self, read: ParameterReader) -> Array:
        log_sizes = log_shell_sizes(self.dimension, self.last_degree)
        return super().log_weights(read) + read.xp.gather(log_sizes, self.degrees)


def polynomial(t: NumpyArray, dimension: int, degree: int) -> NumpyArray:
    """Returns P_ℓ(t) = t^(ℓ mod 2) ∏ (t² - r²) / (1 - r²), over its positive roots r."""
    roots = _squared_roots(dimension, degree)
    if len(roots) == 0:
        return t.copy() if degree else np.ones_like(t)
    squares = t * t
    values = squares - roots[0]
    values *= _leading_coefficient(dimension, degree)
    if degree % 2:
        values *= t
    factor = np.empty_like(t)
    for root in roots[1:]:
        values *= np.subtract(squares, root, out=factor)
    return values


def polynomial_slope(t: NumpyArray, dimension: int, degree: int) -> NumpyArray:
    """Returns the slope of P_ℓ, which is a multiple of P_(ℓ-1) in two more dimensions."""
    values = polynomial(t, dimension + 2, max(degree - 1, 0))
    values *= degree * (degree + dimension - 2) / (dimension - 1)
    return values


@functools.lru_cache(maxsize=4096)
def _squared_roots(dimension: int, degree: int) -> NumpyArray:
    if degree < 2:
        return np.zeros(0)
    roots, _ = scipy.special.roots_gegenbauer(degree, dimension / 2 - 1)
    return np.asarray(np.sort(roots)[-(degree // 2) :] ** 2)


@functools.lru_cache(maxsize=4096)
def _leading_coefficient(dimension: int, degree: int) -> float:
    return float(np.prod(1 / (1 - _squared_roots(dimension, degree))))


@functools.lru_cache(maxsize=32)
def _slopes_of_factors(dimension: int, last_degree: int) -> NumpyArray:
    """
    Returns the s in P_ℓ(t) = t^(ℓ mod 2) ∏ (1 + s (t² - 1)), as [factors, degrees].

    Those that a degree does not need have s = 0, so one product serves a graph for any degrees.
    """
    slopes = np.zeros((last_degree // 2, last_degree + 1))
    for degree in range(2, last_degree + 1):
        slopes[: degree // 2, degree] = 1 / (1 - _squared_roots(dimension, degree))
    return slopes
