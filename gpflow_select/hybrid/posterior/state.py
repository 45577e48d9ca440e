"""The last result of `condition`, kept in variables with a record of what it was made from."""

import functools
import zlib
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ...data.rows import Rows
from ...features.basis import Basis
from ...kernels import matrices
from ...sgpr.cache import CachedSums, EitherSum, RowSum, probed_mean_and_noise
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...sgpr.posterior import NOT_FINITE
from ...utilities.arrays import Array, NumpyArray, as_float, namespace
from ...utilities.internals import FollowsCheckpoints, LeftOutOfCheckpoints
from ...utilities.parameters import TENSOR_READER, NumpyReader, float_variables
from ...utilities.saving import (
    ResizableState,
    SavedTuple,
    built_in_under_xla,
    python_value,
    resizable,
    stored,
    tensor_value,
)
from ..point_block import points_of
from .arrays import Arrays, arrays_of
from .cell_sums import in_cells, sums_by_cell
from .conditioning import Choices, Conditioned
from .exact import Exact, exact_factor
from .local_scale import Misfits

_CHOSEN = -1
"""What is saved for the number of neighbours if the user left it open."""

_NUM_PROBES = 1024
"""The parts are compared at about this many of the rows, beside their variables."""

_ROWS_AT_ONCE = 4096
"""A graph sums again about this many rows at once."""


@stored
class UnsavedExact(LeftOutOfCheckpoints):
    """The exact GP's large arrays. A SavedModel holds them, and checkpoints and pickles do not."""

    def __init__(self) -> None:
        self.factor = resizable(np.zeros((0, 0)), "factor", 2)
        self.inverse_diagonal = resizable(np.zeros(0), "inverse_diagonal")
        self.stamp = resizable(np.int64(-1), "stamp")

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return UnsavedExact, ()

    def __deepcopy__(self, memo: dict[int, object]) -> "UnsavedExact":
        twin = UnsavedExact()
        twin.hold(Exact(self.factor.value(), self.inverse_diagonal.value()), self.stamp.value())
        return twin

    def hold(self, exact: Exact, stamp: Array) -> None:
        self.factor.assign(exact.factor, read_value=False)
        self.inverse_diagonal.assign(exact.inverse_diagonal, read_value=False)
        self.stamp.assign(stamp, read_value=False)


@stored
class KeptConditioning(ResizableState, CachedSums, FollowsCheckpoints):
    """
    The rows, the selection's `Choices`, and what `condition` last made of them.

    `rows` are every row or, unless `is_complete`, a stream's sample. `stamp` changes with the
    result, so that what is derived from it can tell. It has `misfits` only for a local scale.
    """

    def __init__(self, widths: tuple[int, int], choices: Choices) -> None:
        super().__init__(
            neighbours=(np.int32(_CHOSEN if choices.neighbours is None else choices.neighbours), 0),
            is_complete=(True, 0),
            rows_id=(np.int64(0), 0),
            key=(np.zeros(0), 1),
            stamp=(np.int64(0), 0),
        )
        self.rows = SavedTuple(Rows.none(widths))
        self.result = SavedTuple(_saved_of(Conditioned.none(widths)))
        self.exact = UnsavedExact()
        if choices.is_scaled:
            self.use_local_scale()

    def use_local_scale(self) -> None:
        self.misfits = SavedTuple(Misfits.none(self._widths))

    def optional_names(self) -> list[str]:
        return ["misfits"] if "misfits" in vars(self) else []

    def blank(self, name: str) -> SavedTuple | None:
        return SavedTuple(Misfits.none(self._widths)) if name == "misfits" else None

    @property
    def choices(self) -> Choices:
        count = int(python_value(self.neighbours))
        return Choices(None if count == _CHOSEN else count, is_scaled="misfits" in vars(self))

    def held_rows(self, read: Callable[[tf.Variable], Array] = python_value) -> Rows:
        """Returns the rows as the user gave them."""
        return self.rows.read(Rows.none(self._widths), read)

    def conditioned(self, read: Callable[[tf.Variable], Array] = python_value) -> Conditioned:
        """Returns the kept result, in the kind of array that `read` gives."""
        found = self.result.read(_saved_of(Conditioned.none(self._widths)), read)
        found = found._replace(
            exact=Exact(read(self.exact.factor), read(self.exact.inverse_diagonal))
        )
        if not self.optional_names():
            return found
        return found._replace(misfits=self.misfits.read(Misfits.none(self._widths), read))

    def hold_rows(self, rows: Rows, is_complete: bool, rows_id: tf.Variable) -> None:
        """Replaces the rows. The result is then stale until `keep_result` is called."""
        self.rows.write(rows)
        self.assign(is_complete=is_complete, rows_id=rows_id, key=[])

    def keep_result(self, functions: Basis, parts: ModelParts, found: Conditioned) -> None:
        """Stores a result that was made at the present values, in place for compiled functions."""
        key = np.asarray(self.present_key(functions, parts))
        history = np.r_[key, found.num_added, python_value(self.rows_id), found.sums.ravel()]
        stamp = zlib.crc32(history.data)
        self.result.write(_saved_of(found))
        if found.misfits is not None:
            self.misfits.write(found.misfits)
        self.exact.hold(found.exact, stamp)
        self.assign(stamp=stamp, key=key)

    def restore_exact(self, functions: Basis, parts: ModelParts) -> None:
        """Makes the exact GP's factor again, if the rest came from a file."""
        stamp = python_value(self.stamp)
        if python_value(self.exact.stamp) == stamp:
            return
        found = self.conditioned()
        exact = Exact()
        if found.is_exact:
            exact = Exact(
                exact_factor(points_of(functions).read, functions, parts, found.sites.rows)
            )
        self.exact.hold(exact, stamp)

    def dependencies(self, basis: Basis, parts: ModelParts) -> list[Array]:
        points = points_of(basis)
        read, value_of = TENSOR_READER, tensor_value
        if isinstance(points.Z, np.ndarray):
            read, value_of = NumpyReader() if points.factor is None else points.read, python_value
        xp = read.xp
        rows = self.held_rows(value_of)
        num_rows = xp.shape(rows.X)[0]
        X = xp.gather(rows.X, xp.range(0, num_rows, num_rows // _NUM_PROBES + 1))
        # With rows on both sides, some are close enough for even a short kernel to show.
        covariances = matrices.matrix(read, points.terms, X[:8], X)
        probed = [xp.sum(covariances, axis=1), *probed_mean_and_noise(parts, X)]
        # The bound's sums apply an affine mean and a constant noise later. These have them in.
        probed += [mean_at(parts.mean, X, read), parts.noise_at(rows.take(slice(1)), read)]
        selected = [each for block in basis.blocks[1:] for each in block.key(read)]
        variables = map(value_of, float_variables([parts]))
        return [
            *(_forgiving(as_float(xp, each)) for each in probed),
            points.Z,
            *selected,
            *variables,
        ]

    def arrays(self, functions: Basis, parts: ModelParts) -> Arrays:
        """
        Returns what a posterior keeps. An eager caller must have brought the result up to date.

        A compiled function checks at each call. It makes the sums or the exact factor again if it
        must, with the form, the sites, the cells and the misfits as they last were.
        """
        if isinstance(points_of(functions).Z, np.ndarray):
            found = self.conditioned()
            arrays = arrays_of(points_of(functions).read, functions, parts, found, found.summary)
            arrays = arrays._replace(
                Kuu_cholesky=self.exact.factor.value() if found.is_exact else arrays.Kuu_cholesky
            )
            arrays = Arrays.from_flat(arrays.flat(), self._widths)
            guard: Array = 1.0
        else:
            is_exact, guard = built_in_under_xla(self.result.is_exact)
            count, count_guard = built_in_under_xla(self.result.num_neighbours)
            guard *= count_guard
            found = self.conditioned(tensor_value)
            found = found._replace(is_exact=_tensor(is_exact), num_neighbours=_tensor(count))
            summary = self._sums_or_factor(functions, parts, found)
            arrays = arrays_of(TENSOR_READER, functions, parts, found, summary)
        c, observed = (
            guard * tf.debugging.check_numerics(each, NOT_FINITE)
            for each in (arrays.c, arrays.observed)
        )
        return arrays._replace(c=c, observed=observed)

    def _sums_or_factor(self, functions: Basis, parts: ModelParts, found: Conditioned) -> tf.Tensor:
        """Returns what the pass over the rows makes, with a gradient that makes it again."""
        sites = found.sites.rows
        members = found.cells.members
        size = tf.maximum(tf.shape(members)[1], 1)

        def sums(size: tf.Tensor | int, keeps_leftover: bool, rows: Rows) -> tf.Tensor:
            whitened = functions.with_parameters(TENSOR_READER)
            return sums_by_cell(whitened, parts, rows, size, keeps_leftover)

        of_sgpr = RowSum(functools.partial(sums, 1, False), lambda: self.held_rows(tensor_value))
        of_cells = RowSum(
            functools.partial(sums, size, True),
            lambda: in_cells(sites, members),
            _ROWS_AT_ONCE // size * size,
        )
        factor = functools.partial(exact_factor, TENSOR_READER, functions, parts)
        of_exact_gp = RowSum(factor, lambda: sites, tf.shape(sites.X)[0])
        summed = EitherSum(tf.cast(found.num_neighbours, tf.bool), of_cells, of_sgpr)
        again = EitherSum(found.is_exact, of_exact_gp, summed)
        kept = found.summary
        summary = kept
        if not tf.executing_eagerly():
            is_current = self.are_current(functions, parts, self.rows_id)
            is_current &= ~found.is_exact | (self.exact.stamp == self.stamp)
            summary = tf.stop_gradient(tf.cond(is_current, lambda: kept, again.total))
        sources = [parts, *functions.feature_parameters(), *parts.summed_leaves(self.rows.X)]
        return self.with_gradient_of(again, sources, summary)

    @property
    def _widths(self) -> tuple[int, int]:
        return self.rows.X.shape[1], self.rows.Y.shape[1]


def _saved_of(found: Conditioned) -> Conditioned:
    return found._replace(exact=None, misfits=None)  # type: ignore[arg-type]


def _tensor(value: tf.Tensor | NumpyArray) -> tf.Tensor:
    return tf.convert_to_tensor(value)


def _forgiving(values: Array) -> Array:
    """Returns the values with an offset, so that a relative test ignores their last digits."""
    return values + 1e4 * namespace(values).max(abs(values))
