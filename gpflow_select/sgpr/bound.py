"""Titsias's collapsed bound and the posterior of the weights, in O(M³)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..data.rows import Rows
from ..features.basis import Basis
from ..features.block import remainder_variance
from ..utilities.arrays import Array, double
from ..utilities.linear_algebra import gram
from ..utilities.parameters import TENSOR_READER, ParameterReader
from .means import mean_at
from .noise import noise_level
from .parts import ModelParts
from .sums_layout import SumsLayout
from .weights import Factored


class Moments(NamedTuple):
    """
    What the bound needs of the rows. R is Y - m(X), and each row is divided by its σ.
    """

    gram: Array
    """ΨᵀΨ."""
    cross: Array
    """ΨᵀR."""
    squares: Array
    """tr(RᵀR)."""
    trace: Array
    """The trace of the remainders' covariance."""
    log_noise: Array
    """Σ log 2πσ²."""


def from_sums(
    basis: Basis,
    parts: ModelParts,
    layout: SumsLayout,
    sums: Array,
    read: ParameterReader,
    log_weights: Array | None = None,
) -> Moments:
    """Returns the moments at the reader's parameter values, without a look at the rows."""
    xp = read.xp
    extras = layout.num_extras
    affine = layout.num_affine
    noise = xp.cast(noise_level(parts.likelihood, basis.noise_terms, read), np.float64)[0, 0]
    log_weights = basis.log_weights(read)[0] if log_weights is None else log_weights
    scale = xp.exp((log_weights - xp.log(noise)) / 2)[:, None]
    combination = layout.combination(parts.mean, read)[0]
    tallies = layout.tallies(sums)
    return Moments(
        gram=scale * xp.transpose(scale) * sums[:-extras, :-extras],
        cross=scale / xp.sqrt(noise) * (sums[:-extras, -affine:] @ combination),
        squares=xp.sum(combination * (sums[-affine:, -affine:] @ combination)) / noise,
        trace=xp.sum(xp.concat(basis.diagonal_parameter_factors(read), 1)[0] * tallies.diagonal)
        / noise,
        log_noise=tallies.weight * xp.log(2 * np.pi * noise) + tallies.log_noise,
    )


def from_rows(basis: Basis, parts: ModelParts, rows: Rows) -> Moments:
    """Returns the moments in TensorFlow, with nothing assumed fixed and any rows allowed."""
    noise = parts.noise_at(rows)
    weights = rows.weights
    roots = tf.sqrt(weights) * tf.math.rsqrt(noise)
    features = basis.weighted_features(TENSOR_READER, rows.X) * roots
    residual = (rows.Y - mean_at(parts.mean, rows.X)) * roots[:, None]
    return Moments(
        gram=gram(features),
        cross=features @ residual,
        squares=tf.reduce_sum(residual**2),
        trace=tf.reduce_sum(remainder_variance(basis.remainders(TENSOR_READER), rows.X) * roots**2),
        log_noise=tf.reduce_sum(weights * tf.math.log(2 * np.pi * noise)),
    )


def _whitened(basis: Basis, moments: Moments, read: ParameterReader) -> tuple[tf.Tensor, ...]:
    """Returns AAᵀ and A err in the notation of GPflow's SGPR, and tr(K - Q) / σ²."""
    AAT = moments.gram
    Aerr = moments.cross
    whiten = basis.whitener(read)
    if whiten is not None:
        AAT = whiten(tf.transpose(whiten(AAT)))
        Aerr = whiten(Aerr)
    if not any(block.keeps_residual for block in basis.blocks):
        return AAT, Aerr, moments.trace
    explained = tf.reduce_sum(basis.keeps_residual() * tf.linalg.diag_part(AAT))
    return AAT, Aerr, moments.trace - explained


def _log_determinant(LB: tf.Tensor) -> tf.Tensor:
    return 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(LB)))


def condition(basis: Basis, moments: Moments) -> Factored:
    """Returns the posterior of the whitened weights."""
    AAT, Aerr, _ = _whitened(basis, moments, TENSOR_READER)
    return Factored.of(AAT, Aerr)


@tf.custom_gradient
def _collapsed(
    AAT: tf.Tensor, Aerr: tf.Tensor
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]]:
    """Returns P log |B| - |c|², with a gradient that is far cheaper than one through Cholesky."""
    LB, c = Factored.of(AAT, Aerr)
    num_outputs = double(tf.shape(Aerr)[1])

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        root = tf.linalg.triangular_solve(LB, tf.eye(tf.shape(LB)[0], dtype=tf.float64))
        mean = tf.matmul(root, c, transpose_a=True)
        both = tf.concat([tf.sqrt(num_outputs) * root, tf.transpose(mean)], 0)
        return tf.matmul(upstream * both, both, transpose_a=True), -2 * upstream * mean

    return num_outputs * _log_determinant(LB) - tf.reduce_sum(tf.square(c)), gradient


def lower_bound(basis: Basis, moments: Moments, read: ParameterReader = TENSOR_READER) -> tf.Tensor:
    """Returns log N(R | 0, Q + σ²I) - tr(K - Q) / 2σ², summed over the outputs."""
    AAT, Aerr, trace = _whitened(basis, moments, read)
    per_output = moments.log_noise + trace
    return -(double(tf.shape(Aerr)[1]) * per_output + moments.squares + _collapsed(AAT, Aerr)) / 2


def upper_bound(basis: Basis, moments: Moments) -> tf.Tensor:
    """Returns Titsias's (2014) upper bound for constant noise, with every output's determinant."""
    AAT, Aerr, trace = _whitened(basis, moments, TENSOR_READER)
    inflation = 1 + trace
    _, c = Factored.of(AAT / inflation, Aerr / inflation)
    quadratic = moments.squares / inflation - tf.reduce_sum(tf.square(c))
    per_output = moments.log_noise + _log_determinant(Factored.of(AAT, Aerr)[0])
    return -(double(tf.shape(Aerr)[1]) * per_output + quadratic) / 2


def leftover(basis: Basis, moments: Moments) -> tf.Tensor:
    """Returns tr(K - Q) / σ²."""
    _, _, trace = _whitened(basis, moments, TENSOR_READER)
    return trace
