"""
Which functions a family proposes. Nothing outside this package asks which family it has.

The methods are the selector's, and not part of the public interface.
"""

from abc import ABC, abstractmethod
from typing import Any

import gpflow
import numpy as np
from gpflow.kernels import Kernel

from ..backend import NumpyArray
from ..inputs import positive_integer, require_memory
from ..summary import Extent
from .base import Basis

_NOMINEES = 48


class Neighbourhood(ABC):
    """Where "evidence" can go from a selection."""

    max_candidates: int

    @abstractmethod
    def _pool(self, selected: Any, kernel: Kernel, budget: int) -> NumpyArray:
        """The indices to consider next. Repeats are allowed."""

    def _scan(self, selected: Any, X: NumpyArray, residual: NumpyArray) -> NumpyArray:
        """Indices, however far from the selection, that correlate with `residual`."""
        return np.asarray(selected.indices[:0])

    def _adapted(self, selected: Any, kernel: Kernel, extent: Extent) -> Any:
        """A domain that suits the fitted kernel better, for selecting afresh on."""
        return selected

    def _stretched(
        self, selected: Any, extent: Extent, axis: int, factor: float
    ) -> tuple[Any, float]:
        """
        The same indices on a domain that is `factor` times as wide along one input, and the log of
        the change in the kernel's variance that makes up for it. `selected` where there is none.
        """
        return selected, 0.0

    def _relaxed(self, selected: Any, log_factor: float) -> tuple[Any, float]:
        """
        The same model on a larger domain, and the log of the rise in the kernel's variance that
        makes it so. That is at least `log_factor` if any rise is possible.
        """
        return selected, 0.0


class Family(Neighbourhood):
    """The user's choice of functions, with the settings that limit them."""

    @abstractmethod
    def _domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[Any]:
        """Empty bases: the paper's one, or with `explore` all that the user's settings allow."""

    @abstractmethod
    def _candidates(self, domain: Any, kernel: Kernel, extent: Extent) -> NumpyArray:
        """The paper's candidates, in the order that breaks ties."""

    @abstractmethod
    def _truncation(self, domain: Any, kernel: Kernel, extent: Extent, budget: int) -> NumpyArray:
        """The indices that the conventional rule keeps."""

    def _unlimited(self) -> "Family":
        """The family with none of the user's limits on its domain or its candidates."""
        return type(self)(max_candidates=max(2 * self.max_candidates, 8000))  # type: ignore[call-arg]

    def _confined_to(self, domain: Any) -> "Family | None":
        """The family with no domain but this one, or None if it never had a choice."""
        return None

    def _default_kernel(self, columns: list[int]) -> Kernel:
        return gpflow.kernels.Matern52(lengthscales=np.ones(len(columns)), active_dims=columns)

    def _remedy(self) -> str:
        """What to do about having too few candidates."""
        return "Lower num_inducing, or raise max_candidates."

    def _check_max_candidates(self) -> None:
        count = positive_integer("max_candidates", self.max_candidates)
        require_memory(512 * count, f"max_candidates={count:,}", "Lower max_candidates.")


def most_correlated(candidates: Basis, X: NumpyArray, residual: NumpyArray) -> NumpyArray:
    """A `_scan` for candidates that are few enough to list."""
    energy = np.sum(candidates.project(X, residual) ** 2, axis=1)
    return np.asarray(candidates.indices[np.argsort(-energy)[:_NOMINEES]])
