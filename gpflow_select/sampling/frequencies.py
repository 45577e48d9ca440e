"""
Frequencies for the random waves that draw a stationary kernel's prior.

Near the data a posterior's variance comes from the spectrum's far tail, which ordinary random
features hardly sample. So a radius is chosen by the mass t of the tail beyond it, evenly in log t,
and its wave gets a share of the variance in proportion to t. In a product the factors' frequencies
add, and each wave is graded in one factor.
"""

from collections.abc import Sequence

import numpy as np
from gpflow import kernels
from gpflow.kernels import Kernel
from scipy import stats

from ..hybrid.fading import FadedCorrelation
from ..kernels.densities import MATERN_SMOOTHNESS
from ..kernels.matrices import ISOTROPIC
from ..kernels.seasons import is_season, log_harmonic_weights, period_of
from ..kernels.terms import active_columns
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import NumpyReader

_LIGHTEST_TAIL = 1e-10
"""The waves reach the radius that has this fraction of the prior variance beyond it."""


def has_waves(kernel: Kernel, width: int) -> bool:
    """Returns whether the law of the kernel's frequencies is known."""
    return type(kernel) in (*ISOTROPIC, FadedCorrelation) or is_season(kernel, width)


def graded_frequencies(
    factors: Sequence[Kernel], width: int, count: int, rng: np.random.Generator
) -> tuple[NumpyArray, NumpyArray]:
    """Returns up to `count` frequencies [J, width] for a product, and shares that sum to one."""
    if not factors:
        return np.zeros((1, width)), np.ones(1)
    # Each factor has a radius, a direction and, if it is a rational quadratic, a lengthscale.
    uniform = even_uniforms(count, len(factors) * (2 + width), rng).reshape(count, len(factors), -1)
    tails = uniform[:, :, :2].copy()
    is_graded = np.array([[True, type(each) is kernels.RationalQuadratic] for each in factors])
    tails[:, is_graded], shares = _graded(tails[:, is_graded])

    frequencies = np.zeros((count, width))
    for number, kernel in enumerate(factors):
        columns = list(active_columns(kernel, width))
        directions = unit_directions(uniform[:, number, 2 : 2 + len(columns)])
        frequencies[:, columns] += directions * _radii(kernel, len(columns), *tails[:, number].T)

    # A season alone has only its harmonics, and -ω gives the same waves as ω.
    frequencies *= np.where(frequencies.sum(axis=1, keepdims=True) < 0, -1, 1)
    distinct, places = np.unique(frequencies, axis=0, return_inverse=True)
    return distinct, np.bincount(places.ravel(), shares)


def even_uniforms(count: int, width: int, rng: np.random.Generator) -> NumpyArray:
    """Returns [count, width] in (0, 1), spread more evenly than by chance."""
    points = stats.qmc.Sobol(width, seed=rng).random_base2(int(np.ceil(np.log2(count))))
    return np.asarray(np.clip(points[:count], 1e-12, 1 - 1e-12))


def unit_directions(uniform: NumpyArray) -> NumpyArray:
    """Returns a unit vector for each row of uniform numbers."""
    normals = stats.norm.ppf(uniform)
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def _graded(uniform: NumpyArray) -> tuple[NumpyArray, NumpyArray]:
    """Returns the tails' masses with one in each row graded, and the rows' importance weights."""
    count, num_tails = uniform.shape
    is_graded = np.arange(count)[:, None] * num_tails // count == np.arange(num_tails)
    tails = np.where(is_graded, _LIGHTEST_TAIL**uniform, uniform)
    weights = 1 / np.mean(1 / tails, axis=1)
    return tails, weights / weights.sum()


def _radii(kernel: Kernel, num_inputs: int, tail: NumpyArray, other_tail: NumpyArray) -> NumpyArray:
    """Returns the radii that have this mass beyond them, in each input's units."""
    read = NumpyReader()
    if type(kernel) in (kernels.Periodic, kernels.Cosine):
        weights = np.exp(log_harmonic_weights(read, kernel)[0])
        beyond = np.cumsum(weights[::-1])[::-1][1:] / weights.sum()
        harmonics = np.sum(beyond > tail[:, None], axis=1, keepdims=True)
        return np.asarray(2 * np.pi * harmonics / read(period_of(kernel)))
    if type(kernel) is kernels.SquaredExponential:
        squares = stats.chi2.isf(tail, num_inputs)
    elif type(kernel) is kernels.RationalQuadratic:
        alpha = read(kernel.alpha).item()
        squares = stats.chi2.isf(tail, num_inputs) * stats.gamma.isf(other_tail, alpha) / alpha
    else:
        nu = MATERN_SMOOTHNESS.get(type(kernel), 0.5)
        squares = 2 * nu * (1 / stats.beta.ppf(tail, nu, num_inputs / 2) - 1)
    if isinstance(kernel, FadedCorrelation):
        return np.asarray(np.sqrt(squares)[:, None] * read(kernel.rates))
    # GPflow's Exponential is Matérn 1/2 at twice the lengthscale.
    stretch = 2.0 if type(kernel) is kernels.Exponential else 1.0
    return np.asarray(np.sqrt(squares)[:, None] / (stretch * read(kernel.lengthscales)))
