"""Inducing variables that are picked one by one, each by its gain in Titsias's bound."""

from typing import NamedTuple

import numpy as np

from ...utilities.arrays import NumpyArray
from ..exchange import Forward, Problem

_SPANNED = 1e-5
"""A candidate with less than this fraction of its variance left adds nothing but round-off."""


class Picks(NamedTuple):
    """The outcome of forward selection."""

    order: NumpyArray
    """The candidates that were picked, first to last."""
    gains: NumpyArray
    """What each candidate added when it was picked, or else what it would add."""
    explained: NumpyArray
    """The share of each candidate's prior variance that the picks explain."""


def picks_by_bound(
    correlations: NumpyArray,
    features: NumpyArray,
    Y: NumpyArray,
    most: int,
    least_gain: float = -np.inf,
) -> Picks:
    """
    Returns up to `most` picks, of which the first is the first candidate.

    :param correlations: Kuu, for inducing variables that are scaled to a variance of one.
    :param features: Their Kuf. Each column is over its row's noise deviation, as Y's rows are.
    """
    problem = Problem(features @ features.T, features @ Y, correlations, keeps=1.0)
    forward = Forward(problem, most, np.zeros(0, np.int64))
    picked_gains: list[float] = []
    while True:
        is_open = forward.prior_variances > _SPANNED
        gains = is_open * forward.gains()
        best = int(np.argmax(np.where(is_open, gains, -np.inf))) if picked_gains else 0
        is_done = len(picked_gains) == most or not is_open[best] or gains[best] < least_gain
        if picked_gains and is_done:
            break
        picked_gains.append(gains[best])
        forward.add(best)
    gains[forward.chosen] = picked_gains
    return Picks(np.array(forward.chosen), gains, 1 - forward.prior_variances)
