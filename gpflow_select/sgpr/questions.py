"""
What can be asked of a posterior. Each question is a pure function of a predictor, the parts and X.

A model answers it in NumPy, on a tape or in a graph, so none of them knows which. X is in float64.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.utilities import assert_params_false

from ..features.basis import Basis
from ..features.block import remainder_variance
from ..utilities.arrays import Array, double, flattened, unflattened
from ..utilities.checks import require_memory
from ..utilities.internals import is_as_traced, is_compiling_with_xla, is_saving
from ..utilities.linear_algebra import stable_cholesky
from ..utilities.loops import when
from .draws import Normal, draws_in_tiles
from .means import mean_at
from .noise import own_variance
from .parts import ModelParts
from .predictor import Predictor, is_made_in_pieces

Question: TypeAlias = Callable[..., Sequence[Array]]

_DENSE_DRAW_ROWS = 3000
"""Up to this many rows, draws come from a factor of the full covariance."""

_KERNEL_TEMPORARIES = 5
"""A kernel that is called on all the rows at once holds about this many further matrices."""


def of_predict_f(full_cov: bool, full_output_cov: bool) -> Question:
    """Returns the question that GPflow's `predict_f` asks with these arguments."""
    assert_params_false(gpflow.models.SGPR.predict_f, full_output_cov=full_output_cov)
    return joint_f if full_cov else marginal_f


def marginal_f(predictor: Predictor, parts: ModelParts, X: Array) -> tuple[Array, Array]:
    """Returns the mean and the variance of f."""
    found = predictor.marginals_in_batches(X)
    return found.mean + _prior_mean(parts, X), found.variance


def marginal_y(predictor: Predictor, parts: ModelParts, X: Array) -> tuple[Array, Array]:
    """Returns the mean and the variance of y, for a constant noise that is scaled as f is."""
    found = predictor.marginals_in_batches(X)
    noise = found.local_scale * own_variance(parts.likelihood, predictor.read)[0]
    return found.mean + _prior_mean(parts, X), found.variance + noise


def marginal_terms(
    count: int, relabel: Callable[[Basis], Basis], predictor: Predictor, _: ModelParts, X: Array
) -> list[Array]:
    """Returns the mean and the variance of each summand in turn, as `relabel` numbers them."""
    predictor = dataclasses.replace(predictor, basis=relabel(predictor.basis))
    if predictor.local_scale is not None:  # The summands share the scale of f.
        scale = predictor.marginals(flattened(X)).local_scale
        predictor = dataclasses.replace(predictor, local_scale=lambda *_: scale)
    return [each for n in range(count) for each in predictor.marginals_in_batches(X, n)[:2]]


def joint_f(predictor: Predictor, parts: ModelParts, X: Array) -> tuple[Array, Array]:
    """Returns the mean of f, and its covariance as [batch..., P, N, N]."""
    mean, covariance = _joint(predictor, X)
    covariance = tf.repeat(covariance[..., None, :, :], mean.shape[-1], axis=-3)
    if predictor.local_scale is not None:
        factors = tf.linalg.matrix_transpose(tf.sqrt(predictor.marginals_in_batches(X).local_scale))
        covariance *= factors[..., :, None] * factors[..., None, :]
    return mean + _prior_mean(parts, X), covariance


def draws_from(
    answer: Callable[..., list[tf.Tensor]], Xnew: tf.Tensor, count: int | None, seed: Array = None
) -> tf.Tensor:
    """Returns a model's draws in the shape of `predict_f_samples`. `seed` has two whole numbers."""
    seed = tf.random.uniform([2], maxval=2**30, dtype=tf.int32) if seed is None else seed
    question = functools.partial(_samples_of_f, 1 if count is None else count)
    (samples,) = answer(question, Xnew, double(seed))
    return samples[..., 0, :, :] if count is None else samples


def _samples_of_f(
    count: int, predictor: Predictor, parts: ModelParts, X: Array, seed: tf.Tensor
) -> tuple[Array]:
    """Returns draws of f as [batch..., count, N, P]."""
    dense = functools.partial(_dense_draws, predictor, X, count, _normals_from(seed))
    in_tiles = functools.partial(draws_in_tiles, predictor, X, count, _normals_from(seed))

    # The tiles are planned in NumPy, which neither XLA nor a SavedModel can call.
    if len(X.shape) > 2 or is_compiling_with_xla() or is_saving():
        mean, errors = dense()
    else:
        are_many = (X.shape[0] or tf.shape(X)[0]) > _DENSE_DRAW_ROWS
        has_tiles = when(are_many, is_as_traced, lambda: tf.constant(False))
        mean, errors = when(has_tiles, in_tiles, dense)
    if predictor.local_scale is not None:
        errors *= tf.sqrt(predictor.marginals_in_batches(X).local_scale)[..., None, :, :]
    return (double(mean + _prior_mean(parts, X))[..., None, :, :] + errors,)


def _prior_mean(parts: ModelParts, X: Array) -> Array:
    return unflattened(mean_at(parts.mean, flattened(X)), X)


def _normals_from(seed: tf.Tensor) -> Normal:
    numbers = itertools.count()

    def normals(shape: tf.Tensor) -> tf.Tensor:
        own = tf.cast(tf.stop_gradient(seed), tf.int32) + np.array([0, next(numbers)], np.int32)
        return tf.random.stateless_normal(shape, own, dtype=tf.float64)

    return normals


def _joint(predictor: Predictor, X: Array) -> tuple[Array, Array]:
    """Returns the mean and the full covariance, unless that would take too much memory."""
    num_rows = math.prod(size or 1 for size in X.shape[:-1])
    num_functions, num_outputs = predictor.weights.columns.shape
    num_arrays = max(predictor.dense_arrays, 1 + num_outputs)
    if not is_made_in_pieces(X):
        num_arrays += _KERNEL_TEMPORARIES
    # The features are held in about eight forms.
    row_size = num_arrays * (X.shape[-2] or 1) + 8 * (num_functions or 0)
    remedy = "Predict at fewer rows, without full_cov, or use predict_f_samples."
    require_memory(num_rows * row_size, "This full covariance", remedy)
    return predictor.joint(X)


def _dense_draws(
    predictor: Predictor, X: Array, count: int, normal: Normal
) -> tuple[Array, tf.Tensor]:
    """
    Returns the mean, and draws of f less it by Cholesky.

    GPflow's fixed jitter would suit only targets of unit size.
    """
    mean, covariance = _joint(predictor, X)
    xp = predictor.read.xp
    # A kernel that is called in float32 leaves that much round-off in K - Q.
    round_off = 1e-11 if gpflow.default_float() == np.float64 else 1e-5
    prior = remainder_variance(predictor.remainders, X, predictor.read)
    prior += predictor.white_variance(X)
    largest = xp.max(xp.concat([xp.reshape(xp.diagonal(covariance), [-1]), np.zeros(1)], 0))
    factor = stable_cholesky(covariance, 1e-9, largest + 1e9 * round_off * prior)
    shape = tf.concat([tf.shape(mean)[:-2], [count], tf.shape(mean)[-2:]], axis=0)
    return mean, tf.einsum("...ij,...sjp->...sip", factor, normal(shape))
