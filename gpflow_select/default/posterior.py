"""
Predictions in which the nearest rows n correct what the functions leave. With w ~ N(μ, P⁻¹),

    b = (R_nn + σ²I)⁻¹ R_nx,    a = v(x) - V_nᵀ b,
    mean = bᵀy_n + aᵀμ,         variance = R_xx - bᵀR_nx + aᵀP⁻¹a.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.posteriors import PrecomputedValue

from ..bases.basis import Basis
from ..bases.block import Remainder
from ..bases.hybrid.points import point_block
from ..bases.kernels import (
    flattened,
    leftover_variance,
    remainder_matrix,
    remainder_variance,
    unflattened,
)
from ..data.rows import Rows
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..model.posterior import SelectedPosterior, marginals, owned_by, solver, white_noise
from ..support.arrays import NumpyArray, lifted, lifted_cholesky
from ..support.internals import is_compiling_with_xla
from ..support.loops import BLOCK_FLOATS, in_blocks
from ..support.parameters import TENSORS
from ..support.pickling import stored
from ..support.saved_state import built_in_under_xla, tensor_value
from .nearness import Cells

_ROWS_WORTH_A_TRACE = 3000
"""Compiled predictions take half the time, and a trace takes as long as about half this many."""
_ROWS_SHARING_WORK = 512
"""The functions are evaluated once at the neighbours of so many rows: 100 MB for 100 each."""


@dataclass(frozen=True, eq=False)
class Kriging:
    basis: Basis
    parts: ModelParts
    rows: Rows
    cells: Cells
    count: Any
    remainders: list[Remainder]

    def in_blocks(self, function: Callable[[tf.Tensor], tf.Tensor], X: tf.Tensor) -> tf.Tensor:
        """With nearby rows together, since they have most of their neighbours in common."""
        order = self.cells.order(X)
        if tf.executing_eagerly() and len(X) > _ROWS_WORTH_A_TRACE:
            rows = tf.TensorSpec([None, X.shape[1]], tf.float64)
            function = tf.function(function, input_signature=[rows], autograph=False)
        results = in_blocks(function, _reordered(X, order), _ROWS_SHARING_WORK)
        return _reordered(results, tf.math.invert_permutation(order))

    def __call__(
        self, X: tf.Tensor, features: tf.Tensor, owner: int | None = None, nearest: Any = None
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """a [M, N], bᵀy_n [N, P] and bᵀR_nx [N], from v(x) or one summand's share of it."""
        nearest = self.cells.nearest(X, self.count) if nearest is None else nearest
        distinct = tf.reshape(nearest, [-1])
        places = tf.range(tf.size(distinct))
        if not is_compiling_with_xla():  # It must know shapes.
            distinct, places = tf.unique(distinct)
        rows = Rows(*(tf.gather(each, distinct) for each in self.rows))
        V = tf.transpose(self.basis.whitened(TENSORS, rows.X))
        noise = self.parts.noise_at(rows) / rows.weights
        residual = rows.Y - mean_at(self.parts.mean, rows.X)
        width, size, num_outputs = X.shape[1], tf.shape(features)[0], rows.Y.shape[1]

        def at(packed: tf.Tensor) -> tf.Tensor:
            x, v = packed[:, :width], packed[:, width : width + size]
            own = tf.cast(packed[:, width + size :], tf.int32)
            X_n, V_n = tf.gather(rows.X, own), tf.gather(V, own)
            b, R_nx = self._weights(x, v, X_n, V_n, tf.gather(noise, own), owner)
            kriged = tf.linalg.matvec(tf.gather(residual, own), b, transpose_a=True)
            a = v - tf.linalg.matvec(V_n, b, transpose_a=True)
            return tf.concat([a, kriged, tf.reduce_sum(b * R_nx, axis=1, keepdims=True)], axis=1)

        places = tf.cast(tf.reshape(places, tf.shape(nearest)), tf.float64)
        rows_at_once = BLOCK_FLOATS // (2 * (self.count + 1) * tf.maximum(size, self.count + 1)) + 1
        both = in_blocks(at, tf.concat([X, tf.transpose(features), places], axis=1), rows_at_once)
        kriged = tf.ensure_shape(both[:, -num_outputs - 1 : -1], [None, num_outputs])
        return tf.transpose(both[:, :size]), kriged, both[:, -1]

    def _weights(
        self, x: Any, v: Any, X_n: Any, V_n: Any, noise: Any, owner: int | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """b and R_nx."""
        sets, remainders = tf.concat([x[:, None], X_n], axis=1), self.remainders
        K = own = remainder_matrix(remainders, sets)
        if owner is not None:
            own = remainder_matrix(owned_by(owner, remainders), sets) + 0 * K
        num_points = tf.shape(self.basis.blocks[0].Z)[0]
        V_n, v = V_n[..., :num_points], v[:, :num_points]
        R_nx = own[:, 1:, 0] - tf.linalg.matvec(V_n, v)
        C = K[:, 1:, 1:] - tf.matmul(V_n, V_n, transpose_b=True)
        C = tf.linalg.set_diag(C, tf.linalg.diag_part(C) + noise)
        sizes = tf.linalg.diag_part(K)[:, 1:]
        factor = tf.linalg.cholesky(
            lifted(C, lifted_cholesky(C, 1e-10, tf.stop_gradient(sizes))[1], sizes)
        )
        return tf.linalg.cholesky_solve(factor, R_nx[..., None])[..., 0], R_nx


def _reordered(rows: tf.Tensor, order: tf.Tensor) -> tf.Tensor:
    """Gathered along the first axis, the gradient would reach the user as `IndexedSlices`."""
    return tf.transpose(tf.gather(tf.transpose(rows), order, axis=1))


@stored
class NeighbourPosterior(SelectedPosterior):
    """Its cache also has the points, their factor and the rows, which `add_data` changes."""

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        state, basis = self._model.conditioning(), self._model.basis()
        LB, c = state.weights_posterior(basis, self._model.parts)
        points = basis.blocks[0].under(TENSORS)
        rows, (count, guard) = state.rows(tensor_value), built_in_under_xla(state.num_neighbours)
        cells = Cells.of(rows.X, tensor_value(state.members), tf.convert_to_tensor(state.scale))
        values = map(tf.convert_to_tensor, (LB, c * guard, points.Z, points.factor, count))
        # Which axes can change in length. Those of inputs and outputs cannot.
        free_axes = 2, 1, 1, 2, 0, *(1, 1, 1, 1), *(2, 2, 2, 1, 1, 0, 0)
        return tuple(
            PrecomputedValue(each, tuple(axis < free for axis in range(each.shape.rank)))
            for each, free in zip((*values, *rows, *cells), free_axes, strict=True)
        )

    def _basis(self, cache: Any, X: tf.Tensor) -> Basis:
        basis = super()._basis(cache, X)
        Z, factor = map(tf.convert_to_tensor, cache[2:4])
        points = point_block(basis.blocks[0].terms, Z, basis.blocks[0].amplitude)
        return basis.with_block(0, points.replace(factor=factor, read=TENSORS))

    def _kriging(self, cache: Any, basis: Basis) -> Kriging | None:
        count, *rest = map(tf.convert_to_tensor, cache[4:])
        if tf.get_static_value(count) == 0:
            return None
        parts = ModelParts(self.kernel, self.likelihood, self.mean_function)
        rows = Rows(*rest[:4])
        count = tf.minimum(count, tf.shape(rows.X)[0])
        remainders = [r for r in basis.remainders(TENSORS) if tf.get_static_value(r.scale) != 0]
        return Kriging(basis, parts, rows, Cells(*rest[4:]), count, remainders)

    def _marginals(
        self, cache: Any, basis: Basis, X: tf.Tensor, owner: int | None = None
    ) -> MeanAndVariance:
        if (kriging := self._kriging(cache, basis)) is None:
            return super()._marginals(cache, basis, X, owner)
        LB, c = cache[:2]
        weights = tf.linalg.triangular_solve(LB, c, adjoint=True)
        correct = functools.partial(kriging, owner=owner)
        return marginals(basis, X, solver(LB), weights, kriging.in_blocks, owner, correct)

    def _joint(self, cache: Any, basis: Basis, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """R's own correlations, scaled to the local variances. It is smooth, and a covariance."""
        if (kriging := self._kriging(cache, basis)) is None:
            return super()._joint(cache, basis, X)
        (LB, c), rows, num_outputs = cache[:2], flattened(X), self.num_latent_gps

        def at(own: tf.Tensor) -> tf.Tensor:
            a, kriged, explained = kriging(own, basis.whitened(TENSORS, own))
            return tf.concat([tf.transpose(solver(LB)(a)), kriged, explained[:, None]], axis=1)

        both = unflattened(kriging.in_blocks(at, rows), X)
        solved, kriged = both[..., : -num_outputs - 1], both[..., -num_outputs - 1 : -1]
        kept = unflattened(tf.transpose(basis.blocks[0].weighted_features(TENSORS, rows)), X)
        remainders = basis.remainders(TENSORS)
        R = remainder_matrix(remainders, X) - tf.matmul(kept, kept, transpose_b=True)
        shares = 1 - tf.math.divide_no_nan(both[..., -1], tf.linalg.diag_part(R))
        roots = tf.sqrt(tf.clip_by_value(shares, 1e-100, 1.0))
        covariance = roots[..., None] * R * roots[..., None, :]
        covariance += tf.matmul(solved, solved, transpose_b=True)
        covariance += remainder_matrix(white_noise(basis), X)
        mean = tf.ensure_shape(kriged + solved @ c, [*X.shape[:-1], num_outputs])
        return mean, covariance, remainder_variance(remainders, X)

    def left_out_losses(self, numbers: NumpyArray, count: int) -> NumpyArray:
        """The NLL of some of the model's own rows, each from the others and `count` neighbours."""
        cache: Any = self.cache
        (LB, c), parts = cache[:2], self._model.parts
        rows = Rows(*(tf.gather(each, numbers) for each in cache[5:9]))
        basis = self._basis(cache, rows.X)
        v = a = basis.whitened(TENSORS, rows.X)
        left, noise = leftover_variance(basis, rows.X, v), parts.noise_at(rows) / rows.weights
        residual, spread = rows.Y - mean_at(parts.mean, rows.X), noise
        kriged: Any = 0.0
        if (kriging := self._kriging((*cache[:4], count + 1, *cache[5:]), basis)) and count:
            nearest = kriging.cells.nearest(rows.X, kriging.count).numpy()
            others = np.argsort(nearest == numbers[:, None], axis=1, kind="stable")[:, :-1]
            a, kriged, explained = kriging(rows.X, v, None, np.take_along_axis(nearest, others, 1))
            spread, left = noise + left, tf.maximum(left - explained, 0.0)
        # Taking the row out of the sums is a change of rank one.
        s, t = solver(LB)(v), solver(LB)(a)
        overlap = tf.reduce_sum(s * t, axis=0)
        pull = overlap / tf.maximum(spread - tf.reduce_sum(s * s, axis=0), 1e-9 * spread)
        mean = kriged + tf.transpose(t) @ c - pull[:, None] * (residual - tf.transpose(s) @ c)
        variance = noise + left + tf.reduce_sum(t * t, axis=0) + pull * overlap
        squares = np.mean((residual - mean) ** 2, axis=1)
        return np.asarray(np.log(2 * np.pi * variance) + squares / variance) / 2
