"""Measures where the data are, and how far from them the features can be trusted."""

from collections.abc import Callable

import numpy as np

from ...bases.basis import Basis
from ...bases.hilbert.layout import waves_in
from ...bases.hybrid.fading import UNBOUNDED, Support
from ...data.summary import Summary
from ...support.arrays import NumpyArray

_NARROWEST_GAP = 0.02
_LONGEST_LAG = 0.1
"""Both as shares of an input's range."""
_RECURRENCE_LAGS, _RECURS = (0.05, 0.2), 0.7
"""h recurs if its autocorrelation is this strong at some lag between these shares of the range."""
_TAIL = 0.01
_RATES = np.logspace(-8, 2.5, 64)


def support_of(features: Basis, summary: Summary, box_is_free: bool) -> Support:
    """The data's range, or the box if the user set one, on the inputs that the features vary in."""
    support, extent = Support.everywhere(len(summary.inputs.mean)), summary.inputs
    for block in filter(len, features.blocks):
        if (part := waves_in(block)) is None:
            continue
        is_used = block.indices[:, : len(part.columns)].any(axis=0)
        for column, box in zip(np.array(part.columns)[is_used], part.bounds[is_used], strict=True):
            span = extent.lowest[column], extent.highest[column]
            support.core[column] = span if box_is_free and span[0] < span[1] else box
            values = np.sort(summary.sample.X[:, column])
            widest = np.argsort(-np.diff(values))[: support.gaps.shape[1]]
            widest = widest[np.diff(values)[widest] > _NARROWEST_GAP * np.ptp(span)]
            support.gaps[column, : len(widest)] = np.c_[values[widest], values[widest + 1]]
    return support


def with_rates(
    support: Support, h: Callable[[NumpyArray], NumpyArray], X: NumpyArray, noise: float
) -> Support:
    """For each input, the rate at which fading h best predicts h a little further along."""
    rates, values, rng = np.zeros(X.shape[1]), h(X), np.random.default_rng(0)
    for column in np.flatnonzero((width := np.ptp(support.core, axis=1)) < UNBOUNDED):
        lags = rng.uniform(0, _LONGEST_LAG, len(X))
        moved = _inward(support, X, column, lags)
        kept = np.exp(-np.outer(_RATES, lags))[..., None]
        variance = (1 - kept**2) * np.mean(values**2) + noise
        losses = np.log(variance) + ((values - kept * h(moved)) ** 2 + noise) / variance
        rates[column] = _RATES[np.argmin(losses.mean(axis=(1, 2)))] / width[column]
    return support._replace(rates=rates)


def with_fades(support: Support, h: Callable[[NumpyArray], NumpyArray], X: NumpyArray) -> Support:
    """h fades in the gaps of an input along which it does not recur."""
    below = np.mean(X[..., None] <= support.gaps[..., 0], axis=0)
    # What looks like a gap in a sample's tail may hold other rows, whose sums would then be slow.
    fades = (np.ptp(support.gaps, axis=2) > 0) & (below > _TAIL) & (below < 1 - _TAIL)
    X, lags = X[:128], np.random.default_rng(0).uniform(*_RECURRENCE_LAGS, 48)
    values = h(X)
    for column in np.flatnonzero(fades.any(axis=1)):
        moved = (h(_inward(support, X, column, lag)) for lag in lags)
        fades[column] &= all(
            np.vdot(values, each) ** 2 < _RECURS**2 * np.vdot(values, values) * np.vdot(each, each)
            for each in moved
        )
    return support._replace(fades=1.0 * fades)


def _inward(support: Support, X: NumpyArray, column: int, share: NumpyArray) -> NumpyArray:
    """The rows, moved towards the middle of an input by a share of its range."""
    moved, core = X.copy(), support.core[column]
    moved[:, column] += np.where(X[:, column] < core.mean(), 1, -1) * share * np.ptp(core)
    return moved
