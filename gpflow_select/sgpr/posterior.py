"""The posterior of a selected model, which GPflow's `predict_f` and draws go through."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Protocol, cast

import gpflow
import numpy as np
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

from ..data.checking import as_new_values
from ..data.rows import Columns
from ..features.basis import Basis, warn_if_outside
from ..features.block import remainder_variance
from ..features.inducing_variables import SelectedFeatures
from ..kernels.terms import check_inputs
from ..utilities.arrays import Array, double
from ..utilities.checks import require_memory
from ..utilities.copying import frozen_copy
from ..utilities.internals import (
    LeftOutOfCheckpoints,
    hiding,
    is_as_traced,
    is_compiling_with_xla,
    is_plain_call,
    is_saving,
    without_autograph,
)
from ..utilities.linear_algebra import stable_cholesky
from ..utilities.loops import when
from ..utilities.parameters import TENSOR_READER
from ..utilities.progress import progress_bar
from ..utilities.saving import stored
from ..utilities.threads import lock_of
from .draws import Normal, draws_in_tiles
from .parts import ModelParts
from .predictor import Marginals, Predictor, is_made_in_pieces, marginals_in_batches
from .weights import Weights

NOT_FINITE = "The posterior is not finite. Check the kernel's and the likelihood's values."

_DENSE_DRAW_ROWS = 3000
"""Up to this many rows, draws come from a factor of the full covariance."""

_QUICK_ROWS = 1000
"""A prediction at this many rows is over before a progress bar could show."""

_KERNEL_TEMPORARIES = 5
"""A kernel that is called on all the rows at once holds about this many further matrices."""


class HasPosterior(Protocol):
    """What a posterior asks of its model when its cache is made. Predictions ask nothing."""

    inducing_variable: SelectedFeatures
    num_latent_gps: int
    columns: Columns
    shows_progress: bool

    @property
    def parts(self) -> ModelParts: ...

    @property
    def is_selected(self) -> bool: ...

    def posterior_class(self) -> type["SelectedPosterior"]: ...

    def precomputed(self) -> tuple[PrecomputedValue, ...]: ...


@stored
class KeptValues(LeftOutOfCheckpoints):
    """The parts and the inducing variable that a posterior predicts with."""

    def __init__(self, parts: ModelParts, inducing_variable: SelectedFeatures) -> None:
        self.kernel, self.likelihood, self.mean_function = parts
        self.inducing_variable = inducing_variable


@stored
class SelectedPosterior(hiding("cache", base=SGPRPosterior)):  # type: ignore[misc]
    """
    GPflow's posterior, with its cache taken from the model's sums.

    `update_cache` takes on the model's present kernel, features and mean together. It never forms
    K - Q where that is zero, since two large prior variances would swamp a small posterior one.
    """

    inducing_variable: SelectedFeatures
    mean_function: MeanFunction

    _keeps_values = True
    _kept: KeptValues | None = None

    def __init__(
        self,
        model: HasPosterior,
        precompute_cache: PrecomputeCacheType | None,
        keeps_values: bool = True,
    ) -> None:
        """
        Makes the posterior of a model.

        :param keeps_values: Whether a cache of tensors comes with a copy of the parameters.
        """
        # SGPRPosterior's own constructor insists on rows.
        AbstractPosterior.__init__(self, model.parts.kernel, model.inducing_variable)
        self.num_latent_gps = model.num_latent_gps
        self._model = model
        self._keeps_values = keeps_values
        self.update_cache(precompute_cache or PrecomputeCacheType.NOCACHE)

    @without_autograph
    def update_cache(self, precompute_cache: PrecomputeCacheType | None = None) -> None:
        model = self._model
        if not (model.is_selected and model.posterior_class() is type(self)):
            raise RuntimeError(
                "The model's kernel and features are no longer a pair from Selector. Call "
                "model.posterior() again."
            )
        with lock_of(model):  # Another thread may be adding rows.
            self.kernel, self.likelihood, self.mean_function = model.parts
            self.inducing_variable = self.X_data = model.inducing_variable
            super().update_cache(precompute_cache)
            self._kept = self._copy_of_values()

    def _copy_of_values(self) -> KeptValues | None:
        """Returns the present values, unless a gradient or a compiled function must follow them."""
        is_snapshot = self._precompute_cache is PrecomputeCacheType.TENSOR and is_plain_call()
        if not (self._keeps_values and is_snapshot):
            return None
        try:
            return KeptValues(*frozen_copy((self._model.parts, self.inducing_variable)))
        except TypeError:  # What cannot be copied is shared, as it is in GPflow's own posteriors.
            return None

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        return self._model.precomputed()

    @property
    def _cached(self) -> tuple[tf.Tensor, ...]:
        return cast(tuple[tf.Tensor, ...], self.cache)

    @property
    def _parts(self) -> ModelParts:
        holder = self._kept or self
        return ModelParts(holder.kernel, holder.likelihood, holder.mean_function)

    @without_autograph
    def predict_f(
        self, Xnew: tf.Tensor, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        Xnew = as_new_values(Xnew, self._model.columns)
        if tf.executing_eagerly():
            check_inputs(self._parts.kernel, Xnew)
        return super().predict_f(Xnew, full_cov, full_output_cov)

    @without_autograph
    def fused_predict_f(
        self, Xnew: tf.Tensor, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        present = self._model.posterior_class()(self._model, PrecomputeCacheType.TENSOR, False)
        return present.predict_f(Xnew, full_cov, full_output_cov)

    def _add_mean_function(self, Xnew: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
        return mean + tf.cast(TENSOR_READER.run(self._parts.mean, Xnew), mean.dtype)

    def _functions(self) -> Basis:
        """Returns the selected functions, still without their parameters."""
        inducing_variable = (self._kept or self).inducing_variable
        return inducing_variable.as_basis(self._parts.kernel, self._model.columns.widths[0])

    def _predictor_at(self, X: tf.Tensor) -> tuple[Predictor, Array]:
        """Returns the predictor, and the rows in the kind of array that it takes."""
        functions = self._functions()
        warn_if_outside(functions, X)
        return Predictor(functions.with_parameters(TENSOR_READER), Weights.of(*self._cached)), X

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
            mean, covariance = map(double, self._joint(*self._predictor_at(X)))
            variance = tf.repeat(covariance[..., None, :, :], self.num_latent_gps, axis=-3)
            factors = self._factors_on_errors(X)
            if factors is not None:
                factors = tf.linalg.matrix_transpose(factors)
                variance *= factors[..., :, None] * factors[..., None, :]
        else:
            mean, variance, _ = self.marginals(X)
        return tf.cast(mean, Xnew.dtype), tf.cast(variance, Xnew.dtype)

    def marginals(self, X: tf.Tensor) -> Marginals:
        """Returns the marginals of f less the mean function, at float64 rows."""
        predictor, rows = self._predictor_at(X)
        if not isinstance(rows, np.ndarray):
            return self._marginals(predictor, rows, None)
        count = math.prod(rows.shape[:-1])
        with progress_bar(
            self._model.shows_progress and count > _QUICK_ROWS, "Predicting", count, "row"
        ) as bar:
            return self._marginals(dataclasses.replace(predictor, advance=bar.update), rows, None)

    def of_terms(
        self, X: tf.Tensor, summand_numbers: range, relabel: Callable[[Basis], Basis]
    ) -> list[Marginals]:
        """Returns the marginals of each summand of the kernel, as `relabel` numbers them."""
        predictor, rows = self._predictor_at(X)
        predictor = dataclasses.replace(predictor, basis=relabel(predictor.basis))
        return [self._marginals(predictor, rows, each) for each in summand_numbers]

    def _marginals(self, predictor: Predictor, X: Array, summand: int | None) -> Marginals:
        function = functools.partial(self._marginals_of, predictor)
        return Marginals(*map(double, marginals_in_batches(function, X, summand)))

    def _marginals_of(self, predictor: Predictor, X: Array, summand: int | None) -> Marginals:
        return predictor.marginals(X, summand)

    def _factors_on_errors(self, X: tf.Tensor) -> tf.Tensor | None:
        """Returns the root of the local scale as [batch..., N, P], or None if there is none."""
        return None

    def _joint(self, predictor: Predictor, X: Array) -> tuple[Array, Array]:
        """Returns the mean and the full covariance, unless that would take too much memory."""
        num_rows = math.prod(size or 1 for size in X.shape[:-1])
        num_arrays = max(predictor.dense_arrays, 1 + self.num_latent_gps)
        if not is_made_in_pieces(X):
            num_arrays += _KERNEL_TEMPORARIES
        # The features are held in about eight forms.
        num_functions = predictor.weights.columns.shape[0] or self.inducing_variable.num_inducing
        row_size = num_arrays * (X.shape[-2] or 1) + 8 * num_functions
        remedy = "Predict at fewer rows, without full_cov, or use predict_f_samples."
        require_memory(num_rows * row_size, "This full covariance", remedy)
        return predictor.joint(X)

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
        predictor, rows = self._predictor_at(X)
        dense = functools.partial(self._dense_draws, predictor, rows, count, normal)
        in_tiles = functools.partial(draws_in_tiles, predictor, rows, count, normal)

        # The tiles are planned in NumPy, which neither XLA nor a SavedModel can call.
        if X.shape.rank > 2 or is_compiling_with_xla() or is_saving():
            mean, errors = dense()
        else:
            are_many = (X.shape[0] or tf.shape(X)[0]) > _DENSE_DRAW_ROWS
            has_tiles = when(are_many, is_as_traced, lambda: tf.constant(False))
            mean, errors = when(has_tiles, in_tiles, dense)
        factors = self._factors_on_errors(X)
        if factors is not None:
            errors *= factors[..., None, :, :]
        samples = self._add_mean_function(Xnew, double(mean))[..., None, :, :] + errors
        return tf.cast(samples[..., 0, :, :] if num_samples is None else samples, Xnew.dtype)

    def _dense_draws(
        self, predictor: Predictor, X: Array, count: int, normal: Normal
    ) -> tuple[Array, tf.Tensor]:
        """
        Returns the mean, and draws of f less it by Cholesky.

        GPflow's fixed jitter would suit only targets of unit size.
        """
        mean, covariance = self._joint(predictor, X)
        xp = predictor.read.xp
        # A kernel that is called in float32 leaves that much round-off in K - Q.
        round_off = 1e-11 if gpflow.default_float() == tf.float64.as_numpy_dtype else 1e-5
        prior = remainder_variance(
            predictor.remainders, X, predictor.read
        ) + predictor.white_variance(X)
        sizes = (
            1e-9 * xp.max(xp.concat([xp.reshape(xp.diagonal(covariance), [-1]), np.zeros(1)], 0))
            + round_off * prior
        )
        factor = stable_cholesky(covariance, 1e-9, 1e9 * sizes)
        shape = tf.concat([tf.shape(mean)[:-2], [count], tf.shape(mean)[-2:]], axis=0)
        return mean, tf.einsum("...ij,...sjp->...sip", factor, normal(shape))
