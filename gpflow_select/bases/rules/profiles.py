"""
GPflow's isotropic kernels as functions of the squared, scaled distance.

Each returns its values, and a function that takes a gradient in them back to that distance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from gpflow import kernels

from ...support.arrays import Array
from ...support.parameters import Pull, Reader

# Further out, products of kernel values would be denormal numbers, which are slow.
_FURTHEST = 80.0

Profile = Callable[[Reader, Any, Array], tuple[Array, Pull]]


def _with_variance(
    read: Reader, kernel: Any, shape: Array, slope: Callable[[Array], Array]
) -> tuple[Array, Pull]:
    variance = read(kernel.variance)

    def pull(upstream: Array) -> Array:
        read.add_gradient(kernel.variance, np.vdot(upstream, shape))
        gradient = slope(variance)
        gradient *= upstream
        return gradient

    return variance * shape, pull


def _distance(read: Reader, squared: Array, factor: float) -> Array:
    return read.xp.sqrt(read.xp.clip(factor * squared, 1e-36, _FURTHEST**2))


def _squared_exponential(read: Reader, kernel: Any, squared: Array) -> tuple[Array, Pull]:
    shape = read.xp.exp(read.xp.maximum(-0.5 * squared, -_FURTHEST))
    return _with_variance(read, kernel, shape, lambda variance: -variance / 2 * shape)


def _exponential(rate: float) -> Profile:
    def profile(read: Reader, kernel: Any, squared: Array) -> tuple[Array, Pull]:
        r = _distance(read, squared, rate**2)
        shape = read.xp.exp(-r)

        def slope(variance: Array) -> Array:  # At the kink, only round-off would be amplified.
            return np.where(r > 1e-6, -variance * rate**2 / 2 * shape / r, 0.0)

        return _with_variance(read, kernel, shape, slope)

    return profile


def _matern32(read: Reader, kernel: Any, squared: Array) -> tuple[Array, Pull]:
    r = _distance(read, squared, 3.0)
    decay = read.xp.exp(-r)
    return _with_variance(read, kernel, (1 + r) * decay, lambda variance: -1.5 * variance * decay)


def _matern52(read: Reader, kernel: Any, squared: Array) -> tuple[Array, Pull]:
    r = _distance(read, squared, 5.0)
    decay = read.xp.exp(-r)
    first = (1 + r) * decay
    shape = r * r * decay / 3 + first
    return _with_variance(read, kernel, shape, lambda variance: -5 / 6 * variance * first)


def _rational_quadratic(read: Reader, kernel: Any, squared: Array) -> tuple[Array, Pull]:
    alpha = read(kernel.alpha)
    ratio = read.xp.maximum(squared, 0.0) / (2 * alpha)
    log_base = read.xp.log1p(ratio)
    shape = read.xp.exp(-alpha * log_base)
    values, pull = _with_variance(read, kernel, shape, lambda v: -v / 2 * shape / (1 + ratio))

    def pull_with_alpha(upstream: Array) -> Array:
        read.add_gradient(
            kernel.alpha, np.vdot(upstream, values * (ratio / (1 + ratio) - log_base))
        )
        return pull(upstream)

    return values, pull_with_alpha


PROFILES: dict[type, Profile] = {
    kernels.SquaredExponential: _squared_exponential,
    kernels.Exponential: _exponential(0.5),
    kernels.Matern12: _exponential(1.0),
    kernels.Matern32: _matern32,
    kernels.Matern52: _matern52,
    kernels.RationalQuadratic: _rational_quadratic,
}
