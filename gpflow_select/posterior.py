"""Predictions of a selected model, in bounded memory."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.posteriors import (
    AbstractPosterior,
    PrecomputeCacheType,
    PrecomputedValue,
    SGPRPosterior,
)
from gpflow.utilities import assert_params_false

from .backend import is_compiling_with_xla
from .bound import whiten
from .inputs import require_memory
from .kernels import base_kernel

_BLOCK_FLOATS = 2**21


class SelectedPosterior(SGPRPosterior):
    """
    GPflow's posterior, with its cache taken from the model's sums.

    It never forms K - Q where that is zero, since the difference of two large prior variances
    would swamp a small posterior one.
    """

    def __init__(self, model: Any, precompute_cache: PrecomputeCacheType | None) -> None:
        # SGPRPosterior's own constructor insists on rows.
        features = model.inducing_variable
        AbstractPosterior.__init__(self, model.kernel, features, mean_function=model.mean_function)
        self.inducing_variable = features
        self.likelihood = model.likelihood
        self.num_latent_gps = model.num_latent_gps
        self._model = model
        if precompute_cache is not None:
            self.update_cache(precompute_cache)

    def predict_f(self, Xnew: Any, *args: Any, **kwargs: Any) -> MeanAndVariance:
        return super().predict_f(self._model._new_inputs(Xnew), *args, **kwargs)

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        return tuple(
            PrecomputedValue(value, (False, False)) for value in self._model._weights_posterior()
        )

    def _conditional_with_precompute(
        self, cache: Any, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        assert_params_false(self._conditional_with_precompute, full_output_cov=full_output_cov)
        LB, c = cache
        Xnew = self._model._new_inputs(Xnew)
        basis, kernel = self.inducing_variable._basis(), base_kernel(self.kernel)
        whitened = whiten(basis, kernel)

        def terms(X: tf.Tensor) -> tuple[tf.Tensor, ...]:
            """The prior's and the posterior's factor [M, N], and 1 where K - Q applies."""
            inputs = basis.active_inputs(kernel, X)
            features = whitened(basis.weighted_features(kernel, inputs))
            has_residual = tf.cast(basis.outside(inputs) | basis.keeps_residual, tf.float64)
            return features, tf.linalg.triangular_solve(LB, features), has_residual

        def marginals(X: tf.Tensor) -> tf.Tensor:
            features, solved, has_residual = terms(X)
            residual = tf.cast(kernel(X, full_cov=False), tf.float64)
            residual = tf.maximum(residual - tf.reduce_sum(features**2, axis=0), 0.0)
            variance = has_residual * residual + tf.reduce_sum(solved**2, axis=0)
            return tf.concat([tf.matmul(solved, c, transpose_a=True), variance[:, None]], axis=1)

        def unflattened(rows: tf.Tensor) -> tf.Tensor:
            return tf.reshape(rows, tf.concat([tf.shape(Xnew)[:-1], [rows.shape[1]]], axis=0))

        if not full_cov:
            rows = tf.reshape(Xnew, [-1, Xnew.shape[-1]])
            both = unflattened(_in_blocks(marginals, rows, max(_BLOCK_FLOATS // len(basis), 1)))
            mean, variance = both[..., :-1], tf.repeat(both[..., -1:], self.num_latent_gps, -1)
            return tf.cast(mean, Xnew.dtype), tf.cast(variance, Xnew.dtype)

        size = (Xnew.shape[-2] or 0) ** 2 * self.num_latent_gps
        require_memory(size, "This full covariance", "Predict at fewer rows, or without full_cov.")
        features, solved, has_residual = (
            unflattened(tf.transpose(tf.reshape(each, [rows, -1])))
            for each, rows in zip(terms(Xnew), (len(basis), len(basis), 1), strict=True)
        )
        residual = tf.cast(kernel(basis.centred(kernel, Xnew)), tf.float64) - _outer(features)
        covariance = _outer(has_residual) * residual + _outer(solved)
        covariance = tf.repeat(covariance[..., None, :, :], self.num_latent_gps, axis=-3)
        return tf.cast(solved @ c, Xnew.dtype), tf.cast(covariance, Xnew.dtype)


def _outer(rows: tf.Tensor) -> tf.Tensor:
    return tf.matmul(rows, rows, transpose_b=True)


def _in_blocks(function: Callable[[tf.Tensor], tf.Tensor], X: tf.Tensor, size: int) -> tf.Tensor:
    if (X.shape[0] is not None and X.shape[0] <= size) or is_compiling_with_xla():
        return function(X)
    num_rows = tf.shape(X)[0]
    num_blocks = tf.maximum((num_rows + size - 1) // size, 1)
    size = (num_rows + num_blocks - 1) // num_blocks
    padded = tf.gather(X, tf.minimum(tf.range(num_blocks * size), num_rows - 1))
    blocks = tf.reshape(padded, [num_blocks, size, X.shape[1]])
    results = tf.map_fn(function, blocks, fn_output_signature=tf.float64, parallel_iterations=1)
    return tf.reshape(results, [num_blocks * size, results.shape[-1]])[:num_rows]
