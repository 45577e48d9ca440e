"""A product of kernels that each have functions of their own."""

import functools
import operator
from dataclasses import dataclass

import numpy as np

from ...data.rows import Extent
from ...utilities.arrays import Array, NumpyArray, as_float, best_first
from ...utilities.parameters import Leaf, ParameterReader
from ..block import Remainder, SelectableBlock


@dataclass(frozen=True, eq=False)
class ProductBlock(SelectableBlock):
    """Each function here is a product of one from each factor, whose indices stand side by side."""

    factors: tuple[SelectableBlock, ...]
    """Empty blocks. One that has a box comes first."""

    @functools.cached_property
    def filled_factors(self) -> list[SelectableBlock]:
        """Returns the factors, each with its own columns of the indices."""
        edges = np.cumsum([0, *(each.indices.shape[1] for each in self.factors)])
        return [
            factor.replace(indices=self.indices[:, start:stop])
            for factor, start, stop in zip(self.factors, edges, edges[1:], strict=False)
        ]

    def features(self, X: Array) -> Array:
        return functools.reduce(operator.mul, (each.features(X) for each in self.filled_factors))

    def outside(self, X: Array) -> Array:
        return self.factors[0].outside(X)

    def feature_parameters(self) -> list[Leaf]:
        return [each for factor in self.factors for each in factor.feature_parameters()]

    def with_parameters(self, read: ParameterReader) -> "ProductBlock":
        return self.replace(factors=tuple(each.with_parameters(read) for each in self.factors))

    def log_weights(self, read: ParameterReader) -> Array:
        return sum(each.log_weights(read) for each in self.filled_factors)

    def weighted_features(
        self, read: ParameterReader, X: Array, summand: int | None = None
    ) -> Array:
        return super().weighted_features(read, X, summand) * as_float(read.xp, ~self.outside(X))

    def remainders(self, read: ParameterReader) -> list[Remainder]:
        return [each._replace(terms=self.terms) for each in self.factors[0].remainders(read)]

    @property
    def capacity(self) -> float:
        return float(np.prod([each.capacity for each in self.factors]))

    def levels_by_input(self) -> NumpyArray:
        return np.hstack([each.levels_by_input() for each in self.filled_factors])

    def log_normaliser(self, extent: Extent) -> NumpyArray | float:
        return sum(each.log_normaliser(extent) for each in self.filled_factors)

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        return self.heaviest_combinations(
            read, [f.candidates(read, extent, limit) for f in self.factors], limit
        )

    def heaviest_combinations(
        self, read: ParameterReader, choices: list[NumpyArray], count: int
    ) -> NumpyArray:
        """
        Returns the `count` combinations of the factors' `choices` that have most prior weight.
        """
        indices = np.zeros((1, 0), dtype=np.int64)
        weights = np.zeros(1)
        for factor, own in zip(self.factors, choices, strict=True):
            own_weights = factor.replace(indices=own).log_weights(read)[0]
            order = best_first(own_weights)
            # The i-th with the j-th is outweighed by i·j - 1 others.
            ranks = np.arange(1, len(indices) + 1)[:, None] * np.arange(1, len(own) + 1)
            left, right = np.nonzero(ranks <= count)
            weights = weights[left] + own_weights[order[right]]
            best = best_first(weights)[:count]
            indices = np.hstack([indices[left], own[order[right]]])[best]
            weights = weights[best]
        return indices
