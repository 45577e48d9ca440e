"""`Coregion`, which is W Wᵀ + diag(κ), and so has a few functions of its own."""

from dataclasses import dataclass, field

import numpy as np
from gpflow import kernels

from ...data.rows import Extent
from ...utilities.arrays import Array, NumpyArray, namespace
from ...utilities.parameters import Leaf, ParameterReader
from ..block import Block, SelectableBlock
from .product import ProductBlock


@dataclass(frozen=True, eq=False)
class GroupBlock(SelectableBlock):
    """An indicator of each group with the weight κ, and then each column of W with the weight 1."""

    kernel: kernels.Coregion
    table: Array = field(default=None, kw_only=True)
    """Every function's value in each group, as [capacity, groups]."""

    def feature_parameters(self) -> list[Leaf]:
        return [self.kernel.W]

    def with_parameters(self, read: ParameterReader) -> "GroupBlock":
        count = self.kernel.output_dim
        W = read.xp.reshape(read(self.kernel.W)[0], [count, -1])
        return self.replace(table=read.xp.concat([np.eye(count), read.xp.transpose(W)], 0))

    def features(self, X: Array) -> Array:
        xp = namespace(X)
        groups = xp.cast(xp.stop_gradient(X[:, self.columns[0]]), np.int64)
        return xp.gather(xp.gather(self.table, self.indices[:, 0]), groups, axis=1)

    def log_weights(self, read: ParameterReader) -> Array:
        xp = read.xp
        own = xp.log(read(self.kernel.kappa))
        shared = 0 * own[:, :1] * np.ones(self.kernel.rank)
        every = xp.concat([own, shared], 1) + self.terms[0].log_scale(read)
        return xp.gather(every, self.indices[:, 0], 1)

    @property
    def capacity(self) -> int:
        return int(self.kernel.output_dim + self.kernel.rank)

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        return np.arange(self.capacity)[:, None]

    def levels_by_input(self) -> NumpyArray:
        return np.zeros_like(self.indices)


def for_unseen_groups(block: Block, X: NumpyArray) -> NumpyArray:
    """Returns, for each group that X lacks, the indices of every shape that any group has."""
    factors = block.factors if isinstance(block, ProductBlock) else (block,)
    found = [block.indices[:0]]
    last_columns = np.cumsum([each.indices.shape[1] for each in factors]) - 1
    for factor, column in zip(factors, last_columns, strict=True):
        if isinstance(factor, GroupBlock):
            for group in np.setdiff1d(range(factor.kernel.output_dim), X[:, factor.columns[0]]):
                found.append(block.indices.copy())
                found[-1][:, column] = group
    return np.concatenate(found)
