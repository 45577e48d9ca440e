"""The collapsed bound and the posterior over the weights, in O(M³) from the sums."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from .families.base import Basis
from .sums import Moments


def whiten(basis: Basis, kernel: Kernel) -> Callable[[tf.Tensor], tf.Tensor]:
    """Maps ψ to features whose weights are independent with unit variance."""
    correlation = basis.correlation(kernel)
    if correlation is None:
        return lambda features: features
    factor = tf.linalg.cholesky(correlation)
    return lambda features: tf.linalg.triangular_solve(factor, features)


class Conditioned(NamedTuple):
    """In the notation of GPflow's SGPR, where A = L⁻¹ Kuf / σ."""

    AAT: tf.Tensor
    Aerr: tf.Tensor
    LB: tf.Tensor
    c: tf.Tensor


def condition(basis: Basis, kernel: Kernel, noise: tf.Tensor, moments: Moments) -> Conditioned:
    whitened = whiten(basis, kernel)
    scale = tf.exp((basis.log_weights(kernel) - tf.math.log(noise)) / 2)[:, None]
    AAT = whitened(scale * tf.transpose(whitened(scale * moments.gram)))
    Aerr = whitened(scale * moments.cross) * tf.math.rsqrt(noise)
    LB = tf.linalg.cholesky(AAT + tf.eye(tf.shape(AAT)[0], dtype=tf.float64))
    return Conditioned(AAT, Aerr, LB, tf.linalg.triangular_solve(LB, Aerr))


def lower_bound(basis: Basis, kernel: Kernel, noise: tf.Tensor, moments: Moments) -> tf.Tensor:
    """log N(R | 0, Q + σ²I) - tr(K - Q) / 2σ², summed over the outputs."""
    state = condition(basis, kernel, noise, moments)
    per_output = _log_determinant(state, noise, moments)
    if basis.keeps_residual:
        per_output += _residual_trace(basis, kernel, noise, moments, state)
    return -(moments.cross.shape[1] * per_output + _quadratic(state, noise, moments)) / 2


def upper_bound(basis: Basis, kernel: Kernel, noise: tf.Tensor, moments: Moments) -> tf.Tensor:
    """Titsias's (2014) upper bound as GPflow's SGPR has it, with one determinant in all."""
    state = condition(basis, kernel, noise, moments)
    inflated = noise
    if basis.keeps_residual:
        inflated = noise * (1 + _residual_trace(basis, kernel, noise, moments, state))
    quadratic = _quadratic(condition(basis, kernel, inflated, moments), inflated, moments)
    return -(_log_determinant(state, noise, moments) + quadratic) / 2


def _log_determinant(state: Conditioned, noise: tf.Tensor, moments: Moments) -> tf.Tensor:
    """log |2π(Q + σ²I)|"""
    log_diagonal = tf.math.log(tf.linalg.diag_part(state.LB))
    return moments.count * tf.math.log(2 * np.pi * noise) + 2 * tf.reduce_sum(log_diagonal)


def _quadratic(state: Conditioned, noise: tf.Tensor, moments: Moments) -> tf.Tensor:
    """tr Rᵀ(Q + σ²I)⁻¹R"""
    return moments.squares / noise - tf.reduce_sum(tf.square(state.c))


def _residual_trace(
    basis: Basis, kernel: Kernel, noise: tf.Tensor, moments: Moments, state: Conditioned
) -> tf.Tensor:
    """tr(K - Q) / σ²"""
    prior = basis.residual_scale(kernel) * moments.residual_mass / noise
    return prior - tf.reduce_sum(tf.linalg.diag_part(state.AAT))
