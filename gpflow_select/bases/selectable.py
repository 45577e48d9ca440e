"""What selection needs of a block, beyond what the model does. A block need not have it."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ..data.summary import Extent
from ..support.arrays import NumpyArray
from ..support.parameters import Reader

_NOMINEES = 48
"""As many as a round of the search has room for."""


class Selectable(ABC):
    """`extent` covers every column of X, and `limit` is the most candidates to list."""

    indices: Any
    columns: tuple[int, ...]

    level_name: ClassVar[str] = "frequency"

    @property
    def capacity(self) -> float:
        """How many functions there are to choose from."""
        return np.inf

    @abstractmethod
    def levels_by_input(self) -> NumpyArray:
        """[M, columns]: each function's frequency or degree, and 0 where it ignores the input."""

    def levels(self) -> NumpyArray:
        return np.asarray(self.levels_by_input().sum(axis=1))

    # For the one-pass criteria.

    @abstractmethod
    def candidates(self, read: Reader, extent: Extent, limit: int) -> NumpyArray:
        """The paper's candidates, in the order that breaks ties."""

    def truncation(self, read: Reader, extent: Extent, budget: int) -> NumpyArray:
        """The indices that the conventional rule keeps."""
        return self.candidates(read, extent, budget)[:budget]

    def log_normaliser(self, extent: Extent) -> Any:
        """log(the function that has a mean square of one / φ)."""
        return 0.0

    def log_volume(self) -> float:
        """Of the domain, if the paper's functions are orthonormal on it and not on average."""
        return 0.0

    # For the search.

    def pool(self, read: Reader, extent: Extent, budget: int, limit: int) -> NumpyArray:
        """The indices to consider next, given these. Repeats are allowed."""
        return self.candidates(read, extent, limit)

    def scan(self, X: NumpyArray, residual: NumpyArray, limit: int) -> NumpyArray:
        """Indices, however far from these, that correlate with `residual`."""
        return np.asarray(self.indices[:0])

    def adapted(self, read: Reader, extent: Extent) -> Any:
        """A domain that suits the fitted kernel better, for selecting afresh on."""
        return self

    def stretched(self, extent: Extent, axis: int, factor: float) -> tuple[Any, float]:
        """
        The same indices on a domain that is `factor` times as wide along one input, and the log of
        the change in the kernel's variance that makes up for it. `self` where there is none.
        """
        return self, 0.0

    def relaxed(self, log_factor: float) -> tuple[Any, float]:
        """
        The same model on a larger domain, and the log of the rise in the kernel's variance that
        makes it so. That is at least `log_factor` if any rise is possible.
        """
        return self, 0.0


def most_correlated(projections: NumpyArray) -> NumpyArray:
    """The positions to nominate, for a `scan` of candidates that are few enough to list."""
    return np.argsort(-np.sum(projections**2, axis=1), kind="stable")[:_NOMINEES]
