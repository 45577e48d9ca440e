"""A basis: a list of blocks, seen as one list of functions."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..support.arrays import Array, NumpyArray, namespace, ones_per_row, row_blocks
from ..support.parameters import Reader
from .block import Block, Coupling, Remainder, ones_per_function
from .rules.terms import Term


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """Each method joins what the `Block` method of its name gives."""

    blocks: tuple[Any, ...]
    noise_terms: tuple[Term, ...] = ()
    """The kernel's `White` terms, which no function stands for."""
    order: Array = None
    """Where each function is among the blocks' functions laid end to end. None is in that order."""
    guard: Array = 1.0
    """NaN where the indices are known to be out of date."""

    def joined(self, function: Callable[[Any], Array], axis: int = 0) -> Array:
        """One array from each block's, which has an entry for each function along `axis`."""
        parts = [function(block) for block in self.blocks]
        xp = namespace(parts[0])
        whole = parts[0] if len(parts) == 1 else xp.concat(parts, axis)
        return whole if self.order is None else xp.gather(whole, self.order, axis)

    def features(self, X: Array) -> Array:
        if not isinstance(X, np.ndarray):
            return self.joined(lambda block: block.features(X))
        return self.write_features(X, np.empty((len(self), len(X))))

    def write_features(self, X: NumpyArray, out: NumpyArray) -> NumpyArray:
        for block, rows in self.spans():
            block.write_features(X, out[rows])
        if self.order is not None:
            out[:] = out[self.order]
        return out

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        return self.joined(lambda b: b.project(X, values) if len(b) else values[:0])

    def combined(self, X: NumpyArray, weights: NumpyArray) -> NumpyArray:
        """Φ weights, as [N, P]."""
        blocks = row_blocks(len(X), len(self))
        return np.concatenate([self.features(X[rows]).T @ weights for rows in blocks])

    def squared_norms(self, X: NumpyArray, weights: NumpyArray) -> NumpyArray:
        return self.joined(lambda b: b.squared_norms(X, weights) if len(b) else weights[:0])

    def outside(self, X: Array) -> Array:
        return functools.reduce(operator.or_, (block.outside(X) for block in self.blocks))

    def feature_parameters(self) -> list[Any]:
        return [each for block in self.blocks for each in block.feature_parameters()]

    def under(self, read: Reader) -> "Basis":
        return self.with_blocks([block.under(read) for block in self.blocks])

    def log_weights(self, read: Reader) -> Array:
        return self.joined(lambda block: block.log_weights(read), axis=1) * self.guard

    def coupling(self, read: Reader) -> Coupling | None:
        own = {block: each for block in self.blocks if (each := block.coupling(read))}
        if not own:
            return None
        zero = 0 * read.xp.sum(next(iter(own.values())).factor, axis=1, keepdims=True)
        for block in (block for block in self.blocks if block not in own):
            ones = ones_per_function(block)
            own[block] = Coupling(zero * ones[:, None], -ones)
        return Coupling(
            self.joined(lambda block: own[block].factor, axis=1),
            self.joined(lambda block: own[block].inputs),
        )

    def correlation(self, read: Reader) -> Array | None:
        """The covariance of the inducing variables that belong to ψ. None is the identity."""
        coupling = self.coupling(read)
        return None if coupling is None else coupling.correlation()

    def weighted_features(self, read: Reader, X: Array, owner: int | None = None) -> Array:
        return self.joined(lambda block: block.weighted_features(read, X, owner)) * self.guard

    def whitener(self, read: Reader) -> Callable[[Array], Array] | None:
        """Maps ψ to features whose weights are independent with unit variance, unless they are."""
        correlation = self.correlation(read)
        if correlation is None:
            return None
        return functools.partial(read.xp.solve_lower, read.xp.cholesky(correlation))

    def whitened(self, read: Reader, X: Array, owner: int | None = None) -> Array:
        features, whiten = self.weighted_features(read, X, owner), self.whitener(read)
        return features if whiten is None else whiten(features)

    def scaled_features(self, read: Reader, X: Array) -> Array:
        """ψ, for a basis that is `under` its kernel and has no rows outside it."""
        return self.features(X) * read.xp.exp(self.log_weights(read)[0] / 2)[:, None]

    def keeps_residual(self) -> Array:
        """[M]: 1 for the functions whose block keeps K - Q."""
        return self.joined(lambda block: ones_per_function(block) * float(block.keeps_residual))

    def remainders(self, read: Reader) -> list[Remainder]:
        return [each for block in self.blocks for each in block.remainders(read)]

    # The stored sums have a row for at least one shape.

    def trace_shapes(self, X: Array) -> list[Array]:
        return [s for block in self.blocks for s in block.trace_shapes(X)] or [ones_per_row(X)]

    def trace_scales(self, read: Reader) -> list[Array]:
        return [s for block in self.blocks for s in block.trace_scales(read)] or [np.zeros((1, 1))]

    @property
    def num_trace_shapes(self) -> int:
        return sum(block.num_trace_shapes for block in self.blocks) or 1

    # As a list of functions, in NumPy.

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def spans(self) -> Iterator[tuple[Any, slice]]:
        """The blocks that have functions, and where those are before `order` applies."""
        start = 0
        for block in filter(len, self.blocks):
            yield block, slice(start, start := start + len(block))

    @functools.cached_property
    def names(self) -> NumpyArray:
        """[M, 1 + width]: each function's block, then its indices, padded with zeros."""
        names = self.names_of([block.indices for block in self.blocks])
        return names if self.order is None else np.asarray(names[self.order])

    def names_of(self, indices: Sequence[NumpyArray]) -> NumpyArray:
        """The names of these indices for each block."""
        width = max(block.indices.shape[1] for block in self.blocks)
        names, start = np.zeros((sum(map(len, indices)), 1 + width), dtype=np.int64), 0
        for number, own in enumerate(indices):
            rows = slice(start, start := start + len(own))
            names[rows, 0], names[rows, 1 : 1 + own.shape[1]] = number, own
        return names

    def named(self, names: NumpyArray) -> "Basis":
        """Other functions of the same blocks."""
        numbers = names[:, 0]
        blocks = tuple(
            block.replace(indices=names[numbers == number, 1 : 1 + block.indices.shape[1]])
            for number, block in enumerate(self.blocks)
        )
        is_sorted = np.all(numbers[1:] >= numbers[:-1])
        order = None if is_sorted else np.argsort(np.argsort(numbers, kind="stable"))
        return Basis(blocks, self.noise_terms, order)

    def take(self, rows: Any) -> "Basis":
        return self.named(self.names[rows])

    def with_blocks(self, blocks: Sequence[Block]) -> "Basis":
        return dataclasses.replace(self, blocks=tuple(blocks))

    def with_block(self, number: int, block: Block) -> "Basis":
        return self.with_blocks([*self.blocks[:number], block, *self.blocks[number + 1 :]])

    def numpy(self) -> "Basis":
        return self.with_blocks([block.mapped(np.asarray) for block in self.blocks])
