"""`Constant` and `Linear` kernels, represented exactly by a few functions and no box."""

from dataclasses import dataclass

import numpy as np
from gpflow import kernels

from ..data.rows import Extent
from ..kernels.terms import Term, active_columns
from ..utilities.arrays import Array, NumpyArray, namespace, ones_per_row, take_columns
from ..utilities.parameters import ParameterReader
from .block import SelectableBlock


@dataclass(frozen=True, eq=False)
class LinearBlock(SelectableBlock):
    """A block with the functions φ_d = x_d or, with no `kernel`, the one function φ = 1."""

    kernel: kernels.Linear | None = None

    @classmethod
    def of(cls, term: Term, num_columns: int) -> "LinearBlock":
        """Returns the empty block for a term that `is_linear`."""
        (kernel,) = term.factors or (None,)
        columns = () if kernel is None else active_columns(kernel, num_columns)
        return cls(np.empty((0, 1), dtype=np.int64), (term,), columns, kernel)

    def _all_features(self, X: Array) -> Array:
        if self.kernel is None:
            return ones_per_row(X)[None]
        return namespace(X).transpose(take_columns(X, self.columns))

    def _all_log_weights(self, read: ParameterReader) -> Array:
        own = 0.0 if self.kernel is None else read.xp.log(read(self.kernel.variance))
        return own + self.terms[0].log_scale(read) + np.zeros(self.capacity)

    def features(self, X: Array) -> Array:
        return namespace(X).gather(self._all_features(X), self.indices[:, 0])

    def log_weights(self, read: ParameterReader) -> Array:
        return read.xp.gather(self._all_log_weights(read), self.indices[:, 0], 1)

    @property
    def capacity(self) -> int:
        return len(self.columns) or 1

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        return np.arange(self.capacity)[:, None]

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(1 * (self.indices == np.arange(len(self.columns))))

    def log_normaliser(self, extent: Extent) -> NumpyArray:
        squares = (extent.variance + extent.mean**2)[list(self.columns)] if self.columns else [1.0]
        return -np.log(np.maximum(squares, 1e-300))[self.indices[:, 0]] / 2


@dataclass(frozen=True, eq=False)
class VariationalLinearBlock(LinearBlock):
    """The linear block of the families whose model keeps the user's whole kernel."""

    keeps_residual = True

    @property
    def num_diagonal_factors(self) -> int:
        return self.capacity

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        squares = self._all_features(X) ** 2
        return [squares[number] for number in range(self.capacity)]

    def diagonal_parameter_factors(self, read: ParameterReader) -> list[Array]:
        weights = read.xp.exp(self._all_log_weights(read))
        return [weights[:, number, None] for number in range(self.capacity)]


def is_linear(term: Term) -> bool:
    """Returns whether the term is a `Linear` or a `Constant` kernel, times any constants."""
    return [type(each) for each in term.factors] in ([], [kernels.Linear])


def linear_blocks(terms: tuple[Term, ...], num_columns: int) -> list[LinearBlock]:
    """Returns an empty variational block for each of the terms that is linear."""
    return [VariationalLinearBlock.of(term, num_columns) for term in terms if is_linear(term)]
