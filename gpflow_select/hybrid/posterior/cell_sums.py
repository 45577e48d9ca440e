"""
The sums that predictions with neighbours start from.

They are Z Λ⁻¹ Zᵀ, where a column of Z is a site's (v, y - m(x)). Λ is the noise, plus the leftover
R = K - Q within each cell of nearby sites, which is PITC. Rows along a track share nearly the same
leftover, and would otherwise count one piece of evidence many times.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import whitened_features
from ...utilities.arrays import Array, NumpyArray, namespace, unflattened
from ...utilities.linear_algebra import solve_lower
from ...utilities.threads import ordered_map
from ..point_block import points_of
from .site_values import Leftover, residuals_and_noise

_CELLS_AT_ONCE = 16
"""The kernel's temporaries for this many cells stay near a core's cache."""

T = TypeVar("T")


def in_cells(rows: Rows, members: NumpyArray) -> Rows:
    """Returns the rows cell after cell, with no weight on the padding."""
    xp = namespace(rows.X)
    numbers = members.ravel()
    found = Rows(*(xp.gather(each, numbers % len(rows.X)) for each in rows))
    return found._replace(weights=found.weights * (numbers < len(rows.X)))


class CellPrior(NamedTuple):
    """What some cells' factors need, that does not depend on the targets or the noise."""

    features: Array
    """[cells, size, M]."""
    leftover: Leftover

    @staticmethod
    def of(functions: Basis, X: Array, size: int) -> "CellPrior":
        """Returns that of the rows X, which are cell after cell."""
        read = points_of(functions).read
        sets = read.xp.reshape(X, [-1, size, X.shape[1]])
        features = unflattened(read.xp.transpose(whitened_features(read, functions, X)), sets)
        return CellPrior(features, Leftover.of(read, functions, sets, features))


class CellFactors:
    """
    The factors of some cells, in NumPy and a few cells at a time.

    :param priors: Where to keep the cells' priors, for other targets and noises on the same cells.
        With it, the factors are kept for a second pass too.
    """

    def __init__(
        self,
        functions: Basis,
        parts: ModelParts,
        sites: Rows,
        members: NumpyArray,
        priors: dict[int, CellPrior] | None = None,
    ) -> None:
        self._given = functions, parts
        self._sites = sites
        self.members = members
        self.num_sites = sites.size
        self._priors = priors
        self._kept: dict[int, tuple[NumpyArray, NumpyArray]] = {}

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
        if start in self._kept:
            return self._kept[start]
        functions, parts = self._given
        own = in_cells(self._sites, self.members[start : start + _CELLS_AT_ONCE])
        size = self.members.shape[1]
        if self._priors is None:
            return factorised(functions, parts, own, size)
        if start not in self._priors:
            self._priors[start] = CellPrior.of(functions, own.X, size)
        self._kept[start] = factorised(functions, parts, own, size, self._priors[start])
        return self._kept[start]


def sum_cells(functions: Basis, parts: ModelParts, sites: Rows, members: NumpyArray) -> NumpyArray:
    """Returns the sums of the sites in these cells, for a NumPy basis `with_parameters`."""
    return CellFactors(functions, parts, sites, members).sums()


def factorised(
    functions: Basis, parts: ModelParts, rows: Rows, size: int, prior: CellPrior | None = None
) -> tuple[Array, Array]:
    """Returns each cell's factor L of Λ, and L⁻¹ Zᵀ as [cells, size, M + P]."""
    read = points_of(functions).read
    features, leftover = prior or CellPrior.of(functions, rows.X, size)
    residuals, noise = residuals_and_noise(read, parts, rows)
    factor = leftover.factor(read.xp.reshape(noise, [-1, size]))
    return factor, solve_lower(
        factor, read.xp.concat([features, unflattened(residuals, features)], axis=2)
    )
