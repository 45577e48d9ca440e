"""The three parts of a model that have parameters."""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from ..data.rows import Rows, Summary
from ..features.criteria import Regression
from ..features.inducing_variables import base_kernel
from ..kernels.terms import Term, noise_terms, parameters_of
from ..utilities.arrays import Array, NumpyArray, double, ones_per_row
from ..utilities.parameters import (
    TENSOR_READER,
    Leaf,
    NumpyReader,
    ParameterReader,
    is_trainable,
    variables_read_by,
)
from ..utilities.saving import stored
from .means import is_affine, is_trained_curve, mean_at
from .noise import RowNoise, is_constant, noise_level


@stored
class ModelParts(NamedTuple):
    """The parts of a model are its kernel, its likelihood and its mean function."""

    kernel: Kernel
    likelihood: Likelihood
    mean: MeanFunction

    @property
    def noise_terms(self) -> tuple[Term, ...]:
        """Returns the `White` terms of the user's kernel."""
        return noise_terms(base_kernel(self.kernel))

    def row_noise(self) -> RowNoise | None:
        """Returns the noise as a function of rows, or None if it is the same for all."""
        return None if is_constant(self.likelihood) else RowNoise(self.likelihood, self.noise_terms)

    def noise_at(self, rows: Rows, read: ParameterReader | None = None) -> Array:
        """Returns each row's noise variance before weights, as [N] in the rows' kind of array."""
        noise = self.row_noise()
        if noise:
            return noise(rows)
        read = read or (NumpyReader() if isinstance(rows.X, np.ndarray) else TENSOR_READER)
        return noise_level(self.likelihood, self.noise_terms, read)[0] * ones_per_row(rows.X)

    def summed_leaves(self, X: Array) -> list[Leaf]:
        """
        Returns the variables of any mean or noise that is applied to rows like X before summing.
        """
        found = []
        if not is_affine(self.mean):
            found += variables_read_by([self.mean], lambda: mean_at(self.mean, double(X[:2])))
        noise = self.row_noise()
        if noise is not None:
            few = Rows(double(X[:2]), None, None, tf.zeros(2, tf.int64))
            found += variables_read_by([self.likelihood], lambda: noise(few))
            found += parameters_of(noise.white)
        return found

    def needs_rows(self) -> str | None:
        """Names what keeps sums from standing in for the rows, if anything does."""
        noise = self.row_noise()
        if noise is not None and any(map(is_trainable, noise.leaves())):
            return "Trainable input-dependent noise"
        if is_trained_curve(self.mean):
            return "A trainable non-linear mean function"
        return None

    def regression(self, summary: Summary) -> Regression:
        """Returns what the paper's criteria need of these parts, in a form that Dask can send."""
        noise = self.row_noise()
        if noise is None:
            variance = float(noise_level(self.likelihood, self.noise_terms, NumpyReader())[0, 0])
        else:
            variance = float(1 / np.mean(1 / noise(summary.sample)))
        of_rows = functools.partial(_weights_and_residuals, self.mean, noise, variance)
        return Regression(self.kernel, variance, of_rows)


def _weights_and_residuals(
    mean: MeanFunction, noise: RowNoise | None, typical_variance: float, rows: Rows
) -> tuple[NumpyArray, NumpyArray]:
    weights = rows.weights if noise is None else rows.weights * typical_variance / noise(rows)
    return weights, rows.Y - mean_at(mean, rows.X)
