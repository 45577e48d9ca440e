"""Spectral densities of stationary kernels."""

import math
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import scipy.special
import tensorflow as tf
from gpflow import kernels

from .backend import TENSORFLOW, as_float
from .parts import leaves, with_values

LogDensity = Callable[[Any, tf.Tensor], tf.Tensor]

MATERN_SMOOTHNESS = {kernels.Matern12: 0.5, kernels.Matern32: 1.5, kernels.Matern52: 2.5}

# Looked up by exact type: a subclass may have changed K, and with it the density.
_LOG_DENSITIES: dict[type, LogDensity] = {}


def register_log_spectral_density(kernel_class: type) -> Callable[[LogDensity], LogDensity]:
    """
    Lets `HilbertSpace` take a stationary kernel of yours.

    Decorate `f(kernel, omega)`, written in TensorFlow, which maps float64 angular frequencies
    [J, D] to log S(ω) [J], where S(ω) = ∫ k(r) exp(-i ω·r) dr is even in each frequency.
    """

    def register(log_density: LogDensity) -> LogDensity:
        _LOG_DENSITIES[kernel_class] = log_density
        return log_density

    return register


def summands(kernel: kernels.Kernel) -> list[kernels.Kernel]:
    return list(kernel.kernels) if type(kernel) is kernels.Sum else [kernel]


def require_spectral_density(kernel: kernels.Kernel) -> None:
    for term in summands(kernel):
        if type(term) not in _LOG_DENSITIES:
            raise TypeError(
                f"HilbertSpace does not support the kernel {type(term).__name__}, whose spectral "
                "density it does not know. Use SquaredExponential, Matern12, Matern32, Matern52 "
                "or a Sum of them, or gpflow_select.register_log_spectral_density."
            )


def log_spectral_density(kernel: kernels.Kernel, omega: tf.Tensor) -> tf.Tensor:
    require_spectral_density(kernel)
    if gpflow.default_float() != np.float64 and leaves(kernel):
        kernel = with_values(kernel, lambda parameter: as_float(TENSORFLOW, parameter))
    terms = [_LOG_DENSITIES[type(term)](term, omega) for term in summands(kernel)]
    return terms[0] if len(terms) == 1 else tf.reduce_logsumexp(terms, axis=0)


def matern_log_density(nu: Any, variance: Any, lengthscales: Any, omega: tf.Tensor) -> tf.Tensor:
    """S(ω) = σ² ∏l · (4π)^(D/2) Γ(ν + D/2) / Γ(ν) · (2ν)^ν · (2ν + |lω|²)^-(ν + D/2)"""
    half = omega.shape[-1] / 2
    log_gamma = scipy.special.gammaln if isinstance(nu, float) else tf.math.lgamma
    log = np.log if isinstance(nu, float) else tf.math.log
    constant = half * math.log(4 * math.pi) + log_gamma(nu + half) - log_gamma(nu)
    log_scale, squared = _scaled(variance, lengthscales, omega)
    return log_scale + (constant + nu * log(2 * nu)) - (nu + half) * tf.math.log(squared + 2 * nu)


def _scaled(variance: Any, lengthscales: Any, omega: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """log(σ² ∏l), and |lω|²."""
    lengthscales = as_float(TENSORFLOW, lengthscales) * np.ones(omega.shape[-1])
    log_volume = tf.reduce_sum(tf.math.log(lengthscales), axis=-1)
    squared = tf.reduce_sum(tf.square(lengthscales * omega), axis=-1)
    return tf.math.log(as_float(TENSORFLOW, variance)) + log_volume, squared


@register_log_spectral_density(kernels.Matern12)
@register_log_spectral_density(kernels.Matern32)
@register_log_spectral_density(kernels.Matern52)
def _matern(kernel: kernels.Stationary, omega: tf.Tensor) -> tf.Tensor:
    nu = MATERN_SMOOTHNESS[type(kernel)]
    return matern_log_density(nu, kernel.variance, kernel.lengthscales, omega)


@register_log_spectral_density(kernels.SquaredExponential)
def _squared_exponential(kernel: kernels.Stationary, omega: tf.Tensor) -> tf.Tensor:
    """S(ω) = σ² ∏l · (2π)^(D/2) · exp(-|lω|² / 2)"""
    log_scale, squared = _scaled(kernel.variance, kernel.lengthscales, omega)
    return log_scale + omega.shape[-1] / 2 * math.log(2 * math.pi) - squared / 2
