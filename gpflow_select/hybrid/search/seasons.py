"""
The search for a season, as the one wave φ that gains most over the fitted GP.

With S the covariance of y, that gain is (φᵀS⁻¹y)² / φᵀS⁻¹φ.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.seasons import periods_of
from ...kernels.terms import columns_of
from ...training.coordinates import Coordinates
from ...utilities.arrays import NumpyArray
from ...utilities.nufft import wave_sums
from ...utilities.parameters import Snapshot
from ..additions import Gain
from ..loss.vecchia import Innovations
from .kernel_fit import FEW_ITERATIONS, KernelFit, assign_within_limits, extendable_terms
from .task import MOST_LEVELS

_LEAST_CYCLES = 3
"""A season needs this many cycles, since two bumps are not yet one."""
_STEPS_A_CYCLE = 8
"""A peak is about one cycle wide, so its top is found to within a few per cent of its gain."""
_MOST_CYCLES = 2**15
"""The inputs share this many cycles. Beyond that the transforms would take a tenth of the fit."""
_NUM_NORMS = 12
"""φᵀS⁻¹φ is smooth in the frequency, so it is interpolated between this many values."""
_NUM_PEAKS = 4
"""It is computed exactly at this many of the best peaks."""
_HARMONICS = 6
"""A peak may be up to this harmonic of its season. Not the seventh: a day is a season by itself."""
_COMB_TEETH = 96
"""A comb adds up the power of this many harmonics."""
_COMB_CYCLES = 32
"""With more cycles than this, a season's first harmonic stands out without a comb."""
_SIGNIFICANT = 6.0
"""One given wave gains this many nats by chance once in 400 times."""
_NUM_TRIED = 2**13
"""A scan holds about this many independent waves."""
_PROMISING = 7.5
"""A season is tried if one wave gains this many nats, which is about half of what it needs."""


class Peak(NamedTuple):
    """A peak is a candidate for a season, with values to start it at."""

    gain: float
    column: int
    period: float
    variance: float
    smoothness: float = 0.8
    """The lengthscale within a cycle. The default has two or three harmonics."""


def series_inputs(fit: KernelFit) -> dict[int, int]:
    """Returns the inputs that may be time, each with the number of a term that may be extended."""
    X = fit.rows.X
    terms = extendable_terms(fit.kernel, X.shape[1])
    extended = {c: number for number, term in terms.items() for c in columns_of([term], X.shape[1])}
    return {c: n for c, n in extended.items() if len(np.unique(X[:, c])) >= MOST_LEVELS}


def try_season(fit: KernelFit) -> bool:
    """Adds `Periodic * Matern32` at the best peak, and keeps it if that pays."""
    width = fit.rows.X.shape[1]
    innovations = fit.objective.innovations(fit.parts)
    extended = series_inputs(fit)
    known = periods_of(fit.kernel, width)
    peaks = [
        _best_peak(innovations, column, fit.rows.X[:, column], [p for c, p in known if c == column])
        for column in extended
    ]
    peak = max(filter(None, peaks), default=None)
    if peak is None:
        return False
    before = Snapshot(fit.parts)
    name = fit.kernel.add_season(extended[peak.column], peak.column)
    periodic, memory = getattr(fit.kernel, name).kernels

    def from_present() -> None:
        before.restore()
        assign_within_limits(periodic.period, peak.period)
        # Most of this variance is a constant.
        assign_within_limits(periodic.base_kernel.variance, 4 * peak.variance)
        assign_within_limits(periodic.base_kernel.lengthscales, peak.smoothness)
        assign_within_limits(memory.lengthscales, np.ptp(fit.rows.X[:, peak.column]))

    def from_smooth() -> None:
        # The user's kernel may have been imitating the season.
        from_present()
        fit.smooth_kernel()

    old = fit.result
    fit.race([from_present, from_smooth], FEW_ITERATIONS)
    num_parameters = Coordinates([periodic, memory]).size
    if Gain.in_training(old.fun - fit.train().fun, num_parameters, num_tried=_NUM_TRIED).pays:
        return True
    fit.take_out([name], before, old)
    return False


def _best_peak(found: Innovations, column: int, x: NumpyArray, known: list[float]) -> Peak | None:
    """
    Returns the best new season on one column, if any. Frequencies count cycles over its range.
    """
    values = np.unique(x)
    span = np.ptp(values)
    # This is Nyquist's for the closest tenth of the rows, which irregular times put far above the
    # average. Values that come in clumps do not raise it for ever.
    spacing = np.quantile(np.diff(values), 0.1)
    highest = min(span / spacing / 2, 6 * len(values), _MOST_CYCLES / found.X.shape[1])
    if highest <= _LEAST_CYCLES:
        return None
    angles = 2 * np.pi * (found.X[:, column] - values[0]) / span
    alpha = found.whitener.T @ (found.whitener @ found.residual)
    count = int(highest * _STEPS_A_CYCLE)
    sums = wave_sums(angles / _STEPS_A_CYCLE, alpha, count + 1).T
    cycles = np.arange(count + 1) / _STEPS_A_CYCLE

    nodes = np.geomspace(_LEAST_CYCLES, highest, _NUM_NORMS)
    norms = np.sum(np.abs(found.whitener @ np.exp(1j * np.outer(angles, nodes))) ** 2, axis=0)
    rough = np.sum(np.abs(sums) ** 2, axis=0) / np.exp(np.interp(cycles, nodes, np.log(norms)))
    is_peak = np.r_[False, (rough[1:-1] > rough[:-2]) & (rough[1:-1] >= rough[2:]), False]
    is_peak &= cycles >= _LEAST_CYCLES
    for period in known:
        harmonic = np.clip(np.round(cycles * period / span), 1, _HARMONICS) * span / period
        is_peak &= np.abs(cycles - harmonic) > np.maximum(1.0, 0.01 * harmonic)
    # There are more high frequencies for chance to pick from.
    best = cycles[is_peak][np.argsort(np.log(cycles[is_peak]) - rough[is_peak])[:_NUM_PEAKS]]
    if len(best) == 0:
        return None
    gains, variances = _gains(found, angles, best, angles)
    gains -= np.log(best * found.X.shape[1])
    top = best[np.argmax(gains)][None]
    # With whole cycles as the groups, the gain counts those that take part, and is at most that.
    recurrences = _gains(found, angles, top, np.floor(top * angles / (2 * np.pi)))[0]
    is_clear = gains.max() > _PROMISING and recurrences > _LEAST_CYCLES - 0.5
    comb = _best_comb(rough, column, span, known, found) if known else None
    if not is_clear or (comb and comb.gain > 2 * gains.max()):
        return comb
    lower = top / np.arange(1, _HARMONICS + 1)
    is_season = (_gains(found, angles, lower, angles)[0] > _SIGNIFICANT) & (lower >= _LEAST_CYCLES)
    return Peak(gains.max(), column, span / lower[is_season][-1], variances[np.argmax(gains)])


def _best_comb(
    gains: NumpyArray, column: int, span: float, known: list[float], found: Innovations
) -> Peak | None:
    """
    Returns a season of few cycles, such as a year beside a week, if there is one.

    The kernel has imitated its first harmonics, so it shows only in the sum of many. Their ratio of
    variances is the test.
    """
    counts = np.arange(1, _COMB_TEETH + 1)
    cycles = np.arange(_LEAST_CYCLES, _COMB_CYCLES, 1 / (4 * _COMB_TEETH))
    cycles = cycles[np.abs(cycles[:, None] - span / np.array(known)).min(axis=1) > 0.5]
    places = np.rint(_STEPS_A_CYCLE * np.outer(cycles, counts)).astype(int)
    teeth = np.where(places < len(gains), gains.take(places, mode="clip") / gains.mean(), 1.0)
    ratios = np.maximum(np.cumsum(teeth, axis=1) / counts, 1.0)
    nats = np.max(counts * (ratios - 1 - np.log(ratios)) - np.log(counts), axis=1) - np.log(cycles)
    if nats.max() < _SIGNIFICANT:
        return None
    return Peak(nats.max(), column, span / cycles[nats.argmax()], found.mean_square_error, 0.1)


def _gains(
    found: Innovations, angles: NumpyArray, cycles: NumpyArray, groups: NumpyArray
) -> tuple[NumpyArray, NumpyArray]:
    """
    Returns each wave's gain in nats, and the variance of the fitted wave.

    The squares of the groups' own shares stand for φᵀS⁻¹φ. So neither an outlier makes a peak, nor
    a value of the input that many rows have.
    """
    waves = found.whitener @ np.exp(1j * np.outer(angles, cycles))
    z = found.whitener @ found.residual
    places = np.unique(groups[found.targets], return_inverse=True)[1]
    shares = np.zeros((places.max() + 1, len(cycles), z.shape[1]), dtype=complex)
    np.add.at(shares, places, waves[..., None] * z[:, None])
    squares = np.abs(shares.sum(axis=0)) ** 2
    gains = squares / (np.sum(np.abs(shares) ** 2, axis=0) + 1e-300)
    return gains.max(axis=1), 2 * squares.mean(axis=1) / np.sum(np.abs(waves) ** 2, axis=0) ** 2
