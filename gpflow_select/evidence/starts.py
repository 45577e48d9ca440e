"""Where the search starts its parameters."""

import numpy as np

from ..backend import NumpyArray
from ..families.base import Basis
from ..summary import Extent
from .moves import Moves


def scaled_start(moves: Moves, domain: Basis, extent: Extent, length: float) -> NumpyArray:
    """
    Lengthscales of `length` standard deviations, and variances at the scale of the targets.

    Whatever is frozen stays, and so do the ratios between the terms of a Sum on the same inputs.
    """
    coordinates = moves.loss.coordinates
    kernel, likelihood, _ = coordinates.parts
    point = coordinates.present()
    scales = domain.input_scales(kernel, extent)
    lengths = [np.mean(np.log(each.parameter.numpy() / each.unit)) * each.power for each in scales]
    shares_inputs = len(domain.input_kernels(kernel)) < len(scales)
    for scale, own in zip(scales, lengths, strict=True):
        relative = np.exp(own - max(lengths)) if shares_inputs else 1.0
        value = scale.unit * (length * relative) ** (1 / scale.power)
        if np.size(scale.parameter) < value.size or not scale.parameter.shape.rank:
            value = np.exp(np.mean(np.log(value)))
        point = coordinates.moved(point, scale.parameter, value)

    setting = moves.setting(point)
    targets = setting.targets
    pool = moves.pool(setting, domain, 1)
    heaviest = setting.ready(pool.basis.take([0]))
    prior = pool.log_weights[0] + np.log(np.mean(heaviest.features(setting.inputs) ** 2) + 1e-300)
    point = moves.amplified(point, np.log(np.mean(targets**2) or 1.0) - prior)

    noise = 0.1 * (targets.var(axis=0).mean() or 1.0)
    point = coordinates.moved(point, likelihood.variance, noise)
    return coordinates.moved(point, likelihood.scale, np.sqrt(noise))
