"""Predictions of a selected model, in bounded memory."""

from collections.abc import Callable
from typing import Any, cast

import gpflow
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.posteriors import (
    AbstractPosterior,
    PrecomputeCacheType,
    PrecomputedValue,
    SGPRPosterior,
)
from gpflow.utilities import assert_params_false

from ..bases.basis import Basis
from ..bases.block import Remainder
from ..bases.kernels import (
    flattened,
    remainder_matrix,
    remainder_variance,
    unflattened,
    warn_if_outside,
)
from ..data.checking import as_new_values
from ..support.arrays import double
from ..support.checks import require_memory
from ..support.internals import is_compiling_with_xla
from ..support.parameters import TENSORS
from ..support.pickling import stored

_BLOCK_FLOATS = 2**22

_without_autograph = tf.autograph.experimental.do_not_convert


@stored
class SelectedPosterior(SGPRPosterior):
    """
    GPflow's posterior, with its cache taken from the model's sums.

    `update_cache` takes on the model's present kernel, features and mean together. It never forms
    K - Q where that is zero, since two large prior variances would swamp a small posterior one.
    """

    def __init__(self, model: Any, precompute_cache: PrecomputeCacheType | None) -> None:
        # SGPRPosterior's own constructor insists on rows.
        AbstractPosterior.__init__(self, model.kernel, model.inducing_variable)
        self.num_latent_gps = model.num_latent_gps
        self._model = model
        self._follow_model()
        if precompute_cache is not None:
            self.update_cache(precompute_cache)

    def _follow_model(self) -> None:
        if not self._model.is_selected:
            raise RuntimeError(
                "The model's kernel and features are no longer a pair from Selector. Call "
                "model.posterior() again."
            )
        self.kernel, self.likelihood, self.mean_function = self._model.parts
        self.X_data = self.inducing_variable = self._model.inducing_variable

    @_without_autograph
    def update_cache(self, precompute_cache: PrecomputeCacheType | None = None) -> None:
        self._follow_model()
        super().update_cache(precompute_cache)

    @_without_autograph
    def predict_f(self, Xnew: Any, *args: Any, **kwargs: Any) -> MeanAndVariance:
        return super().predict_f(as_new_values(Xnew, self._model.columns), *args, **kwargs)

    @_without_autograph
    def fused_predict_f(self, Xnew: Any, *args: Any, **kwargs: Any) -> MeanAndVariance:
        present = SelectedPosterior(self._model, PrecomputeCacheType.TENSOR)
        return present.predict_f(Xnew, *args, **kwargs)

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        LB, c = self._model.weights_posterior()
        return PrecomputedValue(LB, (True, True)), PrecomputedValue(c, (True, False))

    def _add_mean_function(self, Xnew: Any, mean: Any) -> tf.Tensor:
        return mean + tf.cast(TENSORS.run(cast(Any, self.mean_function), Xnew), mean.dtype)

    def _basis(self, X: tf.Tensor) -> Basis:
        basis: Basis = self.inducing_variable.as_basis(self.kernel, X.shape[-1])
        warn_if_outside(basis, X)
        return basis

    def _conditional_with_precompute(
        self, cache: Any, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        assert_params_false(self._conditional_with_precompute, full_output_cov=full_output_cov)
        X, (LB, c) = double(Xnew), cache
        if full_cov:
            mean, covariance, _ = self._joint(X, LB, c)
            variance = tf.repeat(covariance[..., None, :, :], self.num_latent_gps, axis=-3)
        else:
            size = self.inducing_variable.num_inducing
            weights = tf.linalg.triangular_solve(LB, c, adjoint=True)
            mean, variance = marginals(self._basis(X), X, solver(LB), weights, size)
        return tf.cast(mean, Xnew.dtype), tf.cast(variance, Xnew.dtype)

    def _joint(self, X: tf.Tensor, LB: tf.Tensor, c: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The mean, the covariance, and the prior variance that took part in a difference."""
        size = (X.shape[-2] or 0) ** 2 * self.num_latent_gps
        require_memory(size, "This full covariance", "Predict at fewer rows, or without full_cov.")
        basis = self._basis(X)
        features = basis.whitened(TENSORS, flattened(X))
        kept, solved = (
            unflattened(tf.transpose(each), X)
            for each in (basis.keeps_residual()[:, None] * features, solver(LB)(features))
        )
        remainders = basis.remainders(TENSORS) + _noise(basis)
        covariance = remainder_matrix(remainders, X) - _outer(kept) + _outer(solved)
        return solved @ c, covariance, remainder_variance(remainders, X)

    def samples(self, Xnew: tf.Tensor, num_samples: int | None) -> tf.Tensor:
        """As `predict_f_samples`, whose fixed jitter suits only targets of about unit size."""
        mean, covariance, prior = self._joint(double(Xnew), *self.cache)  # type: ignore[misc]
        variance = tf.linalg.diag_part(covariance)
        # A kernel that is called in float32 leaves that much round-off in K - Q.
        round_off = 1e-11 if gpflow.default_float() == tf.float64.as_numpy_dtype else 1e-5
        jitter = 1e-9 * tf.reduce_max(variance) + round_off * prior + 1e-300
        factor = tf.linalg.cholesky(tf.linalg.set_diag(covariance, variance + jitter))
        shape = tf.concat(
            [tf.shape(mean)[:-2], [1 if num_samples is None else num_samples], tf.shape(mean)[-2:]],
            0,
        )
        draws = factor[..., None, :, :] @ tf.random.normal(shape, dtype=tf.float64)
        samples = self._add_mean_function(Xnew, mean)[..., None, :, :] + draws
        return tf.cast(samples[..., 0, :, :] if num_samples is None else samples, Xnew.dtype)


def solver(LB: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
    return lambda features: tf.linalg.triangular_solve(LB, features)


def marginals(
    basis: Basis,
    X: tf.Tensor,
    root: Callable[[tf.Tensor], tf.Tensor],
    weights: tf.Tensor,
    size: Any,
    owner: int | None = None,
) -> MeanAndVariance:
    """
    Of f or, with `owner`, of one summand of the kernel.

    :param root: Multiplies by R, where RᵀR is the weights' covariance.
    :param weights: Their mean.
    :param size: How many there are.
    """

    def own(remainders: list[Remainder]) -> list[Remainder]:
        kept = (
            r._replace(terms=tuple(t for t in r.terms if owner in (None, t.owner)))
            for r in remainders
        )
        return [each for each in kept if each.terms]

    def at(rows: tf.Tensor) -> tf.Tensor:
        features, keeps = basis.whitened(TENSORS, rows, owner), basis.keeps_residual()[:, None]
        left = remainder_variance(own(basis.remainders(TENSORS)), rows)
        left -= tf.reduce_sum(keeps * features**2, axis=0)
        if owner is not None:  # Summands that share a function are uncertain of their shares.
            others = basis.whitened(TENSORS, rows) - features
            left += tf.reduce_sum((1 - keeps) * features * others, axis=0)
        variance = tf.maximum(left, 0.0) + tf.reduce_sum(root(features) ** 2, axis=0)
        variance += remainder_variance(own(_noise(basis)), rows)
        return tf.concat(
            [tf.matmul(features, weights, transpose_a=True), variance[:, None]], axis=1
        )

    both = unflattened(_in_blocks(at, flattened(X), max(_BLOCK_FLOATS // max(size, 1), 1)), X)
    return both[..., :-1], tf.repeat(both[..., -1:], weights.shape[-1], -1)


def _noise(basis: Basis) -> list[Remainder]:
    return [Remainder(basis.noise_terms)] if basis.noise_terms else []


def _outer(rows: tf.Tensor) -> tf.Tensor:
    return tf.matmul(rows, rows, transpose_b=True)


def _in_blocks(function: Callable[[tf.Tensor], tf.Tensor], X: tf.Tensor, size: int) -> tf.Tensor:
    if (X.shape[0] is not None and X.shape[0] <= size) or is_compiling_with_xla():
        return function(X)
    num_rows = tf.shape(X)[0]
    num_blocks = tf.maximum((num_rows + size - 1) // size, 1)
    size = (num_rows + num_blocks - 1) // num_blocks
    padded = tf.concat([X, tf.tile(X[-1:], [num_blocks * size - num_rows, 1])], axis=0)
    blocks = tf.reshape(padded, [num_blocks, size, X.shape[1]])
    results = tf.map_fn(function, blocks, fn_output_signature=tf.float64, parallel_iterations=1)
    return tf.reshape(results, [num_blocks * size, results.shape[-1]])[:num_rows]
