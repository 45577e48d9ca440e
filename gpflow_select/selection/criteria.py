"""The paper's scores. Each maps per-candidate quantities to the logarithm of a score."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..support.arrays import NumpyArray
from .candidates import Candidates


def no_data(candidates: Candidates) -> NumpyArray:
    """I = λ"""
    return candidates.log_prior_weight


def no_prior(candidates: Candidates) -> NumpyArray:
    """P = a²"""
    return candidates.log_squared_projection


def in_between(candidates: Candidates) -> NumpyArray:
    """H̃ = λa²"""
    return np.asarray(no_data(candidates) + no_prior(candidates))


def information_gain(candidates: Candidates) -> NumpyArray:
    """H = ½[log(1 + ρ) - ρ/(1 + ρ)] + λa² / (2σ⁴(1 + ρ)²), with ρ = λ|φ|²/σ², for each output."""
    log_noise = np.log(candidates.noise_variance)
    log_rho = candidates.log_prior_weight + candidates.log_squared_norm - log_noise
    log_gain = np.logaddexp(0, log_rho)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The bracket cancels to ρ²/2 for a small ρ.
        series = 2 * log_rho - np.log(2) - 4 / 3 * np.exp(np.minimum(log_rho, 0))
        bracket = np.where(log_rho < -12, series, np.log(log_gain - np.exp(log_rho - log_gain)))
    shrinkage = bracket + np.log(candidates.projection.shape[1])
    shift = in_between(candidates) - 2 * (log_noise + log_gain)
    return np.asarray(np.logaddexp(shrinkage, shift) - np.log(2))


LOG_SCORES: dict[str, Callable[[Candidates], NumpyArray]] = {
    each.__name__: each for each in (no_data, no_prior, in_between, information_gain)
}


def user_scores(function: Callable[[Candidates], Any], candidates: Candidates) -> NumpyArray:
    scores = np.asarray(function(candidates), dtype=np.float64)
    if scores.shape not in [(len(candidates),), (len(candidates), 1)]:
        raise ValueError(
            f"The criterion returned the shape {scores.shape}. Return one score for each of the "
            f"{len(candidates)} candidates. `projection` has a column for each output, and "
            "`squared_projection` sums over them."
        )
    scores = scores.reshape(-1)
    if np.isnan(scores[candidates.usable]).any():
        raise ValueError("The criterion returned NaN. Return -inf to rank a candidate last.")
    return scores
