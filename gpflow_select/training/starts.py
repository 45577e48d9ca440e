"""
Starting values: parameters at the scale of the data, and periods at a peak of its spectrum.

Whatever is frozen stays as it is.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..data.rows import Extent, Rows
from ..kernels import matrices
from ..kernels.scales import amplitudes, input_scales
from ..kernels.seasons import harmonic_range, period_of, seasons_of
from ..kernels.terms import Term, active_columns, noise_variance, signal_terms
from ..sgpr.means import mean_at
from ..sgpr.noise import is_constant
from ..sgpr.parts import ModelParts
from ..utilities.arrays import NumpyArray
from ..utilities.nufft import wave_sums
from ..utilities.parameters import NumpyReader, ParameterReader, is_trainable
from .coordinates import Coordinates

_REACH = 0.05
"""A period may start this fraction off. Further on, a peak may be another season."""

_STEPS_A_CYCLE = 16
"""With this many steps, the third harmonic's peak is five steps wide."""

_CYCLES = (4, 50_000)
"""With fewer cycles a gradient finds the period, and with more the transform is too large."""

_SIGNIFICANT = 12.0
"""The best of many thousands of steps seldom has this much power by chance."""


def amplified(
    coordinates: Coordinates, point: NumpyArray, terms: Sequence[Term], log_factor: float
) -> NumpyArray:
    """Returns `point` with the variance of these terms multiplied by exp(`log_factor`)."""
    for parameter in amplitudes(terms, coordinates.is_free):
        point = coordinates.scaled(point, parameter, log_factor)
    return point


def mean_square(
    parts: ModelParts, read: ParameterReader, rows: Rows, centred: bool = False
) -> float:
    """Returns the weighted mean square of Y - m(X), or 1 where that is zero."""
    residual = rows.Y - mean_at(parts.mean, rows.X, read)
    noise = parts.row_noise()
    weights = rows.weights if noise is None else rows.weights / noise(rows)
    residual = residual - centred * np.average(residual, axis=0, weights=weights)
    return float(np.average(np.mean(residual**2, axis=1), weights=weights)) or 1.0


def smooth_start(
    coordinates: Coordinates,
    parts: ModelParts,
    extent: Extent,
    rows: Rows,
    longest: float = np.inf,
    factor: float = 1.0,
) -> NumpyArray:
    """
    Returns a point with long lengthscales, and a tenth of the variance as noise.

    The lengthscales are `factor` times √D standard deviations. The ratios between terms on the same
    inputs stay.

    :param longest: Divided by √D, this limits the length.
    """
    point = coordinates.start
    read = coordinates.at(point)
    scales = input_scales(signal_terms(parts.kernel), extent, read)
    log_lengths = [np.mean(np.log(each.lengths(read))) for each in scales]
    for scale, own in zip(scales, log_lengths, strict=True):
        pairs = zip(scales, log_lengths, strict=True)
        rivals = [log_length for other, log_length in pairs if other.columns == scale.columns]
        root = math.sqrt(len(scale.columns))
        length = factor * min(root, longest / root) * np.exp(own - max(rivals))
        value = scale.unit * length ** (1 / scale.power)
        if read(scale.parameter).size < value.size:
            value = np.exp(np.mean(np.log(value)))
        point = coordinates.moved(point, scale.parameter, value)

    noise = 0.1 * mean_square(parts, read, rows, centred=True)
    for term in parts.noise_terms:
        point = amplified(
            coordinates, point, [term], np.log(noise / 2 / noise_variance([term], read).item())
        )
    if not is_constant(parts.likelihood):
        return point
    point = coordinates.moved(point, parts.likelihood.variance, noise)
    return coordinates.moved(point, parts.likelihood.scale, np.sqrt(noise))


def start_at_scale(
    coordinates: Coordinates, parts: ModelParts, extent: Extent, rows: Rows, factor: float = 1.0
) -> None:
    """Assigns the `smooth_start`, with an equal part of Y's mean square for each term."""
    terms = signal_terms(parts.kernel)
    point = smooth_start(coordinates, parts, extent, rows, factor=factor)
    wanted = np.log(mean_square(parts, coordinates.at(point), rows) / len(terms))
    for term in terms:
        prior = matrices.diagonal(coordinates.at(point), [term], rows.X[:256])
        if np.any(prior > 0):  # A term that these rows do not feel stays as it is.
            point = amplified(coordinates, point, [term], wanted - np.log(prior[prior > 0].mean()))
    coordinates.assign(point)


def tune_periods(parts: ModelParts, rows: Rows) -> None:
    """
    Moves each trainable period to the nearby peak of the data's spectrum.

    Over many cycles the bound has an optimum for each, and no gradient leads across them.
    """
    width = rows.X.shape[1]
    for season in seasons_of(parts.kernel, width):
        period = period_of(season)
        if not is_trainable(period):
            continue
        cycles = rows.X[:, active_columns(season, width)[0]] / NumpyReader()(period).item()
        residual = rows.Y - mean_at(parts.mean, rows.X)
        harmonics = [h for h in (1, 2, 3) if h in harmonic_range(season)]
        factor = _best_factor(cycles, residual, rows.weights, harmonics)
        if factor != 1:
            coordinates = Coordinates(period)
            coordinates.assign(coordinates.scaled(coordinates.start, period, np.log(factor)))


def _best_factor(
    cycles: NumpyArray, Y: NumpyArray, weights: NumpyArray, harmonics: list[int]
) -> float:
    """Returns the factor on the period that gives its harmonics most power, or 1 without a peak."""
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
    """Returns y less a line through the means of every two cycles."""
    _, bins = np.unique(cycles // 2, return_inverse=True)
    centres, means = (
        np.bincount(bins, weights * each) / np.bincount(bins, weights) for each in (cycles, y)
    )
    return np.asarray(y - np.interp(cycles, centres, means))
