"""
The hybrid's features, which fade out beyond the data, and the variance that takes their place.

Beyond the data h keeps its value at the nearest edge, times w = exp(-rate · distance), and
(1 - w²) of its variance comes back as uncertainty. That is what a GP that knew only the edge would
predict. In a gap h fades likewise unless it recurs, as a season does. Then it carries on, and a
share of that uncertainty is added.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...support.arrays import Array, namespace
from ...support.parameters import Reader
from ..block import Block, Remainder, ones_per_function
from ..rules import matrices
from .points import Amplitude

UNBOUNDED = 1e100
_SHARE_IN_GAPS = 0.5


class Support(NamedTuple):
    """Where the data are, along each column of X."""

    core: Array
    """[D, 2]: the lowest and the highest value."""
    gaps: Array
    """[D, G, 2]: the ends of the widest gaps."""
    fades: Array
    """[D, G]: 1 for a gap in which h fades, and 0 for one in which it carries on."""
    rates: Array
    """[D]"""

    @staticmethod
    def everywhere(num_columns: int, num_gaps: int = 4) -> "Support":
        core = np.tile([-UNBOUNDED, UNBOUNDED], (num_columns, 1))
        shape = num_columns, num_gaps
        return Support(core, np.zeros((*shape, 2)), np.zeros(shape), np.zeros(num_columns))

    def nearest(self, X: Array) -> tuple[Array, Array]:
        """The nearest rows of the core, and w."""
        xp = namespace(X)
        nearest = xp.minimum(xp.maximum(X, self.core[:, 0]), self.core[:, 1])
        distances = abs(X - nearest) + xp.sum(self._depths(X) * self.fades, axis=-1)
        return nearest, xp.exp(-xp.sum(distances * self.rates, axis=-1))

    def doubt(self, X: Array) -> Array:
        """The root of the share of h's variance that is added."""
        xp = namespace(X)
        depths = xp.sum(self._depths(X), axis=-1)
        in_gaps = _SHARE_IN_GAPS * (1 - xp.exp(-2 * xp.sum(depths * self.rates, axis=-1)))
        return xp.sqrt(xp.maximum(1 - self.nearest(X)[1] ** 2 * (1 - in_gaps), 1e-200))

    def _depths(self, X: Array) -> Array:
        xp, x = namespace(X), X[..., None]
        return xp.maximum(xp.minimum(x - self.gaps[..., 0], self.gaps[..., 1] - x), 0.0)

    def holds(self, X: Array) -> bool:
        """Whether h is whole at every row."""
        is_inside = np.all((self.core[:, 0] <= X) & (self.core[:, 1] >= X))
        return bool(is_inside and not (np.any(self.fades) and np.any(self._depths(X) * self.fades)))


@dataclass(frozen=True, eq=False)
class FadingBlock(Block):
    """Another block's functions, at the prior weights that the search gave them."""

    inner: tuple[Block]
    stored_log_weights: Array
    amplitude: Amplitude
    support: Support | None
    """None for functions that go on forever."""

    def feature_parameters(self) -> list[Any]:
        return self.inner[0].feature_parameters()

    def under(self, read: Reader) -> "FadingBlock":
        return self.replace(inner=(self.inner[0].under(read),))

    def features(self, X: Array) -> Array:
        if self.support is None:
            return self.inner[0].features(X)
        nearest, weights = self.support.nearest(X)
        return self.inner[0].features(nearest) * weights

    def at_rows(self, X: Array) -> Block:
        return self.inner[0] if self.support is None or self.support.holds(X) else self

    def log_weights(self, read: Reader) -> Array:
        return read.xp.log(self.amplitude(read)) + self.stored_log_weights

    def share(self, read: Reader, owner: int | None) -> Array:
        return self.inner[0].share(read, owner)


@dataclass(frozen=True, eq=False)
class DoubtBlock(Block):
    """No functions: only more of the kernel's prior, where the features are not to be trusted."""

    support: Support
    amplitude: Amplitude
    read: Any = field(default=None, metadata={"is_array": False})

    keeps_residual = True

    def under(self, read: Reader) -> "DoubtBlock":
        return self.replace(read=read)

    def features(self, X: Array) -> Array:
        return namespace(X).transpose(X)[:0]

    def log_weights(self, read: Reader) -> Array:
        return self.amplitude(read) * ones_per_function(self)

    def remainders(self, read: Reader) -> list[Remainder]:
        return [Remainder(self.terms, self.amplitude(read)[0, 0], self.support.doubt)]

    def trace_shapes(self, X: Array) -> list[Array]:
        return [self.support.doubt(X) ** 2 * matrices.diagonal(self.read, self.terms, X)[0]]

    def trace_scales(self, read: Reader) -> list[Array]:
        return [self.amplitude(read)]
