"""
Features φ that draw a prior as φ(x)ᵀa, for standard normal weights a.

Each holds constants alone, so that it can be pickled and exported.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..features.spherical.family import SelectedSphericalHarmonics
from ..kernels import matrices
from ..kernels.spheres import Sphere, sphere_of
from ..kernels.terms import Term, active_columns
from ..utilities.arrays import NumpyArray, double, take_columns
from ..utilities.copying import frozen_copy
from ..utilities.parameters import TENSOR_READER
from ..utilities.saving import stored

TOLERATED = 0.1
"""Draws may miss this share of the posterior's variance."""


class PriorFeatures(tf.Module, ABC):
    """J features, whose products add up to a kernel or nearly so."""

    size: int

    @abstractmethod
    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        """Returns φ as [J, N], at float64 rows."""

    def missing_variance(self, X: tf.Tensor) -> tf.Tensor | float:
        """Returns how much of the prior's variance they miss at these rows, as [N] or zero."""
        return 0.0


@stored
class Waves(PriorFeatures):
    """The cosine and then the sine of ω·(x - origin) for each frequency, times its deviation."""

    def __init__(self, frequencies: NumpyArray, variances: NumpyArray, origin: NumpyArray) -> None:
        super().__init__()
        self.frequencies = double(frequencies)
        self.deviations = double(np.sqrt(variances)[:, None])
        self.origin = double(origin)
        self.size = 2 * len(frequencies)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        angles = tf.matmul(self.frequencies, X - self.origin, transpose_b=True)
        return tf.concat([self.deviations * tf.cos(angles), self.deviations * tf.sin(angles)], 0)


@stored
class OnSphere(PriorFeatures):
    """Features of the unit vector that a zonal kernel maps x to, times the radius to its order."""

    def __init__(self, kernel: Kernel, inner: PriorFeatures) -> None:
        super().__init__()
        self.kernel = kernel
        self.inner = inner
        self.size = inner.size

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        sphere = sphere_of(self.kernel)
        assert isinstance(sphere, Sphere)
        lifted = sphere.lifted(take_columns(X, active_columns(self.kernel, X.shape[1])))
        weighted = (
            tf.transpose(lifted) * sphere.squared_scales(TENSOR_READER, lifted.shape[0]) ** 0.5
        )
        radii = tf.norm(weighted, axis=1)
        return self.inner(weighted / radii[:, None]) * radii**sphere.order


@stored
class Harmonics(PriorFeatures):
    """Listed harmonics of a zonal kernel."""

    def __init__(self, kernel: Kernel, listed: SelectedSphericalHarmonics) -> None:
        super().__init__()
        self.kernel = kernel
        self.listed = frozen_copy(listed)
        self.size = listed.num_inducing

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return self.listed.as_basis(self.kernel, X.shape[1]).weighted_features(TENSOR_READER, X)


@stored
class Pivots(PriorFeatures):
    """The features L⁻¹ k(Z, x) of any product of kernels, where L Lᵀ = k(Z, Z)."""

    def __init__(self, factors: Sequence[Kernel], Z: NumpyArray, factor: NumpyArray) -> None:
        super().__init__()
        self.factors = list(factors)
        self.Z = double(Z)
        self.factor = double(factor)
        self.size = len(Z)

    @property
    def _term(self) -> Term:
        return Term(tuple(self.factors), (), 0)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        K = matrices.matrix(TENSOR_READER, [self._term], self.Z, X)
        return tf.linalg.triangular_solve(self.factor, K)

    def missing_variance(self, X: tf.Tensor) -> tf.Tensor:
        prior = matrices.diagonal(TENSOR_READER, [self._term], X)
        round_off = 10 * matrices.round_off([self._term], X.shape[1])
        return (1 - round_off) * prior - tf.reduce_sum(self(X) ** 2, axis=0)


@stored
class Products(PriorFeatures):
    """Each of some features times each of some others, for the product of their kernels."""

    def __init__(self, left: PriorFeatures, right: PriorFeatures) -> None:
        super().__init__()
        self.left = left
        self.right = right
        self.size = left.size * right.size

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return tf.reshape(self.left(X)[:, None] * self.right(X), [self.size, tf.shape(X)[0]])

    def missing_variance(self, X: tf.Tensor) -> tf.Tensor:
        return self.right.missing_variance(X) * tf.reduce_sum(self.left(X[:1]) ** 2)


@stored
class Joined(PriorFeatures):
    """Several sets of features end to end, for the sum of their kernels times a variance."""

    def __init__(self, parts: Sequence[PriorFeatures], variance: float = 1.0) -> None:
        super().__init__()
        self.parts = list(parts)
        self.deviation = float(np.sqrt(variance))
        self.size = sum(each.size for each in parts)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        values = tf.concat([each(X) for each in self.parts], 0)
        return values if self.deviation == 1 else self.deviation * values

    def missing_variance(self, X: tf.Tensor) -> tf.Tensor | float:
        return self.deviation**2 * sum(each.missing_variance(X) for each in self.parts)


def has_pivots(features: PriorFeatures) -> bool:
    """Returns whether any of the features hold the prior only near some places."""
    return any(isinstance(each, Pivots) for each in (features, *features.submodules))
