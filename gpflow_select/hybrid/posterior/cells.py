"""Sites in the leaves of a k-d tree, with a search that a TensorFlow graph can run too."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...utilities.arrays import Array, FixedShape, NumpyArray, TwoFreeAxes, namespace
from ...utilities.indexing import distinct, highest, in_one_row, take_for_each
from ...utilities.loops import SHARED_FLOATS, cache_floats, in_blocks, when
from ...utilities.saving import stored

_CELLS_AN_INPUT = 8
"""The number of cells that are searched for each input, by the distance to their boxes."""

_MOST_CELLS = 64
"""A cell touches about 3^D others, but the search stops at this many."""


class Candidates(NamedTuple):
    """The sites in the cells that are nearest to each of N places."""

    cells: Array
    """The numbers of those cells, as [N, searched]."""
    closeness: Array
    """Minus each member's square distance plus a constant, as [N, searched, size]."""


@stored
class Cells(NamedTuple):
    """Sites in cells of nearby ones. A position is a row less `origin`, times `multipliers`."""

    members: TwoFreeAxes
    """The sites of each cell, as [cells, size]. Those beyond the last site are padding."""
    positions: TwoFreeAxes
    """Their positions, as [cells, size, D]."""
    squares: TwoFreeAxes
    """The positions' squared lengths, which are infinite for padding."""
    lowest: Array
    highest: Array
    origin: FixedShape
    multipliers: FixedShape

    @staticmethod
    def of(X: NumpyArray, members: NumpyArray, multipliers: NumpyArray) -> "Cells":
        positions = (X[members % len(X)] - X[0]) * multipliers
        squares = np.where(members < len(X), np.sum(positions**2, axis=2), np.inf)
        box = positions.min(axis=1), positions.max(axis=1)
        return Cells(members, positions, squares, *box, X[0], multipliers)

    def placed(self, X: Array) -> Array:
        """Returns the positions of the rows X."""
        return (X - self.origin) * self.multipliers

    def square_distances(self, positions: Array) -> Array:
        """Returns the square distance from each position to each cell's box, as [N, cells]."""
        xp = namespace(positions)
        # With the inputs first, the sum over them adds whole matrices.
        columns = xp.transpose(positions)[:, :, None]
        lower, upper = (
            xp.contiguous(xp.transpose(each))[:, None] for each in (self.lowest, self.highest)
        )
        outside = columns - xp.minimum(xp.maximum(columns, lower), upper)
        outside *= outside
        return xp.sum(outside, axis=0)

    def of_distances(self, function: Callable[[Array], Array], positions: Array) -> Array:
        """Applies a function of `square_distances` to a few positions at a time."""
        size = cache_floats(positions) // namespace(positions).size(self.lowest) + 1
        return in_blocks(lambda own: function(self.square_distances(own)), [positions], size)

    def nearest_cell(self, X: Array) -> Array:
        """Returns the number of the cell whose box is nearest to each row."""
        xp = namespace(X)
        own, places = distinct(X)
        found = self.of_distances(
            lambda own: xp.cast(xp.argmin(own, 1), np.float64), self.placed(own)
        )
        return xp.gather(xp.cast(found, np.int64), places)

    def closest(self, X: Array, count: Array) -> Array:
        """Returns the `count` sites that are closest to each row by distance, closest first."""
        return self.searched(functools.partial(self._closest, count), X)

    def searched(self, choose: Callable[[Array], Array], X: Array) -> Array:
        """Applies a function that calls `candidates` and returns sites, to a few rows at a time."""
        xp = namespace(X)
        width = X.shape[1]
        num_cells, size = xp.shape(self.members)[0], xp.shape(self.members)[1]
        products = size * xp.where(self._is_small, num_cells, width * self._num_searched)
        at_once = SHARED_FLOATS // xp.maximum(width * num_cells, products) + 1
        found = in_blocks(choose, [xp.stop_gradient(X)], at_once, np.int64)
        return xp.ensure_shape(found, [X.shape[0], None])

    def candidates(self, X: Array) -> Candidates:
        xp = namespace(X)
        positions = self.placed(X)
        near_cells = highest(-self.square_distances(positions), self._num_searched)
        num_cells, size = xp.shape(self.members)[0], xp.shape(self.members)[1]
        num_rows = xp.shape(X)[0]
        width = X.shape[1]

        def from_all_cells() -> Array:
            everything = xp.reshape(self.positions, [-1, width])
            products = xp.matmul(positions, everything, transpose_b=True)
            return take_for_each(xp.reshape(products, [num_rows, num_cells, size]), near_cells)

        def from_near_cells() -> Array:
            others = xp.gather(self.positions, near_cells)
            others = xp.reshape(others, [num_rows, self._num_searched * size, width])
            return xp.reshape(others @ positions[:, :, None], [num_rows, self._num_searched, size])

        products = when(self._is_small, from_all_cells, from_near_cells)
        return Candidates(near_cells, 2 * products - xp.gather(self.squares, near_cells))

    def closest_of(self, candidates: Candidates, count: Array) -> Array:
        """Returns the `count` closest of each place's candidates, closest first."""
        xp = namespace(self.members)
        size = xp.shape(self.members)[1]
        places = highest(in_one_row(candidates.closeness), count)
        cells = take_for_each(candidates.cells, places // size)
        return xp.gather(xp.reshape(self.members, [-1]), cells * size + places % size)

    @property
    def _num_searched(self) -> Array:
        xp = namespace(self.members)
        most = min(_CELLS_AN_INPUT * self.origin.shape[0], _MOST_CELLS)
        return xp.minimum(xp.shape(self.members)[0], most)

    @property
    def _is_small(self) -> Array:
        """Whether one product with every site is faster than gathering those that are searched."""
        num_cells = namespace(self.members).shape(self.members)[0]
        return 4 * num_cells <= self.origin.shape[0] * self._num_searched

    def _closest(self, count: Array, X: Array) -> Array:
        return self.closest_of(self.candidates(X), count)
