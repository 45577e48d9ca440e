"""The half of the model that keeps its rows and their sums, and follows every change to either."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.models import SGPR

from ..bases.basis import Basis
from ..bases.family import Family
from ..bases.inducing_variables import SelectedFeatures
from ..bases.kernels import WrappedKernel, base_kernel
from ..bases.rules.terms import check_outputs
from ..data.checking import as_rows
from ..data.rows import Columns, Rows
from ..data.sources import InMemorySource, Source, as_source
from ..support.arrays import NumpyArray, double
from ..support.internals import hiding, set_trainable
from ..support.parameters import TENSORS, NumpyReader, is_trainable, leaves, variable_of
from ..support.saved_state import python_value
from . import bound
from .noise import check_noise
from .parts import ModelParts
from .stored_sums import OUT_OF_DATE, RowSum, StoredSums, with_gradient_of
from .sums import sum_rows, sum_source
from .sums_layout import SumsLayout
from .training_rows import STREAMED, TrainingRows


class SummedModel(SGPR, hiding("_state", "optimizer_result")):  # type: ignore[misc]
    inducing_variable: Any

    def __init__(
        self,
        source: Source,
        parts: ModelParts,
        inducing_variable: SelectedFeatures,
        origin: tuple[Family, bool],
        summed: tuple[SumsLayout, NumpyArray] | None = None,
    ) -> None:
        """:param summed: The sums of the source, if selection has made them already."""
        # SGPR's own constructor insists on rows.
        gpflow.models.GPModel.__init__(self, *parts, source.columns.widths[1])
        self.inducing_variable = inducing_variable
        self._origin = origin
        self.columns = source.columns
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

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "data":
            self._hold(as_source(value, like=self.columns))
            return
        if name == "inducing_variable" and "_state" in vars(self):
            self._rewrap_kernel(value)
        super().__setattr__(name, value)

    @property
    def data(self) -> tuple[Any, Any]:  # type: ignore[override]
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
            return round(float(self.summed()[0].tallies(python_value(self._state.sums))[0]))

    @num_data.setter
    def num_data(self, _: int) -> None:
        """Code for stock SGPR sets this along with `data`. Here it follows by itself."""

    def add_data(self, data: Any, *, progress: bool = True) -> None:
        """
        Adds rows, from any source that `Selector` takes, in one pass over the new rows alone.

        The parameters stay as they are, and after an error so does the model. With an automatic
        budget the hybrid picks its points again if the rows lie beyond them. Other bases stay.
        """
        source = as_source(data, progress, self.columns)
        keeps_rows = self.has_rows and source.rows is not None
        if not self.is_selected or self._has_variable_rows:
            raise ValueError(
                "add_data needs the model's own features, and rows that are not tf.Variables. "
                "Assign all the rows to model.data instead."
            )
        check_noise(self.likelihood, None)
        if not keeps_rows and (reason := self.parts.needs_rows()):
            raise ValueError(f"{reason} needs the rows in memory. Pass the new rows as arrays.")
        check_outputs(self.kernel, source.summary.sample.X)
        self._add(source)

    def _add(self, source: Source) -> None:
        keeps_rows = self.has_rows and source.rows is not None
        if self._can_wait_to_sum(keeps_rows):
            self._held.hold(Rows.joined([self.rows(), source.rows]))  # type: ignore[list-item]
            self._state.forget()
            return
        self._refresh()
        layout = self.summed()[0]
        added = _inside(layout, sum_source(self._numpy_basis(), layout, source))
        self._held.hold(Rows.joined([self.rows(), source.rows]) if keeps_rows else None)  # type: ignore[list-item]
        self._state.add(added, self._held.checksum)
        if not keeps_rows:
            self._freeze_features()

    # For the rest of the package.

    @property
    def parts(self) -> ModelParts:
        return ModelParts(self.kernel, self.likelihood, self.mean_function)

    @property
    def origin(self) -> tuple[Family, bool]:
        """The family that the model was selected from, and whether by "evidence"."""
        return self._origin

    @property
    def has_rows(self) -> bool:
        # A checkpoint of a streamed model brings sums that stand for rows we never had.
        return self._held.are_held and not self._state.is_streamed()

    @property
    def is_selected(self) -> bool:
        """Whether the kernel and the features are still a pair that `Selector` could have made."""
        features, kernel = self.inducing_variable, self.kernel
        if not isinstance(features, SelectedFeatures):
            return False
        if isinstance(kernel, WrappedKernel):
            return kernel.inducing_variable is features and type(kernel) is features.kernel_class()
        return features.kernel_class() is None

    def basis(self) -> Basis:
        basis: Basis = self.inducing_variable.as_basis(self.kernel, self.columns.widths[0])
        return basis

    def rows(self) -> Rows:
        X, Y = self.data
        return as_rows((X, Y, python_value(self._held.weights) * np.ones(X.shape[0])))[0]

    def count_in_loss(self) -> float:
        """The total weight of the rows that `training_loss` is a sum over."""
        layout, sums = self.summed()
        return float(layout.tallies(sums)[0])

    def unwatched_loss(self) -> Callable[[], tf.Tensor]:
        """The negative bound and log prior, for as long as only parameters that train change."""
        features_move = any(map(is_trainable, self.basis().feature_parameters()))
        if not (reads_rows := self._needs_rows(features_move)):
            self._refresh()

        def loss() -> tf.Tensor:
            # Watching for other changes would take most of the time of a trace.
            basis, parts = self.basis(), self.parts
            if reads_rows:
                moments = bound.from_rows(basis, parts, self._tensor_rows())
            else:
                layout, sums = self._state.layout(basis, parts), self._state.sums
                moments = bound.from_sums(basis, parts, layout, tf.convert_to_tensor(sums), TENSORS)
            return -bound.lower_bound(basis, moments) - double(self.log_prior_density())

        return loss

    def mean_leftover(self) -> float:
        """Of K - Q over the noise, at the rows."""
        return float(bound.leftover(self.basis(), self._moments(self.basis()))) / self.num_data

    def summed(self) -> tuple[SumsLayout, NumpyArray]:
        """The stored sums and their layout."""
        layout = self._state.layout(self.basis(), self.parts, python_value)
        return layout, python_value(self._state.sums)

    # The rows and their sums.

    @property
    def _has_variable_rows(self) -> bool:
        return any(each is not None for each in self._rows)

    def _rewrap_kernel(self, features: Any) -> None:
        if isinstance(self.kernel, WrappedKernel):
            kernel = base_kernel(self.kernel)
            is_selected = isinstance(features, SelectedFeatures)
            super().__setattr__("kernel", features.model_kernel(kernel) if is_selected else kernel)

    def _numpy_basis(self) -> Basis:
        return self.basis().numpy().under(NumpyReader())

    def _hold(self, source: Source, summed: tuple[SumsLayout, NumpyArray] | None = None) -> None:
        if source.rows is None and (reason := self.parts.needs_rows()):
            raise ValueError(f"{reason} needs the rows in memory. Pass arrays, or freeze it.")
        if "_rows" in vars(self):  # The first rows were checked with the other arguments.
            check_noise(self.likelihood, source.rows and source.rows.size)
            check_outputs(self.kernel, source.summary.sample.X)
        else:
            self._rows = source.variables
        if self.is_selected and not self._can_wait_to_sum(source.rows is not None):
            summed = summed or self._sum(source)
            if source.rows is None:
                _inside(*summed)
        self._held.hold(source.rows)
        self._rows = source.variables
        if summed is None:
            self._state.forget()
            return
        self._state.replace(
            self.basis(), self.parts, *summed, source.summary.inputs, self._held.checksum
        )
        if source.rows is None:
            self._freeze_features()

    def _can_wait_to_sum(self, keeps_rows: bool) -> bool:
        """Whether neither training nor prediction reads the sums."""
        return False

    def _source_to_sum_again(self) -> Source:
        if not self.has_rows:
            raise RuntimeError(OUT_OF_DATE)
        check_noise(self.likelihood, self.num_data)
        return InMemorySource(self.rows())

    def _sum(self, source: Source) -> tuple[SumsLayout, NumpyArray]:
        basis = self._numpy_basis()
        layout = SumsLayout.around(source.summary.sample, basis, self.parts)
        return layout, sum_source(basis, layout, source)

    def _freeze_features(self) -> None:
        for leaf in leaves(self.basis().feature_parameters()):
            set_trainable(variable_of(leaf), False)

    def _refresh(self) -> None:
        with tf.init_scope():
            basis, checksum = self.basis(), self._held.checksum
            if self._state.are_current(basis, self.parts, checksum):
                return
            source = self._source_to_sum_again()
            self._state.replace(
                basis, self.parts, *self._sum(source), source.summary.inputs, checksum
            )

    def _tensor_rows(self) -> Rows:
        return self._held.checked(*self.data)

    def _expects_moving_features(self, basis: Basis) -> bool:
        return any(map(is_trainable, basis.feature_parameters()))

    def _needs_rows(self, features_move: bool) -> bool:
        moves = self._has_variable_rows or (features_move and self.has_rows)
        return moves or bool(self.parts.needs_rows())

    def _moments(self, basis: Basis) -> bound.Moments:
        parts, is_eager = self.parts, tf.executing_eagerly()
        # An eager call can sum again in NumPy, which is faster, and leave the rows to a gradient.
        if self._needs_rows(features_move=not is_eager and self._expects_moving_features(basis)):
            return bound.from_rows(basis, parts, self._tensor_rows())
        self._refresh()
        layout = self._state.layout(basis, parts)
        if layout.weight_outside(python_value(self._state.sums)) > 0:
            return bound.from_rows(basis, parts, self._tensor_rows())

        sums = (
            tf.convert_to_tensor(self._state.sums)
            if is_eager
            else self._checked_sums(basis, layout)
        )
        sums = with_gradient_of(
            self._row_sum(basis, layout), basis.feature_parameters() + parts.summed_leaves(), sums
        )
        return bound.from_sums(basis, parts, layout, sums, TENSORS)

    def _row_sum(self, basis: Basis, layout: SumsLayout) -> RowSum:
        """A streamed model's has no rows to read, and fails when it runs."""
        return RowSum(
            lambda rows: sum_rows(basis.under(TENSORS), layout, rows),
            lambda: self._held.checked(self._held.X, self._held.Y),
        )

    def _checked_sums(self, basis: Basis, layout: SumsLayout) -> tf.Tensor:
        """A compiled function checks on every call that the sums are current."""
        sums = tf.convert_to_tensor(self._state.sums)
        is_usable = is_current = self._state.are_current(basis, self.parts, self._held.checksum)
        if self.has_rows:
            is_usable |= tf.minimum(self._held.checksum, self._state.rows_id) != STREAMED
            kept, again = sums, self._row_sum(basis, layout).total
            sums = tf.cond(is_current | ~is_usable, lambda: kept, again)
        is_usable &= layout.weight_outside(sums) == 0
        # XLA drops assertions, so there the answer is NaN.
        with tf.control_dependencies([tf.debugging.Assert(is_usable, [OUT_OF_DATE])]):
            return tf.stop_gradient(tf.where(is_usable, sums, np.nan))


def _is_variable(value: Any) -> bool:
    return isinstance(value, tf.Variable | gpflow.Parameter)


def _inside(layout: SumsLayout, sums: NumpyArray) -> NumpyArray:
    if layout.weight_outside(sums) > 0:
        raise ValueError(
            "Some of these rows lie outside the box that was fixed at selection. Select again "
            "with bounds that cover them, or with the hybrid, or drop them."
        )
    return sums
