"""
The sums that predictions with neighbours start from.

They are Z Λ⁻¹ Zᵀ, where a column of Z is a site's (v, y - m(x)). Λ is the noise, plus the leftover
R = K - Q within each cell of nearby sites, which is PITC. Rows along a track share nearly the same
leftover, and would otherwise count one piece of evidence many times.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...sgpr.parts import ModelParts
from ...utilities.arrays import Array, NumpyArray, namespace, unflattened
from ...utilities.linear_algebra import solve_lower
from ...utilities.threads import ordered_map
from ..point_block import points_of
from .site_values import SiteValues, noisy_factor

_CELLS_AT_ONCE = 16
"""The kernel's temporaries for this many cells stay near a core's cache."""

T = TypeVar("T")


def in_cells(rows: Rows, members: NumpyArray) -> Rows:
    """Returns the rows cell after cell, with no weight on the padding."""
    xp = namespace(rows.X)
    numbers = members.ravel()
    found = Rows(*(xp.gather(each, numbers % len(rows.X)) for each in rows))
    return found._replace(weights=found.weights * (numbers < len(rows.X)))


class CellFactors:
    """
    The factors of some cells, in NumPy and a few cells at a time.

    :param keeps: Whether a second pass takes the first one's factors, which costs their memory.
    """

    def __init__(
        self,
        functions: Basis,
        parts: ModelParts,
        sites: Rows,
        members: NumpyArray,
        keeps: bool = False,
    ) -> None:
        self._given = functions, parts
        self._sites = sites
        self.members = members
        self.num_sites = sites.size
        self._kept: dict[int, tuple[NumpyArray, NumpyArray]] | None = {} if keeps else None

    def map(self, function: Callable[[NumpyArray, NumpyArray], T]) -> Iterator[T]:
        """Yields `function` of what `factorised` gives, in the cells' order."""
        starts = range(0, len(self.members), _CELLS_AT_ONCE)
        return ordered_map(lambda start: function(*self._factorised(start)), zip(starts))

    def sums(self) -> NumpyArray:
        def gram(_: NumpyArray, whitened: NumpyArray) -> NumpyArray:
            whitened = whitened.reshape(-1, whitened.shape[2])
            return np.asarray(whitened.T @ whitened)  # NumPy sees the symmetry, for half the work.

        return np.asarray(sum(self.map(gram)))

    def _factorised(self, start: int) -> tuple[NumpyArray, NumpyArray]:
        if self._kept and start in self._kept:
            return self._kept[start]
        own = in_cells(self._sites, self.members[start : start + _CELLS_AT_ONCE])
        found = factorised(*self._given, own, self.members.shape[1])
        if self._kept is not None:
            self._kept[start] = found
        return found


def sum_cells(functions: Basis, parts: ModelParts, sites: Rows, members: NumpyArray) -> NumpyArray:
    """Returns the sums of the sites in these cells, for a NumPy basis `with_parameters`."""
    return CellFactors(functions, parts, sites, members).sums()


def factorised(functions: Basis, parts: ModelParts, rows: Rows, size: int) -> tuple[Array, Array]:
    """Returns each cell's factor L of Λ, and L⁻¹ Zᵀ as [cells, size, M + P]."""
    read = points_of(functions).read
    xp = read.xp
    X = xp.reshape(rows.X, [-1, size, rows.X.shape[1]])
    features, residuals, noise = SiteValues.of(read, functions, parts, rows)
    values = SiteValues(
        unflattened(features, X), unflattened(residuals, X), xp.reshape(noise, [-1, size])
    )
    factor = noisy_factor(read, functions, X, values)
    return factor, solve_lower(factor, xp.concat([values.features, values.residuals], axis=2))
