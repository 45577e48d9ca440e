"""This module makes a selected model's predictions, in bounded memory."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import gpflow
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.posteriors import (
    AbstractPosterior,
    PrecomputeCacheType,
    PrecomputedValue,
    SGPRPosterior,
)
from gpflow.utilities import assert_params_false

from ..core.basis import Basis, warn_if_outside
from ..core.block import Remainder, remainder_matrix, remainder_variance
from ..core.inducing_variables import SelectedFeatures
from ..data.checking import as_new_values
from ..kernel_rules.terms import check_outputs
from ..utilities.arrays import double, flattened, unflattened
from ..utilities.checks import require_memory
from ..utilities.internals import without_autograph
from ..utilities.loops import BLOCK_FLOATS, in_blocks
from ..utilities.parameters import TENSOR_READER
from ..utilities.saving import stored

if TYPE_CHECKING:
    from .sgpr import SelectedSGPR


@stored
class SelectedPosterior(SGPRPosterior):
    """
    This is GPflow's posterior, with its cache taken from the model's sums.

    `update_cache` takes on the model's present kernel, features and mean together. It never forms
    K - Q where that is zero, since two large prior variances would swamp a small posterior one.
    """

    inducing_variable: SelectedFeatures
    mean_function: MeanFunction

    def __init__(self, model: "SelectedSGPR", precompute_cache: PrecomputeCacheType | None) -> None:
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
        self.inducing_variable = self._model.inducing_variable
        self.X_data = self.inducing_variable

    @property
    def _cached(self) -> tuple[tf.Tensor, ...]:
        return cast(tuple[tf.Tensor, ...], self.cache)

    @without_autograph
    def update_cache(self, precompute_cache: PrecomputeCacheType | None = None) -> None:
        self._follow_model()
        super().update_cache(precompute_cache)

    @without_autograph
    def predict_f(
        self, Xnew: tf.Tensor, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        Xnew = as_new_values(Xnew, self._model.columns)
        if tf.executing_eagerly():
            check_outputs(self.kernel, Xnew)
        return super().predict_f(Xnew, full_cov, full_output_cov)

    @without_autograph
    def fused_predict_f(
        self, Xnew: tf.Tensor, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        present = type(self)(self._model, PrecomputeCacheType.TENSOR)
        return present.predict_f(Xnew, full_cov, full_output_cov)

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        LB, c = self._model.weights_posterior()
        return PrecomputedValue(LB, (True, True)), PrecomputedValue(c, (True, False))

    def _add_mean_function(self, Xnew: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
        return mean + tf.cast(TENSOR_READER.run(self.mean_function, Xnew), mean.dtype)

    def _basis(self, cache: tuple[tf.Tensor, ...], X: tf.Tensor) -> Basis:
        basis: Basis = self.inducing_variable.as_basis(self.kernel, X.shape[-1])
        warn_if_outside(basis, X)
        return basis

    def _conditional_with_precompute(
        self,
        cache: tuple[tf.Tensor, ...],
        Xnew: tf.Tensor,
        full_cov: bool = False,
        full_output_cov: bool = False,
    ) -> MeanAndVariance:
        assert_params_false(self._conditional_with_precompute, full_output_cov=full_output_cov)
        X = double(Xnew)
        if full_cov:
            mean, covariance, _ = self._full(cache, X)
            variance = tf.repeat(covariance[..., None, :, :], self.num_latent_gps, axis=-3)
        else:
            mean, variance = self._marginals(cache, self._basis(cache, X), X)
        return tf.cast(mean, Xnew.dtype), tf.cast(variance, Xnew.dtype)

    def of_terms(
        self, X: tf.Tensor, summand_numbers: range, relabel: Callable[[Basis], Basis]
    ) -> list[MeanAndVariance]:
        """Returns the marginals of each summand of the kernel, as `relabel` numbers them."""
        basis = relabel(self._basis(self._cached, X))
        return [self._marginals(self._cached, basis, X, summand) for summand in summand_numbers]

    def _marginals(
        self, cache: tuple[tf.Tensor, ...], basis: Basis, X: tf.Tensor, summand: int | None = None
    ) -> MeanAndVariance:
        LB, c = cache[:2]
        weights = tf.linalg.triangular_solve(LB, c, adjoint=True)
        blocked = in_row_blocks(self.inducing_variable.num_inducing)
        return marginals(basis, X, solver(LB), weights, blocked, summand)

    def _full(self, cache: tuple[tf.Tensor, ...], X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        size = (X.shape[-2] or 0) ** 2 * self.num_latent_gps
        require_memory(size, "This full covariance", "Predict at fewer rows, or without full_cov.")
        return self._joint(cache, self._basis(cache, X), X)

    def _joint(
        self, cache: tuple[tf.Tensor, ...], basis: Basis, X: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        """
        Returns the mean, the covariance, and the prior variance that took part in a difference.
        """
        LB, c = cache[:2]
        features = basis.whitened(TENSOR_READER, flattened(X))
        kept, solved = (
            unflattened(tf.transpose(each), X)
            for each in (basis.keeps_residual()[:, None] * features, solver(LB)(features))
        )
        remainders = basis.remainders(TENSOR_READER) + white_noise(basis)
        covariance = remainder_matrix(remainders, X) - _outer(kept) + _outer(solved)
        return solved @ c, covariance, remainder_variance(remainders, X)

    def samples(self, Xnew: tf.Tensor, num_samples: int | None) -> tf.Tensor:
        """Returns draws of f. GPflow's fixed jitter would suit only targets of about unit size."""
        mean, covariance, prior = self._full(self._cached, double(Xnew))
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
    """Returns the function that multiplies by LB⁻¹."""
    return lambda features: tf.linalg.triangular_solve(LB, features)


def marginals(
    basis: Basis,
    X: tf.Tensor,
    root: Callable[[tf.Tensor], tf.Tensor],
    weights: tf.Tensor,
    blocked: Callable[..., tf.Tensor],
    summand: int | None = None,
    correct: Callable[
        [tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor, tf.Tensor]
    ] = lambda rows, features: (features, 0.0, 0.0),
) -> MeanAndVariance:
    """
    Returns the mean and the variance of f or, with `summand`, of one summand of the kernel.

    :param root: Multiplies by R, where RᵀR is the weights' covariance.
    :param weights: Their mean.
    :param blocked: Applies a function to the rows, some at a time.
    :param correct: Gives other features, a shift of the mean, and the variance that it explains.
    """

    def at(rows: tf.Tensor) -> tf.Tensor:
        features = basis.whitened(TENSOR_READER, rows, summand)
        keeps = basis.keeps_residual()[:, None]
        left = remainder_variance(of_summand(summand, basis.remainders(TENSOR_READER)), rows)
        left -= tf.reduce_sum(keeps * features**2, axis=0)
        if summand is not None:  # Summands that share a function are uncertain of their shares.
            others = basis.whitened(TENSOR_READER, rows) - features
            left += tf.reduce_sum((1 - keeps) * features * others, axis=0)
        features, shift, explained = correct(rows, features)
        variance = tf.maximum(left - explained, 0.0) + tf.reduce_sum(root(features) ** 2, axis=0)
        variance += remainder_variance(of_summand(summand, white_noise(basis)), rows)
        return tf.concat(
            [tf.matmul(features, weights, transpose_a=True) + shift, variance[:, None]], axis=1
        )

    both = unflattened(blocked(at, flattened(X)), X)
    return both[..., :-1], tf.repeat(both[..., -1:], weights.shape[-1], -1)


def white_noise(basis: Basis) -> list[Remainder]:
    """Returns the kernel's `White` terms as a remainder, if it has any."""
    return [Remainder(basis.noise_terms)] if basis.noise_terms else []


def _outer(rows: tf.Tensor) -> tf.Tensor:
    return tf.matmul(rows, rows, transpose_b=True)


def in_row_blocks(num_functions: int) -> Callable[..., tf.Tensor]:
    """Returns `in_blocks`, with blocks whose features fit in its memory."""
    return functools.partial(in_blocks, size=BLOCK_FLOATS // max(num_functions, 1) + 1)


def of_summand(summand: int | None, remainders: list[Remainder]) -> list[Remainder]:
    """Returns the part of the remainders that belongs to one summand, or all of them for None."""
    kept = (
        each._replace(terms=tuple(term for term in each.terms if summand in (None, term.summand)))
        for each in remainders
    )
    return [each for each in kept if each.terms]
