"""The half of the model that keeps its rows and their sums up to date."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.models import SGPR

from ..data.checking import as_rows
from ..data.reading import as_source
from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..features.basis import Basis
from ..features.family import Family
from ..features.inducing_variables import SelectedFeatures, WrappedKernel, base_kernel
from ..kernels.terms import check_inputs
from ..utilities.arrays import double
from ..utilities.eager_calls import after_reading, called_eagerly
from ..utilities.internals import hiding, is_compiling_with_xla, is_saving, set_trainable
from ..utilities.parameters import (
    TENSOR_READER,
    NumpyReader,
    float_variables,
    is_trainable,
    leaves,
    variable_of,
)
from ..utilities.saving import Transient, python_value, undone_on_error, upgrade
from ..utilities.threads import lock_of
from . import bound
from .fingerprint import Fingerprint
from .noise import check_noise
from .parts import ModelParts
from .row_sum import RowSum
from .stored_sums import StoredSums
from .sums import sum_rows, sum_source
from .sums_layout import Summed, SumsLayout
from .training_rows import STREAMED, TrainingRows

OUT_OF_DATE = (
    "The model has changed since its rows were summed, and summing again needs the rows, which it "
    "does not have. Undo the change, assign model.data, or build the model again."
)


class Origin(NamedTuple):
    """A record of how a model's functions were selected."""

    family: Family
    was_searched: bool
    """Whether the criterion was "evidence"."""


class Streams(NamedTuple):
    """The sources that a model without rows has summed, which it can read again."""

    sources: tuple[Source, ...]
    stamps: frozenset[int]
    """Those of all the sums that were made of them. A checkpoint may bring sums of other rows."""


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
        upgrade(self)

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
        X, Y = (tf.convert_to_tensor(held) if own is None else own for own, held in pairs)
        return X, Y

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
        with lock_of(self):
            upgrade(self)
            with undone_on_error(self._holders()):
                self._add(source)

    def _holders(self) -> list[object]:
        """Returns all that `_add` may change."""
        return [self._held, self._state, self._streams]

    def _add(self, source: Source) -> None:
        all_rows = None
        if self.has_rows and source.rows is not None:
            all_rows = Rows.joined([self.rows(), source.rows])
        if self._can_wait_to_sum(keeps_rows=all_rows is not None):
            self._held.hold(all_rows)
            self._state.forget()
            return
        self._refresh()
        layout, sums = self.summed()
        added = Summed(layout, sum_source(self._numpy_basis(), layout, source))
        _require_inside(added)
        earlier = self._sources() if all_rows is None else None
        self._held.hold(all_rows)
        self._keep_sums(Summed(layout, sums + added.sums))
        if all_rows is None:
            sources = earlier and (*earlier, source.without_summary())
            self._keep_streams(sources if sources and self._can_keep(sources) else ())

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
        self._state.start_anew(source.summary)
        self._streams.value = None
        if summed is not None:
            self._keep_sums(summed)
            if source.rows is None:
                self._keep_streams((source.without_summary(),))

    def _can_wait_to_sum(self, keeps_rows: bool) -> bool:
        """Returns whether neither training nor prediction reads the sums."""
        return False

    def _sum(self, source: Source) -> Summed:
        basis = self._numpy_basis()
        layout = SumsLayout.around(source.summary.sample, basis, self.parts)
        return Summed(layout, sum_source(basis, layout, source))

    def _sums_fingerprint(self, basis: Basis) -> Fingerprint:
        return self._state.fingerprint(basis, self.parts, self._held.X if self.has_rows else None)

    def _keep_sums(self, summed: Summed) -> None:
        rows_id = STREAMED if self._state.is_streamed() else self._held.checksum
        self._state.keep(summed, self._sums_fingerprint(self.basis()), rows_id)

    def _refresh(self) -> None:
        """Makes the sums again if they are stale. If that fails, the old ones stay."""
        with lock_of(self), tf.init_scope():
            upgrade(self)
            if self._state.are_current(self._sums_fingerprint(self.basis()), self._held.checksum):
                return
            sources = self._sources_to_sum_again()
            if sources[0].rows is not None and len(sources) == 1:
                check_noise(self.likelihood, sources[0].rows.size)
                self._keep_sums(self._sum(sources[0]))
            else:
                check_noise(self.likelihood, None)
                basis = self._numpy_basis()
                layout = self._state.layout(basis, self.parts, python_value)
                summed = Summed(layout, np.sum([sum_source(basis, layout, s) for s in sources], 0))
                _require_inside(summed)
                self._keep_sums(summed)
                stamps = self._streams.value.stamps if self._streams.value else frozenset()
                self._streams.value = Streams(sources, stamps | {self._state.stamp()})

    # A model without rows.

    @functools.cached_property
    def _streams(self) -> Transient[Streams]:
        return Transient()

    def _sources(self) -> tuple[Source, ...]:
        """Returns sources of all the model's rows, or none if any of them is gone."""
        if self.has_rows:
            return (InMemorySource(self.rows()),)
        streams = self._streams.value
        return streams.sources if streams and self._state.stamp() in streams.stamps else ()

    def _sources_to_sum_again(self) -> tuple[Source, ...]:
        sources = self._sources()
        if not sources:
            raise RuntimeError(OUT_OF_DATE)
        return sources

    def _can_keep(self, sources: Sequence[Source]) -> bool:
        """Returns whether none is in memory. Adding arrays to a stream must not fill it up."""
        return all(each.rows is None for each in sources)

    def _keep_streams(self, sources: tuple[Source, ...]) -> None:
        self._streams.value = Streams(sources, frozenset([self._state.stamp()]))
        self._freeze_features()

    def _freeze_features(self) -> None:
        """Freezes what the features depend on, because a gradient cannot read a stream."""
        for leaf in leaves(self.basis().feature_parameters()):
            set_trainable(variable_of(leaf), False)

    # The moments of the bound.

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
        sums = self._row_sum().as_gradient_of(sums, summed_parameters)
        return bound.from_sums(basis, parts, layout, sums, TENSOR_READER)

    def _row_sum(self) -> RowSum:
        """Returns the sums as a computation in TensorFlow. Without rows it fails when it runs."""
        model = weakref.proxy(self)  # TensorFlow keeps a traced gradient for ever.

        def of_rows(rows: Rows) -> tf.Tensor:
            basis = model.basis()
            layout = model._state.layout(basis, model.parts)
            return sum_rows(basis.with_parameters(TENSOR_READER), layout, rows)

        return RowSum(of_rows, lambda: model._held.checked(model._held.X, model._held.Y))

    def _checked_sums(self, basis: Basis, layout: SumsLayout) -> tf.Tensor:
        """Returns the sums for a compiled function, which makes them again if they are stale."""
        present = self._sums_fingerprint(basis)
        kept = tf.convert_to_tensor(self._state.sums)
        is_usable = self._state.are_current(present, self._held.checksum)
        sums = kept
        if self.has_rows:
            has_rows = tf.minimum(self._held.checksum, self._state.rows_id) != STREAMED
            sums = tf.cond(is_usable | ~has_rows, lambda: kept, self._row_sum().total)
            is_usable |= has_rows
        elif not (is_saving() or is_compiling_with_xla()):
            is_current = is_usable
            again = functools.partial(self._stream_again, present)
            sums, is_usable = tf.cond(is_current, lambda: (kept, is_current), again)
        is_usable &= layout.weight_outside(sums) == 0
        # XLA drops assertions, so there the answer is NaN.
        with tf.control_dependencies([tf.debugging.Assert(is_usable, [OUT_OF_DATE])]):
            return tf.stop_gradient(tf.where(is_usable, sums, np.nan))

    def _stream_again(self, traced: Fingerprint) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns a stream's new sums in a graph, and whether they are those of its parts."""
        model = weakref.proxy(self)

        def refreshed() -> list[tf.Tensor]:
            if model._sources():
                model._refresh()
            return [model._state.sums.value(), model._state.key.value()]

        specs = [tf.TensorSpec(shape, tf.float64) for shape in ([None, None], [None])]
        with after_reading(float_variables([self.parts])):
            sums, key = called_eagerly(refreshed, [], specs)
        return sums, traced.matches(self._state.key.assign(key))


def _require_inside(summed: Summed) -> None:
    if summed.layout.weight_outside(summed.sums) > 0:
        raise ValueError(
            "Some of these rows lie outside the box that was fixed at selection. Select again "
            "with bounds that cover them, or with the hybrid, or drop them."
        )
