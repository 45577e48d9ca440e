"""The sites that serve as neighbours, and the factor of their leftover's covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...features.block import remainder_matrix
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import remainders_of, whitened_features
from ...utilities.arrays import Array, NumpyArray
from ...utilities.indexing import take_rows
from ...utilities.linear_algebra import stable_cholesky
from ...utilities.parameters import ParameterReader
from ..point_block import points_of

ABSENT = 1e100
"""Padding has this many times the noise, so that it tells nothing."""


class SiteValues(NamedTuple):
    """What conditioning needs of some sites. They may have leading dimensions."""

    features: Array
    """The whitened features v(x), as [..., M]."""
    residuals: Array
    """y - m(x), as [..., P]."""
    noise: Array
    """The variance of the noise, as [...]. A site of weight zero is `ABSENT`."""

    @staticmethod
    def of(read: ParameterReader, functions: Basis, parts: ModelParts, sites: Rows) -> "SiteValues":
        """Returns the values at the sites, for a basis `with_parameters`."""
        features = read.xp.transpose(whitened_features(read, functions, sites.X))
        return SiteValues(features, *residuals_and_noise(read, parts, sites))

    def take(self, numbers: Array) -> "SiteValues":
        return SiteValues(*(take_rows(each, numbers) for each in self))


def residuals_and_noise(
    read: ParameterReader, parts: ModelParts, sites: Rows
) -> tuple[Array, Array]:
    """Returns those two of the `SiteValues`."""
    noise = parts.noise_at(sites, read) / read.xp.maximum(sites.weights, 1 / ABSENT)
    return sites.Y - mean_at(parts.mean, sites.X, read), noise


def of_points(read: ParameterReader, functions: Basis, features: Array) -> Array:
    """Returns those of the features [..., M] that are the points', whose Q is taken from K."""
    return features[..., : read.xp.shape(points_of(functions).Z)[0]]


class Leftover(NamedTuple):
    """R = K - Q within each of some sets of sites, and the diagonal of K."""

    matrix: Array
    sizes: Array

    @staticmethod
    def of(read: ParameterReader, functions: Basis, X: Array, features: Array) -> "Leftover":
        """Returns that of the sets in X [B, m, D], which have these whitened features."""
        V = of_points(read, functions, features)
        K = remainder_matrix(remainders_of(functions, read), X, read=read)
        return Leftover(K - read.xp.matmul(V, V, transpose_b=True), read.xp.diagonal(K))

    def factor(self, noise: Array) -> Array:
        """Returns the Cholesky factor of R + Σ."""
        return stable_cholesky(self.matrix, 1e-10, self.sizes, added=noise)


def noisy_factor(read: ParameterReader, functions: Basis, X: Array, values: SiteValues) -> Array:
    """Returns the Cholesky factor of R + Σ, for each set of sites in X [B, m, D]."""
    return Leftover.of(read, functions, X, values.features).factor(values.noise)


class KnownValues:
    """The values at those sites that were ever asked for, in NumPy. Threads may share it."""

    def __init__(self, num_sites: int, num_functions: int, num_outputs: int) -> None:
        shapes = (num_sites, num_functions), (num_sites, num_outputs), (num_sites,)
        self._values = SiteValues(*map(np.empty, shapes))
        self._is_known = np.zeros(num_sites, bool)

    def at(self, numbers: NumpyArray, compute: Callable[[NumpyArray], SiteValues]) -> SiteValues:
        """Returns the values at these sites, after `compute` has made any that are new."""
        new = np.unique(numbers[~self._is_known[numbers]])
        if new.size:
            for whole, part in zip(self._values, compute(new), strict=True):
                whole[new] = part
            self._is_known[new] = True
        return self._values.take(numbers)
