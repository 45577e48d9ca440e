"""
This module counts each observation once, in the rows that a search learns from.

Exact copies of a row agree to the last digit, which a flexible model reads as a lack of noise. So
do the copies that a weight above one stands for.
"""

from typing import NamedTuple

import numpy as np

from ..data.rows import Rows, Summary
from .noise import is_constant
from .parts import ModelParts

_NOTICEABLE = 1.05
"""Copies that add less than a twentieth shrink the noise by less than its uncertainty."""


class Distinct(NamedTuple):
    """This is a sample of the rows in which no observation counts more than once."""

    rows: Rows
    """The weights of these rows have a mean of at most one."""
    scale: float
    """The source's weights were multiplied by this."""
    is_merged: bool
    """This says whether exact copies were merged into one row."""

    @property
    def is_lighter(self) -> bool:
        """Returns whether the rows weigh noticeably less here than in the source."""
        return self.scale * _NOTICEABLE < 1


def distinct_sample(summary: Summary, parts: ModelParts) -> Distinct:
    """Returns the summary's sample, with copies merged and weights scaled if the noise trains."""
    rows = sample = summary.sample
    # Noise that is known cannot collapse, and its weights are precisions.
    if not (is_constant(parts.likelihood) and parts.likelihood.trainable_variables):
        return Distinct(rows, 1.0, False)
    if rows.size == summary.inputs.count:
        rows = _merged(rows)
    scale = min(1 / rows.weights.mean(), 1.0)
    return Distinct(rows._replace(weights=scale * rows.weights), scale, rows is not sample)


def _merged(rows: Rows) -> Rows:
    """
    Returns the rows with exact copies merged, unless the copies look like chance.

    They do if equal inputs often have different targets too, as happens when both are discrete.
    """
    direction = np.random.default_rng(0).normal(size=rows.X.shape[1]) / (
        np.ptp(rows.X, axis=0) + 1e-300
    )
    if _NOTICEABLE * len(np.unique(rows.X @ direction)) > rows.size:  # a quick way out
        return rows
    _, first, groups = np.unique(
        np.c_[rows.X, rows.Y], axis=0, return_index=True, return_inverse=True
    )
    num_copies = rows.size - len(first)
    num_replicates = len(first) - len(np.unique(rows.X, axis=0))
    if _NOTICEABLE * len(first) > rows.size or num_replicates > num_copies / 20:
        return rows
    merged = rows.take(first)._replace(weights=np.bincount(groups.ravel(), rows.weights))
    return merged.take(np.argsort(first))
