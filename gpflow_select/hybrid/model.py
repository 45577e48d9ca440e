"""The hybrid's SGPR, which like GPflow's CGLB has its own loss and predictions."""

import gpflow
import tensorflow as tf
from gpflow.base import InputData, MeanAndVariance, RegressionData

from ..data.checking import as_new_values
from ..data.rows import Rows, Summary
from ..sgpr import questions
from ..sgpr.noise import is_constant
from ..sgpr.posterior import SelectedPosterior
from ..utilities.internals import without_autograph
from ..utilities.saving import stored
from .conditioned_model import ConditionedModel
from .posterior.conditioning import MOST_AFFORDABLE_ROWS, Choices, condition
from .posterior.held_out import Judgement
from .posterior.neighbours import Neighbours
from .posterior.posterior import HybridPosterior
from .posterior.scaled import LocalScale, can_be_scaled, placed_on_globe, unscaled
from .posterior.shortfall import falls_short, warn_of_shortfall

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
        return self.form().num_neighbours if self.is_conditioned else 0

    @without_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        if not self.is_conditioned:
            return super().maximum_log_likelihood_objective()
        self._follow_own_rows()
        return -tf.cast(self._objective(self.parts), gpflow.default_float())

    @property
    def has_local_scale(self) -> bool:
        """Whether the variances are scaled by place."""
        return self.is_conditioned and isinstance(self.form(), LocalScale)

    @without_autograph
    def predict_y(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        if not self._may_scale_noise or full_cov or full_output_cov:
            return super().predict_y(Xnew, full_cov, full_output_cov)
        mean, variance = self.answer(questions.marginal_y, as_new_values(Xnew, self.columns))
        return mean, variance

    @without_autograph
    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        if not self._may_scale_noise or full_cov or full_output_cov:
            return super().predict_log_density(data, full_cov, full_output_cov)
        Y = as_new_values(data[1], self.columns, "Y")
        return tf.reduce_sum(gpflow.logdensities.gaussian(Y, *self.predict_y(data[0])), axis=-1)

    @property
    def _may_scale_noise(self) -> bool:
        return self.is_conditioned and is_constant(self.likelihood)

    # For the rest of the package.

    def judged(self) -> tuple[Rows, Judgement]:
        """Returns the rows, or a sample of very many, and what leaving their sites out shows."""
        form = self.form()
        functions = self._numpy_basis()
        kept = self.kept_rows
        rows = kept.counted_rows
        if rows.size > _MOST_JUDGED_ROWS:
            rows = Summary.of(rows).sample.take(slice(_MOST_JUDGED_ROWS))
            form = condition(functions, self.parts, rows, Choices(kept.choices.neighbours))
        return rows, Judgement.of(functions, self.parts, rows, form)

    def try_local_scale(self) -> None:
        """Scales the variances by place from now on, if the left-out errors call for that."""
        kept = self.kept_rows
        rows = kept.counted_rows
        if not can_be_scaled(self.parts, rows):
            return
        judged_rows, judgement = self.judged()
        if not judgement.calls_for_a_scale:
            return
        scaled = LocalScale(self.form(), placed_on_globe(self.kernel, judgement.misfits))
        if judged_rows.size < rows.size:
            scaled = LocalScale.of(scaled.form, self._numpy_basis(), self.parts, rows)
        kept.assign(is_scaled=True)
        if scaled.sums is not None and not kept.are_all:
            kept.keep_sums(scaled.sums, self._fingerprint())
        self._keep(scaled)

    def check_neighbours(self) -> None:
        """Turns to the exact GP, or else to more points, if neighbours cannot serve the kernel."""
        form = unscaled(self.form())
        if not (
            isinstance(form, Neighbours) and falls_short(self._numpy_basis(), self.parts, form)
        ):
            return
        kept = self.kept_rows
        kept.assign(prefers_exact=True)
        if not kept.are_all or kept.counted_rows.size > MOST_AFFORDABLE_ROWS:
            self._pick_points(Summary.of(kept.rows).sample, self.num_data)
        # More points help, and would pass the check while still far from the exact GP.
        if isinstance(unscaled(self.form()), Neighbours):
            warn_of_shortfall(self.num_neighbours)

    def posterior_class(self) -> type[SelectedPosterior]:
        return HybridPosterior if self.is_conditioned else super().posterior_class()

    def count_in_loss(self) -> float:
        return self._objective.total_weight if self.is_conditioned else super().count_in_loss()

    def is_much_as_searched(self) -> bool:
        """Returns whether this is the default without features, and has gained only a few rows."""
        has_features = self.inducing_variable.indices.shape[0] > 0
        if has_features or not (self.is_conditioned and self.is_automatic):
            return False
        return self.num_data <= _MOST_GROWTH * self._num_searched_rows
