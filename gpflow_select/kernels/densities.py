"""
The spectral densities S(ω) of stationary kernels, and of their products.

`omega` is [1 or B, J, D], and a log density is [B, J], where B counts the reader's settings.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np
import tensorflow as tf
from gpflow import kernels
from gpflow.kernels import Kernel

from ..utilities.arrays import NUMPY, Array, NumpyArray, double, take_columns
from ..utilities.indexing import take_for_each
from ..utilities.parameters import ParameterReader
from .matrices import with_values
from .seasons import HIGHEST_HARMONIC, harmonic_range, log_harmonic_weights, period_of

LogDensity: TypeAlias = Callable[..., tf.Tensor]

MATERN_SMOOTHNESS = {kernels.Matern12: 0.5, kernels.Matern32: 1.5, kernels.Matern52: 2.5}

_LOW_HARMONICS = 12
"""Enough harmonics to hold nearly all of a season's variance, at ordinary lengthscales."""
_USERS_DENSITIES: dict[type, LogDensity] = {}


def register_log_spectral_density(kernel_class: type) -> Callable[[LogDensity], LogDensity]:
    """
    Lets features represent a stationary kernel of yours, alone or in sums and products.

    Decorate `f(kernel, omega)`, written in TensorFlow, which maps float64 angular frequencies
    [J, D] to log S(ω) [J], where S(ω) = ∫ k(r) exp(-i ω·r) dr is even in each frequency. A subclass
    of a stock kernel needs this too, since it may have changed `K`.
    """

    def register(log_density: LogDensity) -> LogDensity:
        _USERS_DENSITIES[kernel_class] = log_density
        return log_density

    return register


def has_density(kernel: Kernel) -> bool:
    """Returns whether the kernel's density is known, to us or from the user."""
    return type(kernel) in (*_USERS_DENSITIES, *_SHAPES, kernels.SquaredExponential)


def is_gaussian(kernel: Kernel) -> bool:
    """Returns whether the kernel is a stock squared exponential, whose density is Gaussian."""
    return type(kernel) is kernels.SquaredExponential and type(kernel) not in _USERS_DENSITIES


@dataclass(frozen=True, eq=False)
class Spectrum:
    """
    A spectrum is the density of a product of kernels, each with the axes of ω that it reads.

    The envelopes are the stationary factors. They are on separate axes, except for squared
    exponentials, which multiply into one. Each season shifts copies of the density to its
    harmonics.
    """

    envelopes: tuple[tuple[Kernel, tuple[int, ...]], ...]
    seasons: tuple[tuple[Kernel, int], ...] = ()

    def log_density(self, read: ParameterReader, omega: Array, spacing: Array) -> Array:
        """
        Returns log S(ω) as [B, J].

        :param spacing: The gap between the frequencies that it is evaluated at, as [D].
        """
        if self.seasons:
            return self._shifted(read, omega, spacing)
        gaussians = [each for each in self.envelopes if is_gaussian(each[0])]
        total = _gaussians(read, gaussians, omega) if gaussians else 0.0
        for kernel, axes in self.envelopes:
            if not is_gaussian(kernel):
                own = take_columns(omega, axes), take_columns(spacing, axes)
                total = total + _log_density(read, kernel, *own)
        return total

    def _shifted(self, read: ParameterReader, omega: Array, spacing: Array) -> Array:
        """
        Returns log Σ_h c_h [S(ω - h ω₁) + S(ω + h ω₁)] / 2, over low harmonics and those near ω.
        """
        xp = read.xp
        season, axis = self.seasons[0]
        fundamental = 2 * np.pi / abs(read(period_of(season)))[:, :, None]
        reach = min(harmonic_range(season)[-1], _LOW_HARMONICS)
        nearest = xp.stop_gradient(xp.round(omega[:, :, axis, None] / fundamental))
        harmonics = 0 * nearest + np.arange(-reach, reach + 1.0)
        if reach == _LOW_HARMONICS:
            near = xp.sign(nearest + 0.5) * (
                xp.maximum(abs(nearest), reach + 3.0) + np.arange(-2.0, 3)
            )
            harmonics = xp.concat([harmonics, near], -1)
        shape = xp.shape(harmonics)
        width = omega.shape[-1]
        flat = [shape[0], shape[1] * shape[2]]
        shifted = omega[:, :, None] - (harmonics * fundamental)[..., None] * np.eye(width)[axis]
        inner = replace(self, seasons=self.seasons[1:])
        densities = inner.log_density(read, xp.reshape(shifted, [*flat, width]), spacing)
        numbers = xp.reshape(xp.minimum(abs(harmonics), HIGHEST_HARMONIC + 1.0), flat)
        weights = take_for_each(log_harmonic_weights(read, season), xp.cast(numbers, np.int64))
        halves = xp.minimum(numbers, 1.0) * np.log(2)
        total = densities + weights - halves
        return xp.logsumexp(xp.reshape(total, [xp.shape(total)[0], shape[1], shape[2]]), axis=-1)

    def peaks(self, read: ParameterReader, count: int) -> list[tuple[int, NumpyArray]]:
        """Returns each season's axis, and the frequencies of its first `count` harmonics."""
        return [
            (axis, 2 * np.pi / abs(read(period_of(each))[0]) * harmonic_range(each)[:count])
            for each, axis in self.seasons
        ]


def matern_log_shape(xp: SimpleNamespace, nu: Array | float, half: float, squared: Array) -> Array:
    """
    Returns the log density of a Matérn kernel with unit variance and lengthscales.

    With `half` = D/2 and `squared` = |lω|², the density is

        (4π)^(D/2) Γ(ν + D/2) / Γ(ν) · (2ν)^ν · (2ν + |lω|²)^-(ν + D/2).
    """
    nu_xp = NUMPY if isinstance(nu, float) else xp
    constant = half * math.log(4 * math.pi) + nu_xp.lgamma(nu + half) - nu_xp.lgamma(nu)
    return constant + nu * nu_xp.log(2 * nu) - (nu + half) * xp.log(squared + 2 * nu)


def _log_density(read: ParameterReader, kernel: Kernel, omega: Array, spacing: Array) -> Array:
    """Returns one kernel's log density: σ² ∏l times a shape that depends only on |lω|²."""
    if type(kernel) in _USERS_DENSITIES:
        users = _USERS_DENSITIES[type(kernel)]
        # The density mixes the parameters with float64 frequencies.
        return read.run(lambda: users(with_values(kernel, double), double(omega[0])))[None]
    xp = read.xp
    width = omega.shape[-1]
    # GPflow's Exponential is Matérn 1/2 at twice the lengthscale.
    stretch = 2.0 if type(kernel) is kernels.Exponential else 1.0
    lengthscales = read(kernel.lengthscales) * np.full(width, stretch)
    log_scale = xp.log(read(kernel.variance)) + xp.sum(xp.log(lengthscales), axis=-1, keepdims=True)
    squares = lengthscales * lengthscales
    squared = _weighted_squares(xp, omega, squares)
    if type(kernel) is kernels.RationalQuadratic:
        # Its density can be infinite at zero, from lengthscales that are far longer than the box.
        squared = squared + xp.sum(squares * spacing**2, axis=-1, keepdims=True) / 100
    return log_scale + _SHAPES[type(kernel)](read, kernel, width / 2, squared)


def _weighted_squares(xp: SimpleNamespace, omega: Array, weights: Array) -> Array:
    if omega.shape[0] == 1:
        return weights @ xp.transpose(omega[0] * omega[0])
    return xp.sum(omega * omega * weights[:, None], axis=-1)


def _gaussians(
    read: ParameterReader, factors: list[tuple[Kernel, tuple[int, ...]]], omega: Array
) -> Array:
    """Returns the log of σ² ∏l · (2π)^(D/2) · exp(-|lω|² / 2), in which the factors' 1/l² add."""
    xp = read.xp
    axes = tuple(sorted({axis for _, own in factors for axis in own}))
    log_variance = sum(xp.log(read(kernel.variance)) for kernel, _ in factors)
    squares = 1 / sum(
        (np.ones(len(own)) / read(kernel.lengthscales) ** 2) @ (np.equal.outer(own, axes) * 1.0)
        for kernel, own in factors
    )
    log_volume = xp.sum(xp.log(2 * np.pi * squares), axis=-1, keepdims=True)
    return (
        log_variance + (log_volume - _weighted_squares(xp, take_columns(omega, axes), squares)) / 2
    )


def _matern(read: ParameterReader, kernel: Kernel, half: float, squared: Array) -> Array:
    return matern_log_shape(read.xp, MATERN_SMOOTHNESS.get(type(kernel), 0.5), half, squared)


def _rational_quadratic(
    read: ParameterReader, kernel: Kernel, half: float, squared: Array
) -> Array:
    """
    Returns the log shape of a rational quadratic, a Gamma(α, α) mixture of Gaussians.

    With ν = α - D/2 and z² = 2α|lω|², it is

        (2π)^(D/2) α^α / Γ(α) · (z / 2α)^ν ∫ exp(νt - z cosh t) dt,

    by the trapezoid rule about the peak. TensorFlow has no Bessel function of a trainable order.
    """
    xp = read.xp
    alpha = read(kernel.alpha)
    nu = alpha - half
    z = xp.sqrt(2 * alpha * squared)
    peak = xp.asinh(nu / z)
    steep = xp.acosh(1 + 25 / xp.sqrt(nu * nu + z * z))
    across = xp.acosh(1 + 25 / z)
    step = xp.stop_gradient(xp.minimum(2 * abs(peak) + across, steep + 25 / (abs(nu) + 1e-9))) / 32
    t = xp.stop_gradient(peak)[..., None] + step[..., None] * np.arange(-32.0, 33)
    integral = xp.logsumexp(nu[..., None] * t - z[..., None] * xp.cosh(t), axis=-1) + xp.log(step)
    constant = half * math.log(2 * math.pi) + alpha * xp.log(alpha) - xp.lgamma(alpha)
    return constant + nu * xp.log(z / (2 * alpha)) + integral


_SHAPES: dict[type, Callable[..., Array]] = {
    **dict.fromkeys([*MATERN_SMOOTHNESS, kernels.Exponential], _matern),
    kernels.RationalQuadratic: _rational_quadratic,
}
