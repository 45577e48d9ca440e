"""Finds a season as the single wave that gains most over the fitted GP, (φᵀS⁻¹y)² / φᵀS⁻¹φ."""

from typing import NamedTuple

import numpy as np

from ..bases.rules.seasons import periods_of
from ..bases.rules.terms import columns_of
from ..model.fourier_sums import transform
from ..support.arrays import NumpyArray
from ..support.parameters import Snapshot
from .kernel_fit import KernelFit, extendable_terms
from .objective import Innovations

_LEAST_CYCLES = 3
"""Two bumps are not yet a season."""
_FEWEST_VALUES = 24
"""An input with fewer distinct values is a set of levels. This is two years of months."""
_STEPS_A_CYCLE = 8
"""A peak is about one cycle wide, so its top is found to within a few per cent of its gain."""
_MOST_CYCLES = 2**16
"""Beyond this the transform would take a tenth of the fit."""
_NUM_NORMS, _NUM_PEAKS = 24, 6
"""φᵀS⁻¹φ is smooth in the frequency, so it is interpolated, and exact only at the best peaks."""
_HARMONICS = 6
"""A peak may be up to this harmonic of its season. Not the seventh: a day is a season by itself."""
_SIGNIFICANT = 6.0
"""Nats that one given wave gains by chance once in 400 times."""
_WORTH_A_TERM = 15.0
"""Nats. Chance gives about ten, as the best of ten thousand frequencies."""
_RACE_ITERATIONS = 6


class Peak(NamedTuple):
    gain: float
    column: int
    period: float
    variance: float


def try_season(fit: KernelFit) -> bool:
    """Adds `Periodic * Matern32` at the best peak, and keeps it if the evidence is clear."""
    width, innovations = fit.rows.X.shape[1], fit.objective.innovations(fit.parts)
    terms = extendable_terms(fit.kernel, width)
    extended = {c: number for number, term in terms.items() for c in columns_of([term], width)}
    known = periods_of(fit.kernel, width)
    peaks = [
        _best_peak(innovations, column, fit.rows.X[:, column], [p for c, p in known if c == column])
        for column in extended
    ]
    if (peak := max(filter(None, peaks), default=None)) is None:
        return False
    before, name = Snapshot(fit.parts), fit.kernel.add_season(extended[peak.column], peak.column)
    periodic, memory = getattr(fit.kernel, name).kernels

    def from_present() -> None:
        before.restore()
        periodic.period.assign(peak.period)
        periodic.base_kernel.variance.assign(4 * peak.variance)  # Most of it is a constant.
        periodic.base_kernel.lengthscales.assign(0.8)
        memory.lengthscales.assign(np.ptp(fit.rows.X[:, peak.column]))

    def from_smooth() -> None:
        """The user's kernel may have been imitating the season."""
        from_present()
        noise = Snapshot([fit.parts.likelihood, fit.parts.mean])
        fit.start_smooth()
        noise.restore()

    starts = from_present, from_smooth
    return fit.keep_if_it_gains(_WORTH_A_TERM, [name], before, starts, _RACE_ITERATIONS)


def _best_peak(found: Innovations, column: int, x: NumpyArray, known: list[float]) -> Peak | None:
    """Frequencies are in cycles over the range of x."""
    values = np.unique(x)
    if len(values) < _FEWEST_VALUES:
        return None
    span = np.ptp(values)
    # Nyquist's, for the usual spacing. Values that come in clumps do not raise it for ever.
    highest = min(span / np.median(np.diff(values)) / 2, 2 * len(values), _MOST_CYCLES)
    angles = 2 * np.pi * (found.X[:, column] - values[0]) / span
    alpha = found.whitener.T @ (found.whitener @ found.residual)
    count = int(highest * _STEPS_A_CYCLE)
    sums = transform([angles / _STEPS_A_CYCLE], alpha.T, [2 * count + 1])[:, count:]
    cycles = np.arange(count + 1) / _STEPS_A_CYCLE

    nodes = np.geomspace(_LEAST_CYCLES, highest, _NUM_NORMS)
    norms = np.sum(np.abs(found.whitener @ np.exp(1j * np.outer(angles, nodes))) ** 2, axis=0)
    rough = np.sum(np.abs(sums) ** 2, axis=0) / np.exp(np.interp(cycles, nodes, np.log(norms)))
    is_peak = np.r_[False, (rough[1:-1] > rough[:-2]) & (rough[1:-1] >= rough[2:]), False]
    is_peak &= cycles >= _LEAST_CYCLES
    for period in known:
        harmonic = np.clip(np.round(cycles * period / span), 1, _HARMONICS) * span / period
        is_peak &= np.abs(cycles - harmonic) > np.maximum(1.0, 0.01 * harmonic)
    best = cycles[is_peak][np.argsort(-rough[is_peak])[:_NUM_PEAKS]]
    if len(best) == 0:
        return None
    gains, variances = _gains(found, angles, best)
    if gains.max() < np.log(highest) + _SIGNIFICANT:
        return None
    lower = best[np.argmax(gains)] / np.arange(1, _HARMONICS + 1)
    is_season = (_gains(found, angles, lower)[0] > _SIGNIFICANT) & (lower >= _LEAST_CYCLES)
    return Peak(gains.max(), column, span / lower[is_season][-1], variances[np.argmax(gains)])


def _gains(found: Innovations, angles: NumpyArray, cycles: NumpyArray) -> tuple[NumpyArray, ...]:
    """In nats beyond what further outputs gain by chance, and the variance of the fitted wave."""
    waves = found.whitener @ np.exp(1j * np.outer(angles, cycles))
    z = found.whitener @ found.residual
    squares, norms = np.sum(np.abs(waves.T @ z) ** 2, axis=1), np.sum(np.abs(waves) ** 2, axis=0)
    # Where the kernel is frozen or floored, z need not have unit variance.
    gains = squares / norms / max(np.mean(z * z), 1e-300) - 2 * (z.shape[1] - 1)
    return gains, 2 * squares / norms**2 / z.shape[1]
