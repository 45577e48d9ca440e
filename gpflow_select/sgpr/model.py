"""The SGPR whose training step and predictions do not go over the rows."""

from typing import cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import InputData, MeanAndVariance, RegressionData
from gpflow.models import SGPR
from gpflow.posteriors import PrecomputeCacheType, PrecomputedValue, SGPRPosterior
from scipy.optimize import OptimizeResult

from ..data.checking import as_new_values
from ..utilities.arrays import double
from ..utilities.internals import without_autograph
from ..utilities.saving import stored
from . import bound
from .noise import is_constant, is_per_row, noise_parameter
from .posterior import NOT_FINITE, SelectedPosterior
from .summed_model import SummedModel


@stored
class SelectedSGPR(SummedModel):
    """
    GPflow's SGPR, computed from sums over rows. `Selector` makes one.

    The sums follow every change to the model. Where they cannot serve, each step reads the rows.
    Of what it adds to SGPR, `add_data`, `optimizer_result` and `num_neighbours` are public.
    """

    optimizer_result: OptimizeResult | None = None
    """SciPy's account of the final optimisation in `Selector.fit`."""

    @property
    def num_neighbours(self) -> int:
        """Returns how many of the nearest rows correct each prediction, or 0 for a plain SGPR."""
        return 0

    @without_autograph
    def elbo(self) -> tf.Tensor:
        """Returns the bound for the selected functions alone, without any neighbours."""
        if not self.is_selected:
            return self._stock().elbo()
        basis = self.basis()
        return tf.cast(bound.lower_bound(basis, self._moments(basis)), gpflow.default_float())

    @without_autograph
    def upper_bound(self) -> tf.Tensor:
        """Returns the upper bound for the selected functions alone, without any neighbours."""
        if not self.is_selected or not is_constant(self.likelihood):
            return self._stock_upper_bound()
        basis = self.basis()
        return tf.cast(bound.upper_bound(basis, self._moments(basis)), gpflow.default_float())

    @without_autograph
    def compute_qu(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns q(u) for the selected functions alone, without any neighbours."""
        if not self.is_selected:
            return self._stock().compute_qu()
        LB, c = self.weights_posterior()
        Kuu = gpflow.covariances.Kuu(self.inducing_variable, self.kernel)
        root = tf.linalg.triangular_solve(LB, tf.transpose(tf.linalg.cholesky(double(Kuu))))
        mean, covariance = (tf.matmul(root, each, transpose_a=True) for each in (c, root))
        return tf.cast(mean, Kuu.dtype), tf.cast(covariance, Kuu.dtype)

    @without_autograph
    def posterior(
        self, precompute_cache: PrecomputeCacheType | str | None = PrecomputeCacheType.TENSOR
    ) -> SGPRPosterior:
        if isinstance(precompute_cache, str):
            precompute_cache = PrecomputeCacheType(precompute_cache.lower())
        if self.is_selected:
            return self.posterior_class()(self, precompute_cache)
        return self._stock().posterior(cast(PrecomputeCacheType, precompute_cache))

    @without_autograph
    def predict_f(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        Xnew = as_new_values(Xnew, self.columns)
        if not self.is_selected:
            return super().predict_f(Xnew, full_cov, full_output_cov)
        return self.present_posterior().predict_f(Xnew, full_cov, full_output_cov)

    def predict_y(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        return super().predict_y(self._with_known_noise(Xnew), full_cov, full_output_cov)

    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        X = self._with_known_noise(data[0])
        Y = as_new_values(data[1], self.columns, "Y")
        return super().predict_log_density((X, Y), full_cov, full_output_cov)

    @without_autograph
    def predict_f_samples(
        self,
        Xnew: InputData,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
    ) -> tf.Tensor:
        Xnew = as_new_values(Xnew, self.columns)
        if not (self.is_selected and full_cov) or full_output_cov:
            return super().predict_f_samples(Xnew, num_samples, full_cov, full_output_cov)
        return self.present_posterior().samples(Xnew, num_samples)

    def present_posterior(self) -> SelectedPosterior:
        """Returns the posterior for use at once, which has no copy of the parameters."""
        return self.posterior_class()(self, PrecomputeCacheType.TENSOR, keeps_values=False)

    def precomputed(self) -> tuple[PrecomputedValue, ...]:
        """Returns the arrays that `posterior_class` predicts from."""
        LB, c = self.weights_posterior()
        return PrecomputedValue(LB, (True, True)), PrecomputedValue(c, (True, False))

    def weights_posterior(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the posterior of the whitened weights, as GPflow's LB and c in float64."""
        basis = self.basis()
        LB, c = bound.condition(basis, self._moments(basis))
        size = self.inducing_variable.num_inducing
        c = tf.reshape(tf.debugging.check_numerics(c, NOT_FINITE), [-1, self.num_latent_gps])
        return (tf.ensure_shape(LB, [size, size]), c) if tf.executing_eagerly() else (LB, c)

    def posterior_class(self) -> type[SelectedPosterior]:
        return SelectedPosterior

    def _stock_upper_bound(self) -> tf.Tensor:
        """Returns GPflow's upper bound, plus the determinants that it omits for further outputs."""
        bound_of_one = self._stock().upper_bound()
        if self.num_latent_gps == 1:
            return bound_of_one
        X, Y = self.data
        with tf.init_scope():
            zeros = gpflow.models.SGPR(
                (np.zeros((1, 1)),) * 2,
                self.kernel,
                self.inducing_variable,
                likelihood=self.likelihood,
            )
        zeros.data = X, 0 * Y[:, :1]
        return bound_of_one + (self.num_latent_gps - 1) * zeros.upper_bound()

    def _stock(self) -> SGPR:
        """Returns this model as a stock SGPR, for a kernel or features that are no longer ours."""
        if self._held.are_weighted:
            raise RuntimeError(
                "This needs stock SGPR's formula, which has no weights for rows. Use a kernel and "
                "features from Selector with constant noise, or assign rows without weights."
            )
        return cast(SGPR, super())

    @without_autograph
    def _with_known_noise(self, Xnew: InputData) -> tf.Tensor:
        """Returns the checked rows, unless their noise is unknown."""
        X = as_new_values(Xnew, self.columns)
        if is_per_row(self.likelihood):
            num_known = noise_parameter(self.likelihood).shape[0]
            if X.shape[-2] not in (None, num_known):
                raise ValueError(
                    "The noise is an array for the training rows, so that of new rows is unknown. "
                    "Use predict_f, and add their noise variances to its variance."
                )
        return X
