"""The SGPR whose training step and predictions do not go over the rows."""

from typing import cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import InputData, MeanAndVariance, RegressionData
from gpflow.models import SGPR
from gpflow.posteriors import PrecomputeCacheType, SGPRPosterior
from scipy.optimize import OptimizeResult

from ..data.checking import as_new_values
from ..utilities.arrays import double
from ..utilities.contents import is_stock
from ..utilities.internals import is_plain_call, without_autograph
from ..utilities.saving import stored
from ..utilities.threads import lock_of
from . import bound, questions
from .conditioned import Collapsed, Form
from .fingerprint import Fingerprint
from .keeping import NOT_FINITE, KeepsPosterior
from .noise import is_constant, is_per_row, noise_parameter
from .posterior import SelectedPosterior
from .summed_model import SummedModel
from .weights import Factored


@stored
class SelectedSGPR(SummedModel, KeepsPosterior):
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
        mean, variance = self.answer(questions.of_predict_f(full_cov, full_output_cov), Xnew)
        return mean, variance

    @without_autograph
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
        return questions.draws_from(self.answer, Xnew, num_samples)

    # For the rest of the package.

    def answer(
        self, question: questions.Question, Xnew: tf.Tensor, *more: tf.Tensor
    ) -> list[tf.Tensor]:
        """Returns the answer to one of `questions.py`, at checked rows."""
        # A fingerprint cannot see into a density of the user's, and new weights cost little.
        if is_plain_call() and is_stock(self.parts) and not self._has_variable_rows:
            return self.conditioned().answer(question, Xnew, *more)
        with lock_of(self):
            conditioned = self._with_parts(Collapsed(self.weights_posterior()))
        return conditioned.answer(question, Xnew, *more)

    def weights_posterior(self) -> Factored:
        """Returns the posterior of the whitened weights, in float64."""
        basis = self.basis()
        LB, c = bound.condition(basis, self._moments(basis))
        c = tf.reshape(tf.debugging.check_numerics(c, NOT_FINITE), [-1, self.num_latent_gps])
        return Factored(LB, c)

    def posterior_class(self) -> type[SelectedPosterior]:
        return SelectedPosterior

    def _holders(self) -> list[object]:
        return [*super()._holders(), self._last]

    def _fingerprint(self) -> Fingerprint:
        rows = self._held.checksum, self._state.rows_id, self._state.stamp()
        return Fingerprint.of([*self.parts, self.inducing_variable], rows, self._state.probes, None)

    def _condition(self) -> Form:
        return Collapsed(self.weights_posterior())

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
