"""The hybrid's SGPR, which like GPflow's CGLB has its own loss and predictions."""

from typing import cast

import gpflow
import tensorflow as tf
from gpflow.base import InputData, MeanAndVariance, RegressionData
from gpflow.posteriors import PrecomputedValue

from ..data.checking import as_new_values
from ..data.rows import Rows, Summary
from ..sgpr.noise import is_constant
from ..sgpr.posterior import SelectedPosterior
from ..utilities.internals import is_plain_call, without_autograph
from ..utilities.saving import python_value, stored
from ..utilities.threads import lock_of
from .conditioned_model import ConditionedModel
from .posterior.conditioning import Choices, can_be_scaled, condition, with_misfits
from .posterior.held_out import Judgement
from .posterior.posterior import HybridPosterior
from .posterior.shortfall import warn_unless_neighbours_serve

_MOST_JUDGED_ROWS = 50_000
"""Leaving out the sites of more rows than this would take much of the time of a fit."""

_MOST_GROWTH = 1.1
"""Until the rows have grown by this factor, a new search would find the same terms."""


@stored
class HybridSGPR(ConditionedModel):
    """
    The default model, which predicts as an SGPR, as the exact GP, or with the nearest rows.

    With an automatic budget or with neighbours, `training_loss` is that of `loss/objective.py`.
    Otherwise it is a plain `SelectedSGPR`.
    """

    @property
    def num_neighbours(self) -> int:
        if not self.is_conditioned:
            return 0
        state = self.conditioning()
        found = state.conditioned()
        if found.is_exact:
            return found.sites.rows.size
        return min(int(found.num_neighbours), state.held_rows().size)

    @without_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        if not self.is_conditioned:
            return super().maximum_log_likelihood_objective()
        self._follow_own_rows()
        return -tf.cast(self._objective(self.parts), gpflow.default_float())

    @property
    def has_local_scale(self) -> bool:
        """Whether the variances are scaled by place, for which the noise must be constant."""
        return (
            self.is_conditioned
            and self._as_kept().choices.is_scaled
            and is_constant(self.likelihood)
        )

    @without_autograph
    def predict_y(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        if not self.has_local_scale or full_cov or full_output_cov:
            return super().predict_y(Xnew, full_cov, full_output_cov)
        posterior = cast(HybridPosterior, self.present_posterior())
        return posterior.predict_y(as_new_values(Xnew, self.columns))

    @without_autograph
    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        if not self.has_local_scale or full_cov or full_output_cov:
            return super().predict_log_density(data, full_cov, full_output_cov)
        Y = as_new_values(data[1], self.columns, "Y")
        return tf.reduce_sum(gpflow.logdensities.gaussian(Y, *self.predict_y(data[0])), axis=-1)

    # For the rest of the package.

    def judged(self) -> tuple[Rows, Judgement]:
        """Returns the rows, or a sample of very many, and what leaving their sites out shows."""
        state = self.conditioning()
        functions = self._numpy_basis()
        rows = state.held_rows()
        found = state.conditioned()
        if rows.size > _MOST_JUDGED_ROWS:
            rows = Summary.of(rows).sample.take(slice(_MOST_JUDGED_ROWS))
            found = condition(functions, self.parts, rows, Choices(state.choices.neighbours))
        return rows, Judgement.of(functions, self.parts, rows, found)

    def try_local_scale(self) -> None:
        """Scales the variances by place from now on, if the left-out errors call for that."""
        state = self.conditioning()
        rows = state.held_rows()
        if not can_be_scaled(self.parts, rows):
            return
        judged_rows, judgement = self.judged()
        if judgement.calls_for_a_scale:
            functions = self._numpy_basis()
            found = state.conditioned()._replace(misfits=judgement.misfits)
            if judged_rows.size < rows.size:
                found = with_misfits(functions, self.parts, rows, found)
            state.use_local_scale()
            self._keep(functions, found)

    def check_neighbours(self) -> None:
        """Warns if the model has neighbours, and they cannot serve its kernel."""
        found = self.conditioning().conditioned()
        if found.num_neighbours:
            warn_unless_neighbours_serve(self._numpy_basis(), self.parts, found)

    def posterior_class(self) -> type[SelectedPosterior]:
        return HybridPosterior if self.is_conditioned else super().posterior_class()

    def precomputed(self) -> tuple[PrecomputedValue, ...]:
        if not self.is_conditioned:
            return super().precomputed()
        functions = self._numpy_basis if is_plain_call() else self.basis
        arrays = self.conditioning().arrays(functions(), self.parts)
        return tuple(
            PrecomputedValue(tensor, tuple(size is None for size in shape))
            for tensor, shape in zip(arrays.flat(), arrays.shapes(), strict=True)
        )

    def present_posterior(self) -> SelectedPosterior:
        if not (self.is_conditioned and is_plain_call()):
            return super().present_posterior()
        with lock_of(self):
            stamp = int(python_value(self.conditioning().stamp))
            eager = self._eager_state()
            if eager.posterior is None or eager.stamp != stamp:
                eager.posterior = cast(HybridPosterior, super().present_posterior())
                eager.posterior.prepare(eager.compiled)
                eager.stamp = stamp
            return eager.posterior

    def count_in_loss(self) -> float:
        return self._objective.total_weight if self.is_conditioned else super().count_in_loss()

    def is_much_as_searched(self) -> bool:
        """Returns whether this is the default without features, and has gained only a few rows."""
        has_features = self.inducing_variable.indices.shape[0] > 0
        if has_features or not (self.is_conditioned and self.is_automatic):
            return False
        return self.num_data <= _MOST_GROWTH * self._num_searched_rows
