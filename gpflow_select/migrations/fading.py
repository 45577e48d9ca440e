"""The fading of a format 2 hybrid's features: in a gap, only if they did not recur."""

from typing import NamedTuple

import numpy as np

from ..utilities.arrays import Array, namespace
from ..utilities.saving import stored

_SHARE_IN_GAPS = 0.5
"""The fraction of the features' variance that is added in a gap where they carry on."""


@stored
class Format2Region(NamedTuple):
    """Format 2's `DataRegion`. Its fields enter saved keys, so their order must stay."""

    core: Array
    gaps: Array
    fades: Array
    """[D, G]: 1 for a gap in which the features fade, and 0 where they carry on."""
    rates: Array

    def nearest(self, X: Array) -> tuple[Array, Array]:
        xp = namespace(X)
        nearest = xp.minimum(xp.maximum(X, self.core[:, 0]), self.core[:, 1])
        distances = abs(X - nearest) + xp.sum(self._depths(X) * self.fades, axis=-1)
        return nearest, xp.exp(-xp.sum(distances * self.rates, axis=-1))

    def lost(self, X: Array) -> Array:
        xp = namespace(X)
        depths = xp.sum(self._depths(X), axis=-1)
        in_gaps = _SHARE_IN_GAPS * (1 - xp.exp(-2 * xp.sum(depths * self.rates, axis=-1)))
        return xp.sqrt(xp.maximum(1 - self.nearest(X)[1] ** 2 * (1 - in_gaps), 1e-200))

    def holds(self, X: Array) -> bool:
        is_inside = np.all((self.core[:, 0] <= X) & (self.core[:, 1] >= X))
        return bool(is_inside and not np.any(self._depths(X) * self.fades))

    def _depths(self, X: Array) -> Array:
        xp = namespace(X)
        x = X[..., None]
        return xp.maximum(xp.minimum(x - self.gaps[..., 0], self.gaps[..., 1] - x), 0.0)
