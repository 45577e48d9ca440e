"""The half of the default model that keeps its conditioning up to date with its parts and rows."""

import copy
from typing import Protocol, cast

import numpy as np
import tensorflow as tf

from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..features.basis import Basis
from ..kernels.compiled import CompilingReader
from ..sgpr.distinct import Replicated, by_site, distinct_sample
from ..sgpr.model import SelectedSGPR
from ..sgpr.parts import ModelParts
from ..sgpr.summed_model import Origin, SummedModel
from ..sgpr.sums_layout import Summed
from ..training.unusual import crowded_rows, remote_rows
from ..utilities.arrays import NumpyArray
from ..utilities.checks import warn
from ..utilities.internals import FollowsCheckpoints, hiding
from ..utilities.parameters import NumpyReader
from ..utilities.saving import STORED, Transient, python_value
from ..utilities.threads import lock_of
from .inducing_variable import HybridKernel, SelectedHybrid
from .loss.objective import CROWDED_AT, REMOTE_AT, Objective, is_subset, spread_of
from .points import affordable, points_beside_neighbours, points_by_variance
from .posterior.adding import updated
from .posterior.conditioning import Choices, Conditioned, Totals, condition
from .posterior.eager import EagerState
from .posterior.state import KeptConditioning
from .survey import CHECKED_ROWS, are_lost, mean_leftover, survey

_OPTIONAL = "_objective", "_conditioned", "_conditioning"
"""The last is what formats 3 and 4 have. It is converted at its first use."""


class EarlierConditioning(Protocol):
    """What a file of an earlier format has in place of a `KeptConditioning`."""

    def converted(self, model: "ConditionedModel") -> KeptConditioning: ...


class ConditionedModel(hiding(*_OPTIONAL, base=SelectedSGPR), FollowsCheckpoints):  # type: ignore[misc]
    """An SGPR that keeps the last result of `condition`, and the rows that its loss reads."""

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
        choices: Choices | None = None,
        is_automatic: bool = False,
    ) -> None:
        """Makes the model, which is a plain SGPR unless it has an objective and choices."""
        if objective is not None and choices is not None:
            self._objective = objective
            self._conditioned = KeptConditioning(source.columns.widths, choices)
        self.is_automatic = is_automatic
        super().__init__(source, parts, inducing_variable, origin)
        self._num_searched_rows = source.summary.inputs.count

    @property
    def is_conditioned(self) -> bool:
        """Whether it predicts by `condition`, and not as a plain `SelectedSGPR`."""
        is_hybrid = self.is_selected and isinstance(self.kernel, HybridKernel)
        return is_hybrid and "_objective" in vars(self) and not self._has_variable_rows

    def conditioning(self) -> KeptConditioning:
        """Returns what predictions start from, brought up to date."""
        with lock_of(self), tf.init_scope():
            state = self._as_kept()
            if not self._is_current():
                self._follow_own_rows()
                if not self._is_current():
                    self._condition(self._rows_after_a_change())
            if python_value(state.exact.stamp) != python_value(state.stamp):
                state.restore_exact(self._numpy_basis(), self.parts)
        return state

    def optional_names(self) -> list[str]:
        return [name for name in _OPTIONAL if name in vars(self)]

    def blank(self, name: str) -> tf.Module | None:
        if name == "_conditioned":
            return KeptConditioning(self.columns.widths, Choices(None))
        kinds = {"_objective": Objective, "_conditioning": STORED["Conditioning"]}
        return kinds[name](self.columns.widths) if name in kinds else None

    # Following the parts.

    def _as_kept(self) -> KeptConditioning:
        """Returns the conditioning as it is, which may be stale."""
        if "_conditioning" in vars(self):
            with lock_of(self), tf.init_scope():
                self._conditioned = cast(EarlierConditioning, self._conditioning).converted(self)
                del self._conditioning
        return self._conditioned

    def _eager_state(self) -> EagerState:
        """Returns what eager calls can reuse, which is nothing once a part has been replaced."""
        holder: Transient[EagerState] = self.__dict__.setdefault("_eager", Transient())
        holder.value = EagerState.of(self.parts, self._as_kept(), holder.value)
        return holder.value

    def _is_current(self) -> bool:
        """Returns whether the conditioning is of the model's rows, at the present values."""
        eager = self._eager_state()
        values = self._present_values()
        if values is None or values != eager.checked_values:
            state = self._as_kept()
            if not state.are_current(self.basis().numpy(), self.parts, self._held.checksum):
                return False
            eager.checked_values = values
        return True

    def _present_values(self) -> list[bytes] | None:
        state = self._as_kept()
        return self._eager_state().values(
            state.stamp, state.key, state.rows_id, self._held.checksum
        )

    def _numpy_basis(self) -> Basis:
        if not self.is_conditioned:
            return super()._numpy_basis()
        eager = self._eager_state()
        values = eager.values()
        if values is None or values != eager.basis_values or eager.basis is None:
            eager.basis = self.basis().numpy().with_parameters(CompilingReader(eager.compiled))
            eager.basis_values = values
        return eager.basis

    def _condition(self, rows: Rows, totals: Totals | None = None) -> None:
        functions = self._numpy_basis()
        self._keep(
            functions, condition(functions, self.parts, rows, self._as_kept().choices, totals)
        )

    def _keep(self, functions: Basis, found: Conditioned) -> None:
        self._as_kept().keep_result(functions, self.parts, found)
        self._eager_state().checked_values = self._present_values()

    def _rows_after_a_change(self) -> Rows:
        """Returns the rows to condition on again, and warns if they are only a stream's sample."""
        state = self._as_kept()
        rows = state.held_rows()
        if not python_value(state.is_complete):
            warn(
                f"The model has changed since it read its stream, so it goes on with its sample "
                f"of {rows.size:,} rows. To use them all, assign the stream to model.data again."
            )
        return rows

    # Following the rows.

    def _hold(self, source: Source, summed: Summed | None = None) -> None:
        is_replacing = "_rows" in vars(self)
        had_neighbours = (
            is_replacing and self.is_conditioned and not self._as_kept().conditioned().is_sgpr
        )
        self._num_searched_rows = 0
        super()._hold(source, summed)
        if self.is_conditioned:
            self._condition_on(source, is_replacing)
        elif had_neighbours:
            warn("Rows in tf.Variables can have no neighbours. Assign arrays to keep them.")

    def _follow_own_rows(self) -> None:
        """Conditions on the model's own rows again, after a checkpoint of others was restored."""
        with tf.init_scope():
            if self.has_rows and not self._as_kept().are_of(self._held.checksum):
                self._condition_on(InMemorySource(self.rows()), are_new=True)

    def _condition_on(self, source: Source, are_new: bool) -> None:
        state = self._as_kept()
        rows = _kept_rows(source)
        num_rows = source.summary.inputs.count
        if are_new and self.is_automatic and self._are_lost(rows):
            self._pick_points(source.summary.sample, num_rows)
            if source.rows is None:
                super()._hold(source)
            self._warn_unless_represented(rows)
        state.hold_rows(rows, rows.size == num_rows, self._held.checksum)
        totals = Totals(self._numpy_basis(), self.parts, [source]) if rows.size < num_rows else None
        self._condition(rows, totals)
        if are_new:
            self._arrange_objective(source)

    def _holders(self) -> list[str]:
        return [*super()._holders(), *self.optional_names(), "inducing_variable"]

    def _twin(self) -> "ConditionedModel":
        if self.is_conditioned:
            self.conditioning()
        twin = super()._twin()
        vars(twin).pop("_eager", None)
        vars(twin)["kernel"] = copy.copy(self.kernel)
        vars(twin.kernel)["inducing_variable"] = twin.inducing_variable
        if self.is_conditioned:
            twin._eager_state().take_over(self._eager_state())
        return twin

    def _take_state_of(self, twin: SummedModel) -> None:
        super()._take_state_of(twin)
        if self.is_conditioned:
            self._eager_state().take_over(cast(ConditionedModel, twin)._eager_state())

    def _add(self, source: Source) -> None:
        if self.is_conditioned:
            self._add_and_condition(source)
            return
        # So much more than the old rows leave, and more than the noise, is not by chance.
        leftover = mean_leftover(self._numpy_basis(), self.parts, source.summary.sample)
        if leftover > max(4 * self.mean_leftover(), 1.0):
            warn(
                "The model's functions cannot represent the added rows, which lie away from "
                "those that it was selected on. Select again, or leave out num_inducing."
            )
        super()._add(source)

    def _add_and_condition(self, source: Source) -> None:
        state = self._as_kept()
        old = state.held_rows()
        earlier = state.conditioned()
        added = _kept_rows(source)
        first = len(self.data[0]) if self.has_rows else old.numbers.max() + 1
        added = added._replace(numbers=added.numbers + first)
        joined = InMemorySource(Rows.joined([old, added]))
        was_complete = bool(state.is_complete)
        is_complete = was_complete and added.size == source.summary.inputs.count

        super()._add(source)
        state.hold_rows(joined.rows, is_complete, self._held.checksum)
        functions = self._numpy_basis()
        if not is_complete:
            sources = [InMemorySource(old), source] if was_complete else [source]
            totals = Totals(functions, self.parts, sources, None if was_complete else earlier)
            self._condition(joined.rows, totals)
            self._warn_unless_represented(added)
        elif found := updated(functions, self.parts, old, added, state.choices, earlier):
            self._keep(functions, found)
            self._arrange_objective(joined, is_much_the_same=True)
            return
        else:
            if self.is_automatic:
                missed = survey(functions, self.parts, added).missed
                candidates = np.concatenate([missed, source.summary.sample.X[:CHECKED_ROWS]])
                self._pick_points(joined.summary.sample, joined.rows.size, candidates)
            self._condition(joined.rows)
            self._warn_unless_represented(added)
        self._arrange_objective(joined)

    def _are_lost(self, new: Rows) -> bool:
        return are_lost(self._numpy_basis(), self.parts, self._as_kept().held_rows(), new)

    def _pick_points(self, rows: Rows, num_rows: int, new: NumpyArray | None = None) -> None:
        Z = self.inducing_variable.Z.numpy()
        given = Z if new is None else np.concatenate([Z, new])
        if self._as_kept().choices.neighbours == 0:
            Z = points_by_variance(self.parts, rows, max(len(Z), affordable(num_rows)), given)
        else:
            Z = points_beside_neighbours(self.parts, rows, num_rows, given)
        self.inducing_variable.move_points(Z)

    def _warn_unless_represented(self, new: Rows) -> None:
        has_no_remedy = self._as_kept().choices.neighbours == 0
        if has_no_remedy and len(survey(self._numpy_basis(), self.parts, new).missed) > 0:
            warn("The points alone cannot represent the new rows. Select again, with neighbours.")

    def _arrange_objective(self, source: Source, is_much_the_same: bool = False) -> None:
        """
        Gives the loss the rows of the source, less what the features explain.

        :param is_much_the_same: Whether few of the rows are new, so that the noise's floor stays.
        """
        state = self._as_kept()
        distinct = distinct_sample(source.summary, self.parts)
        sites = Replicated.single(distinct.rows)
        if self._objective.optional_names():
            sites = by_site(distinct.rows, self.parts)
        if is_subset(sites.rows.size):
            sites = sites.with_rows_at(CROWDED_AT, crowded_rows(self.parts, sites.rows))
            remote = distinct.weighted_alike(remote_rows(self.parts, source))
            sites = sites.with_rows_at(REMOTE_AT, remote)
        if len(self.inducing_variable.indices) > 0:
            functions = self._numpy_basis()
            features = functions.with_blocks(functions.blocks[1:])
            weights = np.asarray(state.arrays(functions, self.parts).weights().columns)
            weights = weights[-len(features) :] * np.exp(features.log_weights(NumpyReader()) / 2).T
            Y = sites.rows.Y - features.combined(sites.rows.X, weights)
            sites = sites._replace(rows=sites.rows._replace(Y=Y))
        self._objective.assign(spread=spread_of(source.summary.inputs))
        multipliers = state.conditioned().cells.multipliers
        self._objective.prepare(self.parts, sites, multipliers, keeps_floor=is_much_the_same)

    # The sums of the bound, which only `elbo` and its like need.

    def _expects_moving_features(self, basis: Basis) -> bool:
        """Returns False: the sums serve until the kernel moves, and are then made again."""
        return False

    def _can_wait_to_sum(self, keeps_rows: bool) -> bool:
        return keeps_rows and self.is_conditioned

    def _source_to_sum_again(self) -> Source:
        if self.is_conditioned and not self.has_rows:
            return InMemorySource(self._rows_after_a_change())
        return super()._source_to_sum_again()

    def _freeze_features(self) -> None:
        if not self.is_conditioned:
            super()._freeze_features()


def _kept_rows(source: Source) -> Rows:
    """Returns the source's rows or, for a stream, its sample."""
    return source.summary.sample if source.rows is None else source.rows.present()
