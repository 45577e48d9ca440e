"""Tiles: equally many test rows of one patch each, so that patches can be predicted in batches."""

from typing import NamedTuple

import numpy as np

from ...utilities.arrays import Array, namespace
from ...utilities.indexing import inverse_permutation, take_rows
from ...utilities.internals import is_compiling_with_xla

_SIZES = np.unique(np.round(np.geomspace(1, 512, 19))).astype(np.int32)
"""The tiles of one call all have one of these sizes."""

_FACTORISATION_COST = 40
"""Factorising a tile's neighbours takes about as long as predicting this many of its rows."""


class Tiles(NamedTuple):
    """B tiles of T test rows."""

    rows: Array
    """The numbers of the test rows, as [B, T]. A patch's last tile repeats its last row."""
    patches: Array
    """Each tile's patch."""
    places: Array
    """Where each test row is, among the tiles laid end to end."""

    @staticmethod
    def of(patch_of_row: Array) -> "Tiles":
        """Returns tiles of the size that costs least."""
        xp = namespace(patch_of_row)
        everything = xp.range(xp.size(patch_of_row))
        if is_compiling_with_xla():
            return Tiles(everything[:, None], patch_of_row, everything)
        counts = xp.bincount(patch_of_row)
        needed = (counts + _SIZES[:, None] - 1) // _SIZES[:, None]
        best = xp.argmin(xp.sum(needed, axis=1) * (_FACTORISATION_COST + _SIZES))
        size = xp.gather(_SIZES, best)
        num_tiles = xp.gather(needed, best)

        by_patch = xp.argsort(patch_of_row)
        first_rows = xp.cumsum(counts) - counts
        first_tiles = xp.cumsum(num_tiles) - num_tiles
        owners = xp.repeat(xp.range(xp.size(counts)), num_tiles)
        starts = size * (xp.range(xp.size(owners)) - xp.gather(first_tiles, owners))
        ranks = xp.minimum(starts[:, None] + xp.range(size), xp.gather(counts, owners)[:, None] - 1)
        rows = xp.gather(by_patch, xp.gather(first_rows, owners)[:, None] + ranks)
        shifts = xp.gather(size * first_tiles - first_rows, patch_of_row)
        return Tiles(rows, owners, inverse_permutation(by_patch) + shifts)

    def for_each_row(self, array: Array) -> Array:
        """Returns an array [B, T, ...] of results as [N, ...], in the order of the test rows."""
        return take_rows(_with_first_axes([-1], array, 2), self.places)


def by_tile(array: Array, tiles: Array) -> Array:
    """Returns an array [B·T, ...] as [B, T, ...], for the rows `tiles` of shape [B, T, D]."""
    shape = namespace(tiles).shape(tiles)
    return _with_first_axes([shape[0], shape[1]], array, 1)


def _with_first_axes(sizes: list[Array | int], array: Array, num_replaced: int) -> Array:
    xp = namespace(array)
    shape = xp.shape(array)
    others = [shape[axis] for axis in range(num_replaced, len(array.shape))]
    known = [*[None] * len(sizes), *array.shape[num_replaced:]]
    return xp.ensure_shape(xp.reshape(array, [*sizes, *others]), known)
