"""
This module corrects each prediction by its nearest rows n, which see what the functions leave.

With R = K - Q, the whitened functions v(x), and their weights w ~ N(μ, P⁻¹),

    b = (R_nn + σ²I)⁻¹ R_nx,    a = v(x) - V_nᵀ b,
    mean = bᵀy_n + aᵀμ,         variance = R_xx - bᵀR_nx + aᵀP⁻¹a.
"""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ...core.block import Remainder, remainder_matrix
from ...data.rows import Rows
from ...model.means import mean_at
from ...model.noise import noise_level
from ...model.parts import ModelParts
from ...model.predictor import (
    POINTWISE_TYPES,
    Pointwise,
    Predictor,
    Weights,
    of_summand,
    summarised,
)
from ...utilities.arrays import (
    differentiable_cholesky,
    distinct,
    double,
    flattened,
    take_rows,
    unflattened,
    with_diagonal,
)
from ...utilities.internals import is_compiling_with_xla
from ...utilities.loops import BLOCK_FLOATS, cache_floats, in_blocks
from ...utilities.parameters import TENSOR_READER
from ..point_block import points_of
from .local_scale import SCALE_NEIGHBOURS, LeftOut, local_scale
from .patches import NeighbourSearch, Patches

_ROWS_AT_ONCE = 8192
"""Neighbours are found for this many test rows at a time."""

_TILE_SIZES = np.unique(np.round(np.geomspace(1, 512, 19))).astype(np.int32)
"""A patch's rows are predicted in tiles, all of one of these sizes."""

_FACTORISATION_COST = 40
"""Factorising a tile's neighbours takes about as long as predicting this many of its rows."""

_EARLIER_ROWS = 64
"""In a joint covariance, each row is conditioned on this many test rows that come before it."""


class Neighbours(NamedTuple):
    """These are the m neighbours of each of B patches. D holds one over their noise."""

    X: tf.Tensor
    features: tf.Tensor
    """This is V_nᵀ, as [B, m, M]."""
    residuals: tf.Tensor
    roots: tf.Tensor
    """This is √D, as [B, m, 1]. It is zero for padding."""
    factor: tf.Tensor
    """This is the Cholesky factor L of I + √D R_nn √D."""

    weights_variance: tf.Tensor
    """This is the posterior variance of the functions there, if the scale needs it, as [B, m]."""


class Corrected(NamedTuple):
    """These are the parts of the prediction at B tiles of T rows, which are laid end to end."""

    a: tf.Tensor
    """This is [M, B·T]."""
    shift: tf.Tensor
    """This is bᵀy_n, as [B·T, P]."""
    leftover: tf.Tensor
    """This is R_xx - bᵀR_nx."""
    prior_variance: tf.Tensor


@dataclass(frozen=True, eq=False)
class Kriging(Predictor):
    """This predictor conditions the leftover on the nearest training rows."""

    parts: ModelParts
    rows: Rows
    search: NeighbourSearch

    corrects: tf.Tensor | float = 1.0
    """This is 0 in a model without neighbours, which finds the nearest rows only for its scale."""
    scaled_by: Weights | None = None
    """This is the weights' posterior, if the variances have a local scale."""

    dense_arrays: ClassVar[int] = 5

    def pointwise(self, X: tf.Tensor, weights: Weights, summand: int | None = None) -> Pointwise:
        count = tf.shape(X)[0]
        rows, is_finite = self._made_finite(X)
        if not X.shape[0] and not is_compiling_with_xla():  # There must be at least one row.
            rows = tf.concat([rows, self.rows.X[: tf.maximum(1 - count, 0)]], axis=0)

        centres = self.search.lattice_centres(rows)
        order = self.search.order(centres)
        in_order = [take_rows(rows, order), tf.gather(centres, order)]
        function = functools.partial(self._in_patches, weights, summand)
        found = in_blocks(function, in_order, _ROWS_AT_ONCE, POINTWISE_TYPES)
        places = tf.ensure_shape(tf.math.invert_permutation(order)[:count], X.shape[:1])
        found = Pointwise(*(take_rows(each, places) for each in found))

        if summand is not None and self.scaled_by is not None:  # The terms share the scale of f.
            found = found._replace(scale=self.pointwise(X, weights).scale)
        spoilt = tf.where(is_finite, np.float64(0.0), np.nan)
        return found._replace(shift=found.shift + spoilt[:, None], leftover=found.leftover + spoilt)

    def joint(self, X: tf.Tensor, weights: Weights) -> MeanAndVariance:
        """Returns the joint law, as the weights' part plus a root of the leftover's part."""
        rows = flattened(X)
        size, num_outputs = tf.shape(weights.columns)[0], weights.columns.shape[1]
        weights_root = tf.transpose(weights.root(tf.eye(size, dtype=tf.float64)))
        columns = tf.concat([weights.columns, weights_root], axis=1)
        found = self.pointwise(rows, weights._replace(columns=columns))
        mean = tf.ensure_shape(found.projected[:, :num_outputs], [None, num_outputs]) + found.shift

        # The sparse root has nearly the marginal variances, and is scaled to have just those.
        root = self._leftover_root(unflattened(self._made_finite(rows)[0], X), found.centres)
        lengths = tf.norm(root, axis=1)
        root *= (tf.sqrt(found.leftover + 1e-300) / lengths)[:, None]
        root = tf.concat([found.projected[:, num_outputs:], root], axis=1)
        root = unflattened(tf.sqrt(found.scale)[:, None] * root, X)
        covariance = tf.matmul(root, root, transpose_b=True)
        white = unflattened(found.scale[:, None], X)[..., 0] * self.white_variance(X)
        variance = tf.linalg.diag_part(covariance) + white
        return unflattened(mean, X), with_diagonal(covariance, variance)

    def nearest(self, centres: tf.Tensor) -> tf.Tensor:
        own, places = distinct(centres)
        return tf.gather(self.search.nearest(own), places)

    def leftover_covariance(
        self, X: tf.Tensor, features: tf.Tensor, numbers: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        covariance, prior = super().leftover_covariance(X, features, numbers)
        neighbours = self.neighbours(numbers)
        whitened = self.whitened_covariance(neighbours, X, features)
        return covariance - tf.matmul(whitened, whitened, transpose_a=True), prior

    def kept(self, features: tf.Tensor) -> tf.Tensor:
        return features[..., : tf.shape(points_of(self.basis).Z)[0]]

    def neighbours(self, numbers: tf.Tensor) -> Neighbours:
        """Returns the training rows with these numbers [B, m], factorised."""
        num_rows = tf.shape(self.rows.X, tf.int64)[0]
        own, places = distinct(tf.reshape(numbers % num_rows, [-1]))
        places = tf.reshape(places, tf.shape(numbers))
        rows = Rows(*(tf.gather(field, own) for field in self.rows))
        X = tf.gather(rows.X, places)
        own_features = self.features(rows.X)
        features = take_rows(tf.transpose(own_features), places)
        residuals = take_rows(rows.Y - mean_at(self.parts.mean, rows.X), places)
        roots = take_rows(tf.sqrt(rows.weights) * tf.math.rsqrt(self.parts.noise_at(rows)), places)
        roots = (roots * tf.cast(numbers < num_rows, tf.float64))[..., None]
        factor = noisy_factor(self.remainders, X, self.kept(features), self.corrects * roots)
        weights_variance = take_rows(self._weights_variance(own_features), places)
        return Neighbours(X, features, residuals, roots, factor, weights_variance)

    def whitened_covariance(
        self, neighbours: Neighbours, X: tf.Tensor, features: tf.Tensor, summand: int | None = None
    ) -> tf.Tensor:
        """Returns L⁻¹ √D R_nx as [B, m, T], for the test rows [B, T, D] with these features."""
        K = remainder_matrix(of_summand(summand, self.remainders), neighbours.X, X)
        Q = tf.matmul(self.kept(neighbours.features), self.kept(features), transpose_b=True)
        return tf.linalg.triangular_solve(
            neighbours.factor, self.corrects * neighbours.roots * (K - Q)
        )

    def corrected(
        self, X: tf.Tensor, neighbours: Neighbours, summand: int | None = None
    ) -> Corrected:
        """Returns the parts of the prediction at the tiles X [B, T, D], given their neighbours."""
        features, leftover = self.prior_at(flattened(X), summand)
        prior_variance = leftover + tf.reduce_sum(tf.square(features), axis=0)
        features = unflattened(tf.transpose(features), X)
        whitened = self.whitened_covariance(neighbours, X, features, summand)
        b = neighbours.roots * tf.linalg.triangular_solve(neighbours.factor, whitened, adjoint=True)
        a = features - tf.matmul(b, neighbours.features, transpose_a=True)
        shift = tf.matmul(b, neighbours.residuals, transpose_a=True)
        explained = tf.reshape(tf.reduce_sum(tf.square(whitened), axis=1), [-1])
        return Corrected(
            tf.transpose(flattened(a)), flattened(shift), leftover - explained, prior_variance
        )

    def _weights_variance(self, features: tf.Tensor) -> tf.Tensor:
        """Returns vᵀP⁻¹v at training rows, or zero beside neighbours, where it is slight."""
        zeros = tf.zeros(tf.shape(features)[1:], tf.float64)
        if self.scaled_by is None:
            return zeros
        root = self.scaled_by.root
        return tf.cond(
            double(self.corrects) > 0,
            lambda: zeros,
            lambda: tf.reduce_sum(tf.square(root(features)), 0),
        )

    def _scale(
        self, X: tf.Tensor, neighbours: Neighbours, variance: tf.Tensor, prior_variance: tf.Tensor
    ) -> tf.Tensor:
        """Returns the local scale at the tiles X, from the variance of f and its prior variance."""
        mean_weights = cast(Weights, self.scaled_by).columns
        fitted = tf.einsum("bnm,mp->bnp", neighbours.features, mean_weights)
        identity = tf.eye(tf.shape(neighbours.factor)[-1], dtype=tf.float64)
        inverse = tf.linalg.triangular_solve(neighbours.factor, identity)
        whitened = inverse @ (neighbours.roots * (neighbours.residuals - fitted))
        alpha = tf.matmul(inverse, whitened, transpose_a=True)

        # This is each row's noise over its left-out variance.
        precisions = tf.square(neighbours.roots[..., 0]) + 1e-100
        shares = (
            tf.reduce_sum(tf.square(inverse), axis=1) - precisions * neighbours.weights_variance
        )
        shares = tf.maximum(shares, 1e-9)
        noise = noise_level(self.parts.likelihood, self.parts.noise_terms, TENSOR_READER)[0, 0]
        squares = tf.reduce_mean(tf.square(alpha), axis=2) / shares
        variances = (1 / shares - 1) / precisions + noise

        cells = self.search.cells
        here = cells.placed(X) - cells.placed(neighbours.X[:, :1])
        there = cells.placed(neighbours.X) - cells.placed(neighbours.X[:, :1])
        distances = tf.reduce_sum(there**2, axis=2)[:, None] - 2 * tf.matmul(
            here, there, transpose_b=True
        )
        distances = tf.maximum(distances + tf.reduce_sum(here**2, axis=2, keepdims=True), 0.0)
        count = tf.minimum(SCALE_NEIGHBOURS, tf.shape(distances)[-1])
        closest = tf.math.top_k(-distances, count)
        places = closest.indices + tf.shape(squares)[1] * tf.range(tf.shape(X)[0])[:, None, None]
        nearest = LeftOut(
            *(flattened(take_rows(tf.reshape(each, [-1]), places)) for each in (squares, variances))
        )
        learnt = tf.nn.relu(1 - variance / (prior_variance + 1e-300))
        return local_scale(flattened(-closest.values), nearest, variance + noise, learnt)

    def _made_finite(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns X with a training row in place of each that is not finite, and which are."""
        is_finite = tf.reduce_all(tf.math.is_finite(X), axis=1)
        return tf.where(is_finite[:, None], X, self.rows.X[0]), is_finite

    def _in_patches(
        self, weights: Weights, summand: int | None, X: tf.Tensor, centres: tf.Tensor
    ) -> Pointwise:
        patches = self.search.patches(X, centres)
        tiles = _tiles(patches)

        def of_tiles(rows: tf.Tensor, numbers: tf.Tensor, centres: tf.Tensor) -> Pointwise:
            centres = flattened(centres[:, None] + tf.zeros_like(rows))
            neighbours = self.neighbours(numbers)
            own = self.corrected(rows, neighbours, summand)
            found = summarised(own.a, own.shift, own.leftover, centres, weights)
            if self.scaled_by is not None and summand is None:
                variance = found.weights_variance + found.leftover
                found = found._replace(
                    scale=self._scale(rows, neighbours, variance, own.prior_variance)
                )
            return Pointwise(*(_split_first_axis(each, tf.shape(rows)[:2]) for each in found))

        given = [
            take_rows(X, tiles.rows),
            tf.gather(patches.neighbours, tiles.patches),
            tf.gather(patches.centres, tiles.patches),
        ]
        size = self._sets_at_once(tf.shape(tiles.rows)[1], tf.shape(weights.columns)[0])
        found = in_blocks(of_tiles, given, size, POINTWISE_TYPES)
        return Pointwise(*(take_rows(_joined_first_axes(each), tiles.places) for each in found))

    def _sets_at_once(self, num_rows: tf.Tensor, num_functions: tf.Tensor) -> tf.Tensor:
        """
        Returns how many sets of this many test rows, with their neighbours, to work on at once.
        """
        count = self.search.count
        floats = min(8 * cache_floats(), BLOCK_FLOATS)
        return floats // ((count + num_rows) * (count + num_functions + 1)) + 1

    def _leftover_root(self, X: tf.Tensor, centres: tf.Tensor) -> tf.Tensor:
        """
        Returns a root of the leftover's covariance within each batch of X, as [batch·N, N].

        In a fixed random order, each row is conditioned on its patch's neighbours and on the most
        correlated test rows before it. That makes the root's inverse sparse and triangular.
        """
        size = tf.shape(X)[-2]
        rows = flattened(X)
        total = tf.shape(rows)[0]
        offsets = tf.range(total) // tf.maximum(size, 1) * size
        keys = tf.reshape(_hashed(rows), [-1, size])
        order = tf.reshape(tf.argsort(keys, stable=True), [-1]) + offsets
        rows = take_rows(rows, order)

        own = tf.range(total) - offsets
        earlier = self._most_correlated_earlier(unflattened(tf.stop_gradient(rows), X), own)
        columns = tf.concat([earlier, own[:, None]], axis=1)
        is_present = tf.concat([earlier < own[:, None], tf.ones([total, 1], tf.bool)], axis=1)
        features = tf.transpose(self.features(rows))

        def inverse_rows(sets: tf.Tensor, present: tf.Tensor, numbers: tf.Tensor) -> tf.Tensor:
            given = take_rows(rows, sets), take_rows(features, sets), numbers
            covariance, prior = self.leftover_covariance(*given)
            covariance *= present[:, :, None] * present[:, None]
            diagonal = tf.linalg.diag_part(covariance) + (1 - present) * prior
            factor = differentiable_cholesky(with_diagonal(covariance, diagonal), 1e-10, prior)
            last = tf.concat([0 * present[:, 1:], present[:, -1:]], axis=1)[..., None]
            return tf.linalg.triangular_solve(factor, last, adjoint=True)[..., 0]

        numbers = self.nearest(tf.gather(centres, order))
        given = [columns + offsets[:, None], double(is_present), numbers]
        at_once = self._sets_at_once(tf.shape(columns)[1], tf.shape(features)[1])
        entries = in_blocks(inverse_rows, given, at_once)
        places = tf.stack([tf.range(total)[:, None] + 0 * columns, columns], axis=-1)
        inverse = tf.reshape(tf.scatter_nd(places, entries, [total, size]), [-1, size, size])
        root = tf.linalg.triangular_solve(inverse, tf.eye(size, dtype=tf.float64))
        return take_rows(tf.reshape(root, [total, size]), tf.math.invert_permutation(order))

    def _most_correlated_earlier(self, X: tf.Tensor, own: tf.Tensor) -> tf.Tensor:
        """Returns places in each row's batch. Where too few rows come before it, others follow."""
        size = tf.shape(X)[-2]
        K = Predictor(self.basis, [Remainder(self.search.terms)]).prior_matrix(X)
        strengths = flattened(
            tf.abs(K) * tf.math.rsqrt(tf.linalg.diag_part(K)[..., None, :] + 1e-300)
        )
        strengths = tf.where(tf.range(size) < own[:, None], strengths, -1.0)
        return tf.math.top_k(strengths, tf.minimum(size - 1, _EARLIER_ROWS)).indices


def noisy_factor(
    remainders: list[Remainder], X: tf.Tensor, features: tf.Tensor, roots: tf.Tensor
) -> tf.Tensor:
    """
    Returns the Cholesky factor of I + √D R √D, for each set of rows in X [B, m, D].

    :param features: The points' whitened features, as [B, m, M].
    :param roots: √D, as [B, m, 1].
    """
    K = remainder_matrix(remainders, X)
    R = K - tf.matmul(features, features, transpose_b=True)
    scaled = R * (roots * tf.linalg.matrix_transpose(roots))
    scaled = with_diagonal(scaled, tf.linalg.diag_part(scaled) + 1)
    return differentiable_cholesky(scaled, 1e-10, tf.linalg.diag_part(K) * roots[..., 0] ** 2)


class _Tiles(NamedTuple):
    """Tiles are equally many test rows of one patch each, so that they can be batched."""

    rows: tf.Tensor
    """This is [B, T]. A patch's last tile repeats its last row."""
    patches: tf.Tensor
    places: tf.Tensor
    """This is where each test row is, among the tiles laid end to end."""


def _tiles(patches: Patches) -> _Tiles:
    everything = tf.range(tf.size(patches.places))
    if is_compiling_with_xla():
        return _Tiles(everything[:, None], patches.places, everything)
    counts = tf.math.bincount(patches.places)
    needed = (counts + _TILE_SIZES[:, None] - 1) // _TILE_SIZES[:, None]
    best = tf.argmin(tf.reduce_sum(needed, axis=1) * (_FACTORISATION_COST + _TILE_SIZES))
    size = tf.gather(_TILE_SIZES, best)
    num_tiles = tf.gather(needed, best)

    by_patch = tf.argsort(patches.places, stable=True)
    first_rows = tf.cumsum(counts, exclusive=True)
    first_tiles = tf.cumsum(num_tiles, exclusive=True)
    owners = tf.repeat(tf.range(tf.size(counts)), num_tiles)
    starts = size * (tf.range(tf.size(owners)) - tf.gather(first_tiles, owners))
    ranks = tf.minimum(starts[:, None] + tf.range(size), tf.gather(counts, owners)[:, None] - 1)
    rows = tf.gather(by_patch, tf.gather(first_rows, owners)[:, None] + ranks)
    shifts = tf.gather(size * first_tiles - first_rows, patches.places)
    return _Tiles(rows, owners, tf.math.invert_permutation(by_patch) + shifts)


def _hashed(X: tf.Tensor) -> tf.Tensor:
    """Returns a random-looking number for each row, which depends on that row alone."""
    bits = tf.bitcast(tf.stop_gradient(X), tf.int64)
    factors = np.random.default_rng(0).integers(2**61, 2**62, X.shape[1] + 1) | 1
    mixed = tf.reduce_sum(_folded(bits) * factors[1:], axis=1)
    return tf.cast(_folded(mixed) * factors[0], tf.float64)


def _split_first_axis(array: tf.Tensor, sizes: tf.Tensor) -> tf.Tensor:
    split = tf.reshape(array, tf.concat([sizes, tf.shape(array)[1:]], axis=0))
    return tf.ensure_shape(split, [None, None, *array.shape[1:]])


def _joined_first_axes(array: tf.Tensor) -> tf.Tensor:
    joined = tf.reshape(array, tf.concat([[-1], tf.shape(array)[2:]], axis=0))
    return tf.ensure_shape(joined, [None, *array.shape[2:]])


def _folded(bits: tf.Tensor) -> tf.Tensor:
    return tf.bitwise.bitwise_xor(bits, tf.bitwise.right_shift(bits, 32))
