"""A product of kernels that each have functions of their own."""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.summary import Extent
from ...support.arrays import Array, NumpyArray, as_float
from ...support.parameters import Reader
from ...support.ranking import best_first
from ..block import Block, Remainder
from ..indices import distinct_rows
from ..selectable import Selectable


@dataclass(frozen=True, eq=False)
class ProductBlock(Block, Selectable):
    """One function of each factor, multiplied. Their indices stand side by side."""

    factors: tuple[Any, ...]
    """Empty blocks. One that has a box comes first."""

    @functools.cached_property
    def _filled(self) -> list[Any]:
        edges = np.cumsum([0, *(each.indices.shape[1] for each in self.factors)])
        return [
            factor.replace(indices=self.indices[:, start:stop])
            for factor, start, stop in zip(self.factors, edges, edges[1:], strict=False)
        ]

    def features(self, X: Array) -> Array:
        return functools.reduce(operator.mul, (each.features(X) for each in self._filled))

    def outside(self, X: Array) -> Array:
        return self.factors[0].outside(X)

    def feature_parameters(self) -> list[Any]:
        return [each for factor in self.factors for each in factor.feature_parameters()]

    def under(self, read: Reader) -> "ProductBlock":
        return self.replace(factors=tuple(each.under(read) for each in self.factors))

    def log_weights(self, read: Reader) -> Array:
        return sum(each.log_weights(read) for each in self._filled)

    def weighted_features(self, read: Reader, X: Array, owner: int | None = None) -> Array:
        return super().weighted_features(read, X, owner) * as_float(read.xp, ~self.outside(X))

    def remainders(self, read: Reader) -> list[Remainder]:
        return [each._replace(terms=self.terms) for each in self.factors[0].remainders(read)]

    @property
    def capacity(self) -> float:
        return float(np.prod([each.capacity for each in self.factors]))

    def levels_by_input(self) -> NumpyArray:
        return np.hstack([each.levels_by_input() for each in self._filled])

    def log_normaliser(self, extent: Extent) -> Any:
        return sum(each.log_normaliser(extent) for each in self._filled)

    def candidates(self, read: Reader, extent: Extent, limit: int) -> NumpyArray:
        return self._heaviest(
            read, [f.candidates(read, extent, limit) for f in self.factors], limit
        )

    def pool(self, read: Reader, extent: Extent, budget: int, limit: int) -> NumpyArray:
        pools = [distinct_rows(f.pool(read, extent, budget, limit)) for f in self._filled]
        return self._heaviest(read, pools, min(limit, 16 * budget + 256))

    def _heaviest(self, read: Reader, choices: list[NumpyArray], count: int) -> NumpyArray:
        """The combinations of most prior weight."""
        indices, weights = np.zeros((1, 0), dtype=np.int64), np.zeros(1)
        for factor, own in zip(self.factors, choices, strict=True):
            own_weights = factor.replace(indices=own).log_weights(read)[0]
            order = best_first(own_weights)
            # The i-th with the j-th is outweighed by i·j - 1 others.
            ranks = np.arange(1, len(indices) + 1)[:, None] * np.arange(1, len(own) + 1)
            left, right = np.nonzero(ranks <= count)
            weights = weights[left] + own_weights[order[right]]
            best = best_first(weights)[:count]
            indices, weights = np.hstack([indices[left], own[order[right]]])[best], weights[best]
        return indices

    def stretched(self, extent: Extent, axis: int, factor: float) -> tuple[Any, float]:
        first, *others = self.factors
        if axis >= len(first.columns):
            return self, 0.0
        block, log_factor = first.stretched(extent, axis, factor)
        return self if block is first else self.replace(factors=(block, *others)), log_factor
