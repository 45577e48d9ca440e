"""This module has the hybrid's SGPR, which like GPflow's CGLB has its own loss and predictions."""

from typing import cast

import gpflow
import numpy as np
import tensorflow as tf

from ..core.basis import Basis
from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..model.distinct import distinct_sample
from ..model.parts import ModelParts
from ..model.posterior import SelectedPosterior
from ..model.sgpr import SelectedSGPR
from ..model.summed_model import Origin
from ..model.sums_layout import Summed
from ..utilities.arrays import NumpyArray
from ..utilities.checks import warn
from ..utilities.internals import FollowsCheckpoints, hiding, without_autograph
from ..utilities.parameters import NumpyReader
from ..utilities.saving import python_value, stored
from .conditioning import Conditioning
from .family import Hybrid
from .inducing_variable import HybridKernel, SelectedHybrid
from .objective import Objective
from .points import (
    CHECKED_ROWS,
    NEGLIGIBLE,
    affordable,
    points_beside_neighbours,
    points_by_variance,
    points_suffice,
    relative_leftover,
)
from .posterior import NeighbourPosterior

_OPTIONAL = {"_objective": Objective, "_conditioning": Conditioning}
_NEIGHBOURS_ONCE_NEEDED = 60
"""So many neighbours are used once added rows outgrow the points."""


@stored
class HybridSGPR(hiding(*_OPTIONAL, base=SelectedSGPR), FollowsCheckpoints):  # type: ignore[misc]
    """
    This is the default model, whose nearest rows correct each prediction.

    With an automatic budget or with neighbours, `training_loss` is that of `objective.py`.
    Otherwise it is a plain `SelectedSGPR`.
    """

    inducing_variable: SelectedHybrid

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

    def conditioning(self) -> Conditioning:
        """Returns what predictions start from, brought up to date."""
        self._follow_own_rows()
        with tf.init_scope():
            self._conditioning.refresh(self.basis(), self.parts)
        return self._conditioning

    def count_in_loss(self) -> float:
        return self._objective.total_weight if self._is_corrected else super().count_in_loss()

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

    def _posterior_class(self) -> type[SelectedPosterior]:
        return NeighbourPosterior if self._is_corrected else super()._posterior_class()

    # Following the rows.

    def _hold(self, source: Source, summed: Summed | None = None) -> None:
        is_replacing = "_rows" in vars(self)
        had_neighbours = is_replacing and self.num_neighbours > 0
        super()._hold(source, summed)
        if self._is_corrected:
            self._condition_on(source, is_replacing)
        elif had_neighbours:
            warn("Rows in tf.Variables can have no neighbours. Assign arrays to keep them.")

    def _condition_on(self, source: Source, are_new: bool) -> None:
        state = self._conditioning
        summary = source.summary
        rows = summary.sample if source.rows is None else source.rows.present()
        if are_new and self.is_automatic and self._leftover(summary.sample) > self._tolerated():
            self._pick_points(summary.sample, summary.inputs.count)
            if source.rows is None:
                super()._hold(source)
        state.hold(rows, rows.size == summary.inputs.count, self._held.checksum)
        state.keep(self.basis(), self.parts, state.sums_of(self.basis(), self.parts, source))
        if are_new:
            self._arrange_objective(source)

    def _follow_own_rows(self) -> None:
        """Conditions on the model's own rows again, after a checkpoint of others was restored."""
        with tf.init_scope():
            if self.has_rows and not self._conditioning.are_of(self._held.checksum):
                self._condition_on(InMemorySource(self.rows()), are_new=True)

    def _add(self, source: Source) -> None:
        new = source.summary.sample
        if not self._is_corrected:
            # So much more than the old rows leave, and more than the noise, is not by chance.
            is_lost = self._leftover(new) > max(4 * self.mean_leftover(), 1.0)
            if is_lost:
                warn(
                    "The model's functions cannot represent the added rows, which lie away from "
                    "those that it was selected on. Select again, or leave out num_inducing."
                )
            super()._add(source)
            return
        state = self.conditioning()
        is_lost = self._leftover(new) > self._tolerated()
        old = state.rows()
        added = new if source.rows is None else source.rows.present()
        first = len(self.data[0]) if self.has_rows else old.numbers.max() + 1
        joined = InMemorySource(Rows.joined([old, added._replace(numbers=added.numbers + first)]))
        is_complete = bool(state.is_complete) and added.size == source.summary.inputs.count
        picks_again = is_lost and self.is_automatic and is_complete
        count = python_value(state.num_neighbours)
        if is_lost and not picks_again and not count:
            self._turn_to_neighbours()
        try:
            sums = state.sums + state.sums_of(self.basis(), self.parts, source)
            super()._add(source)
        except BaseException:
            state.assign(num_neighbours=count)
            raise
        state.hold(joined.rows, is_complete, self._held.checksum)
        if picks_again:
            self._pick_points(joined.summary.sample, joined.rows.size, new.X[:CHECKED_ROWS])
        else:
            state.keep(self.basis(), self.parts, sums)
        self._arrange_objective(joined)

    def _tolerated(self) -> float:
        """Returns the leftover of new rows that calls for no new points."""
        rows = self._conditioning.rows()
        old = rows.take(slice(None, None, rows.size // CHECKED_ROWS + 1))
        return max(2 * self._leftover(old), NEGLIGIBLE)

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
        if not self.num_neighbours and not points_suffice(self.parts, Z, rows):
            self._turn_to_neighbours()

    def _turn_to_neighbours(self) -> None:
        if self._family.neighbours is None:
            self._conditioning.assign(num_neighbours=_NEIGHBOURS_ONCE_NEEDED)
        else:
            warn("The points alone cannot represent the new rows. Select again, with neighbours.")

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
        self._objective.arrange(rows, python_value(self._conditioning.scale))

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
