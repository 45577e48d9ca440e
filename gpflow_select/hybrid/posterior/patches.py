"""
The neighbours of test rows, which are shared within patches.

Nearby test rows form a patch, which is a cell of a lattice. They share the sites that are nearest
to its centre, and so one factorisation. A row's patch depends on that row alone, so its prediction
does not depend on what else is in the call.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels import matrices
from ...kernels.terms import Term
from ...sgpr.draws import TILE_ROWS
from ...utilities.arrays import Array, FixedShape, namespace
from ...utilities.indexing import distinct, highest, in_one_row, inverse_permutation, take_for_each
from ...utilities.loops import repeated
from ...utilities.parameters import ParameterReader
from ...utilities.saving import stored
from .cells import Cells

_CORRELATED_CELLS = 8
"""The number of cells that are also searched by the kernel's correlation with their medoids."""

_PATCH_RADIUS = 0.55
"""A patch's radius is at most this fraction of the distance within which a whole cell lies."""

_MOST_LEVELS = 30
"""A lattice is halved at most this many times."""

_MOST_SHARED = 3
"""Rows that are drawn together share at most this many times the neighbours of one."""


@stored
class Lattice(NamedTuple):
    """How large patches may be, and which centres the kernel can take."""

    largest_side: Array
    """In the cells' positions. If it is zero, each row is a patch of its own."""
    least: FixedShape
    greatest: FixedShape
    """Centres are clipped to lie between these two."""
    is_whole: FixedShape
    """Centres are rounded in these columns."""

    @staticmethod
    def none(width: int) -> "Lattice":
        unbounded = np.full(width, np.inf)
        return Lattice(np.array(0.0), -unbounded, unbounded, np.zeros(width, bool))


class Patches(NamedTuple):
    """The patches of some test rows."""

    places: Array
    """Each test row's patch, as [N]."""
    centres: Array
    neighbours: Array
    """Each patch's sites, nearest first, as [patches, count]."""


@dataclass(frozen=True, eq=False)
class NeighbourSearch:
    """The search for the `count` sites that a test row's prediction uses."""

    read: ParameterReader
    X: Array
    cells: Cells
    count: int
    terms: tuple[Term, ...]
    """Nearness is these terms' correlation."""
    lattice: Lattice

    def lattice_centres(self, X: Array) -> Array:
        """Returns the centre of the largest lattice cell about each row that is small enough."""
        xp = namespace(X)
        X = xp.stop_gradient(X)
        cells = self.cells
        positions = cells.placed(X)
        extents = xp.max(cells.highest, axis=0) - xp.min(cells.lowest, axis=0)
        square_radii = xp.sum((cells.highest - cells.lowest) ** 2, axis=1) / 4

        def is_unfinished(side: Array, _: Array, is_settled: Array) -> Array:
            return (side > 0) & ~xp.all(is_settled)

        def halve(side: Array, centres: Array, is_settled: Array) -> tuple[Array, Array, Array]:
            centres = xp.where(is_settled[:, None], centres, side * xp.round(positions / side))
            own, places = distinct(centres)
            reach = cells.of_distances(lambda squares: xp.min(squares + square_radii, 1), own)
            square_radius = xp.sum(xp.minimum(side / 2, extents) ** 2)
            is_small = xp.gather(square_radius <= _PATCH_RADIUS**2 * reach, places)
            return side / 2, centres, xp.ensure_shape(is_settled | is_small, is_settled.shape)

        start = self.lattice.largest_side, positions, xp.zeros_like(X[:, 0], bool)
        _, centres, is_settled = repeated(halve, is_unfinished, start, _MOST_LEVELS)
        is_read = cells.multipliers > 0
        centres = cells.origin + centres / xp.where(is_read, cells.multipliers, np.float64(1.0))
        centres = xp.clip(centres, self.lattice.least, self.lattice.greatest)
        centres = xp.where(self.lattice.is_whole, xp.round(centres), centres)
        return xp.stop_gradient(xp.where(is_settled[:, None], centres, X))

    def order(self, centres: Array) -> Array:
        """Returns an order in which a patch's rows, and nearby patches, follow one another."""
        xp = namespace(centres)
        own, places = distinct(centres)
        ranks = inverse_permutation(xp.argsort(self.cells.nearest_cell(own)))
        return xp.argsort(xp.gather(ranks, places))

    def patches(self, X: Array, centres: Array) -> Patches:
        """
        Returns the patches of the rows X, given their `lattice_centres`.

        A row leaves its patch for one of its own unless, by the kernel, it is nearer to the centre
        than half of the neighbours are. Otherwise they might not surround it.
        """
        xp = namespace(X)
        X = xp.stop_gradient(X)

        def attempt(centres: Array, _: Patches, __: Array) -> tuple[Array, Patches, Array]:
            own, places = distinct(centres)
            found = Patches(places, own, self.nearest(own))
            middle = xp.gather(found.neighbours, self.count // 2, axis=1) % self._num_sites
            middle = xp.gather(self.X, xp.gather(middle, places))
            distances = self._distances(centres[:, None], xp.stack([X, middle], axis=1))
            is_alone = xp.ensure_shape(xp.all(centres == X, axis=1), X.shape[:1])
            stays = is_alone | (distances[:, 0, 0] < distances[:, 0, 1])
            return xp.where(stays[:, None], centres, X), found, xp.all(stays)

        # The loop runs at most twice, and saves tracing the search twice.
        no_neighbours = xp.zeros_like(X[:, :1], np.int64) * np.arange(self.count)
        blank = Patches(xp.range(xp.shape(X)[0]), centres, no_neighbours)
        start = centres, blank, xp.cast(False, bool)
        rows = None, X.shape[1]
        shapes = rows, (None,), rows, (None, None), ()
        _, found, _ = repeated(attempt, lambda _, __, is_done: ~is_done, start, 2, shapes)
        return Patches(*map(xp.stop_gradient, found))

    def nearest(self, centres: Array) -> Array:
        """Returns the sites that are nearest to each centre, as [N, count]."""
        return self.cells.searched(self._nearest, centres)

    def regions(self, centres: Array) -> Array:
        """Returns a number for each row: its patch's if that fills a tile, and else its cell's."""
        xp = namespace(centres)
        _, patches = distinct(centres)
        is_large = xp.gather(xp.bincount(patches), patches) >= TILE_ROWS // 2
        return xp.where(is_large, -1 - xp.cast(patches, np.int64), self.cells.nearest_cell(centres))

    def nearest_to_any(self, centres: Array) -> Array:
        """Returns the sites that rank highest among the neighbours of these centres."""
        xp = namespace(centres)
        by_rank = xp.reshape(xp.transpose(self.nearest(distinct(centres)[0])), [-1])
        return distinct(by_rank)[0][: _MOST_SHARED * self.count]

    @property
    def _num_sites(self) -> Array:
        xp = namespace(self.X)
        return xp.cast(xp.shape(self.X)[0], np.int64)

    def _nearest(self, centres: Array) -> Array:
        xp = namespace(centres)
        cells = self.cells
        num_sites = self._num_sites

        # Boxes cannot see across a date line, or from one output to another, and medoids can.
        medoids = xp.gather(self.X, cells.members[:, 0] % num_sites)
        to_medoids = xp.transpose(self._distances(medoids, centres))
        num_correlated = xp.minimum(xp.shape(medoids)[0], _CORRELATED_CELLS)
        correlated = highest(-to_medoids, num_correlated)

        near = cells.candidates(centres)
        is_repeat = xp.any(near.cells[:, :, None] == correlated[:, None], axis=2)
        closeness = near.closeness + xp.where(is_repeat, np.float64(-np.inf), 0.0)[:, :, None]
        shortlist = cells.closest_of(near._replace(closeness=closeness), self.count)
        # If too few others are near, the shortlist ends in repeats, which become padding.
        sizes = xp.sum(xp.cast(cells.members < num_sites, np.int32), axis=1)
        num_others = xp.sum(xp.where(is_repeat, 0, xp.gather(sizes, near.cells)), axis=1)
        shortlist = xp.where(xp.range(self.count) < num_others[:, None], shortlist, num_sites)

        candidates = xp.concat([in_one_row(xp.gather(cells.members, correlated)), shortlist], 1)
        distances = self._distances(centres[:, None], xp.gather(self.X, candidates % num_sites))
        distances = xp.where(candidates < num_sites, distances[:, 0], np.inf)
        return take_for_each(candidates, highest(-distances, self.count))

    def _distances(self, A: Array, B: Array) -> Array:
        """Returns -log |correlation|, in float32 so that round-off seldom breaks a tie."""
        xp = namespace(A)
        correlation = matrices.correlation(self.read, self.terms, A, B)
        return xp.stop_gradient(xp.cast(-xp.log(abs(correlation) + 1e-300), np.float32))
