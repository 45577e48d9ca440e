"""This module has the default model's posterior, which caches its rows beside its weights."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.posteriors import PrecomputedValue

from ..core.basis import Basis
from ..core.linear import is_linear
from ..data.rows import Rows
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..model.posterior import SelectedPosterior, weights_of
from ..model.predictor import Predictor, remainders_of
from ..utilities.arrays import NumpyArray, flattened, unflattened
from ..utilities.internals import is_taping
from ..utilities.loops import in_blocks
from ..utilities.parameters import TENSOR_READER
from ..utilities.progress import progress_bar
from ..utilities.saving import Transient, built_in_under_xla, stored
from ..utilities.threads import ordered_map
from .kriging import Kriging
from .patches import Cells, Lattice, NeighbourSearch
from .point_block import point_block, points_of

if TYPE_CHECKING:
    from .model import HybridSGPR

_SECONDS_WORTH_A_TRACE = 1.0
"""A posterior compiles its predictions once eager ones would have cost about as much."""

_SECONDS_A_CALL = 0.1
"""This is a rough cost of one eager call, beyond that of a compiled one."""

_SECONDS_A_ROW = 3e-4
"""This is the same for each of its rows."""

_ROWS_A_STEP = 16_384
"""A long prediction advances its progress bar, and can be interrupted, after so many rows."""


class NeighbourCache(NamedTuple):
    """This names the flat tuple that GPflow keeps as the posterior's cache."""

    LB: tf.Tensor
    c: tf.Tensor
    Z: tf.Tensor
    Kuu_cholesky: tf.Tensor
    num_neighbours: tf.Tensor
    rows: Rows
    cells: Cells
    lattice: Lattice | None

    @staticmethod
    def from_flat(flat: Sequence[tf.Tensor]) -> "NeighbourCache":
        tensors = map(tf.convert_to_tensor, flat)
        LB, c, Z, Kuu_cholesky, num_neighbours = itertools.islice(tensors, 5)
        rows = Rows(*itertools.islice(tensors, len(Rows._fields)))
        cells = Cells(*itertools.islice(tensors, len(Cells._fields)))
        rest = list(tensors)
        lattice = Lattice(*rest) if rest else None
        return NeighbourCache(LB, c, Z, Kuu_cholesky, num_neighbours, rows, cells, lattice)


_FREE_AXES = NeighbourCache(
    LB=2,
    c=1,
    Z=1,
    Kuu_cholesky=2,
    num_neighbours=0,
    rows=Rows(X=1, Y=1, weights=1, numbers=1),
    cells=Cells(members=2, positions=2, squares=2, lowest=1, highest=1, origin=0, scale=0),
    lattice=Lattice(largest_side=0, lowest=0, highest=0, is_whole=0),
)
"""So many of each tensor's first axes can change in length when rows are added."""


@dataclass
class _Compiled:
    """This is a posterior's compiled marginals, or what it has lost so far for want of them."""

    seconds_lost: float = 0.0
    function: Callable[[tf.Tensor], MeanAndVariance] | None = None


@stored
class NeighbourPosterior(SelectedPosterior):
    """This posterior also caches the points and the rows, which `add_data` changes."""

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        model = cast("HybridSGPR", self._model)
        state = model.conditioning()
        basis = model.basis()
        LB, c = state.weights_posterior(basis, model.parts)
        points = points_of(basis).with_parameters(TENSOR_READER)
        rows = state.neighbour_rows(tf.convert_to_tensor)
        count, guard = built_in_under_xla(state.num_neighbours)
        cells = Cells.of(
            rows.X, tf.convert_to_tensor(state.members), tf.convert_to_tensor(state.scale)
        )
        cache = NeighbourCache(
            LB,
            c * guard,
            points.Z,
            points.factor,
            tf.convert_to_tensor(count),
            rows,
            cells,
            state.lattice(),
        )
        self.__dict__["_compiled"] = Transient()
        pairs = zip(tf.nest.flatten(cache), tf.nest.flatten(_FREE_AXES), strict=False)
        return tuple(
            PrecomputedValue(tensor, tuple(axis < free for axis in range(tensor.shape.rank)))
            for tensor, free in pairs
            if tensor is not None
        )

    def _basis(self, cache: tuple[tf.Tensor, ...]) -> Basis:
        basis = self.inducing_variable.as_basis(self.kernel, self._model.columns.widths[0])
        named = NeighbourCache.from_flat(cache)
        points = point_block(basis.blocks[0].terms, named.Z, points_of(basis).amplitude)
        others = [block.with_parameters(TENSOR_READER) for block in basis.blocks[1:]]
        return basis.with_blocks([points.replace(factor=named.Kuu_cholesky), *others])

    def _predictor(self, cache: tuple[tf.Tensor, ...], basis: Basis) -> Predictor:
        named = NeighbourCache.from_flat(cache)
        if tf.get_static_value(named.num_neighbours) == 0:
            return super()._predictor(cache, basis)
        # The points hold a linear term, which says nothing about nearness.
        terms = basis.blocks[0].terms
        terms = tuple(term for term in terms if not is_linear(term)) or terms
        count = tf.minimum(named.num_neighbours, tf.shape(named.rows.X)[0])
        search = NeighbourSearch(named.rows.X, named.cells, count, terms, named.lattice)
        parts = ModelParts(self.kernel, self.likelihood, self.mean_function)
        return Kriging(basis, remainders_of(basis), parts, named.rows, search)

    def _marginals(self, cache: tuple[tf.Tensor, ...], X: tf.Tensor) -> MeanAndVariance:
        rows = flattened(X)
        function = self._compiled_marginals(rows) if is_plain_call() else None
        if function is None:
            return super()._marginals(cache, X)
        mean, variance = (
            function(rows) if len(rows) <= _ROWS_A_STEP else self._in_steps(function, rows)
        )
        return unflattened(mean, X), unflattened(variance, X)

    def _compiled_marginals(self, X: tf.Tensor) -> Callable[[tf.Tensor], MeanAndVariance] | None:
        """Returns the marginals as a compiled function, from the call on which that pays."""
        holder: Transient[_Compiled] = self.__dict__.setdefault("_compiled", Transient())
        compiled = holder.value = holder.value or _Compiled()
        compiled.seconds_lost += _SECONDS_A_CALL + _SECONDS_A_ROW * len(X)
        if compiled.function is None and compiled.seconds_lost > _SECONDS_WORTH_A_TRACE:
            predictor = self._predictor(self._cached, self._basis(self._cached))
            weights = weights_of(self._cached)
            marginals = tf.function(lambda X: predictor.marginals(X, weights), autograph=False)
            compiled.function = marginals.get_concrete_function(
                tf.TensorSpec([None, X.shape[1]], tf.float64)
            )
        return compiled.function

    def _in_steps(
        self, function: Callable[[tf.Tensor], MeanAndVariance], X: tf.Tensor
    ) -> MeanAndVariance:
        """Returns `function` of many rows, on every core and with each patch in one step."""
        predictor = self._predictor(self._cached, self._basis(self._cached))
        order = tf.range(len(X))
        if isinstance(predictor, Kriging):
            order = predictor.search.order(predictor.search.lattice_centres(X))
        starts = range(0, len(X), _ROWS_A_STEP)
        steps = ((tf.gather(X, order[start : start + _ROWS_A_STEP]),) for start in starts)
        results = []
        with progress_bar(self._model.shows_progress, "Predicting", len(X), "row") as bar:
            for result in ordered_map(function, steps):
                results.append(result)
                bar.update(len(result[0]))
        places = tf.math.invert_permutation(order)
        mean, variance = (
            tf.gather(tf.concat(each, 0), places) for each in zip(*results, strict=True)
        )
        return mean, variance

    def leave_one_out_losses(self, numbers: NumpyArray) -> NumpyArray:
        """Returns the NLL of some of the rows, each given the others, in the plain setting."""
        cache = NeighbourCache.from_flat(self._cached)

        predictor = self._predictor(self._cached, self._basis(self._cached))
        rows = Rows(*(tf.gather(field, numbers) for field in cache.rows))
        noise = self._model.parts.noise_at(rows) / rows.weights
        residuals = rows.Y - mean_at(self.mean_function, rows.X)

        v, leftover = predictor.prior_at(rows.X, None)
        leftover = tf.maximum(leftover, 0.0)
        a, shift, noise_in_sums = v, 0.0, noise
        if isinstance(predictor, Kriging):
            noise_in_sums = noise + leftover
            count = tf.minimum(cache.num_neighbours + 1, len(cache.rows.X))
            nearest = replace(predictor.search, count=count).nearest(rows.X).numpy()
            others = np.argsort(nearest == numbers[:, None], axis=1, kind="stable")[:, :-1]
            given = [rows.X[:, None], tf.constant(np.take_along_axis(nearest, others, axis=1))]

            def corrected(X: tf.Tensor, numbers: tf.Tensor) -> tuple[tf.Tensor, ...]:
                a, shift, leftover = predictor.corrected(X, numbers)
                return tf.transpose(a), shift, tf.maximum(leftover, 0.0)

            a, shift, leftover = in_blocks(corrected, given, 128)
            a = tf.transpose(a)

        # Taking the row out of the sums is a change of rank one.
        s = tf.linalg.triangular_solve(cache.LB, v)
        t = tf.linalg.triangular_solve(cache.LB, a)
        overlap = tf.reduce_sum(s * t, axis=0)
        unexplained = noise_in_sums - tf.reduce_sum(s * s, axis=0)
        pull = overlap / tf.maximum(unexplained, 1e-9 * noise_in_sums)
        own_error = residuals - tf.transpose(s) @ cache.c
        mean = shift + tf.transpose(t) @ cache.c - pull[:, None] * own_error
        variance = noise + leftover + tf.reduce_sum(t * t, axis=0) + pull * overlap
        squares = np.mean((residuals - mean) ** 2, axis=1)
        return np.asarray(np.log(2 * np.pi * variance) + squares / variance) / 2


def is_plain_call() -> bool:
    """Returns whether only values are wanted, with no graph or tape to follow the parameters."""
    return tf.executing_eagerly() and not is_taping()
