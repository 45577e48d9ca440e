"""
Gaussian sites, which stand in for any likelihood: one for each row and latent function.

With E the expected log likelihood under a latent marginal N(m, v), let α = ∂E/∂m and β = -2 ∂E/∂v.
SVGP's optimal posterior is that of a regression on the targets m + α/β with precisions β.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...data.rows import Rows
from ...data.sources import pieces
from ...sgpr.means import mean_at
from ...utilities.arrays import NumpyArray
from .likelihoods import is_gaussian
from .starts import LEVELS, Units, latent_starts
from .structure import Structure

_LARGEST_CHI_SQUARED = 6.0
"""A bound that keeps a site's target within 2.5 deviations of its mean."""
_LEAST_PRECISION = 1e-8
"""A precision is at least this fraction of their mean, which keeps its target finite."""
_ROWS_AT_ONCE = 30_000
"""Quadrature over L functions takes this many rows at once, over L²."""


class Slopes(NamedTuple):
    """E as [N], and α and β as [N, L], not yet weighted."""

    expected: NumpyArray
    alpha: NumpyArray
    beta: NumpyArray


def slopes(structure: Structure, rows: Rows, mean: NumpyArray, variance: NumpyArray) -> Slopes:
    """Returns E and its slopes at the latent marginals [N, L]."""
    size = max(_ROWS_AT_ONCE // mean.shape[1] ** 2, 1000)
    variance = np.maximum(variance, 1e-10 * variance.mean(axis=0) + 1e-30)
    found = []
    for start, own in zip(range(0, rows.size, size), pieces(rows, size), strict=True):
        marginal = mean[start : start + size], variance[start : start + size]
        tensors = list(map(tf.constant, marginal))
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(tensors)
            expected = structure.expectations(own, *tensors)
        gradients = tape.gradient(expected, tensors, unconnected_gradients="zero")
        in_mean, in_variance = (tf.convert_to_tensor(each).numpy() for each in gradients)
        found.append((expected.numpy(), in_mean, -2 * in_variance))
    return Slopes(*map(np.concatenate, zip(*found, strict=True)))


class Sites(NamedTuple):
    """A Gaussian pseudo-observation for each row and latent function. Each array is [N, L]."""

    precisions: NumpyArray
    shifts: NumpyArray
    """The precisions times the targets."""
    means: NumpyArray
    """The means m that they were made at."""

    @staticmethod
    def at(structure: Structure, mean: NumpyArray, found: Slopes) -> "Sites":
        """
        Returns the sites for these slopes.

        An outlier's β is tiny or negative. Raising it limits how far off its target can be, and
        leaves the mean that the sites converge to as it is. Gaussian noise has exact sites.
        """
        beta = found.beta
        if not is_gaussian(structure.parts.likelihood):
            beta = np.maximum(beta, found.alpha**2 / _LARGEST_CHI_SQUARED)
        beta = np.maximum(beta, _LEAST_PRECISION * beta.mean(axis=0) + 1e-100)
        return Sites(beta, beta * mean + found.alpha, mean)

    @property
    def targets(self) -> NumpyArray:
        return np.asarray(self.shifts / self.precisions)

    def toward(self, other: "Sites", step: float) -> "Sites":
        """Returns the sites that are the fraction `step` of the way to `other`."""
        return Sites(*(old + step * (new - old) for old, new in zip(self, other, strict=True)))

    def pooled(self, columns: list[int]) -> tuple[NumpyArray, NumpyArray]:
        """Returns the targets m + α/β̄ of some latent functions, and their mean precision β̄ [N]."""
        precisions, shifts, means = (each[:, columns] for each in self)
        pooled = precisions.mean(axis=1, keepdims=True)
        return means + (shifts - precisions * means) / pooled, pooled[:, 0]


def first_sites(structure: Structure, rows: Rows, units: Units) -> Sites:
    """Returns each row's sites by itself, before anything is known of the other rows."""
    if structure.is_single:
        return (_about_the_median if units.is_location[0] else _about_a_level)(structure, rows)
    levels, spreads = (
        np.tile(each, (rows.size, 1)) for each in latent_starts(structure, rows, units)
    )
    return Sites.at(structure, levels, slopes(structure, rows, levels, spreads**2))


def _about_the_median(structure: Structure, rows: Rows) -> Sites:
    """Returns the sites of iteratively reweighted least squares."""
    Y = rows.Y - mean_at(structure.outer_mean, rows.X)
    centre = np.median(Y)
    spread = np.median(np.abs(Y - centre)) ** 2 or 1.0
    found = slopes(structure, rows, Y, np.full(Y.shape, spread / 100))
    beta = found.beta.mean() / (1 + (Y - centre) ** 2 / spread / 10)
    return Sites(beta, beta * Y, Y)


def _about_a_level(structure: Structure, rows: Rows) -> Sites:
    """Returns the sites under a vague prior, about the one level that suits the rows best."""
    inner = structure.inner_mean
    # A mean that trains has not been started yet, and on raw inputs may be anywhere.
    offset = mean_at(inner, rows.X) * (not inner.trainable_variables)
    few = rows.take(slice(500))
    levels = LEVELS
    tiled = Rows.joined([few] * len(levels))
    means = (levels[:, None] + offset[: few.size, 0]).reshape(-1, 1)
    totals = structure.expectations(tiled, means, np.full(means.shape, 0.5))
    totals = np.nan_to_num(totals.numpy().reshape(len(levels), -1) @ few.weights, nan=-np.inf)
    centre = offset + levels[np.argmax(totals)]
    mean = centre
    variance = np.full(mean.shape, 0.25)
    for _ in range(6):
        found = slopes(structure, rows, mean, variance)
        variance = 1 / (1 + Sites.at(structure, mean, found).precisions)
        exact = 1 / (1 + np.maximum(found.beta, 0))
        mean = mean + np.clip(exact * (found.alpha + centre - mean), -1, 1)
    return Sites.at(structure, mean, slopes(structure, rows, mean, variance))
