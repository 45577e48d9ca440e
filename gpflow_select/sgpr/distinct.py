"""
The rows that a search learns from, with each observation counted once.

Exact copies of a row agree to the last digit, which a flexible model reads as a lack of noise. So
do the copies that a weight above one stands for. Replicates, which differ, are kept.
"""

from typing import NamedTuple

import numpy as np

from ..data.rows import Rows, Summary
from ..utilities.arrays import NumpyArray
from .noise import is_constant
from .parts import ModelParts

_NOTICEABLE = 1.05
"""Copies that add less than a twentieth shrink the noise by less than its uncertainty."""


class Distinct(NamedTuple):
    """A sample of the rows in which no observation counts more than once."""

    rows: Rows
    """The weights of these rows have a mean of at most one."""
    scale: float
    """The source's weights were multiplied by this."""
    is_merged: bool
    """Whether it has been through `without_copies`."""

    def weighted_alike(self, rows: Rows) -> Rows:
        """Returns other rows of the source, with their weights scaled as these were."""
        return rows._replace(weights=self.scale * rows.weights)

    @property
    def is_lighter(self) -> bool:
        """Returns whether the rows weigh noticeably less here than in the source."""
        return self.is_merged or self.scale * _NOTICEABLE < 1


class Replicated(NamedTuple):
    """Rows with one for each distinct input, and what averaging their Y has removed."""

    rows: Rows
    scatter: NumpyArray
    """Each one's weighted sum of squares about its mean, over all the outputs."""

    @staticmethod
    def single(rows: Rows) -> "Replicated":
        """Returns the rows as they are, with nothing averaged."""
        return Replicated(rows, np.zeros(rows.size))

    def with_rows_at(self, start: int, wanted: Rows) -> "Replicated":
        """
        Returns these sites with those of the wanted rows from the position `start` on.

        They trade places with what was there, so the others stay. Any that are lacking are added.
        """
        near = np.flatnonzero(np.isin(self.rows.X[:, 0], wanted.X[:, 0]))
        matches = np.all(self.rows.X[near, None] == wanted.X, axis=2)
        added = wanted.take(~matches.any(axis=0))
        rows = Rows.joined([self.rows, added])
        found = [near[each.argmax()] for each in matches.T if each.any()]
        places = np.union1d(found, np.arange(self.rows.size, rows.size)).astype(np.int64)
        slots = start + np.arange(len(places))
        leaving, arriving = np.setdiff1d(slots, places), np.setdiff1d(places, slots)
        order = np.arange(rows.size)
        order[leaving], order[arriving] = arriving, leaving
        return Replicated(rows.take(order), np.r_[self.scatter, np.zeros(added.size)][order])


def by_site(rows: Rows, parts: ModelParts) -> Replicated:
    """
    Returns the rows with replicates averaged, if there are many and the noise is one number.

    Replicates tell of the noise alone. Left apart, they crowd the other inputs out of any subset,
    and a row that is left out has its own site among the others.
    """
    if not (is_constant(parts.likelihood) and _repeats_inputs(rows)):
        return Replicated.single(rows)
    first, sites = _groups(rows.X)
    weights = np.bincount(sites, rows.weights)
    means = np.stack([np.bincount(sites, rows.weights * y) / weights for y in rows.Y.T], axis=1)
    scatter = np.bincount(sites, rows.weights * np.sum((rows.Y - means[sites]) ** 2, axis=1))
    order = np.argsort(first)
    averaged = rows.take(first)._replace(Y=means, weights=weights)
    return Replicated(averaged.take(order), scatter[order])


def distinct_sample(summary: Summary, parts: ModelParts) -> Distinct:
    """Returns the summary's sample, with copies merged and weights scaled if the noise trains."""
    rows = sample = summary.sample
    # Noise that is known cannot collapse, and its weights are precisions.
    if not (is_constant(parts.likelihood) and parts.likelihood.trainable_variables):
        return Distinct(rows, 1.0, False)
    if _has_copies(rows):
        rows = without_copies(rows)
    scale = min(1 / rows.weights.mean(), 1.0)
    return Distinct(rows._replace(weights=scale * rows.weights), scale, rows is not sample)


def without_copies(rows: Rows) -> Rows:
    """
    Returns a row for each distinct pair of input and target.

    Their targets are shifted and stretched, so that each input keeps the mean and the variance of
    all its rows. How often a reading was logged says how usual it is, though not how well known.
    """
    first, readings = _groups(np.c_[rows.X, rows.Y])
    inputs = _groups(rows.X[first])[1]
    totals = np.bincount(readings, rows.weights)
    kept = rows.take(first)._replace(weights=totals / np.bincount(readings))
    wanted_mean, wanted_variance = _moments(kept.Y, totals, inputs)
    mean, variance = _moments(kept.Y, kept.weights, inputs)
    is_alone = np.bincount(inputs)[inputs, None] == 1
    stretched = wanted_mean + (kept.Y - mean) * np.sqrt(wanted_variance / (variance + 1e-300))
    return kept._replace(Y=np.where(is_alone, kept.Y, stretched)).take(np.argsort(first))


def _has_copies(rows: Rows) -> bool:
    """Returns whether many rows are the same as another, and not by the rounding of targets."""
    if not _repeats_inputs(rows):
        return False
    first, readings = _groups(np.c_[rows.X, rows.Y])
    if _NOTICEABLE * len(first) > rows.size:
        return False
    inputs = _groups(rows.X[first])[1]
    is_replicated = np.bincount(inputs)[inputs] > 1
    if not is_replicated.any():
        return True
    # Two readings that are rounded to steps of q agree with a chance of under q / their deviation.
    deviations = np.sqrt(_moments(rows.Y[first], np.ones(len(first)), inputs)[1][is_replicated])
    steps = [
        np.quantile(np.diff(np.unique(y), append=np.inf), 0.1, method="lower") for y in rows.Y.T
    ]
    deviation = np.median(deviations, axis=0) + 1e-300
    chance = np.prod(np.minimum(steps, deviation) / deviation)
    pairs = (np.bincount(each) @ (np.bincount(each) - 1) for each in (readings, inputs[readings]))
    return bool(next(pairs) > chance * next(pairs))


def _groups(values: NumpyArray) -> tuple[NumpyArray, NumpyArray]:
    """Returns the first row of each group of equal ones, and each row's group."""
    _, first, groups = np.unique(values, axis=0, return_index=True, return_inverse=True)
    return first, groups.ravel()


def _moments(Y: NumpyArray, weights: NumpyArray, groups: NumpyArray) -> tuple[NumpyArray, ...]:
    """Returns the mean and the variance of each row's group, as [N, P]."""
    shares = weights / np.bincount(groups, weights)[groups]

    def averaged(values: NumpyArray) -> NumpyArray:
        return np.stack([np.bincount(groups, shares * each)[groups] for each in values.T], axis=1)

    mean = averaged(Y)
    return mean, averaged((Y - mean) ** 2)


def _repeats_inputs(rows: Rows) -> bool:
    """Returns whether noticeably many rows have the same inputs as another, by a quick test."""
    direction = np.random.default_rng(0).normal(size=rows.X.shape[1])
    direction /= np.ptp(rows.X, axis=0) + 1e-300
    return _NOTICEABLE * len(np.unique((rows.X - rows.X[0]) @ direction)) <= rows.size
