"""The half of the model that keeps its rows and their sums up to date."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.models import SGPR

from ..data.checking import as_rows
from ..data.reading import as_source
from ..data.rows import Columns, Rows
from ..data.sources import InMemorySource, Source
from ..features.basis import Basis
from ..features.family import Family
from ..features.inducing_variables import SelectedFeatures, WrappedKernel, base_kernel
from ..kernels.terms import check_inputs
from ..utilities.arrays import double
from ..utilities.internals import hiding, set_trainable
from ..utilities.parameters import (
    TENSOR_READER,
    NumpyReader,
    is_trainable,
    leaves,
    restored,
    variable_of,
)
from ..utilities.saving import assign_together, python_value, variables_of
from ..utilities.threads import lock_of
from . import bound
from .cache import OUT_OF_DATE, STREAMED, RowSum, StoredSums, TrainingRows
from .noise import check_noise
from .parts import ModelParts
from .sums import sum_rows, sum_source
from .sums_layout import Summed, SumsLayout

M = TypeVar("M", bound="SummedModel")


class Origin(NamedTuple):
    """A record of how a model's functions were selected."""

    family: Family
    was_searched: bool
    """Whether the criterion was "evidence"."""


class SummedModel(SGPR, hiding("_state", "optimizer_result")):  # type: ignore[misc]
    """An SGPR that keeps sums over its rows, and follows every change to either."""

    inducing_variable: SelectedFeatures

    shows_progress = True
    """The selector's `progress`, for long predictions."""

    def __init__(
        self,
        source: Source,
        parts: ModelParts,
        inducing_variable: SelectedFeatures,
        origin: Origin,
        summed: Summed | None = None,
    ) -> None:
        """
        Makes the model of a source's rows.

        :param summed: The sums of the source, if selection has made them already.
        """
        # SGPR's own constructor insists on rows.
        gpflow.models.GPModel.__init__(self, *parts, source.columns.widths[1])
        self.inducing_variable = inducing_variable
        self._origin = tuple(origin)  # Pickles hold a plain tuple.
        self.columns = source.columns
        self.shows_progress = source.progress
        self._held = TrainingRows.none(self.columns.widths)
        self._state = StoredSums(self.columns.widths)
        self._hold(source, summed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_held" not in state:  # Format 1 kept the rows as tensors, and no labels.
            rows = state["_rows"]
            self.columns = Columns((self._state.x_origin.shape[0], self._state.y_origin.shape[0]))
            self._held = TrainingRows.none(
                self.columns.widths, rows and rows[0].dtype.as_numpy_dtype
            )
            self._held.hold(rows and as_rows(tuple(rows))[0])
            self._rows = tuple(
                each if _is_variable(each) else None for each in rows or (None, None)
            )

    def __setattr__(self, name: str, value: object) -> None:
        if name == "data":
            self._hold(as_source(value, like=self.columns))
            return
        if name == "inducing_variable" and "_state" in vars(self):
            self._rewrap_kernel(value)
        super().__setattr__(name, value)

    @property
    def data(self) -> tuple[tf.Tensor, tf.Tensor]:  # type: ignore[override]
        if not self.has_rows:
            raise RuntimeError(
                "This needs the training rows, but the model was made from a stream and holds "
                "only sums over them. Assign model.data = (X, Y), or build it from arrays."
            )
        pairs = zip(self._rows, (self._held.X, self._held.Y), strict=True)
        return tuple(tf.convert_to_tensor(held) if own is None else own for own, held in pairs)

    @property
    def num_data(self) -> int:
        with tf.init_scope():
            if self.has_rows:
                return int(self.data[0].shape[0])
            return round(self._summed_weight())

    @num_data.setter
    def num_data(self, _: int) -> None:
        """Ignores the value. Code for stock SGPR sets it with `data`, and here it follows."""

    def add_data(self, data: object, *, progress: bool = True) -> None:
        """
        Adds rows, from any source that `Selector` takes, in one pass over the new rows alone.

        The parameters stay as they are. With an automatic budget the hybrid picks its points again
        if the rows lie beyond them, and other bases stay. After an error or an interruption the
        model is as it was, and another thread's prediction is the one before or the one after.
        """
        source = as_source(data, progress, self.columns)
        keeps_rows = self.has_rows and source.rows is not None
        if not self.is_selected or self._has_variable_rows:
            raise ValueError(
                "add_data needs the model's own features, and rows that are not tf.Variables. "
                "Assign all the rows to model.data instead."
            )
        check_noise(self.likelihood, None)
        reason = self.parts.needs_rows()
        if reason and not keeps_rows:
            raise ValueError(f"{reason} needs the rows in memory. Pass the new rows as arrays.")
        check_inputs(self.kernel, source.summary.sample.X)
        with lock_of(self), restored(self.parts, only_on_error=True):
            twin = self._twin()
            twin._add(source)
            self._take_state_of(twin)

    def _take_state_of(self, twin: "SummedModel") -> None:
        assign_together(self._state_variables(), twin._state_variables())

    def _holders(self) -> list[str]:
        """Returns the names of the attributes whose variables `_add` may change."""
        return ["_held", "_state"]

    def _twin(self: M) -> M:
        """Returns a model with the same parameters, and with copies of the rest of the state."""
        twin = copy.copy(self)
        twin.__dict__.update({name: copy.deepcopy(vars(self)[name]) for name in self._holders()})
        return twin

    def _state_variables(self) -> list[tf.Variable]:
        return [each for name in self._holders() for each in variables_of(vars(self)[name])]

    def _add(self, source: Source) -> None:
        all_rows = None
        if self.has_rows and source.rows is not None:
            all_rows = Rows.joined([self.rows(), source.rows])
        if self._can_wait_to_sum(keeps_rows=all_rows is not None):
            self._held.hold(all_rows)
            self._state.forget()
            return
        self._refresh()
        layout = self.summed().layout
        added = Summed(layout, sum_source(self._numpy_basis(), layout, source))
        _require_inside(added)
        self._held.hold(all_rows)
        self._state.add(added.sums, self._held.checksum)
        if all_rows is None:
            self._freeze_features()

    # For the rest of the package.

    @property
    def parts(self) -> ModelParts:
        return ModelParts(self.kernel, self.likelihood, self.mean_function)

    @property
    def origin(self) -> Origin:
        return Origin._make(self._origin)

    @property
    def has_rows(self) -> bool:
        # A checkpoint of a streamed model brings sums that stand for rows we never had.
        return self._held.are_held and not self._state.is_streamed()

    @property
    def is_selected(self) -> bool:
        """Returns whether the kernel and the features are still a pair that `Selector` makes."""
        features = self.inducing_variable
        kernel = self.kernel
        if not isinstance(features, SelectedFeatures):
            return False
        if isinstance(kernel, WrappedKernel):
            return kernel.inducing_variable is features and type(kernel) is features.kernel_class()
        return features.kernel_class() is None

    def basis(self) -> Basis:
        """Returns the selected functions, in tensors."""
        return self.inducing_variable.as_basis(self.kernel, self.columns.widths[0])

    def rows(self) -> Rows:
        """Returns the training rows with their weights, in NumPy."""
        X, Y = self.data
        rows, _ = as_rows((X, Y, python_value(self._held.weights) * np.ones(X.shape[0])))
        return rows

    def count_in_loss(self) -> float:
        """Returns the total weight of the rows that `training_loss` is a sum over."""
        return self._summed_weight()

    def unwatched_loss(self) -> Callable[[], tf.Tensor]:
        """Returns the training loss as a closure, valid while only trainable parameters change."""
        features_move = any(map(is_trainable, self.basis().feature_parameters()))
        reads_rows = self._needs_rows(features_move)
        if not reads_rows:
            self._refresh()

        def loss() -> tf.Tensor:
            # Watching for other changes would take most of the time of a trace.
            basis = self.basis()
            parts = self.parts
            if reads_rows:
                moments = bound.from_rows(basis, parts, self._tensor_rows())
            else:
                layout = self._state.layout(basis, parts)
                sums = self._state.sums
                moments = bound.from_sums(
                    basis, parts, layout, tf.convert_to_tensor(sums), TENSOR_READER
                )
            return -bound.lower_bound(basis, moments) - double(self.log_prior_density())

        return loss

    def mean_leftover(self) -> float:
        """Returns the mean of diag(K - Q) / σ² over the rows."""
        return float(bound.leftover(self.basis(), self._moments(self.basis()))) / self.num_data

    def summed(self) -> Summed:
        """Returns the stored sums and their layout."""
        layout = self._state.layout(self.basis(), self.parts, python_value)
        return Summed(layout, python_value(self._state.sums))

    # The rows and their sums.

    @property
    def _has_variable_rows(self) -> bool:
        return any(each is not None for each in self._rows)

    def _summed_weight(self) -> float:
        layout, sums = self.summed()
        return float(layout.tallies(sums).weight)

    def _rewrap_kernel(self, features: object) -> None:
        """Gives the model the kernel that goes with a new inducing variable."""
        if isinstance(self.kernel, WrappedKernel):
            kernel = base_kernel(self.kernel)
            if isinstance(features, SelectedFeatures):
                kernel = features.model_kernel(kernel)
            super().__setattr__("kernel", kernel)

    def _numpy_basis(self) -> Basis:
        return self.basis().numpy().with_parameters(NumpyReader())

    def _hold(self, source: Source, summed: Summed | None = None) -> None:
        """Takes the source's rows in place of any earlier ones, and sums them if need be."""
        reason = self.parts.needs_rows()
        if reason and source.rows is None:
            raise ValueError(f"{reason} needs the rows in memory. Pass arrays, or freeze it.")
        if "_rows" in vars(self):  # The first rows were checked with the other arguments.
            check_noise(self.likelihood, source.rows and source.rows.size)
            check_inputs(self.kernel, source.summary.sample.X)
        else:
            self._rows = source.variables
        if self.is_selected and not self._can_wait_to_sum(source.rows is not None):
            summed = summed or self._sum(source)
            if source.rows is None:
                _require_inside(summed)
        self._held.hold(source.rows)
        self._rows = source.variables
        if summed is None:
            self._state.forget()
            return
        self._state.replace(
            self.basis(), self.parts, summed, source.summary.inputs, self._held.checksum
        )
        if source.rows is None:
            self._freeze_features()

    def _can_wait_to_sum(self, keeps_rows: bool) -> bool:
        """Returns whether neither training nor prediction reads the sums."""
        return False

    def _source_to_sum_again(self) -> Source:
        if not self.has_rows:
            raise RuntimeError(OUT_OF_DATE)
        check_noise(self.likelihood, self.num_data)
        return InMemorySource(self.rows())

    def _sum(self, source: Source) -> Summed:
        basis = self._numpy_basis()
        layout = SumsLayout.around(source.summary.sample, basis, self.parts)
        return Summed(layout, sum_source(basis, layout, source))

    def _freeze_features(self) -> None:
        """Freezes what the features depend on, because a stream cannot be summed again."""
        for leaf in leaves(self.basis().feature_parameters()):
            set_trainable(variable_of(leaf), False)

    def _refresh(self) -> None:
        """Makes the sums again if they are stale."""
        with tf.init_scope():
            basis = self.basis()
            checksum = self._held.checksum
            if self._state.are_current(basis, self.parts, checksum):
                return
            source = self._source_to_sum_again()
            self._state.replace(
                basis, self.parts, self._sum(source), source.summary.inputs, checksum
            )

    def _tensor_rows(self) -> Rows:
        return self._held.checked(*self.data)

    def _expects_moving_features(self, basis: Basis) -> bool:
        return any(map(is_trainable, basis.feature_parameters()))

    def _needs_rows(self, features_move: bool) -> bool:
        """Returns whether each step has to read the rows, because no sums would stay current."""
        moves = self._has_variable_rows or (features_move and self.has_rows)
        return moves or bool(self.parts.needs_rows())

    def _moments(self, basis: Basis) -> bound.Moments:
        """Returns what the bound needs: from the sums if they can serve, and else from the rows."""
        parts = self.parts
        is_eager = tf.executing_eagerly()
        # An eager call can sum again in NumPy, which is faster, and leave the rows to a gradient.
        if self._needs_rows(features_move=not is_eager and self._expects_moving_features(basis)):
            return bound.from_rows(basis, parts, self._tensor_rows())
        self._refresh()
        layout = self._state.layout(basis, parts)
        if layout.weight_outside(python_value(self._state.sums)) > 0:
            return bound.from_rows(basis, parts, self._tensor_rows())

        if is_eager:
            sums = tf.convert_to_tensor(self._state.sums)
        else:
            sums = self._checked_sums(basis, layout)
        summed_parameters = basis.feature_parameters() + parts.summed_leaves(self._state.probes)
        sums = self._state.with_gradient_of(self._row_sum(basis, layout), summed_parameters, sums)
        return bound.from_sums(basis, parts, layout, sums, TENSOR_READER)

    def _row_sum(self, basis: Basis, layout: SumsLayout) -> RowSum:
        """Returns the sums as a computation in TensorFlow. Without rows it fails when it runs."""
        return RowSum(
            lambda rows: sum_rows(basis.with_parameters(TENSOR_READER), layout, rows),
            lambda: self._held.checked(self._held.X, self._held.Y),
        )

    def _checked_sums(self, basis: Basis, layout: SumsLayout) -> tf.Tensor:
        """
        Returns the sums for a compiled function, which checks on every call that they are current.
        """
        sums = tf.convert_to_tensor(self._state.sums)
        is_current = self._state.are_current(basis, self.parts, self._held.checksum)
        is_usable = is_current
        if self.has_rows:
            is_usable |= tf.minimum(self._held.checksum, self._state.rows_id) != STREAMED
            kept = sums
            again = self._row_sum(basis, layout).total
            sums = tf.cond(is_current | ~is_usable, lambda: kept, again)
        is_usable &= layout.weight_outside(sums) == 0
        # XLA drops assertions, so there the answer is NaN.
        with tf.control_dependencies([tf.debugging.Assert(is_usable, [OUT_OF_DATE])]):
            return tf.stop_gradient(tf.where(is_usable, sums, np.nan))


def _is_variable(value: object) -> bool:
    return isinstance(value, tf.Variable | gpflow.Parameter)


def _require_inside(summed: Summed) -> None:
    if summed.layout.weight_outside(summed.sums) > 0:
        raise ValueError(
            "Some of these rows lie outside the box that was fixed at selection. Select again "
            "with bounds that cover them, or with the hybrid, or drop them."
        )
