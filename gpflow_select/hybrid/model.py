"""This module has the hybrid's SGPR, which like GPflow's CGLB has its own loss and predictions."""

import copy
import functools
from typing import cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import InputData, MeanAndVariance, RegressionData
from gpflow.posteriors import PrecomputeCacheType

from ..core.basis import Basis
from ..data.checking import as_new_values
from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..model.distinct import Replicated, by_site, distinct_sample
from ..model.noise import is_constant
from ..model.parts import ModelParts
from ..model.posterior import SelectedPosterior
from ..model.sgpr import SelectedSGPR
from ..model.summed_model import Origin
from ..model.sums_layout import Summed
from ..utilities.arrays import NumpyArray
from ..utilities.checks import warn
from ..utilities.internals import FollowsCheckpoints, hiding, without_autograph
from ..utilities.parameters import NumpyReader
from ..utilities.saving import Transient, python_value, stored
from ..utilities.threads import lock_of
from .family import Hybrid
from .inducing_variable import HybridKernel, SelectedHybrid
from .loss.objective import Objective, spread_of
from .points import (
    CHECKED_ROWS,
    NEGLIGIBLE,
    affordable,
    points_beside_neighbours,
    points_by_variance,
    relative_leftover,
)
from .posterior.cell_sums import survey
from .posterior.conditioning import Conditioning
from .posterior.posterior import NeighbourPosterior
from .posterior.shortcuts import Compiler, KeptPosterior, is_plain_call

_OPTIONAL = {"_objective": Objective, "_conditioning": Conditioning}

_POINTS_FALL_SHORT = (
    "The points alone cannot represent the new rows. Select again, with neighbours."
)

_MOST_GROWTH = 1.1
"""Until the rows have grown by this factor, a new search would find the same terms."""


@stored
class HybridSGPR(hiding(*_OPTIONAL, base=SelectedSGPR), FollowsCheckpoints):  # type: ignore[misc]
    """
    This is the default model, whose nearest rows correct each prediction.

    With an automatic budget or with neighbours, `training_loss` is that of `objective.py`.
    Otherwise it is a plain `SelectedSGPR`.
    """

    inducing_variable: SelectedHybrid

    _num_searched_rows = 0
    """The selection saw this many of the rows. It is 0 once they were replaced."""

    def __init__(
        self,
        source: Source,
        parts: ModelParts,
        inducing_variable: SelectedHybrid,
        origin: Origin,
        *,
        objective: Objective | None = None,
        conditioning: Conditioning | None = None,
        is_automatic: bool = False,
    ) -> None:
        """
        Makes the model, which is a plain SGPR unless it has an objective and a conditioning.

        :param conditioning: With its scale and its number of neighbours set.
        """
        if objective is not None and conditioning is not None:
            self._objective = objective
            self._conditioning = conditioning
        self.is_automatic = is_automatic
        super().__init__(source, parts, inducing_variable, origin)
        self._num_searched_rows = source.summary.inputs.count

    @property
    def num_neighbours(self) -> int:
        if not self._is_corrected:
            return 0
        state = self._conditioning
        return min(int(python_value(state.num_neighbours)), len(python_value(state.X)))

    @without_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        if not self._is_corrected:
            return super().maximum_log_likelihood_objective()
        self._follow_own_rows()
        return -tf.cast(self._objective(self.parts), gpflow.default_float())

    @without_autograph
    def predict_f(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        if not (self._is_corrected and is_plain_call()):
            return super().predict_f(Xnew, full_cov, full_output_cov)
        return self._kept_posterior().predict_f(Xnew, full_cov, full_output_cov)

    @property
    def has_local_scale(self) -> bool:
        """
        Returns whether the variances are scaled by place, for which the noise must be constant.
        """
        is_on = self._is_corrected and "is_scaled" in self._conditioning.optional_names()
        return is_on and is_constant(self.likelihood)

    @without_autograph
    def predict_y(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        if not self.has_local_scale or full_cov or full_output_cov:
            return super().predict_y(Xnew, full_cov, full_output_cov)
        posterior = self._kept_posterior() if is_plain_call() else self.posterior_with(Compiler())
        return posterior.predict_y(as_new_values(Xnew, self.columns))

    @without_autograph
    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        if not self.has_local_scale or full_cov or full_output_cov:
            return super().predict_log_density(data, full_cov, full_output_cov)
        Y = as_new_values(data[1], self.columns, "Y")
        return tf.reduce_sum(gpflow.logdensities.gaussian(Y, *self.predict_y(data[0])), axis=-1)

    def conditioning(self, is_current: bool = False) -> Conditioning:
        """Returns what predictions start from, brought up to date unless it is known to be."""
        state = self._conditioning
        with lock_of(self), tf.init_scope():
            if not (is_current or self.has_current_sums()):
                self._follow_own_rows()
                basis = self.basis()
                if not state.are_current(basis, self.parts, state.rows_id):
                    state.update(basis, self.parts, state.source_after_a_change(), self._may_choose)
        return state

    def has_current_sums(self) -> tf.Tensor:
        """Returns whether the conditioning is of the model's rows, at the present values."""
        return self._conditioning.are_current(self.basis(), self.parts, self._held.checksum)

    def posterior_with(self, compiler: Compiler) -> NeighbourPosterior:
        """Returns the present posterior, which shares the compiled functions of earlier ones."""
        posterior = NeighbourPosterior(self, PrecomputeCacheType.TENSOR)
        posterior.compiler.value = compiler
        return posterior

    def given_only(self, rows: Rows) -> NeighbourPosterior:
        """Returns the posterior of the same functions and parameters, given only some rows."""
        twin = self._twin()
        twin._conditioning.hold(rows, is_complete=True, rows_id=self._held.checksum)
        return twin.posterior_with(Compiler())

    def count_in_loss(self) -> float:
        return self._objective.total_weight if self._is_corrected else super().count_in_loss()

    def is_much_as_searched(self) -> bool:
        """Returns whether this is the default without features, and has gained only a few rows."""
        has_features = self.inducing_variable.indices.shape[0] > 0
        if has_features or not (self._is_corrected and self.is_automatic):
            return False
        return self.num_data <= _MOST_GROWTH * self._num_searched_rows

    def optional_names(self) -> list[str]:
        return [name for name in _OPTIONAL if name in vars(self)]

    def blank(self, name: str) -> Objective | Conditioning | None:
        return _OPTIONAL[name](self.columns.widths) if name in _OPTIONAL else None

    @property
    def _is_corrected(self) -> bool:
        is_hybrid = self.is_selected and isinstance(self.kernel, HybridKernel)
        return is_hybrid and "_conditioning" in vars(self) and not self._has_variable_rows

    @property
    def _family(self) -> Hybrid:
        return cast(Hybrid, self.origin.family)

    @property
    def _may_choose(self) -> bool:
        """Returns whether the model may turn to neighbours when its rows call for them."""
        return self._family.neighbours is None and not self._conditioning.is_plain

    def _kept_posterior(self) -> NeighbourPosterior:
        with lock_of(self):
            holder: Transient[KeptPosterior] = self.__dict__.setdefault("_kept", Transient())
            if holder.value is None or not holder.value.is_for(self):
                holder.value = KeptPosterior(self)
            return holder.value.of(self)

    def _posterior_class(self) -> type[SelectedPosterior]:
        return NeighbourPosterior if self._is_corrected else super()._posterior_class()

    # Following the rows.

    def _hold(self, source: Source, summed: Summed | None = None) -> None:
        is_replacing = "_rows" in vars(self)
        had_neighbours = is_replacing and self.num_neighbours > 0
        self._num_searched_rows = 0
        super()._hold(source, summed)
        if self._is_corrected:
            self._condition_on(source, is_replacing)
        elif had_neighbours:
            warn("Rows in tf.Variables can have no neighbours. Assign arrays to keep them.")

    def _condition_on(self, source: Source, are_new: bool) -> None:
        summary = source.summary
        rows = summary.sample if source.rows is None else source.rows.present()
        picks_again = are_new and self.is_automatic and self._are_lost(summary.sample)
        if picks_again:
            self._pick_points(summary.sample, summary.inputs.count)
            if source.rows is None:
                super()._hold(source)
        self._conditioning.hold(rows, rows.size == summary.inputs.count, self._held.checksum)
        self._update(source, after_picking=picks_again)
        if are_new:
            self._arrange_objective(source)

    def _update(self, source: Source, after_picking: bool) -> None:
        may_choose = self._may_choose or (after_picking and self._family.neighbours is None)
        misses_rows = self._conditioning.update(self.basis(), self.parts, source, may_choose)
        if misses_rows and after_picking:
            warn(_POINTS_FALL_SHORT)

    def _follow_own_rows(self) -> None:
        """Conditions on the model's own rows again, after a checkpoint of others was restored."""
        with tf.init_scope():
            if self.has_rows and not self._conditioning.are_of(self._held.checksum):
                self._condition_on(InMemorySource(self.rows()), are_new=True)

    def _holders(self) -> list[str]:
        return [*super()._holders(), *self.optional_names(), "inducing_variable"]

    def _twin(self) -> "HybridSGPR":
        twin = super()._twin()
        vars(twin)["kernel"] = copy.copy(self.kernel)
        vars(twin.kernel)["inducing_variable"] = twin.inducing_variable
        return twin

    def _add(self, source: Source) -> None:
        if self._is_corrected:
            self._add_and_condition(source)
            return
        # So much more than the old rows leave, and more than the noise, is not by chance.
        if self._leftover(source.summary.sample) > max(4 * self.mean_leftover(), 1.0):
            warn(
                "The model's functions cannot represent the added rows, which lie away from "
                "those that it was selected on. Select again, or leave out num_inducing."
            )
        super()._add(source)

    def _add_and_condition(self, source: Source) -> None:
        state = self.conditioning()
        old = state.rows()
        added = source.summary.sample if source.rows is None else source.rows.present()
        first = len(self.data[0]) if self.has_rows else old.numbers.max() + 1
        added = added._replace(numbers=added.numbers + first)
        joined = InMemorySource(Rows.joined([old, added]))
        is_complete = bool(state.is_complete) and added.size == source.summary.inputs.count

        # Neighbours learn any row. Without them, every new row is checked against the points.
        found = None
        candidates = source.summary.sample.X[:CHECKED_ROWS]
        if state.has_neighbours:
            are_lost = self._are_lost(source.summary.sample)
        else:
            found = source.total(
                functools.partial(survey, self._numpy_basis(), self.parts), "Summing"
            )
            are_lost = state.falls_short(found, state.sums.numpy() + found.sums, joined.rows.size)
            candidates = np.concatenate([found.missed, candidates])

        super()._add(source)
        state.hold(joined.rows, is_complete, self._held.checksum)
        if are_lost and self.is_automatic and is_complete:
            self._pick_points(joined.summary.sample, joined.rows.size, candidates)
            self._update(joined, after_picking=True)
        else:
            if are_lost and found is not None:
                if self._family.neighbours is None:
                    state.use_neighbours()
                elif len(found.missed) > 0:
                    warn(_POINTS_FALL_SHORT)
            state.extend(self.basis(), self.parts, source, added, found)
        self._arrange_objective(joined)

    def _are_lost(self, new: Rows) -> bool:
        """Returns whether the points leave much more of these rows than of the model's own."""
        rows = self._conditioning.rows()
        old = rows.take(slice(None, None, rows.size // CHECKED_ROWS + 1))
        return self._leftover(new) > max(2 * self._leftover(old), NEGLIGIBLE)

    def _leftover(self, rows: Rows) -> float:
        return relative_leftover(self.basis().numpy(), self.parts, rows)

    def _pick_points(self, rows: Rows, num_rows: int, new: NumpyArray | None = None) -> None:
        Z = self.inducing_variable.Z.numpy()
        given = Z if new is None else np.concatenate([Z, new])
        if self._family.neighbours == 0:
            Z = points_by_variance(self.parts, rows, max(len(Z), affordable(num_rows)), given)
        else:
            Z = points_beside_neighbours(self.parts, rows, num_rows, given)
        self.inducing_variable.move_points(Z)

    def _arrange_objective(self, source: Source) -> None:
        rows = distinct_sample(source.summary, self.parts).rows
        basis = self._numpy_basis()
        num_points = len(basis.blocks[0])
        if len(basis) > num_points:
            LB, c = self.conditioning().weights_posterior(self.basis(), self.parts)
            weights = tf.linalg.triangular_solve(LB, c, adjoint=True).numpy()[num_points:]
            features = basis.with_blocks(basis.blocks[1:])
            weights *= np.exp(features.log_weights(NumpyReader()) / 2).T
            rows = rows._replace(Y=rows.Y - features.combined(rows.X, weights))
        sites = Replicated(rows, np.zeros(rows.size))
        if self._objective.optional_names():
            sites = by_site(rows, self.parts)
        self._objective.assign(spread=spread_of(source.summary.inputs))
        self._objective.prepare(self.parts, sites, python_value(self._conditioning.scale))

    # The sums of the bound, which only `elbo` and its like need.

    def _expects_moving_features(self, basis: Basis) -> bool:
        """
        Returns False: the sums serve until the kernel moves, and are then made in bounded memory.
        """
        return False

    def _can_wait_to_sum(self, keeps_rows: bool) -> bool:
        return keeps_rows and self._is_corrected

    def _source_to_sum_again(self) -> Source:
        if self._is_corrected and not self.has_rows:
            return self._conditioning.source_after_a_change()
        return super()._source_to_sum_again()

    def _freeze_features(self) -> None:
        if not self._is_corrected:
            super()._freeze_features()
