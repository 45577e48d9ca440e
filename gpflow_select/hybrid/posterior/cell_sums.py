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
from ...utilities.arrays import NumpyArray, unflattened
from ...utilities.linear_algebra import solve_lower
from ...utilities.threads import ordered_map
from ..point_block import points_of
from .site_values import SiteValues, noisy_factor

_CELLS_AT_ONCE = 16
"""The kernel's temporaries for this many cells stay near a core's cache."""

T = TypeVar("T")


def _in_cells(rows: Rows, members: NumpyArray) -> Rows:
    """Returns the rows cell after cell, with no weight on the padding."""
    numbers = members.ravel()
    found = rows.take(numbers % rows.size)
    return found._replace(weights=found.weights * (numbers < rows.size))


def sum_cells(functions: Basis, parts: ModelParts, sites: Rows, members: NumpyArray) -> NumpyArray:
    """Returns the sums of the sites in these cells, for a NumPy basis `with_parameters`."""

    def gram(_: NumpyArray, whitened: NumpyArray) -> NumpyArray:
        whitened = whitened.reshape(-1, whitened.shape[2])
        return np.asarray(whitened.T @ whitened)  # NumPy sees the symmetry, and does half the work.

    return np.asarray(sum(map_cells(gram, functions, parts, sites, members)))


def map_cells(
    function: Callable[[NumpyArray, NumpyArray], T],
    functions: Basis,
    parts: ModelParts,
    sites: Rows,
    members: NumpyArray,
) -> Iterator[T]:
    """Yields `function` of what `_factorised` gives, for a few cells at a time and in order."""

    def of_cells(start: int) -> T:
        own = _in_cells(sites, members[start : start + _CELLS_AT_ONCE])
        return function(*_factorised(functions, parts, own, members.shape[1]))

    return ordered_map(of_cells, zip(range(0, len(members), _CELLS_AT_ONCE)))


def _factorised(
    functions: Basis, parts: ModelParts, rows: Rows, size: int
) -> tuple[NumpyArray, NumpyArray]:
    """Returns each cell's factor L of Λ, and L⁻¹ Zᵀ as [cells, size, M + P]."""
    read = points_of(functions).read
    X = rows.X.reshape(-1, size, rows.X.shape[1])
    features, residuals, noise = SiteValues.of(read, functions, parts, rows)
    values = SiteValues(
        unflattened(features, X), unflattened(residuals, X), noise.reshape(-1, size)
    )
    factor = noisy_factor(read, functions, X, values)
    return factor, solve_lower(factor, np.concatenate([values.features, values.residuals], axis=2))
