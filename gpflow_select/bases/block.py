"""A block: some functions of one kind, and their prior. A basis is a list of these."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from ..support.arrays import Array, NumpyArray, as_float, namespace, ones_per_row, row_blocks
from ..support.parameters import Reader
from .rules.terms import Term

B = TypeVar("B", bound="Block")


class Remainder(NamedTuple):
    """scale · gate(x) gate(x') · k(x, x'): prior covariance that stays whatever is selected."""

    terms: tuple[Term, ...]
    scale: Array = 1.0
    gate: Callable[[Array], Array] = ones_per_row


class Coupling(NamedTuple):
    """The covariance of ψ's inducing variables is I, plus F Fᵀ among the functions of an input."""

    factor: Array
    """F, [B, M, rank]"""
    inputs: Array
    """[M]"""

    def same_input(self) -> Array:
        return as_float(namespace(self.inputs), self.inputs[:, None] == self.inputs)

    def correlation(self) -> Array:
        """At the first of the B parameter values."""
        xp, factor = namespace(self.factor), self.factor[0]
        identity = xp.diag(xp.ones_like(factor[:, 0]))
        return identity + self.same_input() * (factor @ xp.transpose(factor))


@dataclasses.dataclass(frozen=True, eq=False)
class Block(ABC):
    """
    Functions φ_j with prior weights λ_j. The arrays are all NumPy, or all tensors.

    With ψ = √λ φ the block's covariance is Q = ψᵀ C⁻¹ ψ, where C is `correlation`. X is always
    every column of the rows.
    """

    indices: Array
    """[M, width]: a row of integers names a function."""
    terms: tuple[Term, ...]
    """The part of the kernel that the block stands for."""
    columns: tuple[int, ...]

    keeps_residual: ClassVar[bool] = False
    """Whether the model keeps K - Q, as a variational approximation of the kernel does."""

    # The functions.

    @abstractmethod
    def features(self, X: Array) -> Array:
        """φ_j(x_n) as [M, N], at rows that are not `outside`, for a block `under` its kernel."""

    def outside(self, X: Array) -> Array:
        return ones_per_row(X) < 0

    def feature_parameters(self) -> list[Any]:
        """The parameters that φ itself depends on."""
        return []

    def under(self: B, read: Reader) -> B:
        """This block with the values of `feature_parameters` filled in."""
        return self

    def key(self, read: Reader) -> list[Array]:
        """Every number that φ depends on."""
        return [*self.under(read).arrays(), np.array(self.columns)]

    # Their prior.

    @abstractmethod
    def log_weights(self, read: Reader) -> Array:
        """[B, M]: log λ_j, which is -∞ for a function that the kernel excludes."""

    def coupling(self, read: Reader) -> Coupling | None:
        """None if the inducing variables that belong to ψ are independent."""
        return None

    def weighted_features(self, read: Reader, X: Array, owner: int | None = None) -> Array:
        """ψ at any rows or, for one summand of the kernel, its share of ψ."""
        log_weights = self.log_weights(read)[0]
        scale = read.xp.exp(log_weights / 2) * self.share(read, owner)
        return scale[:, None] * self.under(read).features(X)

    def share(self, read: Reader, owner: int | None) -> Array:
        """How much of each λ_j comes from one summand."""
        return float(owner in (None, self.terms[0].owner))

    # What they leave of the kernel.

    def remainders(self, read: Reader) -> list[Remainder]:
        return [Remainder(self.terms)] if self.keeps_residual else []

    @property
    def num_trace_shapes(self) -> int:
        return int(self.keeps_residual)

    def trace_shapes(self, X: Array) -> list[Array]:
        """Functions of x that add up, with `trace_scales`, to the remainders' variance."""
        return []

    def trace_scales(self, read: Reader) -> list[Array]:
        return []

    # Sums in NumPy, which a block may know a faster way to.

    def at_rows(self, X: NumpyArray) -> "Block":
        """A block that has the same features at these rows, and may be simpler."""
        return self

    def write_features(self, X: NumpyArray, out: NumpyArray) -> None:
        out[:] = self.features(X)

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        """Φᵀ values, as [M, P]."""
        blocks = row_blocks(len(X), len(self))
        return np.asarray(sum(self.features(X[rows]) @ values[rows] for rows in blocks))

    def squared_norms(self, X: NumpyArray, weights: NumpyArray) -> NumpyArray:
        blocks = row_blocks(len(X), len(self))
        return np.asarray(sum(self.features(X[rows]) ** 2 @ weights[rows] for rows in blocks))

    # As a container of arrays.

    def replace(self: B, **changes: Any) -> B:
        return dataclasses.replace(self, **changes)

    def mapped(self: B, function: Callable[[Array], Array]) -> B:
        """With `function` applied to each array in turn, those of inner blocks too."""

        def apply(value: Any) -> Any:
            if isinstance(value, np.ndarray) or tf.is_tensor(value):
                return function(value)
            if isinstance(value, tuple) and value and isinstance(value[0], Block):
                return tuple(each.mapped(function) for each in value)
            if isinstance(value, tuple) and hasattr(value, "_make"):
                return value._make(map(apply, value))
            return value

        fields = (each for each in dataclasses.fields(self) if each.metadata.get("is_array", True))
        return self.replace(**{each.name: apply(getattr(self, each.name)) for each in fields})

    def arrays(self) -> list[Array]:
        found: list[Array] = []
        self.mapped(found.append)
        return found

    def __len__(self) -> int:
        return int(self.indices.shape[0])


def ones_per_function(block: Block) -> Array:
    xp = namespace(block.indices)
    return xp.cast(ones_per_row(block.indices), np.float64)
