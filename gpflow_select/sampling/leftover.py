"""The leftover g - vᵀu of a draw: features for g, and the values that u takes for them."""

import itertools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..features.basis import Basis
from ..features.block import Remainder
from ..features.fourier.block import FourierBlock
from ..features.linear import LinearBlock
from ..features.spherical.block import ZonalBlock
from ..hybrid.point_block import PointBlock
from ..utilities.arrays import NumpyArray, double, row_blocks
from ..utilities.linear_algebra import solve_lower
from ..utilities.parameters import TENSOR_READER, NumpyReader
from .features import Joined, PriorFeatures
from .priors import Supplies, features_of_term
from .projections import Projection, prior_and_projection


class Placed(NamedTuple):
    """A block's projection, with the places of its functions and of the features that it reads."""

    functions: slice
    features: slice
    projection: Projection


class Leftover(NamedTuple):
    """The prior's features for a basis."""

    priors: dict[int, PriorFeatures]
    """Those of each remainder that is not zero, by its place in `basis.remainders`."""
    projections: list[Placed]

    @staticmethod
    def of(basis: Basis, supplies: Supplies, noise: NumpyArray | None) -> "Leftover":
        """
        Returns the leftover of a basis in tensors, which has its parameters.

        :param noise: The variance of each observation, if those are the inducing variables.
        """
        leftover = Leftover({}, [])
        numbers = itertools.count()
        stops = itertools.accumulate(map(len, basis.blocks))
        for block, stop in zip(basis.blocks, stops, strict=True):
            for remainder, number in zip(block.remainders(TENSOR_READER), numbers, strict=False):
                if isinstance(block, FourierBlock | ZonalBlock | LinearBlock):
                    in_numpy = block.mapped(np.asarray).with_parameters(NumpyReader())
                    features, projection = prior_and_projection(in_numpy, supplies)
                    own = slice(leftover.size, leftover.size + features.size)
                    functions = slice(stop - len(block), stop)
                    leftover.projections.append(Placed(functions, own, projection))
                    leftover.priors[number] = features
                elif remainder.scale != 0:
                    terms = [features_of_term(each, supplies) for each in remainder.terms]
                    leftover.priors[number] = Joined(terms)
        if isinstance(basis.blocks[0], PointBlock):
            leftover.projections.append(leftover._at_points(basis, basis.blocks[0], noise))
        return leftover

    @property
    def size(self) -> int:
        return sum(each.size for each in self.priors.values())

    def features(self, basis: Basis, X: NumpyArray) -> NumpyArray:
        """Returns the features of g as [J, N]."""
        remainders = basis.remainders(TENSOR_READER)
        values = np.zeros((self.size, len(X)))
        for own in row_blocks(len(X), self.size) if self.priors else ():
            rows = double(X[own])
            pairs = self.priors.items()
            values[:, own] = np.concatenate([f(rows) * gain(remainders[n], rows) for n, f in pairs])
        return values

    def inducing_values(
        self, basis: Basis, weights: NumpyArray, rng: np.random.Generator
    ) -> NumpyArray:
        """Returns u as [M, K], for K draws of the features' weights [J, K]."""
        u = np.zeros((len(basis), weights.shape[1]))
        for functions, features, (values, factor, deviations) in self.projections:
            noise = deviations[:, None] * rng.normal(size=u[functions].shape)
            u[functions] = solve_lower(factor, values @ weights[features] + noise)
        return u

    def covariance(self, basis: Basis, X: NumpyArray, whitened: NumpyArray) -> NumpyArray:
        """Returns the covariance of the draws' leftover among the rows X, given v(X)."""
        residuals = self.features(basis, X)
        from_noise = np.zeros((len(X), len(X)))
        for functions, features, (values, factor, deviations) in self.projections:
            slopes = solve_lower(factor, whitened[functions], transpose=True)
            residuals[features] -= values.T @ slopes
            from_noise += slopes.T * deviations**2 @ slopes
        return np.asarray(residuals.T @ residuals + from_noise)

    def _at_points(self, basis: Basis, points: PointBlock, noise: NumpyArray | None) -> Placed:
        values = self.features(basis, np.asarray(points.Z))
        if noise is None:  # Then u belongs to the points' own remainder, and has no amplitude.
            own = values[: self.priors[0].size]
            values = own / np.sqrt(np.asarray(points.amplitude(TENSOR_READER)))
            noise = np.zeros(len(points))
        projection = Projection(values.T, np.asarray(points.factor), np.sqrt(noise))
        return Placed(slice(len(points)), slice(len(values)), projection)


def gain(remainder: Remainder, X: tf.Tensor) -> tf.Tensor:
    """Returns the factor that takes a draw of a remainder's terms to one of it, as [N]."""
    return tf.sqrt(double(remainder.scale)) * remainder.gate(X)
