"""This module has the default model's posterior, which caches its rows beside its weights."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import tensorflow as tf
from gpflow.posteriors import PrecomputedValue

from ...core.basis import Basis
from ...core.linear import is_linear
from ...data.rows import Rows
from ...kernel_rules.terms import check_outputs
from ...model.means import mean_at
from ...model.parts import ModelParts
from ...model.posterior import SelectedPosterior, weights_of
from ...model.predictor import Marginals, Predictor, remainders_of
from ...utilities.arrays import NumpyArray, double, flattened, unflattened
from ...utilities.internals import without_autograph
from ...utilities.loops import in_blocks
from ...utilities.parameters import TENSOR_READER
from ...utilities.progress import progress_bar
from ...utilities.saving import Transient, built_in_under_xla, stored
from ...utilities.threads import ordered_map
from ..fading import FadedBlock
from ..inducing_variable import SelectedHybrid
from ..point_block import point_block, points_of
from .kriging import Kriging
from .local_scale import SCALE_NEIGHBOURS
from .patches import Cells, Lattice, NeighbourSearch
from .shortcuts import Compiler, is_plain_call

if TYPE_CHECKING:
    from ..model import HybridSGPR


_ROWS_A_STEP = 16_384
"""A long prediction advances its progress bar, and can be interrupted, after this many rows."""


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

    def flat(self) -> tuple[tf.Tensor, ...]:
        return tuple(each for each in tf.nest.flatten(self) if each is not None)


_FREE_AXES = NeighbourCache(
    LB=2,
    c=1,
    Z=1,
    Kuu_cholesky=2,
    num_neighbours=0,
    rows=Rows(X=1, Y=1, weights=1, numbers=1),
    cells=Cells(members=2, positions=2, squares=2, lowest=1, highest=1, origin=0, scale=0),
    lattice=Lattice(largest_side=0, least=0, greatest=0, is_whole=0),
)
"""This many of each tensor's first axes can change in length when rows are added."""


@stored
class NeighbourPosterior(SelectedPosterior):
    """This posterior also caches the points and the rows, which `add_data` changes."""

    is_scaled = False
    """This says whether the variances have a local scale."""

    @property
    def compiler(self) -> Transient[Compiler]:
        return cast(Transient[Compiler], self.__dict__.setdefault("_compiler", Transient()))

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        model = cast("HybridSGPR", self._model)
        state = model.conditioning()
        basis = model.basis()
        LB, c = state.weights_posterior(basis, model.parts)
        points = points_of(basis).with_parameters(TENSOR_READER)
        rows = state.neighbour_rows(tf.convert_to_tensor)
        count, guard = built_in_under_xla(state.num_neighbours)
        cells = state.cells()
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
        self.is_scaled = model.has_local_scale
        self.compiler.value = None  # The model may have other parts by now.
        pairs = zip(cache.flat(), _FREE_AXES.flat(), strict=False)
        return tuple(
            PrecomputedValue(tensor, tuple(axis < free for axis in range(tensor.shape.rank)))
            for tensor, free in pairs
        )

    def _basis(self, cache: tuple[tf.Tensor, ...]) -> Basis:
        basis = self.inducing_variable.as_basis(self.kernel, self._model.columns.widths[0])
        named = NeighbourCache.from_flat(cache)
        points = point_block(basis.blocks[0].terms, named.Z, points_of(basis).amplitude)
        others = [block.with_parameters(TENSOR_READER) for block in basis.blocks[1:]]
        return basis.with_blocks([points.replace(factor=named.Kuu_cholesky), *others])

    def _predictor(self, cache: tuple[tf.Tensor, ...], basis: Basis) -> Predictor:
        named = NeighbourCache.from_flat(cache)
        if tf.get_static_value(named.num_neighbours) == 0 and not self.is_scaled:
            return super()._predictor(cache, basis)
        # The points hold a linear term, which says nothing about nearness.
        terms = basis.blocks[0].terms
        terms = tuple(term for term in terms if not is_linear(term)) or terms
        parts = ModelParts(self.kernel, self.likelihood, self.mean_function)
        corrects = named.num_neighbours > 0
        count = named.num_neighbours
        if self.is_scaled:
            count = tf.where(corrects, count, SCALE_NEIGHBOURS)
        count = tf.minimum(count, tf.shape(named.rows.X)[0])
        search = NeighbourSearch(named.rows.X, named.cells, count, terms, named.lattice, corrects)
        scaled_by = weights_of(cache) if self.is_scaled else None
        return Kriging(
            basis, remainders_of(basis), parts, named.rows, search, double(corrects), scaled_by
        )

    def marginals(self, X: tf.Tensor) -> Marginals:
        """Returns the marginals of f less the mean function, at float64 rows."""
        return self._marginals(self._cached, X)

    @without_autograph
    def predict_y(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the mean and the variance of y at checked rows, with the noise scaled as f is."""
        if tf.executing_eagerly():
            check_outputs(self.kernel, X)
        found = self.marginals(double(X))
        variance = found.variance + found.scale * double(self.likelihood.variance_at(X))
        return tf.cast(self._add_mean_function(X, found.mean), X.dtype), tf.cast(variance, X.dtype)

    def _marginals(self, cache: tuple[tf.Tensor, ...], X: tf.Tensor) -> Marginals:
        rows = flattened(X)
        function = self._compiled_marginals(rows) if is_plain_call() else None
        if function is None:
            return super()._marginals(cache, X)
        found = function(rows) if len(rows) <= _ROWS_A_STEP else self._in_steps(function, rows)
        return Marginals(*(unflattened(each, X) for each in found))

    def _compiled_marginals(self, X: tf.Tensor) -> Callable[[tf.Tensor], Marginals] | None:
        """Returns the marginals as a compiled function, from the call on which that pays."""
        cache = NeighbourCache.from_flat(self._cached)
        count = int(cache.num_neighbours)
        has_faded = bool(cast(SelectedHybrid, self.inducing_variable).faded_variance > 0)

        def marginals(X: tf.Tensor, *flat: tf.Tensor) -> Marginals:
            known = NeighbourCache.from_flat(flat)._replace(num_neighbours=tf.constant(count))
            flat = known.flat()
            basis = self._basis(flat)
            blocks = [
                each for each in basis.blocks if has_faded or not isinstance(each, FadedBlock)
            ]
            return self._predictor(flat, basis.with_blocks(blocks)).marginals(X, weights_of(flat))

        def trace() -> Callable[..., Marginals]:
            specs = [tf.TensorSpec([None, X.shape[1]], tf.float64)]
            for tensor, free in zip(cache.flat(), _FREE_AXES.flat(), strict=False):
                specs.append(tf.TensorSpec([None] * free + list(tensor.shape[free:]), tensor.dtype))
            return tf.function(marginals, autograph=False).get_concrete_function(*specs)

        self.compiler.value = self.compiler.value or Compiler()
        function = self.compiler.value.get((count, has_faded, self.is_scaled), len(X), trace)
        return None if function is None else lambda rows: function(rows, *cache.flat())

    def _in_steps(self, function: Callable[[tf.Tensor], Marginals], X: tf.Tensor) -> Marginals:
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
                bar.update(len(result.mean))
        places = tf.math.invert_permutation(order)
        return Marginals(
            *(tf.gather(tf.concat(each, 0), places) for each in zip(*results, strict=True))
        )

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
                a, shift, leftover, _ = predictor.corrected(X, predictor.neighbours(numbers))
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
