"""
A basis: a list of blocks, seen as one list of functions.

A function's multi-index is a row of integers: its block's number, and then its indices there.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ..kernels.terms import Term
from ..utilities.arrays import Array, NumpyArray, namespace, ones_per_row, row_blocks
from ..utilities.checks import warn
from ..utilities.linear_algebra import cholesky, solve_lower
from ..utilities.parameters import TENSOR_READER, Leaf, ParameterReader
from .block import (
    Block,
    LowRankKuu,
    Remainder,
    SelectableBlock,
    ones_per_function,
    remainder_variance,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """
    A basis is a list of blocks. A method without a docstring joins the `Block` method of its name.
    """

    blocks: tuple[Block, ...]
    noise_terms: tuple[Term, ...] = ()
    """The kernel's `White` terms, which no function stands for."""
    order: NumpyArray | None = None
    """Each function's place among the blocks laid end to end. None is in that order."""
    guard: Array = 1.0
    """A factor on the weights, which is NaN where the indices are known to be out of date."""

    @property
    def selectable(self) -> tuple[SelectableBlock, ...]:
        """Returns the blocks of a basis that came from a family, all of which have candidates."""
        return cast(tuple[SelectableBlock, ...], self.blocks)

    def joined(self, function: Callable[..., Array], axis: int = 0) -> Array:
        """Returns `function` of each block, joined along `axis` in the order of the functions."""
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
        """Returns Φ weights, as [N, P]."""
        blocks = row_blocks(len(X), len(self))
        return np.concatenate([self.features(X[rows]).T @ weights for rows in blocks])

    def squared_norms(self, X: NumpyArray, weights: NumpyArray) -> NumpyArray:
        return self.joined(lambda b: b.squared_norms(X, weights) if len(b) else weights[:0])

    def outside(self, X: Array) -> Array:
        return functools.reduce(operator.or_, (block.outside(X) for block in self.blocks))

    def feature_parameters(self) -> list[Leaf]:
        return [each for block in self.blocks for each in block.feature_parameters()]

    def with_parameters(self, read: ParameterReader) -> "Basis":
        return self.with_blocks([block.with_parameters(read) for block in self.blocks])

    def log_weights(self, read: ParameterReader) -> Array:
        return self.joined(lambda block: block.log_weights(read), axis=1) * self.guard

    def low_rank_Kuu(self, read: ParameterReader) -> LowRankKuu | None:
        found = {block: block.low_rank_Kuu(read) for block in self.blocks}
        own = {block: each for block, each in found.items() if each is not None}
        if not own:
            return None
        any_factor = next(iter(own.values())).factor
        zero = 0 * read.xp.sum(any_factor, axis=1, keepdims=True)
        for block in self.blocks:
            if block not in own:
                ones = ones_per_function(block)
                own[block] = LowRankKuu(factor=zero * ones[:, None], inputs=-ones)
        return LowRankKuu(
            factor=self.joined(lambda block: own[block].factor, axis=1),
            inputs=self.joined(lambda block: own[block].inputs),
        )

    def scaled_Kuu(self, read: ParameterReader) -> Array | None:
        """Returns the covariance C of the inducing variables of ψ, or None for the identity."""
        low_rank = self.low_rank_Kuu(read)
        return None if low_rank is None else low_rank.dense()

    def weighted_features(
        self, read: ParameterReader, X: Array, summand: int | None = None
    ) -> Array:
        return self.joined(lambda block: block.weighted_features(read, X, summand)) * self.guard

    def whitener(self, read: ParameterReader) -> Callable[[Array], Array] | None:
        """
        Returns the map from ψ to features with independent unit weights, or None if ψ has them.
        """
        scaled_Kuu = self.scaled_Kuu(read)
        if scaled_Kuu is None:
            return None
        return functools.partial(solve_lower, cholesky(scaled_Kuu))

    def whitened(self, read: ParameterReader, X: Array, summand: int | None = None) -> Array:
        """Returns the features v(x) as [M, N], whose weights are independent with unit variance."""
        features = self.weighted_features(read, X, summand)
        whiten = self.whitener(read)
        return features if whiten is None else whiten(features)

    def scaled_features(self, read: ParameterReader, X: Array) -> Array:
        """Returns ψ quickly, after `with_parameters` and for rows that are all in the domain."""
        return self.features(X) * read.xp.exp(self.log_weights(read)[0] / 2)[:, None]

    def keeps_residual(self) -> Array:
        """Returns [M], which is 1 for the functions whose block keeps K - Q."""
        return self.joined(lambda block: ones_per_function(block) * float(block.keeps_residual))

    def remainders(self, read: ParameterReader) -> list[Remainder]:
        return [each for block in self.blocks for each in block.remainders(read)]

    # The saved sums have a row for at least one factor.

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        return [s for block in self.blocks for s in block.diagonal_input_factors(X)] or [
            ones_per_row(X)
        ]

    def diagonal_parameter_factors(self, read: ParameterReader) -> list[Array]:
        return [s for block in self.blocks for s in block.diagonal_parameter_factors(read)] or [
            np.zeros((1, 1))
        ]

    @property
    def num_diagonal_factors(self) -> int:
        return sum(block.num_diagonal_factors for block in self.blocks) or 1

    # As a list of functions, in NumPy.

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def spans(self) -> Iterator[tuple[Block, slice]]:
        """Yields each block that has functions, with their places before `order` applies."""
        start = 0
        for block in filter(len, self.blocks):
            stop = start + len(block)
            yield block, slice(start, stop)
            start = stop

    @functools.cached_property
    def multi_indices(self) -> NumpyArray:
        """Returns each function's multi-index, padded with zeros, as [M, 1 + width]."""
        multi_indices = self.multi_indices_of([block.indices for block in self.blocks])
        return multi_indices if self.order is None else np.asarray(multi_indices[self.order])

    def multi_indices_of(self, indices: Sequence[NumpyArray]) -> NumpyArray:
        """Returns the multi-indices of other functions, given their indices for each block."""
        width = max(block.indices.shape[1] for block in self.blocks)
        multi_indices = np.zeros((sum(map(len, indices)), 1 + width), dtype=np.int64)
        start = 0
        for number, own in enumerate(indices):
            rows = slice(start, start + len(own))
            start = rows.stop
            multi_indices[rows, 0] = number
            multi_indices[rows, 1 : 1 + own.shape[1]] = own
        return multi_indices

    def with_multi_indices(self, multi_indices: NumpyArray) -> "Basis":
        """Returns a basis of other functions from the same blocks, in the order given."""
        numbers = multi_indices[:, 0]
        blocks = tuple(
            block.replace(indices=multi_indices[numbers == number, 1 : 1 + block.indices.shape[1]])
            for number, block in enumerate(self.blocks)
        )
        is_sorted = np.all(numbers[1:] >= numbers[:-1])
        order = None if is_sorted else np.argsort(np.argsort(numbers, kind="stable"))
        return Basis(blocks, self.noise_terms, order)

    def take(self, rows: slice | NumpyArray) -> "Basis":
        """Returns the basis of some of these functions."""
        return self.with_multi_indices(self.multi_indices[rows])

    def with_blocks(self, blocks: Sequence[Block]) -> "Basis":
        """Returns this basis with other blocks."""
        return dataclasses.replace(self, blocks=tuple(blocks))

    def with_block(self, number: int, block: Block) -> "Basis":
        """Returns this basis with one block replaced."""
        return self.with_blocks([*self.blocks[:number], block, *self.blocks[number + 1 :]])

    def mapped(self, function: Callable[[Array], Array]) -> "Basis":
        """Returns a copy with `function` applied to each array of each block."""
        return self.with_blocks([block.mapped(function) for block in self.blocks])

    def numpy(self) -> "Basis":
        """Returns this basis with NumPy arrays in place of tensors."""
        return self.mapped(np.asarray)


def as_indices(indices: ArrayLike, width: int | None = None) -> NumpyArray:
    """Returns indices that a user handed in, as distinct rows of non-negative integers."""
    array = np.asarray(indices)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.size == 0 or width not in (None, array.shape[1]):
        raise ValueError(
            f"indices has shape {array.shape}. Give one row of {width or 'D'} integers for each "
            "feature, and at least one row."
        )
    if array.dtype.kind not in "iuf" or not np.all((array >= 0) & (array % 1 == 0)):
        raise ValueError("indices must be non-negative integers. Correct the others.")
    array = array.astype(np.int64)
    if len(distinct_rows(array)) < len(array):
        raise ValueError("indices has duplicate rows. List each feature once.")
    return array


def row_keys(indices: NumpyArray) -> NumpyArray:
    """Returns one comparable item for each row, for NumPy's set routines."""
    packed = np.ascontiguousarray(indices, dtype=np.int32)
    return packed.view(np.dtype((np.void, 4 * indices.shape[1]))).ravel()


def distinct_rows(indices: NumpyArray) -> NumpyArray:
    """Returns the rows in their order, with each repeat left out."""
    return indices[np.sort(np.unique(row_keys(indices), return_index=True)[1])]


def leftover_variance(
    basis: Basis, X: Array, features: Array, read: ParameterReader = TENSOR_READER
) -> Array:
    """
    Returns the leftover, diag(K - Q): the prior variance at X that the functions cannot explain.

    :param features: The whitened features at X.
    """
    xp = read.xp
    keeps = basis.keeps_residual()[None]
    spanned = (keeps @ (features * features))[0]
    return xp.maximum(remainder_variance(basis.remainders(read), X, read) - spanned, 0.0)


def warn_if_outside(basis: Basis, X: Array) -> None:
    """Warns, outside a graph, if any row lies beyond the box of a finite-rank block."""
    finite = [block for block in basis.blocks if not block.keeps_residual]
    if tf.executing_eagerly() and any(np.any(block.outside(X)) for block in finite):
        warn(
            "Some inputs lie outside the box, where the prediction is the prior. To cover them, "
            "select with HilbertSpace(bounds=...), or use the hybrid."
        )
