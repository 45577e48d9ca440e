"""Where a search starts its parameters: at the scale of the data. Whatever is frozen stays."""

import math
from collections.abc import Sequence

import numpy as np

from ..bases.rules.scales import amplitudes, input_scales
from ..bases.rules.terms import Term, noise_variance, signal_terms
from ..data.rows import Rows
from ..data.summary import Extent
from ..model.means import mean_at
from ..model.noise import is_constant
from ..model.parts import ModelParts
from ..support.arrays import NumpyArray
from ..support.parameters import Reader
from ..training.coordinates import Coordinates


def amplified(
    coordinates: Coordinates, point: NumpyArray, terms: Sequence[Term], log_factor: float
) -> NumpyArray:
    for parameter in amplitudes(terms, coordinates.is_free):
        point = coordinates.scaled(point, parameter, log_factor)
    return point


def mean_square(parts: ModelParts, read: Reader, rows: Rows, centred: bool = False) -> float:
    """Of what the mean function leaves, and never zero."""
    residual = rows.Y - mean_at(parts.mean, rows.X, read)
    weights = rows.weights / (noise(rows) if (noise := parts.row_noise()) else 1.0)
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
    Lengthscales of √D standard deviations, times `factor`, and a tenth of the variance as noise.

    The ratios between terms on the same inputs stay.

    :param longest: Over the root of D, this limits the length.
    """
    point = coordinates.start
    read = coordinates.at(point)
    scales = input_scales(signal_terms(parts.kernel), extent, read)
    log_lengths = [np.mean(np.log(each.lengths(read))) for each in scales]
    for scale, own in zip(scales, log_lengths, strict=True):
        rivals = [l for s, l in zip(scales, log_lengths, strict=True) if s.columns == scale.columns]  # noqa: E741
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
