"""The user's choice of functions. Its methods are the selector's, and are not public."""

from abc import ABC, abstractmethod
from typing import Any

import gpflow
import numpy as np
from gpflow.kernels import Kernel

from ..data.summary import Extent
from ..support.checks import positive_integer, require_memory
from .basis import Basis
from .inducing_variables import SelectedFeatures


class Family(ABC):
    max_candidates: int

    @abstractmethod
    def domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[Basis]:
        """Empty bases: the paper's one, or with `explore` all that the user's settings allow."""

    @property
    def domain_is_free(self) -> bool:
        """Whether the search may reshape the domain."""
        return False

    def unlimited(self) -> Any:
        """The family with none of the user's limits on its domain or its candidates."""
        return type(self)(max_candidates=max(2 * self.max_candidates, 8000))  # type: ignore[call-arg]

    def confined_to(self, domain: Basis) -> Any:
        """The family with no domain but this one, or None if it never had a choice."""
        return None

    def accepting_constants(self) -> Any:
        """The family, with any constant column of X taken to be of no use rather than a mistake."""
        return self

    def functions_alone(self) -> Any:
        """The family for a selection that goes into any model: no neighbours, no added terms."""
        return self

    def default_kernel(self, columns: list[int]) -> Kernel:
        return gpflow.kernels.Matern52(lengthscales=np.ones(len(columns)), active_dims=columns)

    def remedy(self) -> str:
        """What to do about having too few candidates."""
        return "Lower num_inducing, or raise max_candidates."


class PureFamily(Family):
    """A family whose selection is a basis and nothing more."""

    @abstractmethod
    def check_kernel(self, kernel: Kernel) -> None:
        """Refuses a term that the family has no rule for, without a look at the rows."""

    @abstractmethod
    def inducing_variable(self, basis: Basis) -> SelectedFeatures: ...


def check_max_candidates(value: Any) -> None:
    count = positive_integer("max_candidates", value)
    require_memory(512 * count, f"max_candidates={count:,}", "Lower max_candidates.")
