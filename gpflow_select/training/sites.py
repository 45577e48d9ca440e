"""
Other likelihoods, as one Gaussian site for each row.

With E the expected log likelihood under a row's marginal N(m, v), let α = ∂E/∂m and β = -2 ∂E/∂v.
SVGP's optimal posterior is that of a regression on the targets m + α/β with precisions β.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import likelihoods

from ..data.rows import Rows
from ..model.likelihoods import at_rows
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..support.arrays import NumpyArray, double
from ..support.parameters import as_model_float

_LARGEST_CHI_SQUARED = 6.0
"""A target is then within 2.5 deviations of its mean."""
_LEAST_PRECISION = 1e-8
"""As a share of the mean. It keeps a target finite."""


class Slopes(NamedTuple):
    """[N] each, and not yet weighted."""

    expected: NumpyArray
    alpha: NumpyArray
    beta: NumpyArray


def expectations(likelihood: Any, rows: Rows, mean: Any, variance: Any) -> tf.Tensor:
    given = map(as_model_float, (rows.X, mean[:, None], variance[:, None], rows.Y))
    return double(at_rows(likelihood, rows).variational_expectations(*given))


def slopes(likelihood: Any, rows: Rows, mean: NumpyArray, variance: NumpyArray) -> Slopes:
    marginal = [tf.constant(mean), tf.constant(np.maximum(variance, 1e-10))]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(marginal)
        expected = expectations(likelihood, rows, *marginal)
    in_mean, in_variance = tape.gradient(expected, marginal)
    return Slopes(expected.numpy(), in_mean.numpy(), -2 * in_variance.numpy())


@dataclass(frozen=True)
class Sites:
    precisions: NumpyArray
    shifts: NumpyArray
    """Precision times target."""

    @staticmethod
    def at(mean: NumpyArray, found: Slopes) -> "Sites":
        """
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
        pairs = (self.precisions, other.precisions), (self.shifts, other.shifts)
        return Sites(*(old + step * (new - old) for old, new in pairs))


def first_sites(parts: ModelParts, rows: Rows) -> Sites:
    """Each row's own, under a vague prior about the mean plus the constant that suits them all."""
    likelihood, offset = parts.likelihood, mean_at(parts.mean, rows.X)[:, 0]
    # A mean that trains has not been started yet, and on raw inputs may be anywhere.
    offset = offset * (not getattr(parts.mean, "trainable_variables", ()))
    if isinstance(likelihood, likelihoods.StudentT):
        centre = np.median(rows.Y)
        spread = np.median(np.abs(rows.Y - centre)) ** 2 or 1.0
        found = slopes(likelihood, rows, rows.Y[:, 0], np.full(rows.size, spread / 100))
        # Iteratively reweighted least squares, from the median.
        beta = found.beta.mean() / (1 + (rows.Y[:, 0] - centre) ** 2 / spread / 10)
        return Sites(beta, beta * rows.Y[:, 0])
    few, ones = rows.take(slice(500)), np.ones(rows.size)
    levels = np.sinh(np.linspace(-4, 4, 65))
    tiled = Rows.joined([few] * len(levels))
    means = (levels[:, None] + offset[: few.size]).ravel()
    totals = expectations(likelihood, tiled, means, np.full(tiled.size, 0.5))
    totals = np.nan_to_num(totals.numpy().reshape(len(levels), -1) @ few.weights, nan=-np.inf)
    centre = offset + levels[np.argmax(totals)]
    mean, variance = centre * ones, 0.25 * ones
    for _ in range(6):
        sites = Sites.at(mean, found := slopes(likelihood, rows, mean, variance))
        variance = 1 / (1 + sites.precisions)
        exact = 1 / (1 + np.maximum(found.beta, 0))
        mean = mean + np.clip(exact * (found.alpha + centre - mean), -1, 1)
    return Sites.at(mean, slopes(likelihood, rows, mean, variance))
