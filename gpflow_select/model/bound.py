"""The collapsed bound and the posterior over the weights, in O(M³) from the sums."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..bases.basis import Basis
from ..bases.kernels import remainder_variance
from ..data.rows import Rows
from ..support.arrays import Array, double, tensor_gram
from ..support.parameters import TENSORS, Reader
from .means import mean_at
from .noise import noise_level
from .parts import ModelParts
from .sums_layout import SumsLayout


class Moments(NamedTuple):
    """What the bound needs of the rows, with R = Y - m(X), and each row divided by its noise."""

    gram: Array
    """ΨᵀΨ"""
    cross: Array
    """ΨᵀR"""
    squares: Array
    """tr(RᵀR)"""
    trace: Array
    """Of the remainders"""
    log_noise: Array
    """Σ log 2πσ²"""


def from_sums(
    basis: Basis,
    parts: ModelParts,
    layout: SumsLayout,
    sums: Array,
    read: Reader,
    log_weights: Array = None,
) -> Moments:
    xp, extras, affine = read.xp, layout.num_extras, layout.num_affine
    noise = xp.cast(noise_level(parts.likelihood, basis.noise_terms, read), np.float64)[0, 0]
    log_weights = basis.log_weights(read)[0] if log_weights is None else log_weights
    scale = xp.exp((log_weights - xp.log(noise)) / 2)[:, None]
    combination = layout.combination(parts.mean, read)[0]
    count, log_noise, shapes = layout.tallies(sums)
    return Moments(
        gram=scale * xp.transpose(scale) * sums[:-extras, :-extras],
        cross=scale / xp.sqrt(noise) * (sums[:-extras, -affine:] @ combination),
        squares=xp.sum(combination * (sums[-affine:, -affine:] @ combination)) / noise,
        trace=xp.sum(xp.concat(basis.trace_scales(read), 1)[0] * shapes) / noise,
        log_noise=count * xp.log(2 * np.pi * noise) + log_noise,
    )


def from_rows(basis: Basis, parts: ModelParts, rows: Rows) -> Moments:
    """In TensorFlow, with nothing assumed fixed, and for rows that may lie outside the box."""
    noise, weights = parts.noise_at(rows), rows.weights
    roots = tf.sqrt(weights) * tf.math.rsqrt(noise)
    features = basis.weighted_features(TENSORS, rows.X) * roots
    residual = (rows.Y - mean_at(parts.mean, rows.X)) * roots[:, None]
    return Moments(
        gram=tensor_gram(features),
        cross=features @ residual,
        squares=tf.reduce_sum(residual**2),
        trace=tf.reduce_sum(remainder_variance(basis.remainders(TENSORS), rows.X) * roots**2),
        log_noise=tf.reduce_sum(weights * tf.math.log(2 * np.pi * noise)),
    )


def _whitened(basis: Basis, moments: Moments, read: Reader) -> tuple[tf.Tensor, ...]:
    """AAᵀ and A err in the notation of GPflow's SGPR, and tr(K - Q) / σ²."""
    AAT, Aerr = moments.gram, moments.cross
    if (whiten := basis.whitener(read)) is not None:
        AAT, Aerr = whiten(tf.transpose(whiten(AAT))), whiten(Aerr)
    if not any(block.keeps_residual for block in basis.blocks):
        return AAT, Aerr, moments.trace
    return (
        AAT,
        Aerr,
        moments.trace - tf.reduce_sum(basis.keeps_residual() * tf.linalg.diag_part(AAT)),
    )


def _solve(AAT: tf.Tensor, Aerr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    LB = tf.linalg.cholesky(tf.linalg.set_diag(AAT, tf.linalg.diag_part(AAT) + 1))
    return LB, tf.linalg.triangular_solve(LB, Aerr)


def _log_determinant(LB: tf.Tensor) -> tf.Tensor:
    return 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(LB)))


def condition(basis: Basis, moments: Moments) -> tuple[tf.Tensor, tf.Tensor]:
    """GPflow's LB and c."""
    return _solve(*_whitened(basis, moments, TENSORS)[:2])


@tf.custom_gradient
def _collapsed(AAT: tf.Tensor, Aerr: tf.Tensor) -> tuple[tf.Tensor, Any]:
    """P log |B| - |c|². Its gradient is known, and far cheaper than one through Cholesky."""
    LB, c = _solve(AAT, Aerr)
    num_outputs = double(tf.shape(Aerr)[1])

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        root = tf.linalg.triangular_solve(LB, tf.eye(tf.shape(LB)[0], dtype=tf.float64))
        mean = tf.matmul(root, c, transpose_a=True)
        both = tf.concat([tf.sqrt(num_outputs) * root, tf.transpose(mean)], 0)
        return tf.matmul(upstream * both, both, transpose_a=True), -2 * upstream * mean

    return num_outputs * _log_determinant(LB) - tf.reduce_sum(tf.square(c)), gradient


def lower_bound(basis: Basis, moments: Moments, read: Reader = TENSORS) -> tf.Tensor:
    """log N(R | 0, Q + σ²I) - tr(K - Q) / 2σ², summed over the outputs."""
    AAT, Aerr, trace = _whitened(basis, moments, read)
    per_output = moments.log_noise + trace
    return -(double(tf.shape(Aerr)[1]) * per_output + moments.squares + _collapsed(AAT, Aerr)) / 2


def upper_bound(basis: Basis, moments: Moments) -> tf.Tensor:
    """Titsias's (2014), for constant noise. GPflow's has only one output's determinant."""
    AAT, Aerr, trace = _whitened(basis, moments, TENSORS)
    inflation = 1 + trace
    _, c = _solve(AAT / inflation, Aerr / inflation)
    quadratic = moments.squares / inflation - tf.reduce_sum(tf.square(c))
    per_output = moments.log_noise + _log_determinant(_solve(AAT, Aerr)[0])
    return -(double(tf.shape(Aerr)[1]) * per_output + quadratic) / 2


def leftover(basis: Basis, moments: Moments) -> tf.Tensor:
    """tr(K - Q) / σ²"""
    return _whitened(basis, moments, TENSORS)[2]
