"""
This module makes predictions in which the nearest rows n correct what the functions leave.

With the weights w ~ N(μ, P⁻¹),

    b = (R_nn + σ²I)⁻¹ R_nx,    a = v(x) - V_nᵀ b,
    mean = bᵀy_n + aᵀμ,         variance = R_xx - bᵀR_nx + aᵀP⁻¹a.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.posteriors import PrecomputedValue

from ..core.basis import Basis, leftover_variance
from ..core.block import Remainder, remainder_matrix, remainder_variance
from ..data.rows import Rows
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..model.posterior import SelectedPosterior, marginals, of_summand, solver, white_noise
from ..utilities.arrays import (
    Array,
    NumpyArray,
    flattened,
    jittered_cholesky,
    unflattened,
    with_jitter,
)
from ..utilities.internals import is_compiling_with_xla
from ..utilities.loops import BLOCK_FLOATS, in_blocks
from ..utilities.parameters import TENSOR_READER
from ..utilities.saving import built_in_under_xla, stored, tensor_value
from .nearness import Cells
from .point_block import point_block, points_of

_PREDICTIONS_WORTH_A_TRACE = 3000
"""Compiled predictions take half the time, and a trace takes as long as about half this many."""
_ROWS_SHARING_WORK = 512
"""The functions are evaluated once at the neighbours of so many rows: 100 MB for 100 each."""


class NeighbourCache(NamedTuple):
    """This names the flat tuple that GPflow keeps as the posterior's cache."""

    LB: tf.Tensor
    c: tf.Tensor
    Z: tf.Tensor
    Kuu_cholesky: tf.Tensor
    num_neighbours: tf.Tensor
    rows: Rows
    cells: Cells

    @staticmethod
    def from_flat(flat: Sequence[tf.Tensor]) -> "NeighbourCache":
        LB, c, Z, Kuu_cholesky, num_neighbours, *rest = map(tf.convert_to_tensor, flat)
        rows = Rows(*rest[: len(Rows._fields)])
        cells = Cells(*rest[len(Rows._fields) :])
        return NeighbourCache(LB, c, Z, Kuu_cholesky, num_neighbours, rows, cells)


@dataclass(frozen=True, eq=False)
class Kriging:
    """This corrects each prediction by its nearest rows."""

    basis: Basis
    parts: ModelParts
    rows: Rows
    cells: Cells
    count: tf.Tensor
    remainders: list[Remainder]

    def in_blocks(self, function: Callable[[tf.Tensor], tf.Tensor], X: tf.Tensor) -> tf.Tensor:
        """Applies `function` to blocks of nearby rows, which share most of their neighbours."""
        order = self.cells.order(X)
        if tf.executing_eagerly() and len(X) > _PREDICTIONS_WORTH_A_TRACE:
            rows = tf.TensorSpec([None, X.shape[1]], tf.float64)
            function = tf.function(function, input_signature=[rows], autograph=False)
        results = in_blocks(function, _reordered(X, order), _ROWS_SHARING_WORK)
        return _reordered(results, tf.math.invert_permutation(order))

    def __call__(
        self,
        X: tf.Tensor,
        features: tf.Tensor,
        summand: int | None = None,
        nearest: Array | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Returns a [M, N], bᵀy_n [N, P] and bᵀR_nx [N], from v(x) or one summand's part of it."""
        nearest = self.cells.nearest(X, self.count) if nearest is None else nearest
        distinct = tf.reshape(nearest, [-1])
        places = tf.range(tf.size(distinct))
        if not is_compiling_with_xla():  # It must know shapes.
            distinct, places = tf.unique(distinct)
        rows = Rows(*(tf.gather(each, distinct) for each in self.rows))
        V = tf.transpose(self.basis.whitened(TENSOR_READER, rows.X))
        noise = self.parts.noise_at(rows) / rows.weights
        residual = rows.Y - mean_at(self.parts.mean, rows.X)
        width = X.shape[1]
        size = tf.shape(features)[0]
        num_outputs = rows.Y.shape[1]

        def at(packed: tf.Tensor) -> tf.Tensor:
            x = packed[:, :width]
            v = packed[:, width : width + size]
            own = tf.cast(packed[:, width + size :], tf.int32)
            X_n = tf.gather(rows.X, own)
            V_n = tf.gather(V, own)
            b, R_nx = self._weights(x, v, X_n, V_n, tf.gather(noise, own), summand)
            kriged = tf.linalg.matvec(tf.gather(residual, own), b, transpose_a=True)
            a = v - tf.linalg.matvec(V_n, b, transpose_a=True)
            return tf.concat([a, kriged, tf.reduce_sum(b * R_nx, axis=1, keepdims=True)], axis=1)

        places = tf.cast(tf.reshape(places, tf.shape(nearest)), tf.float64)
        rows_at_once = BLOCK_FLOATS // (2 * (self.count + 1) * tf.maximum(size, self.count + 1)) + 1
        both = in_blocks(at, tf.concat([X, tf.transpose(features), places], axis=1), rows_at_once)
        kriged = tf.ensure_shape(both[:, -num_outputs - 1 : -1], [None, num_outputs])
        return tf.transpose(both[:, :size]), kriged, both[:, -1]

    def _weights(
        self,
        x: tf.Tensor,
        v: tf.Tensor,
        X_n: tf.Tensor,
        V_n: tf.Tensor,
        noise: tf.Tensor,
        summand: int | None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns b and R_nx."""
        sets = tf.concat([x[:, None], X_n], axis=1)
        remainders = self.remainders
        K = own = remainder_matrix(remainders, sets)
        if summand is not None:
            own = remainder_matrix(of_summand(summand, remainders), sets) + 0 * K
        num_points = tf.shape(points_of(self.basis).Z)[0]
        V_n = V_n[..., :num_points]
        v = v[:, :num_points]
        R_nx = own[:, 1:, 0] - tf.linalg.matvec(V_n, v)
        C = K[:, 1:, 1:] - tf.matmul(V_n, V_n, transpose_b=True)
        C = tf.linalg.set_diag(C, tf.linalg.diag_part(C) + noise)
        sizes = tf.linalg.diag_part(K)[:, 1:]
        factor = tf.linalg.cholesky(
            with_jitter(C, jittered_cholesky(C, 1e-10, tf.stop_gradient(sizes))[1], sizes)
        )
        return tf.linalg.cholesky_solve(factor, R_nx[..., None])[..., 0], R_nx


def _reordered(rows: tf.Tensor, order: tf.Tensor) -> tf.Tensor:
    """Returns `rows[order]`. A plain gather's gradient would reach the user as `IndexedSlices`."""
    return tf.transpose(tf.gather(tf.transpose(rows), order, axis=1))


@stored
class NeighbourPosterior(SelectedPosterior):
    """This posterior also caches the points and the rows, which `add_data` changes."""

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        state = self._model.conditioning()
        basis = self._model.basis()
        LB, c = state.weights_posterior(basis, self._model.parts)
        points = points_of(basis).with_parameters(TENSOR_READER)
        rows = state.rows(tensor_value)
        count, guard = built_in_under_xla(state.num_neighbours)
        cells = Cells.of(rows.X, tensor_value(state.members), tf.convert_to_tensor(state.scale))
        values = map(tf.convert_to_tensor, (LB, c * guard, points.Z, points.factor, count))
        # Which axes can change in length. Those of inputs and outputs cannot.
        free_axes = 2, 1, 1, 2, 0, *(1, 1, 1, 1), *(2, 2, 2, 1, 1, 0, 0)
        return tuple(
            PrecomputedValue(each, tuple(axis < free for axis in range(each.shape.rank)))
            for each, free in zip((*values, *rows, *cells), free_axes, strict=True)
        )

    def _basis(self, cache: tuple[tf.Tensor, ...], X: tf.Tensor) -> Basis:
        basis = super()._basis(cache, X)
        named = NeighbourCache.from_flat(cache)
        points = point_block(basis.blocks[0].terms, named.Z, points_of(basis).amplitude)
        return basis.with_block(0, points.replace(factor=named.Kuu_cholesky))

    def _kriging(self, cache: NeighbourCache, basis: Basis) -> Kriging | None:
        if tf.get_static_value(cache.num_neighbours) == 0:
            return None
        parts = ModelParts(self.kernel, self.likelihood, self.mean_function)
        count = tf.minimum(cache.num_neighbours, tf.shape(cache.rows.X)[0])
        remainders = [
            r for r in basis.remainders(TENSOR_READER) if tf.get_static_value(r.scale) != 0
        ]
        return Kriging(basis, parts, cache.rows, cache.cells, count, remainders)

    def _marginals(
        self, cache: tuple[tf.Tensor, ...], basis: Basis, X: tf.Tensor, summand: int | None = None
    ) -> MeanAndVariance:
        kriging = self._kriging(NeighbourCache.from_flat(cache), basis)
        if kriging is None:
            return super()._marginals(cache, basis, X, summand)
        LB, c = cache[:2]
        weights = tf.linalg.triangular_solve(LB, c, adjoint=True)
        correct = functools.partial(kriging, summand=summand)
        return marginals(basis, X, solver(LB), weights, kriging.in_blocks, summand, correct)

    def _joint(
        self, cache: tuple[tf.Tensor, ...], basis: Basis, X: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        """Returns the joint law with R's own correlations, scaled to the local variances."""
        kriging = self._kriging(NeighbourCache.from_flat(cache), basis)
        if kriging is None:
            return super()._joint(cache, basis, X)
        LB, c = cache[:2]
        rows = flattened(X)
        num_outputs = self.num_latent_gps

        def at(own: tf.Tensor) -> tf.Tensor:
            a, kriged, explained = kriging(own, basis.whitened(TENSOR_READER, own))
            return tf.concat([tf.transpose(solver(LB)(a)), kriged, explained[:, None]], axis=1)

        both = unflattened(kriging.in_blocks(at, rows), X)
        solved = both[..., : -num_outputs - 1]
        kriged = both[..., -num_outputs - 1 : -1]
        kept = unflattened(tf.transpose(basis.blocks[0].weighted_features(TENSOR_READER, rows)), X)
        remainders = basis.remainders(TENSOR_READER)
        R = remainder_matrix(remainders, X) - tf.matmul(kept, kept, transpose_b=True)
        shares = 1 - tf.math.divide_no_nan(both[..., -1], tf.linalg.diag_part(R))
        roots = tf.sqrt(tf.clip_by_value(shares, 1e-100, 1.0))
        covariance = roots[..., None] * R * roots[..., None, :]
        covariance += tf.matmul(solved, solved, transpose_b=True)
        covariance += remainder_matrix(white_noise(basis), X)
        mean = tf.ensure_shape(kriged + solved @ c, [*X.shape[:-1], num_outputs])
        return mean, covariance, remainder_variance(remainders, X)

    def leave_one_out_losses(self, numbers: NumpyArray, count: int) -> NumpyArray:
        """
        Returns the NLL of some of the model's rows, each from the others and `count` neighbours.
        """
        cache = NeighbourCache.from_flat(self._cached)
        LB = cache.LB
        c = cache.c
        parts = self._model.parts
        rows = Rows(*(tf.gather(field, numbers) for field in cache.rows))
        basis = self._basis(self._cached, rows.X)
        v = a = basis.whitened(TENSOR_READER, rows.X)
        left = leftover_variance(basis, rows.X, v)
        noise = parts.noise_at(rows) / rows.weights
        residual = rows.Y - mean_at(parts.mean, rows.X)
        spread = noise
        kriged: tf.Tensor | float = 0.0
        kriging = self._kriging(cache._replace(num_neighbours=count + 1), basis)
        if kriging and count:
            nearest = kriging.cells.nearest(rows.X, kriging.count).numpy()
            others = np.argsort(nearest == numbers[:, None], axis=1, kind="stable")[:, :-1]
            a, kriged, explained = kriging(rows.X, v, None, np.take_along_axis(nearest, others, 1))
            spread = noise + left
            left = tf.maximum(left - explained, 0.0)
        # Taking the row out of the sums is a change of rank one.
        s = solver(LB)(v)
        t = solver(LB)(a)
        overlap = tf.reduce_sum(s * t, axis=0)
        pull = overlap / tf.maximum(spread - tf.reduce_sum(s * s, axis=0), 1e-9 * spread)
        mean = kriged + tf.transpose(t) @ c - pull[:, None] * (residual - tf.transpose(s) @ c)
        variance = noise + left + tf.reduce_sum(t * t, axis=0) + pull * overlap
        squares = np.mean((residual - mean) ** 2, axis=1)
        return np.asarray(np.log(2 * np.pi * variance) + squares / variance) / 2
