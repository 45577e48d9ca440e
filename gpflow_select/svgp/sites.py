"""
This module replaces another likelihood by one Gaussian site for each row.

With E the expected log likelihood under a row's marginal N(m, v), let α = ∂E/∂m and β = -2 ∂E/∂v.
SVGP's optimal posterior is that of a regression on the targets m + α/β with precisions β.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import likelihoods
from gpflow.likelihoods import Likelihood

from ..data.rows import Rows
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..utilities.arrays import Array, NumpyArray, double
from ..utilities.parameters import as_model_float
from .likelihoods import at_rows

_LARGEST_CHI_SQUARED = 6.0
"""This keeps a site's target within 2.5 deviations of its mean."""
_LEAST_PRECISION = 1e-8
"""A precision is at least this fraction of their mean, which keeps its target finite."""


class Slopes(NamedTuple):
    """These are E, α and β for each row, not yet weighted."""

    expected: NumpyArray
    alpha: NumpyArray
    beta: NumpyArray


def expectations(likelihood: Likelihood, rows: Rows, mean: Array, variance: Array) -> tf.Tensor:
    """Returns each row's expected log likelihood, from the user's own likelihood."""
    given = map(as_model_float, (rows.X, mean[:, None], variance[:, None], rows.Y))
    return double(at_rows(likelihood, rows).variational_expectations(*given))


def slopes(likelihood: Likelihood, rows: Rows, mean: NumpyArray, variance: NumpyArray) -> Slopes:
    """Returns E and its slopes at these marginals."""
    marginal = [tf.constant(mean), tf.constant(np.maximum(variance, 1e-10))]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(marginal)
        expected = expectations(likelihood, rows, *marginal)
    in_mean, in_variance = tape.gradient(expected, marginal)
    return Slopes(expected.numpy(), in_mean.numpy(), -2 * in_variance.numpy())


@dataclass(frozen=True)
class Sites:
    """Sites are a Gaussian pseudo-observation for each row, by its natural parameters."""

    precisions: NumpyArray
    shifts: NumpyArray
    """These are the precisions times the targets."""

    @staticmethod
    def at(mean: NumpyArray, found: Slopes) -> "Sites":
        """
        Returns the sites for these slopes.

        An outlier's β is tiny or negative. Raising it limits how far off its target can be, and
        leaves the mean that the sites converge to as it is.
        """
        beta = np.maximum(found.beta, found.alpha**2 / _LARGEST_CHI_SQUARED)
        beta = np.maximum(beta, _LEAST_PRECISION * beta.mean() + 1e-300)
        return Sites(beta, beta * mean + found.alpha)

    @property
    def targets(self) -> NumpyArray:
        return np.asarray(self.shifts / self.precisions)

    def toward(self, other: "Sites", step: float) -> "Sites":
        """Returns the sites that are the fraction `step` of the way to `other`."""
        pairs = (self.precisions, other.precisions), (self.shifts, other.shifts)
        return Sites(*(old + step * (new - old) for old, new in pairs))


def first_sites(parts: ModelParts, rows: Rows) -> Sites:
    """Returns each row's site by itself, under a vague prior about a level that suits them all."""
    likelihood = parts.likelihood
    offset = mean_at(parts.mean, rows.X)[:, 0]
    # A mean that trains has not been started yet, and on raw inputs may be anywhere.
    offset = offset * (not getattr(parts.mean, "trainable_variables", ()))
    if isinstance(likelihood, likelihoods.StudentT):
        centre = np.median(rows.Y)
        spread = np.median(np.abs(rows.Y - centre)) ** 2 or 1.0
        found = slopes(likelihood, rows, rows.Y[:, 0], np.full(rows.size, spread / 100))
        # Iteratively reweighted least squares, from the median.
        beta = found.beta.mean() / (1 + (rows.Y[:, 0] - centre) ** 2 / spread / 10)
        return Sites(beta, beta * rows.Y[:, 0])
    few = rows.take(slice(500))
    ones = np.ones(rows.size)
    levels = np.sinh(np.linspace(-4, 4, 65))
    tiled = Rows.joined([few] * len(levels))
    means = (levels[:, None] + offset[: few.size]).ravel()
    totals = expectations(likelihood, tiled, means, np.full(tiled.size, 0.5))
    totals = np.nan_to_num(totals.numpy().reshape(len(levels), -1) @ few.weights, nan=-np.inf)
    centre = offset + levels[np.argmax(totals)]
    mean = centre * ones
    variance = 0.25 * ones
    for _ in range(6):
        found = slopes(likelihood, rows, mean, variance)
        sites = Sites.at(mean, found)
        variance = 1 / (1 + sites.precisions)
        exact = 1 / (1 + np.maximum(found.beta, 0))
        mean = mean + np.clip(exact * (found.alpha + centre - mean), -1, 1)
    return Sites.at(mean, slopes(likelihood, rows, mean, variance))
