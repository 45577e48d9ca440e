"""This module keeps what the default model predicts from: its rows in cells, and their sums."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.spatial
import tensorflow as tf

from ...core.basis import Basis
from ...data.rows import Rows
from ...data.sources import InMemorySource, Source
from ...kernel_rules import matrices
from ...kernel_rules.terms import signal_terms
from ...model.cache import CachedSums, RowSum
from ...model.means import mean_at
from ...model.parts import ModelParts
from ...utilities.arrays import Array, NumpyArray
from ...utilities.checks import warn
from ...utilities.internals import FollowsCheckpoints
from ...utilities.parameters import TENSOR_READER, NumpyReader, float_variables
from ...utilities.saving import ResizableState, python_value, resizable, stored, tensor_value
from ..loss.objective import no_rows
from ..nearness import CELL_ROWS, cell_labels, members_of, split_into_cells, whole_columns
from .cell_sums import Survey, in_cells, sum_cells, sums_by_cell, survey
from .merging import merged_rows
from .patches import Cells, Lattice

_NEIGHBOURS_IN_PATCHES = 128
"""A patch shares this many neighbours. More were never worse, and cost little once shared."""

_NEIGHBOURS_ALONE = 100
"""With many inputs, where test rows share nothing, each has this many."""

_MANY_INPUTS = 8
"""With this many inputs that matter, patches would hold single rows and only cost accuracy."""

_LEAST_SPREAD = 0.05
"""An input matters if its scaled spread is at least this fraction of the largest."""

_MOST_ADDED_IN_PLACE = 0.25
"""If the rows grow by more than this fraction, all the cells are made again."""

_SAVED_OF_CELLS = "positions", "squares", "lowest", "highest"
"""These fields are saved, so that a compiled prediction does not go over every row."""


def usual_neighbours(X: NumpyArray, scale: NumpyArray) -> int:
    """Returns how many neighbours a model of these rows has, unless the user says."""
    return _NEIGHBOURS_IN_PATCHES if _has_few_inputs(X, scale) else _NEIGHBOURS_ALONE


@stored
class MergedRows(ResizableState):
    """These are the rows that serve as neighbours, with their `Cells` and their `Lattice`."""

    def __init__(self, widths: tuple[int, int]) -> None:
        super().__init__(
            **no_rows(widths),
            positions=(np.zeros((0, 0, widths[0])), 2),
            squares=(np.zeros((0, 0)), 2),
            lowest=(np.zeros((0, widths[0])), 1),
            highest=(np.zeros((0, widths[0])), 1),
            largest_side=(0.0, 0),
            least=(np.zeros(widths[0]), 0),
            greatest=(np.zeros(widths[0]), 0),
            is_whole=(np.zeros(widths[0], bool), 0),
        )


@stored
class Conditioning(ResizableState, CachedSums, FollowsCheckpoints):
    """
    These are the sums that predictions start from, with the rows that correct them.

    `X`, `Y`, `weights` and `numbers` are every row or, unless `is_complete`, a stream's sample.
    `merged` has the fewer rows that stand for them, and `members` the cells of those.

    It has `is_scaled` only if the variances have a local scale.

    Format 3 has no `merged`. That is the plain setting: nothing is merged, each row's leftover
    enters the sums by itself, and each test row has its own neighbours, by distance.
    """

    def __init__(self, widths: tuple[int, int], is_plain: bool = True) -> None:
        super().__init__(
            **no_rows(widths),
            members=(np.zeros((0, 0), np.int64), 2),
            scale=(np.ones(widths[0]), 0),
            num_neighbours=(np.int32(0), 0),
            is_complete=(True, 0),
            rows_id=(np.int64(0), 0),
            sums=(np.zeros((0, 0)), 2),
            key=(np.zeros(0), 1),
        )
        if not is_plain:
            self.merged = MergedRows(widths)

    def optional_names(self) -> list[str]:
        return [name for name in ("merged", "is_scaled") if name in vars(self)]

    def blank(self, name: str) -> MergedRows | tf.Variable | None:
        if name == "merged":
            return MergedRows((self.X.shape[1], self.Y.shape[1]))
        return resizable(True, name, 0) if name == "is_scaled" else None

    def use_local_scale(self) -> None:
        self.is_scaled = self.blank("is_scaled")

    @property
    def is_plain(self) -> bool:
        return "merged" not in vars(self)

    @property
    def has_neighbours(self) -> bool:
        return bool(python_value(self.num_neighbours) > 0)

    def rows(self, read: Callable[[tf.Variable], Array] = python_value) -> Rows:
        """Returns the rows as the user gave them."""
        return Rows(*(read(getattr(self, name)) for name in Rows._fields))

    def neighbour_rows(self, read: Callable[[tf.Variable], Array] = python_value) -> Rows:
        """Returns the rows that `members` refers to."""
        holder = self if self.is_plain else self.merged
        return Rows(*(read(getattr(holder, name)) for name in Rows._fields))

    def cells(self) -> Cells:
        X = tf.convert_to_tensor(self.X if self.is_plain else self.merged.X)
        members = tf.convert_to_tensor(self.members)
        scale = tf.convert_to_tensor(self.scale)
        if self.is_plain:
            return Cells.of(X, members, scale)
        saved = {name: tf.convert_to_tensor(getattr(self.merged, name)) for name in _SAVED_OF_CELLS}
        return Cells(members=members, origin=X[0], scale=scale, **saved)

    def lattice(self) -> Lattice | None:
        if self.is_plain:
            return None
        return Lattice(
            *(tf.convert_to_tensor(getattr(self.merged, name)) for name in Lattice._fields)
        )

    def dependencies(self, basis: Basis, parts: ModelParts) -> list[Array]:
        few = Rows(*(each[:8] for each in self.rows(tensor_value)))
        # They stand for what a closure reads. A relative test forgives their round-off once offset.
        probes = mean_at(parts.mean, few.X), parts.noise_at(few)
        numbers = [each + 1e4 * tf.reduce_sum(tf.abs(each)) for each in probes]
        numbers += [each for block in basis.blocks for each in block.key(TENSOR_READER)]
        return [*numbers, *float_variables([parts]), self.num_neighbours > 0]

    def hold(self, rows: Rows, is_complete: bool, rows_id: tf.Variable) -> None:
        """Replaces the rows. The sums are then stale until `update` or `extend` is called."""
        self.assign(**rows._asdict(), is_complete=is_complete, rows_id=rows_id, key=[])

    def source_after_a_change(self) -> Source:
        """Returns the rows to sum again, and warns if they are only a stream's sample."""
        rows = self.rows()
        if not python_value(self.is_complete):
            warn(
                f"The model has changed since it read its stream, so it goes on with its sample "
                f"of {rows.size:,} rows. To use them all, assign the stream to model.data again."
            )
        return InMemorySource(rows)

    def use_neighbours(self) -> None:
        self.assign(num_neighbours=usual_neighbours(python_value(self.X), python_value(self.scale)))

    def update(self, basis: Basis, parts: ModelParts, source: Source, may_choose: bool) -> bool:
        """
        Makes the cells and the sums for the rows that it holds, which `source` has too.

        Returns whether the points miss some rows, with no neighbours to make up for it.

        :param may_choose: Whether to turn to neighbours if the rows call for them.
        """
        functions = basis.numpy().with_parameters(NumpyReader())
        if not self.has_neighbours:
            found = source.total(functools.partial(survey, functions, parts), "Summing")
            if not (may_choose and self.falls_short(found, found.sums, found.num_rows)):
                self._place(parts, self.rows())
                self.keep(basis, parts, found.sums)
                return len(found.missed) > 0
            self.use_neighbours()

        self._place(parts, self._merged(functions, parts, self.rows()))
        if source.summary.inputs.count > len(python_value(self.X)):
            sums = self._sums_of_stream(functions, parts, source)
        else:
            sums = sum_cells(functions, parts, self.neighbour_rows(), self._summed_cells())
        self.keep(basis, parts, sums)
        return False

    def falls_short(self, found: Survey, sums: NumpyArray, num_rows: int) -> bool:
        """Returns whether a model with these sums of all its rows needs neighbours for some."""
        size = len(sums) - self.Y.shape[1]
        return found.calls_for_neighbours(sums[:size, :size], num_rows)

    def extend(
        self, basis: Basis, parts: ModelParts, source: Source, added: Rows, found: Survey | None
    ) -> None:
        """
        Adds the sums of new rows to the present ones. It must hold those rows already.

        :param added: The new rows, or their sample, as it holds them.
        :param found: Their survey, which a model without neighbours needs.
        """
        functions = basis.numpy().with_parameters(NumpyReader())
        sums = python_value(self.sums)
        if found is not None and not self.has_neighbours:
            self._place(parts, self.rows())
            sums = sums + found.sums
        elif self.is_plain or not python_value(self.is_complete):
            self._place(parts, self._merged(functions, parts, self.rows()))
            sums = sums + self._sums_of_stream(functions, parts, source)
        elif added.size > _MOST_ADDED_IN_PLACE * len(python_value(self.X)):
            self.update(basis, parts, InMemorySource(self.rows()), may_choose=False)
            return
        else:
            sums = sums + self._add_to_cells(functions, parts, added)
        self.keep(basis, parts, sums)

    def weights_posterior(self, basis: Basis, parts: ModelParts) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Returns GPflow's LB and c. An eager caller must have brought the sums up to date.

        A compiled function checks at each call, and sums again over the cells as they last were.
        """
        has_neighbours = self.num_neighbours > 0
        size = 1 if self.is_plain else tf.shape(self.members)[1]

        def of_rows(rows: Rows) -> tf.Tensor:
            functions = basis.with_parameters(TENSOR_READER)
            return sums_by_cell(functions, parts, rows, size, has_neighbours)

        def read_rows() -> Rows:
            return in_cells(self.neighbour_rows(tf.convert_to_tensor), self.members)

        again = RowSum(of_rows, read_rows, rows_at_once=4096 // size * size)
        sums = tensor_value(self.sums)
        if not tf.executing_eagerly():
            kept = sums
            is_current = self.are_current(basis, parts, self.rows_id)
            sums = tf.stop_gradient(tf.cond(is_current, lambda: kept, again.total))
        sources = [parts, *basis.feature_parameters(), *parts.summed_leaves(self.X)]
        sums = self.with_gradient_of(again, sources, sums)

        num_outputs = self.Y.shape[1]
        gram = sums[:-num_outputs, :-num_outputs]
        LB = tf.linalg.cholesky(tf.linalg.set_diag(gram, tf.linalg.diag_part(gram) + 1))
        c = tf.linalg.triangular_solve(LB, sums[:-num_outputs, -num_outputs:])
        message = "The posterior is not finite. Check the kernel's and the likelihood's values."
        return LB, tf.debugging.check_numerics(tf.ensure_shape(c, [None, num_outputs]), message)

    def _merged(self, functions: Basis, parts: ModelParts, rows: Rows) -> Rows:
        if self.is_plain:
            return rows
        return merged_rows(functions, parts, rows, python_value(self.scale))

    def _positions(self, X: NumpyArray) -> NumpyArray:
        return (X - python_value(self.X)[0]) * python_value(self.scale)

    def _summed_cells(self) -> NumpyArray:
        """Returns the cells within which the sums keep the leftover's correlations."""
        members = python_value(self.members)
        return members.reshape(-1, 1) if self.is_plain else members

    def _place(self, parts: ModelParts, rows: Rows, labels: NumpyArray | None = None) -> None:
        """Makes these the neighbour rows, in the cells that `labels` gives or in new ones."""
        positions = self._positions(rows.X)
        if self.is_plain:
            self.assign(members=split_into_cells(positions))
            return
        labels = cell_labels(positions) if labels is None else labels
        self.assign(members=members_of(labels, positions))
        cells = Cells.of(tf.constant(rows.X), self.members.value(), self.scale.value())
        self.merged.assign(**{name: getattr(cells, name) for name in _SAVED_OF_CELLS})
        self.merged.assign(**rows._asdict(), **self._lattice_for(parts)._asdict())

    def _lattice_for(self, parts: ModelParts) -> Lattice:
        X = python_value(self.X)
        scale = python_value(self.scale)
        # Few neighbours would not surround a patch.
        is_shared = python_value(self.num_neighbours) >= _NEIGHBOURS_ALONE and _has_few_inputs(
            X, scale
        )
        side = 2 * np.max(np.ptp(X, axis=0) * scale) if is_shared else 0.0
        if matrices.takes_any_rows(signal_terms(parts.kernel), X.shape[1]):
            unbounded = np.full(X.shape[1], np.inf)
            return Lattice(side, -unbounded, unbounded, np.zeros(X.shape[1], bool))
        return Lattice(side, X.min(axis=0), X.max(axis=0), whole_columns(X))

    def _sums_of_stream(self, functions: Basis, parts: ModelParts, source: Source) -> NumpyArray:
        scale = None if self.is_plain else python_value(self.scale)
        return source.total(functools.partial(_sums_of_chunk, functions, parts, scale), "Summing")

    def _add_to_cells(self, functions: Basis, parts: ModelParts, added: Rows) -> NumpyArray:
        """Puts new rows in their nearest cells, and returns the change in the sums of those."""
        old = self.neighbour_rows()
        members = python_value(self.members)
        labels = np.empty(old.size, np.int64)
        is_real = members < old.size
        labels[members[is_real]] = np.nonzero(is_real)[0]

        def nearest_cells(rows: Rows, among: NumpyArray | slice) -> NumpyArray:
            tree = scipy.spatial.KDTree(self._positions(old.X[among]), balanced_tree=False)
            return labels[among][tree.query(self._positions(rows.X))[1]]

        touched = np.unique(nearest_cells(added, slice(None)))
        is_touched = np.isin(labels, touched)
        new = self._merged(functions, parts, Rows.joined([old.take(is_touched), added]))

        # A cell that has outgrown its size is split. Its parts stay next to each other in order.
        positions = self._positions(new.X)
        cells = nearest_cells(new, is_touched)
        new_labels = cells * new.size
        for cell in np.flatnonzero(np.bincount(cells) > CELL_ROWS):
            new_labels[cells == cell] += cell_labels(positions[cells == cell])

        change = sum_cells(functions, parts, new, members_of(new_labels, positions))
        change -= sum_cells(functions, parts, old, members[touched])
        everything = Rows.joined([old.take(~is_touched), new])
        self._place(parts, everything, np.r_[labels[~is_touched] * new.size, new_labels])
        return change


def _sums_of_chunk(
    functions: Basis, parts: ModelParts, scale: NumpyArray | None, rows: Rows
) -> NumpyArray:
    """Returns the sums of a stream's chunk in cells of its own or, without `scale`, row by row."""
    if scale is None:
        return sum_cells(functions, parts, rows, np.arange(rows.size)[:, None])
    rows = merged_rows(functions, parts, rows, scale)
    return sum_cells(functions, parts, rows, split_into_cells((rows.X - rows.X[0]) * scale))


def _has_few_inputs(X: NumpyArray, scale: NumpyArray) -> bool:
    spreads = X.std(axis=0) * scale
    return np.count_nonzero(spreads >= _LEAST_SPREAD * spreads.max()) < _MANY_INPUTS
