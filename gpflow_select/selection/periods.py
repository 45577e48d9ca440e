"""Moves a trainable period to the nearby peak of the data's spectrum."""

import numpy as np

from ..bases.rules.seasons import harmonic_range, period_of, seasons_of
from ..bases.rules.terms import active_columns
from ..data.rows import Rows
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..support.arrays import NumpyArray
from ..support.nufft import wave_sums
from ..support.parameters import NumpyReader, is_trainable
from ..training.coordinates import Coordinates

_REACH = 0.05
"""How far off a period may start. Further on, a peak may be another season."""
_STEPS_A_CYCLE = 16
"""The third harmonic's peak is then five steps wide."""
_CYCLES = (4, 50_000)
"""With fewer a gradient finds the period, and with more the transform is too large."""
_SIGNIFICANT = 12.0
"""The power that the best of many thousands of steps seldom has by chance."""


def tune_periods(parts: ModelParts, rows: Rows) -> None:
    """Over many cycles the bound has an optimum for each, and no gradient leads across them."""
    width = rows.X.shape[1]
    for season in seasons_of(parts.kernel, width):
        if is_trainable(period := period_of(season)):
            x = rows.X[:, active_columns(season, width)[0]]
            residual = rows.Y - mean_at(parts.mean, rows.X)
            harmonics = [h for h in (1, 2, 3) if h in harmonic_range(season)]
            factor = _best_factor(
                x / NumpyReader()(period).item(), residual, rows.weights, harmonics
            )
            coordinates = Coordinates(period)
            if factor != 1:
                coordinates.assign(coordinates.scaled(coordinates.start, period, np.log(factor)))


def _best_factor(
    cycles: NumpyArray, Y: NumpyArray, weights: NumpyArray, harmonics: list[int]
) -> float:
    cycles = cycles - cycles.min()
    span = cycles.max()
    if not _CYCLES[0] < span < _CYCLES[1]:
        return 1.0
    values = np.stack([weights * _detrended(cycles, y, weights) for y in Y.T])
    nominal = span * _STEPS_A_CYCLE
    steps = np.arange(int(nominal * (1 - _REACH)), int(nominal * (1 + _REACH)) + 2)
    reach = steps[-1] * harmonics[-1]
    sums = wave_sums(2 * np.pi * cycles / nominal, values.T, reach + 1).T
    spectrum = np.sum(np.abs(sums) ** 2, axis=0) / (np.sum(values**2) + 1e-300)
    power = spectrum[np.outer(harmonics, steps)].sum(axis=0)
    best = 1 + int(np.argmax(power[1:-1]))
    before, peak, after = power[best - 1 : best + 2]
    if peak < _SIGNIFICANT + len(harmonics) or max(before, after) >= peak:
        return 1.0
    step = steps[best] + (after - before) / (2 * (2 * peak - before - after))
    return float(nominal / step) if abs(step - nominal) > 1 else 1.0


def _detrended(cycles: NumpyArray, y: NumpyArray, weights: NumpyArray) -> NumpyArray:
    """Less a line through the means of every two cycles."""
    _, bins = np.unique(cycles // 2, return_inverse=True)
    centres, means = (
        np.bincount(bins, weights * each) / np.bincount(bins, weights) for each in (cycles, y)
    )
    return np.asarray(y - np.interp(cycles, centres, means))
