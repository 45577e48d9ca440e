"""
This module finds the neighbours of test rows, in TensorFlow's operations so that it compiles.

Nearby test rows form a patch, which is a cell of a lattice. They share the training rows that are
nearest to its centre, and so one factorisation. A row's patch depends on that row alone, so its
prediction does not depend on what else is in the call.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...kernel_rules import matrices
from ...kernel_rules.terms import Term
from ...utilities.arrays import TensorFunction, distinct, flattened, unflattened
from ...utilities.loops import cache_floats, in_blocks
from ...utilities.parameters import TENSOR_READER

_CELLS_AN_INPUT = 8
"""This many cells are searched for each input, by the distance to their boxes."""

_MOST_CELLS = 64
"""A cell touches about 3^D others, but the search stops at this many."""

_CORRELATED_CELLS = 8
"""This many cells are also searched by the kernel's correlation with their medoids."""

_PATCH_RADIUS = 0.55
"""A patch's radius is at most this fraction of the distance within which a whole cell lies."""

_MOST_LEVELS = 30
"""A lattice is halved at most this many times."""


class Cells(NamedTuple):
    """These are the training rows in the leaves of a k-d tree, in scaled inputs."""

    members: tf.Tensor
    """These are the rows of each cell, as [cells, size]. Those beyond the last are padding."""
    positions: tf.Tensor
    """These are their scaled inputs, as [cells, size, D]."""
    squares: tf.Tensor
    """These are the positions' squared lengths, which are infinite for padding."""
    lowest: tf.Tensor
    highest: tf.Tensor
    origin: tf.Tensor
    scale: tf.Tensor

    @staticmethod
    def of(X: tf.Tensor, members: tf.Tensor, scale: tf.Tensor) -> "Cells":
        num_rows = tf.shape(X, tf.int64)[0]
        positions = (tf.gather(X, members % num_rows) - X[0]) * scale
        squares = tf.where(members < num_rows, tf.reduce_sum(positions**2, axis=2), np.inf)
        lowest = tf.reduce_min(positions, axis=1)
        highest = tf.reduce_max(positions, axis=1)
        return Cells(members, positions, squares, lowest, highest, X[0], scale)

    def placed(self, X: tf.Tensor) -> tf.Tensor:
        """Returns the rows in the scaled inputs."""
        return (X - self.origin) * self.scale

    def square_distances(self, positions: tf.Tensor) -> tf.Tensor:
        """Returns the square distance from each position to each cell's box, as [N, cells]."""
        # With the inputs first, the sum over them adds whole matrices.
        columns = tf.transpose(positions)[:, :, None]
        below = tf.transpose(self.lowest)[:, None] - columns
        above = columns - tf.transpose(self.highest)[:, None]
        return tf.reduce_sum(tf.square(tf.nn.relu(tf.maximum(below, above))), axis=0)

    def in_blocks(self, function: TensorFunction, positions: tf.Tensor) -> tf.Tensor:
        """Applies a function of `square_distances` to a few positions at a time."""
        size = cache_floats() // tf.size(self.lowest) + 1
        return in_blocks(lambda own: function(self.square_distances(own)), [positions], size)


class Lattice(NamedTuple):
    """This says how large patches may be, and which centres the kernel can take."""

    largest_side: tf.Tensor
    """This is in the scaled inputs. If it is zero, each row is a patch of its own."""
    least: tf.Tensor
    greatest: tf.Tensor
    """Centres are clipped to lie between these two."""
    is_whole: tf.Tensor
    """Centres are rounded in these columns."""


class Patches(NamedTuple):
    """These are the patches of some test rows."""

    places: tf.Tensor
    """This is each test row's patch, as [N]."""
    centres: tf.Tensor
    neighbours: tf.Tensor
    """These are each patch's training rows, nearest first, as [patches, count]."""


@dataclass(frozen=True, eq=False)
class NeighbourSearch:
    """This finds the `count` training rows that a test row's prediction uses."""

    X: tf.Tensor
    cells: Cells
    count: tf.Tensor
    terms: tuple[Term, ...]
    """Nearness is these terms' correlation."""
    lattice: Lattice | None
    """This is None for format 3, which has no patches and ranks rows by their distance."""

    uses_kernel: tf.Tensor | bool = True
    """If this is false, the nearest rows by distance are the only candidates."""

    def lattice_centres(self, X: tf.Tensor) -> tf.Tensor:
        """Returns the centre of the largest lattice cell about each row that is small enough."""
        X = tf.stop_gradient(X)
        if self.lattice is None:
            return X
        cells = self.cells
        positions = cells.placed(X)
        extents = tf.reduce_max(cells.highest, axis=0) - tf.reduce_min(cells.lowest, axis=0)
        square_radii = tf.reduce_sum(tf.square(cells.highest - cells.lowest), axis=1) / 4

        def is_unfinished(side: tf.Tensor, _: tf.Tensor, is_settled: tf.Tensor) -> tf.Tensor:
            return (side > 0) & ~tf.reduce_all(is_settled)

        def halve(
            side: tf.Tensor, centres: tf.Tensor, is_settled: tf.Tensor
        ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:

            snapped = side * tf.round(positions / side)
            centres = tf.where(is_settled[:, None], centres, snapped)
            own, places = distinct(centres)
            reach = cells.in_blocks(lambda squares: tf.reduce_min(squares + square_radii, 1), own)
            square_radius = tf.reduce_sum(tf.square(tf.minimum(side / 2, extents)))
            is_small = tf.gather(square_radius <= _PATCH_RADIUS**2 * reach, places)
            is_settled = tf.ensure_shape(is_settled | is_small, is_settled.shape)
            return side / 2, centres, is_settled

        start = self.lattice.largest_side, positions, tf.zeros_like(X[:, 0], tf.bool)
        _, centres, is_settled = tf.while_loop(
            is_unfinished, halve, start, maximum_iterations=_MOST_LEVELS
        )
        centres = cells.origin + tf.math.divide_no_nan(centres, cells.scale)
        centres = tf.clip_by_value(centres, self.lattice.least, self.lattice.greatest)
        centres = tf.where(self.lattice.is_whole, tf.round(centres), centres)
        return tf.stop_gradient(tf.where(is_settled[:, None], centres, X))

    def order(self, centres: tf.Tensor) -> tf.Tensor:
        """Returns an order in which a patch's rows, and nearby patches, follow one another."""
        own, places = distinct(centres)
        nearest_cells = self.cells.in_blocks(
            lambda squares: tf.cast(tf.argmin(squares, axis=1), tf.float64), self.cells.placed(own)
        )
        ranks = tf.math.invert_permutation(tf.argsort(nearest_cells, stable=True))
        return tf.argsort(tf.gather(ranks, places), stable=True)

    def patches(self, X: tf.Tensor, centres: tf.Tensor) -> Patches:
        """
        Returns the patches of the rows X, given their `lattice_centres`.

        A row leaves its patch for one of its own unless, by the kernel, it is nearer to the centre
        than half of the neighbours are. Otherwise they might not surround it.
        """
        X = tf.stop_gradient(X)

        def search(centres: tf.Tensor) -> Patches:
            own, places = distinct(centres)
            return Patches(places, own, self.nearest(own))

        if self.lattice is None:
            return search(centres)

        def is_unfinished(centres: tf.Tensor, _: Patches, is_done: tf.Tensor) -> tf.Tensor:
            return ~is_done

        def attempt(
            centres: tf.Tensor, _: Patches, is_done: tf.Tensor
        ) -> tuple[tf.Tensor, Patches, tf.Tensor]:
            found = search(centres)
            middle = found.neighbours[:, self.count // 2 :][:, :1] % tf.shape(self.X, tf.int64)[0]
            middle = tf.gather(self.X, tf.gather(middle, found.places))
            distances = self._distances(centres[:, None], tf.concat([X[:, None], middle], axis=1))
            is_inside = tf.reduce_all(distances[:, 0, :1] < distances[:, 0, 1:], axis=1)
            stays = is_inside | tf.reduce_all(centres == X, axis=1)
            centres = tf.ensure_shape(tf.where(stays[:, None], centres, X), X.shape)
            return centres, found, tf.reduce_all(stays)

        # The loop runs at most twice, and saves tracing the search twice.
        num_rows = tf.shape(X)[0]
        blank = Patches(tf.range(num_rows), centres, tf.zeros([num_rows, self.count], tf.int64))
        rows = tf.TensorShape([None, X.shape[1]])
        shapes = Patches(tf.TensorShape([None]), rows, tf.TensorShape([None, None]))
        _, found, _ = tf.while_loop(
            is_unfinished,
            attempt,
            (centres, blank, tf.constant(False)),
            (rows, shapes, tf.TensorShape([])),
            maximum_iterations=2,
        )
        return Patches(*map(tf.stop_gradient, found))

    def nearest(self, centres: tf.Tensor) -> tf.Tensor:
        """Returns the training rows that are nearest to each centre, as [N, count]."""
        width = centres.shape[1]
        num_cells, size = tf.unstack(tf.shape(self.cells.members))
        num_searched = tf.minimum(num_cells, min(_CELLS_AN_INPUT * width, _MOST_CELLS))
        function = functools.partial(self._nearest, num_searched)
        rows_at_once = (
            4 * cache_floats() // (width * tf.maximum(num_cells, num_searched * size)) + 1
        )
        found = in_blocks(function, [tf.stop_gradient(centres)], rows_at_once, tf.int64)
        return tf.ensure_shape(found, [centres.shape[0], None])

    def _nearest(self, num_searched: tf.Tensor, centres: tf.Tensor) -> tf.Tensor:
        cells = self.cells
        positions = cells.placed(centres)
        near_cells = tf.math.top_k(-cells.square_distances(positions), num_searched).indices
        squares = tf.gather(cells.squares, near_cells)
        shape = [tf.shape(centres)[0], num_searched * tf.shape(squares)[2], centres.shape[1]]
        candidates = tf.reshape(tf.gather(cells.positions, near_cells), shape)
        closeness = (
            2 * tf.reshape(tf.linalg.matvec(candidates, positions), tf.shape(squares)) - squares
        )
        members = tf.gather(cells.members, near_cells)
        if self.lattice is None:
            return _best(members, closeness, self.count)

        # Boxes cannot see across a date line, or from one output to another, and medoids can.
        num_rows = tf.shape(self.X, tf.int64)[0]
        medoids = tf.gather(self.X, cells.members[:, 0])
        to_medoids = tf.transpose(self._distances(medoids, centres))
        num_correlated = tf.minimum(tf.shape(medoids)[0], _CORRELATED_CELLS)
        num_correlated *= tf.cast(self.uses_kernel, tf.int32)
        correlated = tf.math.top_k(-to_medoids, num_correlated).indices
        is_repeat = tf.reduce_any(near_cells[:, :, None] == correlated[:, None], axis=2)
        members = tf.where(is_repeat[:, :, None], members % num_rows + num_rows, members)
        closeness = tf.where(is_repeat[:, :, None], np.float64(-np.inf), closeness)
        shortlist = _best(members, closeness, self.count)

        candidates = tf.concat([_in_one_row(tf.gather(cells.members, correlated)), shortlist], 1)
        distances = self._distances(centres[:, None], tf.gather(self.X, candidates % num_rows))
        distances = tf.where(candidates < num_rows, distances[:, 0], np.inf)
        return _best(candidates, -distances, self.count)

    def _distances(self, A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
        """Returns -log |correlation|, in float32 so that round-off seldom breaks a tie."""
        covariance = matrices.matrix(TENSOR_READER, self.terms, A, B)
        left, right = (
            unflattened(
                matrices.diagonal(TENSOR_READER, self.terms, flattened(rows))[:, None], rows
            )
            for rows in (A, B)
        )
        correlation = covariance * tf.math.rsqrt(left * tf.linalg.matrix_transpose(right) + 1e-300)
        return tf.stop_gradient(tf.cast(-tf.math.log(tf.abs(correlation) + 1e-300), tf.float32))


def _best(candidates: tf.Tensor, scores: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """Returns, for each entry of the first axis, the `count` candidates that score highest."""
    best = tf.math.top_k(_in_one_row(scores), count).indices
    return tf.gather(_in_one_row(candidates), best, batch_dims=1)


def _in_one_row(array: tf.Tensor) -> tf.Tensor:
    shape = tf.shape(array)
    return tf.reshape(array, [shape[0], tf.reduce_prod(shape[1:])])
