"""
This module has the posterior of a selected model, which GPflow's `predict_f` and draws go through.
"""

import functools
import math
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
from ..core.block import remainder_variance
from ..core.inducing_variables import SelectedFeatures
from ..data.checking import as_new_values
from ..kernel_rules.terms import check_outputs
from ..utilities.arrays import differentiable_cholesky, double
from ..utilities.checks import require_memory
from ..utilities.internals import is_compiling_with_xla, is_saving, without_autograph
from ..utilities.parameters import TENSOR_READER
from ..utilities.saving import stored
from ..utilities.threads import lock_of
from .draws import Normal, draws_in_tiles
from .predictor import Marginals, Predictor, Weights, is_made_in_pieces, remainders_of

if TYPE_CHECKING:
    from .sgpr import SelectedSGPR

_DENSE_DRAW_ROWS = 3000
"""Up to this many rows, draws come from a factor of the full covariance."""

_KERNEL_TEMPORARIES = 5
"""A kernel that is called on all the rows at once holds about this many further matrices."""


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
        with lock_of(self._model):  # Another thread may be adding rows.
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

    def _basis(self, cache: tuple[tf.Tensor, ...]) -> Basis:
        basis = self.inducing_variable.as_basis(self.kernel, self._model.columns.widths[0])
        return basis.with_parameters(TENSOR_READER)

    def _predictor(self, cache: tuple[tf.Tensor, ...], basis: Basis) -> Predictor:
        return Predictor(basis, remainders_of(basis))

    def _predictor_at(self, cache: tuple[tf.Tensor, ...], X: tf.Tensor) -> Predictor:
        basis = self._basis(cache)
        warn_if_outside(basis, X)
        return self._predictor(cache, basis)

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
            mean, covariance = self._joint(cache, self._predictor_at(cache, X), X)
            variance = tf.repeat(covariance[..., None, :, :], self.num_latent_gps, axis=-3)
        else:
            mean, variance, _ = self._marginals(cache, X)
        return tf.cast(mean, Xnew.dtype), tf.cast(variance, Xnew.dtype)

    def of_terms(
        self, X: tf.Tensor, summand_numbers: range, relabel: Callable[[Basis], Basis]
    ) -> list[Marginals]:
        """Returns the marginals of each summand of the kernel, as `relabel` numbers them."""
        cache = self._cached
        predictor = self._predictor(cache, relabel(self._predictor_at(cache, X).basis))
        return [predictor.marginals(X, weights_of(cache), summand) for summand in summand_numbers]

    def _marginals(self, cache: tuple[tf.Tensor, ...], X: tf.Tensor) -> Marginals:
        return self._predictor_at(cache, X).marginals(X, weights_of(cache))

    def _joint(
        self, cache: tuple[tf.Tensor, ...], predictor: Predictor, X: tf.Tensor
    ) -> MeanAndVariance:
        """Returns the mean and the full covariance, unless that would take too much memory."""
        num_rows = math.prod(size or 1 for size in X.shape[:-1])
        num_arrays = max(predictor.dense_arrays, 1 + self.num_latent_gps)
        if not is_made_in_pieces(X):
            num_arrays += _KERNEL_TEMPORARIES
        # The features are held in about eight forms.
        row_size = num_arrays * (X.shape[-2] or 1) + 8 * self.inducing_variable.num_inducing
        remedy = "Predict at fewer rows, without full_cov, or use predict_f_samples."
        require_memory(num_rows * row_size, "This full covariance", remedy)
        return predictor.joint(X, weights_of(cache))

    def samples(
        self, Xnew: tf.Tensor, num_samples: int | None, normal: Normal | None = None
    ) -> tf.Tensor:
        """
        Returns draws of f, in the shape that `predict_f_samples` gives.

        :param normal: The source of randomness, which is TensorFlow's own by default.
        """
        X = double(Xnew)
        count = 1 if num_samples is None else num_samples
        normal = normal or functools.partial(tf.random.normal, dtype=tf.float64)
        predictor = self._predictor_at(self._cached, X)
        LB, c, *_ = self._cached
        dense = functools.partial(self._dense_draws, predictor, X, count, normal)
        in_tiles = functools.partial(draws_in_tiles, predictor, X, LB, c, count, normal)

        # The tiles are planned in NumPy, which neither XLA nor a SavedModel can call.
        if X.shape.rank > 2 or is_compiling_with_xla() or is_saving():
            draws = dense()
        elif X.shape[0] is None:
            draws = tf.cond(tf.shape(X)[0] > _DENSE_DRAW_ROWS, in_tiles, dense)
        else:
            draws = in_tiles() if X.shape[0] > _DENSE_DRAW_ROWS else dense()
        mean = self._add_mean_function(Xnew, tf.zeros_like(X[..., :1]))
        samples = mean[..., None, :, :] + draws
        return tf.cast(samples[..., 0, :, :] if num_samples is None else samples, Xnew.dtype)

    def _dense_draws(
        self, predictor: Predictor, X: tf.Tensor, count: int, normal: Normal
    ) -> tf.Tensor:
        """Returns draws by Cholesky. GPflow's fixed jitter would suit only targets of unit size."""
        mean, covariance = self._joint(self._cached, predictor, X)
        variance = tf.linalg.diag_part(covariance)
        # A kernel that is called in float32 leaves that much round-off in K - Q.
        round_off = 1e-11 if gpflow.default_float() == tf.float64.as_numpy_dtype else 1e-5
        prior = remainder_variance(predictor.remainders, X) + predictor.white_variance(X)
        sizes = 1e-9 * tf.reduce_max(variance) + round_off * prior
        factor = differentiable_cholesky(covariance, 1e-9, 1e9 * sizes)
        shape = tf.concat([tf.shape(mean)[:-2], [count], tf.shape(mean)[-2:]], axis=0)
        return mean[..., None, :, :] + tf.einsum("...ij,...sjp->...sip", factor, normal(shape))


def weights_of(cache: tuple[tf.Tensor, ...]) -> Weights:
    """Returns the posterior of the weights, which every cache begins with."""
    LB, c, *_ = cache
    return Weights.of(LB, c)
