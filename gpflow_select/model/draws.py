"""
This module draws functions at many rows, in time and memory that are linear in their number.

The weights are drawn first. The leftover is then drawn in tiles of nearby rows, from coarse to
fine, each given the nearest rows that were drawn before it. That is Vecchia's approximation.
"""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.spatial
import tensorflow as tf

from ..kernel_rules import matrices
from ..kernel_rules.terms import columns_of
from ..utilities.arrays import NumpyArray, differentiable_cholesky, take_rows
from .predictor import Pointwise, Predictor, Weights

_TILE_ROWS = 96
"""A tile has about this many rows. Larger ones cost more for each row, and smaller ones too."""

_EARLIER_ROWS = 128
"""A tile is given this many earlier rows: those among its own, and a border around them."""

Normal: TypeAlias = Callable[[tf.Tensor], tf.Tensor]
"""This gives independent standard normal numbers of a shape, in float64."""


def draws_in_tiles(
    predictor: Predictor, X: tf.Tensor, LB: tf.Tensor, c: tf.Tensor, count: int, normal: Normal
) -> tf.Tensor:
    """Returns `count` draws of f less the mean function, at the rows X, as [count, N, P]."""
    num_rows = tf.shape(X)[0]
    num_outputs = c.shape[1]
    width = count * num_outputs
    spread = normal(tf.stack([tf.shape(c)[0], width]))
    found = predictor.pointwise(X, Weights.of(LB, tf.concat([c, spread], axis=1)))
    mean = tf.tile(found.projected[:, :num_outputs] + found.shift, [1, count])

    errors = found.projected[:, num_outputs:]
    errors += _leftover_draws(predictor, X, found, normal(tf.stack([num_rows, width])))
    if predictor.basis.noise_terms:
        deviations = tf.sqrt(predictor.white_variance(X))
        errors += deviations[:, None] * normal(tf.stack([num_rows, width]))
    draws = mean + tf.sqrt(found.scale)[:, None] * errors
    return tf.transpose(tf.reshape(draws, [num_rows, count, num_outputs]), [1, 0, 2])


def _leftover_draws(
    predictor: Predictor, X: tf.Tensor, found: Pointwise, innovations: tf.Tensor
) -> tf.Tensor:
    """Returns a draw of the leftover for each column of standard normal `innovations`."""
    terms = [term for remainder in predictor.remainders for term in remainder.terms]
    if not terms:
        return tf.zeros_like(innovations)
    inputs = tf.gather(X, columns_of(terms, X.shape[1]) or [0], axis=1)
    given = [tf.stop_gradient(each) for each in (inputs, found.centres, found.leftover > 0)]
    rows, starts, earlier = tf.numpy_function(plan_tiles, given, [tf.int64] * 3, stateful=False)
    rows = tf.ensure_shape(rows, [None])
    starts = tf.ensure_shape(starts, [None])
    earlier = tf.ensure_shape(earlier, [None, _EARLIER_ROWS])
    neighbours = predictor.nearest(tf.gather(found.centres, tf.gather(rows, starts[:-1])))
    jitter = matrices.round_off(terms, X.shape[1])

    def draw_tile(number: tf.Tensor, draws: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        own = rows[starts[number] : starts[number + 1]]
        before = tf.boolean_mask(earlier[number], earlier[number] >= 0)
        both = take_rows(X, tf.concat([before, own], axis=0))
        features = tf.transpose(predictor.features(both))
        given = both[None], features[None], neighbours[number][None]
        covariance, prior = predictor.leftover_covariance(*given)
        factor = differentiable_cholesky(covariance, jitter, prior)[0]

        size = tf.size(before)
        past = tf.linalg.triangular_solve(factor[:size, :size], take_rows(draws, before))
        new = factor[size:] @ tf.concat([past, take_rows(innovations, own)], axis=0)
        return number + 1, tf.tensor_scatter_nd_update(draws, own[:, None], new)

    def draw_all() -> tf.Tensor:
        start = tf.constant(0), tf.zeros_like(innovations)
        num_tiles = tf.shape(earlier)[0]
        _, draws = tf.while_loop(
            lambda number, _: number < num_tiles, draw_tile, start, parallel_iterations=1
        )
        return draws

    # Only a graph updates the draws in place.
    return tf.function(draw_all, autograph=False)() if tf.executing_eagerly() else draw_all()


def plan_tiles(
    X: NumpyArray, centres: NumpyArray, is_needed: NumpyArray
) -> tuple[NumpyArray, NumpyArray, NumpyArray]:
    """
    Returns the order in which to draw rows, where each tile starts in it, and what each is given.

    The last is [tiles, `_EARLIER_ROWS`], and is padded with -1. A tile lies within one patch.
    """
    rng = np.random.default_rng(0)
    needed = rng.permutation(np.flatnonzero(is_needed))
    if needed.size == 0:
        return needed, np.zeros(1, np.int64), np.zeros((0, _EARLIER_ROWS), np.int64)
    spread = X[needed].std(axis=0)
    positions = X / np.where(spread > 0, spread, 1.0)

    by_patch = needed[np.lexsort(centres[needed].T)]
    is_first = np.any(np.diff(centres[by_patch], axis=0) != 0, axis=1)
    regions = np.split(by_patch, np.flatnonzero(is_first) + 1)

    # Each region gives a random tile, and what is left of it is quartered for the next level.
    tiles = []
    while regions:
        finer = []
        for number in rng.permutation(len(regions)):
            rows = regions[number]
            if len(rows) <= 3 * _TILE_ROWS // 2:
                tiles.append(rows)
                continue
            tiles.append(rows[:_TILE_ROWS])
            halves = _halved(rows[_TILE_ROWS:], positions)
            finer += [quarter for half in halves for quarter in _halved(half, positions)]
        regions = finer

    order = np.concatenate(tiles)
    starts = np.cumsum([0, *map(len, tiles)])
    earlier = _nearest_earlier(positions[order], starts)
    return order, starts, np.where(earlier >= 0, order[earlier], -1)


def _halved(rows: NumpyArray, positions: NumpyArray) -> list[NumpyArray]:
    """Returns the rows in two halves along their widest input, unless they fit in one tile."""
    if len(rows) <= 3 * _TILE_ROWS // 2:
        return [rows]
    own = positions[rows]
    ranks = np.argsort(np.argsort(own[:, np.argmax(np.ptp(own, axis=0))], kind="stable"))
    is_lower = ranks < len(rows) // 2
    return [rows[is_lower], rows[~is_lower]]


def _nearest_earlier(positions: NumpyArray, starts: NumpyArray) -> NumpyArray:
    """Returns the places of the rows before each tile that are nearest to any row in it."""
    found = np.full((len(starts) - 1, _EARLIER_ROWS), -1)
    trees: list[scipy.spatial.KDTree] = []
    for number, (start, stop) in enumerate(itertools.pairwise(starts)):
        if start == 0:
            continue
        # One tree has only earlier rows. The other has the latest ones, and some that come later.
        if not trees or start > trees[-1].n:
            ends = start, min(2 * start, len(positions))
            trees = [scipy.spatial.KDTree(positions[:end], balanced_tree=False) for end in ends]
        count = 8 + 2 * _EARLIER_ROWS // (stop - start)
        answers = [tree.query(positions[start:stop], min(count, tree.n)) for tree in trees]
        distances = np.concatenate([np.ravel(each) for each, _ in answers])
        places = np.concatenate([np.ravel(each) for _, each in answers])
        nearest_first = places[np.argsort(distances, kind="stable")]
        nearest_first = nearest_first[nearest_first < start]
        _, first_seen = np.unique(nearest_first, return_index=True)
        nearest = nearest_first[np.sort(first_seen)[:_EARLIER_ROWS]]
        found[number, : len(nearest)] = nearest
    return found
