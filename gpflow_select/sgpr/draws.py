"""
Draws of f at many rows, in time and memory that are linear in their number.

The weights are drawn first. The leftover is then drawn in tiles of nearby rows, from coarse to
fine, each given the nearest rows that were drawn before it. That is Vecchia's approximation.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.spatial
import tensorflow as tf

from ..kernels import matrices
from ..kernels.places import globe_columns, in_space
from ..kernels.terms import columns_of
from ..utilities.arrays import Array, NumpyArray, as_float, namespace, take_columns
from ..utilities.indexing import take_rows, with_rows
from ..utilities.linear_algebra import solve_lower, stable_cholesky
from ..utilities.threads import ordered_map
from .predictor import Pointwise, Predictor

TILE_ROWS = 96
"""A tile has about this many rows. Larger ones cost more for each row, and smaller ones too."""

_EARLIER_ROWS = 128
"""A tile is given this many earlier rows: those among its own, and a border around them."""

Normal: TypeAlias = Callable[[tf.Tensor], tf.Tensor]
"""A source of independent standard normal numbers of a shape, in float64."""


class Plan(NamedTuple):
    """The order in which to draw rows."""

    rows: Array
    starts: Array
    """Where each tile starts among those rows, and where the last one ends."""
    earlier: Array
    """The rows that each tile is given, as [tiles, `_EARLIER_ROWS`] and padded with -1."""

    def tile(self, number: Array) -> tuple[Array, Array]:
        """Returns the rows that a tile is given, and its own."""
        earlier = self.earlier[number]
        return earlier[earlier >= 0], self.rows[self.starts[number] : self.starts[number + 1]]


def draws_in_tiles(
    predictor: Predictor, X: Array, count: int, normal: Normal
) -> tuple[Array, Array]:
    """Returns the mean [N, P] at the rows X, and `count` draws of f less it, as [count, N, P]."""
    xp = namespace(X)
    num_rows = xp.shape(X)[0]
    weights = predictor.weights
    num_outputs = weights.columns.shape[1]
    width = count * num_outputs

    def normals(length: Array) -> Array:
        return as_float(xp, normal(tf.stack([length, width])))

    found = dataclasses.replace(predictor, weights=weights.beside(normals(weights.rank))).pointwise(
        X
    )
    errors = found.projected[:, num_outputs:]
    errors += _leftover_draws(predictor, X, found, normals(num_rows))
    if predictor.basis.noise_terms:
        errors += xp.sqrt(predictor.white_variance(X))[:, None] * normals(num_rows)
    errors = tf.transpose(tf.reshape(errors, [num_rows, count, num_outputs]), [1, 0, 2])
    return found.projected[:, :num_outputs] + found.shift, errors


def _leftover_draws(predictor: Predictor, X: Array, found: Pointwise, innovations: Array) -> Array:
    """Returns a draw of the leftover for each column of standard normal `innovations`."""
    xp = namespace(X)
    terms = [term for remainder in predictor.remainders for term in remainder.terms]
    if not terms:
        return xp.zeros_like(innovations)
    read = columns_of(terms, X.shape[1]) or [0]
    on_globe = tuple(map(read.index, globe_columns(terms, X.shape[1])))
    inputs = in_space(take_columns(X, tuple(read)), on_globe)
    plan = _planned(inputs, predictor.regions(found.centres), found.leftover > 0)
    jitter = matrices.round_off(terms, X.shape[1])

    def factor_of(number: Array) -> Array:
        before, own = plan.tile(number)
        both = take_rows(X, xp.concat([before, own], axis=0))
        features = xp.transpose(predictor.features(both))
        neighbours = predictor.nearest_to_any(xp.gather(found.centres, own))
        given = both[None], features[None], neighbours[None]
        covariance, prior = predictor.leftover_covariance(*given)
        return stable_cholesky(covariance, jitter, prior)[0]

    def with_tile(draws: Array, number: Array, factor: Array) -> Array:
        before, own = plan.tile(number)
        size = xp.size(before)
        past = solve_lower(factor[:size, :size], take_rows(draws, before))
        new = factor[size:] @ xp.concat([past, take_rows(innovations, own)], axis=0)
        return with_rows(draws, own, new)

    if isinstance(X, np.ndarray):
        draws = np.zeros_like(innovations)
        for number, factor in enumerate(ordered_map(factor_of, zip(range(len(plan.earlier))))):
            with_tile(draws, number, factor)
        return draws

    def draw_all() -> tf.Tensor:
        _, draws = tf.while_loop(
            lambda number, _: number < tf.shape(plan.earlier)[0],
            lambda number, draws: (number + 1, with_tile(draws, number, factor_of(number))),
            (tf.constant(0), tf.zeros_like(innovations)),
            parallel_iterations=1,
        )
        return draws

    # Only a graph updates the draws in place.
    return tf.function(draw_all, autograph=False)() if tf.executing_eagerly() else draw_all()


def _planned(X: Array, labels: Array, is_needed: Array) -> Plan:
    if isinstance(X, np.ndarray):
        return plan_tiles(X, labels, is_needed)
    given = [tf.stop_gradient(each) for each in (X, labels, is_needed)]
    found = tf.numpy_function(plan_tiles, given, [tf.int64] * 3, stateful=False)
    return Plan(*map(tf.ensure_shape, found, ([None], [None], [None, _EARLIER_ROWS])))


def plan_tiles(X: NumpyArray, labels: NumpyArray, is_needed: NumpyArray) -> Plan:
    """Returns a plan for the rows that are needed, in which a tile's rows all have one label."""
    rng = np.random.default_rng(0)
    needed = rng.permutation(np.flatnonzero(is_needed))
    if needed.size == 0:
        return Plan(needed, np.zeros(1, np.int64), np.zeros((0, _EARLIER_ROWS), np.int64))
    spread = X[needed].std(axis=0)
    positions = X / np.where(spread > 0, spread, 1.0)

    by_label = needed[np.argsort(labels[needed], kind="stable")]
    regions = np.split(by_label, np.flatnonzero(np.diff(labels[by_label])) + 1)

    # Each region gives a random tile, and what is left of it is quartered for the next level.
    tiles = []
    while regions:
        finer = []
        for number in rng.permutation(len(regions)):
            rows = regions[number]
            if len(rows) <= 3 * TILE_ROWS // 2:
                tiles.append(rows)
                continue
            tiles.append(rows[:TILE_ROWS])
            halves = _halved(rows[TILE_ROWS:], positions)
            finer += [quarter for half in halves for quarter in _halved(half, positions)]
        regions = finer

    order = np.concatenate(tiles)
    starts = np.cumsum([0, *map(len, tiles)])
    earlier = _nearest_earlier(positions[order], starts)
    return Plan(order, starts, np.where(earlier >= 0, order[earlier], -1))


def _halved(rows: NumpyArray, positions: NumpyArray) -> list[NumpyArray]:
    """Returns the rows in two halves along their widest input, unless they fit in one tile."""
    if len(rows) <= 3 * TILE_ROWS // 2:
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
