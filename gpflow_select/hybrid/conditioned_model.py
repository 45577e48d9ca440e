"""The half of the default model that keeps its posterior up to date with its parts and rows."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np
import tensorflow as tf

from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..features.basis import Basis
from ..kernels.compiled import CompilingReader
from ..sgpr.conditioned import Conditioned, Form
from ..sgpr.fingerprint import Fingerprint
from ..sgpr.keeping import Kept
from ..sgpr.model import SelectedSGPR
from ..sgpr.parts import ModelParts
from ..sgpr.questions import Question
from ..sgpr.stored_sums import are_same_rows
from ..sgpr.summed_model import Origin
from ..sgpr.sums_layout import Summed
from ..utilities.arrays import NumpyArray
from ..utilities.checks import warn
from ..utilities.internals import FollowsCheckpoints, hiding
from ..utilities.saving import python_value, upgrade
from ..utilities.threads import lock_of
from .answering import AnswersByForm
from .arranging import arrange_for
from .inducing_variable import HybridKernel, SelectedHybrid
from .kept_rows import KeptRows
from .loss.objective import Objective
from .outliers import gross_outliers
from .points import affordable, points_beside_neighbours, points_by_variance
from .posterior.adding import MOST_ADDED_IN_PLACE, Addition, updated
from .posterior.conditioning import Choices, Totals, condition
from .posterior.form import HybridForm, Sums
from .survey import CHECKED_ROWS, are_lost, mean_leftover, survey

_OPTIONAL = "_objective", "_kept_rows"
_UNLISTED = *_OPTIONAL, "_conditioned", "_conditioning"
"""These are no parameters. The last two are what files of earlier formats have."""


class ConditionedModel(hiding(*_UNLISTED, base=SelectedSGPR), AnswersByForm, FollowsCheckpoints):  # type: ignore[misc]
    """An SGPR that predicts from the result of `condition`, and has rows that its loss reads."""

    inducing_variable: SelectedHybrid

    _num_searched_rows = 0
    """The selection saw this many of the rows. It is 0 once they were replaced."""

    _num_conditioned_rows = 0
    """There were this many rows when the posterior was last made from all of them at once."""

    def __init__(
        self,
        source: Source,
        parts: ModelParts,
        inducing_variable: SelectedHybrid,
        origin: Origin,
        *,
        objective: Objective | None = None,
        choices: Choices | None = None,
        outliers: NumpyArray | None = None,
        is_automatic: bool = False,
    ) -> None:
        """Makes the model, which is a plain SGPR unless it has an objective and choices."""
        if objective is not None and choices is not None:
            self._objective = objective
            self._kept_rows = KeptRows(source.columns.widths, choices)
            if outliers is not None:
                self._kept_rows.assign(outliers=outliers)
        self.is_automatic = is_automatic
        super().__init__(source, parts, inducing_variable, origin)
        self._num_searched_rows = source.summary.inputs.count

    @property
    def is_conditioned(self) -> bool:
        """Whether it predicts by `condition`, and not as a plain `SelectedSGPR`."""
        is_hybrid = self.is_selected and isinstance(self.kernel, HybridKernel)
        return is_hybrid and "_objective" in vars(self) and not self._has_variable_rows

    @property
    def kept_rows(self) -> KeptRows:
        upgrade(self)
        return self._kept_rows

    def conditioned(self) -> Conditioned:
        with lock_of(self):
            self._follow_own_rows()
            return super().conditioned()

    def answer(self, question: Question, Xnew: tf.Tensor, *more: tf.Tensor) -> list[tf.Tensor]:
        kind = AnswersByForm if self.is_conditioned else SelectedSGPR
        return kind.answer(self, question, Xnew, *more)

    def optional_names(self) -> list[str]:
        return [name for name in _OPTIONAL if name in vars(self)]

    def blank(self, name: str) -> tf.Module | None:
        if name == "_kept_rows":
            return KeptRows(self.columns.widths, Choices(None))
        return Objective(self.columns.widths) if name == "_objective" else None

    # Following the parts.

    def _fingerprint(self) -> Fingerprint:
        if not self.is_conditioned:
            return SelectedSGPR._fingerprint(self)
        kept = self.kept_rows
        parts = [*self.parts, self.inducing_variable]
        return Fingerprint.of(parts, kept.marks(), self._state.probes, kept.X)

    def _condition(self) -> Form:
        if not self.is_conditioned:
            return SelectedSGPR._condition(self)
        kept = self.kept_rows
        functions = self._numpy_basis()
        if kept.are_all:
            return self._form_of(functions, None)
        sums = kept.sums_for(self._fingerprint())
        sources = () if sums else self._sources_to_sum_again()
        if sources:
            self._refresh()  # A file of the model could not make the bound's sums again.
        return self._form_of(functions, Totals(functions, self.parts, sources, sums))

    def _form_of(self, functions: Basis, totals: Totals | None) -> HybridForm:
        """Conditions on the kept rows and, if they are a stream's sample, keeps its sums."""
        kept = self.kept_rows
        totals = totals and dataclasses.replace(totals, outliers=python_value(kept.outliers))
        form = condition(functions, self.parts, kept.counted_rows, kept.choices, totals)
        self._num_conditioned_rows = kept.rows.size
        if totals is not None:
            kept.keep_sums(cast(Sums, form.sums), self._fingerprint())
        return form

    def _numpy_basis(self) -> Basis:
        if not self.is_conditioned:
            return super()._numpy_basis()
        return self.basis().numpy().with_parameters(CompilingReader(self._compiled_kernels()))

    # Following the rows.

    def _hold(self, source: Source, summed: Summed | None = None) -> None:
        is_replacing = "_rows" in vars(self)
        last = self._last.value
        had_neighbours = last is not None and bool(
            getattr(last.conditioned.form, "num_neighbours", 0)
        )
        self._num_searched_rows = 0
        upgrade(self)
        super()._hold(source, summed)
        if self.is_conditioned:
            self._condition_on(source, is_replacing)
        elif had_neighbours:
            warn("Rows in tf.Variables can have no neighbours. Assign arrays to keep them.")

    def _follow_own_rows(self) -> None:
        """Conditions on the model's own rows again, after a checkpoint of others was restored."""
        with tf.init_scope():
            is_comparable = self.is_conditioned and self.has_rows
            if is_comparable and not are_same_rows(self.kept_rows.rows_id, self._held.checksum):
                self._condition_on(InMemorySource(self.rows()), are_new=True)

    def _condition_on(self, source: Source, are_new: bool) -> None:
        kept = self.kept_rows
        rows = _rows_to_keep(source)
        num_rows = source.summary.inputs.count
        functions = self._numpy_basis()
        if are_new and self.is_automatic and are_lost(functions, self.parts, kept.rows, rows):
            functions = self._pick_points(source.summary.sample, num_rows)
            if source.rows is None:
                super()._hold(source)
            self._warn_unless_represented(functions, rows)
        kept.hold(rows, rows.size == num_rows, int(self._held.checksum))
        totals = Totals(functions, self.parts, [source]) if rows.size < num_rows else None
        self._keep(self._form_of(functions, totals))
        if are_new:
            self._arrange_loss(functions, source)

    def _arrange_loss(self, functions: Basis, source: Source, are_few_new: bool = False) -> None:
        """Gives the loss the source's rows. Any outliers among them leave the posterior too."""
        kept = self.kept_rows
        conditioned = cast(Kept, self._last.value).conditioned
        numbers = arrange_for(self._objective, conditioned, functions, source, are_few_new)
        outliers = gross_outliers(
            kept.rows, numbers, cast(HybridForm, conditioned.form).multipliers
        )
        if not np.array_equal(outliers, python_value(kept.outliers)) and (
            kept.are_all or self._sources()
        ):
            kept.assign(outliers=outliers, key=[])
            self._keep(self._condition())

    def _holders(self) -> list[object]:
        own = [vars(self)[name] for name in _OPTIONAL if name in vars(self)]
        return [*super()._holders(), *own, self.inducing_variable._state]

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
        earlier = self.form()
        kept = self.kept_rows
        old = kept.rows
        added = _rows_to_keep(source)
        first = len(self.data[0]) if self.has_rows else old.numbers.max() + 1
        added = added._replace(numbers=added.numbers + first)
        joined = InMemorySource(Rows.joined([old, added]))
        were_all = kept.are_all
        are_all = were_all and added.size == source.summary.inputs.count
        functions = self._numpy_basis()

        update = None
        are_few = joined.rows.size <= (1 + MOST_ADDED_IN_PLACE) * self._num_conditioned_rows
        if are_all and are_few and not kept.choices.counts_copies_once:
            counted = kept.counted_rows
            rows = Rows.joined([counted, added])
            addition = Addition(
                functions, self.parts, counted, added, rows, kept.choices.neighbours
            )
            update = updated(earlier, addition)
        super()._add(source)
        kept.hold(joined.rows, are_all, int(self._held.checksum))
        if update is not None:
            form = update.form
        elif are_all:
            if self.is_automatic:
                missed = survey(functions, self.parts, added).missed
                candidates = np.concatenate([missed, source.summary.sample.X[:CHECKED_ROWS]])
                functions = self._pick_points(joined.summary.sample, joined.rows.size, candidates)
            form = self._form_of(functions, None)
        else:
            sources = [InMemorySource(old), source] if were_all else [source]
            totals = Totals(functions, self.parts, sources, None if were_all else earlier.sums)
            form = self._form_of(functions, totals)
        if update is None:
            self._warn_unless_represented(functions, added)
        self._keep(form)
        self._arrange_loss(functions, joined, are_few_new=update is not None)

    def _pick_points(self, rows: Rows, num_rows: int, new: NumpyArray | None = None) -> Basis:
        """Moves the points to where these rows need them, and returns the new functions."""
        Z = self.inducing_variable.Z.numpy()
        given = Z if new is None else np.concatenate([Z, new])
        choices = self.kept_rows.choices
        if choices.neighbours == 0 or choices.prefers_exact:
            Z = points_by_variance(self.parts, rows, max(len(Z), affordable(num_rows)), given)
        else:
            Z = points_beside_neighbours(self.parts, rows, num_rows, given)
        self.inducing_variable.move_points(Z)
        return self._numpy_basis()

    def _warn_unless_represented(self, functions: Basis, new: Rows) -> None:
        has_no_remedy = self.kept_rows.choices.neighbours == 0
        if has_no_remedy and len(survey(functions, self.parts, new).missed) > 0:
            warn("The points alone cannot represent the new rows. Select again, with neighbours.")

    # The sums of the bound, which only `elbo` and its like need.

    def _expects_moving_features(self, basis: Basis) -> bool:
        """Returns False: the sums serve until the kernel moves, and are then made again."""
        return False

    def _can_wait_to_sum(self, keeps_rows: bool) -> bool:
        return keeps_rows and self.is_conditioned

    def _sources(self) -> tuple[Source, ...]:
        if self.is_conditioned and not self.has_rows and self.kept_rows.are_all:
            return (InMemorySource(self.kept_rows.rows),)
        return super()._sources()

    def _can_keep(self, sources: Sequence[Source]) -> bool:
        return self.is_conditioned or super()._can_keep(sources)

    def _freeze_features(self) -> None:
        if not self.is_conditioned:
            super()._freeze_features()


def _rows_to_keep(source: Source) -> Rows:
    """Returns the source's rows or, for a stream, its sample."""
    return source.summary.sample if source.rows is None else source.rows.present()
