"""
A block: some basis functions of one kind, with their prior weights.

The paper's Equation 1 writes f(x) = Σ_j w_j φ_j(x), with independent weights w_j ~ N(0, λ_j). A
block holds some of those φ_j. A kernel such as `Matern52() + Linear()` needs one block for each
kind of term, so a `Basis` is a list of blocks.
"""

import dataclasses
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..data.rows import Extent
from ..kernels import matrices
from ..kernels.terms import Term
from ..utilities.arrays import Array, NumpyArray, as_float, namespace, ones_per_row, row_blocks
from ..utilities.parameters import TENSOR_READER, Leaf, ParameterReader

B = TypeVar("B", bound="Block")


class Remainder(NamedTuple):
    """
    A remainder is prior covariance that the model keeps beside the selected functions.

    It is scale · gate(x) · gate(x') · k(x, x'), where k is the sum of the `terms`.
    """

    terms: tuple[Term, ...]
    scale: Array = 1.0
    gate: Callable[[Array], Array] = ones_per_row


class LowRankKuu(NamedTuple):
    """A rescaled Kuu: the identity, plus F Fᵀ among the functions of each input."""

    factor: Array
    """F, as [B, M, rank]."""
    inputs: Array
    """The input that each function belongs to, as [M]."""

    def same_input(self) -> Array:
        """Returns [M, M], with a one where two functions belong to the same input."""
        return as_float(namespace(self.inputs), self.inputs[:, None] == self.inputs)

    def dense(self) -> Array:
        """Returns the matrix itself, at the first of the B settings of the parameters."""
        xp = namespace(self.factor)
        factor = self.factor[0]
        identity = xp.diag(xp.ones_like(factor[:, 0]))
        return identity + self.same_input() * (factor @ xp.transpose(factor))


@dataclasses.dataclass(frozen=True, eq=False)
class Block(ABC):
    """
    A block is M functions φ_j with prior weights λ_j. Its arrays are all NumPy, or all tensors.

    With the weighted features ψ = √λ φ, its covariance is Q = ψᵀ C⁻¹ ψ. Here C is Kuu, rescaled to
    belong to ψ, and it is the identity for all but Fourier features. X always has every column of
    the rows, and the block picks its own `columns`.
    """

    indices: Array
    """Each row of integers in this [M, width] array identifies a function."""
    terms: tuple[Term, ...]
    """The terms of the kernel that the block stands for."""
    columns: tuple[int, ...]

    keeps_residual: ClassVar[bool] = False
    """Whether the model keeps K - Q, as a variational approximation does."""

    # The functions.

    @abstractmethod
    def features(self, X: Array) -> Array:
        """Returns φ_j(x_n) as [M, N]. Call `with_parameters` first, and pass no row `outside`."""

    def outside(self, X: Array) -> Array:
        """Returns [N], which is true for the rows outside the block's domain."""
        return ones_per_row(X) < 0

    def feature_parameters(self) -> list[Leaf]:
        """Returns the parameters that φ itself depends on, such as a period."""
        return []

    def with_parameters(self: B, read: ParameterReader) -> B:
        """Returns this block with the values of `feature_parameters` filled in."""
        return self

    def key(self, read: ParameterReader) -> list[Array | Kernel]:
        """Returns every array and kernel that φ depends on, so that a change can be noticed."""
        return [*self.with_parameters(read).arrays(), np.array(self.columns)]

    # Their prior.

    @abstractmethod
    def log_weights(self, read: ParameterReader) -> Array:
        """Returns log λ_j as [B, M]. It is -∞ for a function that the kernel excludes."""

    def low_rank_Kuu(self, read: ParameterReader) -> LowRankKuu | None:
        """Returns C, or None if it is the identity."""
        return None

    def weighted_features(
        self, read: ParameterReader, X: Array, summand: int | None = None
    ) -> Array:
        """Returns ψ as [M, N] at any rows or, for one summand of the kernel, its part of ψ."""
        log_weights = self.log_weights(read)[0]
        scale = read.xp.exp(log_weights / 2) * self.summand_fraction(read, summand)
        return scale[:, None] * self.with_parameters(read).features(X)

    def summand_fraction(self, read: ParameterReader, summand: int | None) -> Array:
        """Returns the fraction of each λ_j that comes from one summand, or from all for None."""
        return float(summand in (None, self.terms[0].summand))

    # What they leave of the kernel.

    def remainders(self, read: ParameterReader) -> list[Remainder]:
        """Returns the prior covariance that the model keeps beside these functions."""
        return [Remainder(self.terms)] if self.keeps_residual else []

    @property
    def num_diagonal_factors(self) -> int:
        """Returns how many `diagonal_input_factors` there are."""
        return int(self.keeps_residual)

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        """
        Returns the functions s_i(x) in the remainders' variance, Σ_i c_i s_i(x).

        They are summed over the rows once, so that the bound's trace term needs no further pass.
        """
        return []

    def diagonal_parameter_factors(self, read: ParameterReader) -> list[Array]:
        """Returns the factors c_i in that variance, each as [B, 1]."""
        return []

    # Sums in NumPy, which a block may know a faster way to.

    def at_rows(self, X: NumpyArray) -> "Block":
        """Returns a block that has the same features at these rows, and may be simpler."""
        return self

    def write_features(self, X: NumpyArray, out: NumpyArray) -> None:
        """Writes φ into `out`, which is [M, N]."""
        out[:] = self.features(X)

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        """Returns Φᵀ values, as [M, P]."""
        blocks = row_blocks(len(X), len(self))
        return np.asarray(sum(self.features(X[rows]) @ values[rows] for rows in blocks))

    def squared_norms(self, X: NumpyArray, weights: NumpyArray) -> NumpyArray:
        """Returns Σ_n weights_n φ_j(x_n)², as [M]."""
        blocks = row_blocks(len(X), len(self))
        return np.asarray(sum(self.features(X[rows]) ** 2 @ weights[rows] for rows in blocks))

    # As a container of arrays.

    def replace(self: B, **changes: Any) -> B:
        """Returns a copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def mapped(self: B, function: Callable[[Array], Array]) -> B:
        """Returns a copy with `function` applied to each array in turn, in inner blocks too."""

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
        """Returns the block's arrays, in the order that `mapped` visits them."""
        found: list[Array] = []
        self.mapped(found.append)
        return found

    def __len__(self) -> int:
        return int(self.indices.shape[0])


def ones_per_function(block: Block) -> Array:
    """Returns a one for each function, in the kind of array that the block holds."""
    xp = namespace(block.indices)
    return xp.cast(ones_per_row(block.indices), np.float64)


class SelectableBlock(Block):
    """
    A block whose functions can be listed as candidates.

    In its methods `extent` covers every column of X, and `limit` is the most candidates to list.
    """

    level_name: ClassVar[str] = "frequency"

    @property
    def capacity(self) -> float:
        """Returns how many functions there are to choose from."""
        return np.inf

    @abstractmethod
    def levels_by_input(self) -> NumpyArray:
        """Returns each function's frequency or degree in each input, or 0, as [M, columns]."""

    def levels(self) -> NumpyArray:
        """Returns each function's total frequency or degree, as [M]."""
        return np.asarray(self.levels_by_input().sum(axis=1))

    @abstractmethod
    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        """Returns the indices of the paper's candidates, in the order that breaks ties."""

    def truncation(self, read: ParameterReader, extent: Extent, budget: int) -> NumpyArray:
        """Returns the indices that the conventional rule keeps."""
        return self.candidates(read, extent, budget)[:budget]

    def log_normaliser(self, extent: Extent) -> NumpyArray | float:
        """Returns the log of the factor that gives each φ_j a mean square of one."""
        return 0.0

    def log_volume(self) -> float:
        """Returns the domain's log volume, if the paper's functions are orthonormal on it."""
        return 0.0


def remainder_matrix(
    remainders: list[Remainder],
    A: Array,
    B: Array | None = None,
    read: ParameterReader = TENSOR_READER,
) -> Array:
    """Returns the remainders' covariance between A and B, or of A with itself."""
    each = []
    for terms, scale, gate in remainders:
        if gate is not ones_per_row:
            scale = scale * gate(A)[..., None] * gate(A if B is None else B)[..., None, :]
        K = matrices.matrix(read, terms, A, B)
        each.append(K if isinstance(scale, float) and scale == 1 else scale * K)
    return functools.reduce(operator.add, each) if each else np.float64(0.0)


def remainder_variance(
    remainders: list[Remainder], A: Array, read: ParameterReader = TENSOR_READER
) -> Array:
    """Returns the remainders' variance at each row of A."""
    total: Array = np.float64(0.0)
    for terms, scale, gate in remainders:
        total = scale * gate(A) ** 2 * matrices.diagonal(read, terms, A) + total
    return total


def of_summand(summand: int | None, remainders: Iterable[Remainder]) -> list[Remainder]:
    """Returns the part of the remainders that belongs to one summand, or all of them for None."""
    kept = (
        each._replace(terms=tuple(term for term in each.terms if summand in (None, term.summand)))
        for each in remainders
    )
    return [each for each in kept if each.terms]
