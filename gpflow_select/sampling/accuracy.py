"""As many features as the draws' variance needs, which is known without drawing anything."""

import numpy as np
import scipy.spatial

from ..sgpr.predictor import Predictor
from ..utilities.arrays import NumpyArray, double
from ..utilities.checks import warn
from ..utilities.parameters import as_model_float
from .features import TOLERATED
from .leftover import Leftover
from .priors import Supplies

_COUNTS = 1024, 4096, 16384
"""How many frequencies, harmonics or pivots each term is tried with."""

_GOOD_ENOUGH = 0.05
"""More are tried while a variance at the probes is out by more than this share."""

_NUM_PROBES = 128
"""This many rows are probed, with as many places near them and as many between them."""

_NUM_PLACES = 2048
"""Pivots are picked from this many rows, and as many places between them."""


def accurate_leftover(
    predictor: Predictor, rows: NumpyArray, noise: NumpyArray | None, rng: np.random.Generator
) -> Leftover:
    """
    Returns a leftover that has the posterior's variance among the rows, or raises if it has less.

    :param noise: The variance of each observation, if those are the inducing variables.
    """
    rows = rows[rng.permutation(len(rows))[:_NUM_PLACES]]
    starts, ends = rows[rng.integers(len(rows), size=(2, _NUM_PLACES))]
    places = rng.permutation(np.r_[rows, _between(starts, ends, rows, rng)])

    probes = _probes(rows, rng)
    whitened = predictor.features(double(probes))
    spread = np.asarray(predictor.weights.root(whitened))
    white = np.asarray(predictor.white_variance(double(probes))) * np.ones(len(probes))
    exact = _variances(predictor.joint(double(probes))[1] - np.diag(white))
    prior = np.max(predictor.pointwise(double(probes)).prior_variance)
    round_off = prior * np.sqrt(np.finfo(as_model_float(0.0).numpy().dtype).eps) + 1e-300

    for count in _COUNTS:
        leftover = Leftover.of(predictor.basis, Supplies(places, count, rng), noise)
        covariance = leftover.covariance(predictor.basis, probes, np.asarray(whitened))
        errors = (_variances(covariance + spread.T @ spread) - exact) / (exact + round_off)
        if np.abs(errors).max() <= _GOOD_ENOUGH:
            break
    _check(errors, np.max(white / (white + exact[: len(probes)] + round_off)))
    return leftover


def _probes(rows: NumpyArray, rng: np.random.Generator) -> NumpyArray:
    """Returns some rows, then a place toward each one's nearest row, then one toward any row."""
    own, others = rows[rng.integers(len(rows), size=(2, _NUM_PROBES))]
    distances = scipy.spatial.distance.cdist(own, rows, "seuclidean", V=rows.var(axis=0) + 1e-300)
    nearest = rows[np.argmin(np.where(distances > 0, distances, np.inf), axis=1)]
    return np.r_[own, _between(own, nearest, rows, rng), _between(own, others, rows, rng)]


def _between(
    A: NumpyArray, B: NumpyArray, rows: NumpyArray, rng: np.random.Generator
) -> NumpyArray:
    """Returns a place between each pair of rows."""
    # A kernel may look whole numbers up, so those are A's or B's.
    is_whole = np.all(rows == np.round(rows), axis=0)
    places = A + rng.uniform(0.2, 0.8, (len(A), 1)) * (B - A)
    return np.where(is_whole, np.where(rng.random((len(A), 1)) < 0.5, A, B), places)


def _variances(covariance: NumpyArray) -> NumpyArray:
    """Returns the variance at each probe, and that of each place's difference from its row."""
    covariance = np.asarray(covariance)
    variances = covariance.diagonal()
    places = np.arange(_NUM_PROBES, len(covariance))
    rows = places % _NUM_PROBES
    return np.r_[variances, variances[places] + variances[rows] - 2 * covariance[places, rows]]


def _check(errors: NumpyArray, share_of_white: float) -> None:
    missing = -errors.min()
    cause = "the part of this kernel that the basis leaves out cannot be drawn well as a function"
    remedy = "Raise num_inducing, or use predict_f_samples at fixed rows."
    if missing > TOLERATED:
        raise ValueError(
            f"The draws would miss up to {missing:.0%} of the posterior's variance, since {cause}. "
            f"{remedy}"
        )
    if errors.max() > TOLERATED:
        warn(f"The draws have up to {errors.max():.0%} too much variance, since {cause}. {remedy}")
    if share_of_white > TOLERATED:
        warn(
            f"The draws miss up to {share_of_white:.0%} of predict_f's variance, which is a White "
            "kernel's and so no function's. Add it as noise, or move it to the likelihood."
        )
