"""A family: the user's choice of which functions are candidates."""

from abc import ABC, abstractmethod

import gpflow
import numpy as np
from gpflow.kernels import Kernel

from ..data.rows import Extent
from ..utilities.checks import positive_integer, require_memory
from .basis import Basis
from .inducing_variables import SelectedFeatures


class Family(ABC):
    """A family holds the user's settings for one kind of function. Its methods are not public."""

    max_candidates: int

    @abstractmethod
    def empty_basis(self, kernel: Kernel, extent: Extent) -> Basis:
        """
        Returns the blocks that the kernel needs, on the paper's domain, still without functions.
        """

    @property
    def domain_is_free(self) -> bool:
        """Returns whether the user has left the domain open, so that a search may reshape it."""
        return False

    def accepting_constants(self) -> "Family":
        """Returns the family, with a constant column of X taken as useless and not as a mistake."""
        return self

    def default_kernel(self, columns: list[int]) -> Kernel:
        """Returns a kernel on these columns that suits the family."""
        return gpflow.kernels.Matern52(lengthscales=np.ones(len(columns)), active_dims=columns)

    def remedy(self) -> str:
        """Returns the advice for a budget that exceeds the candidates."""
        return "Lower num_inducing, or raise max_candidates."


class PureFamily(Family):
    """One of the paper's families, whose selection is a basis and nothing more."""

    @abstractmethod
    def check_kernel(self, kernel: Kernel) -> None:
        """Refuses a term that the family has no rule for, without a look at the rows."""

    @abstractmethod
    def inducing_variable(self, basis: Basis) -> SelectedFeatures:
        """Returns the GPflow inducing variable that holds these functions."""


def check_max_candidates(value: object) -> None:
    """Raises unless `value` is a positive number of candidates that fits in memory."""
    count = positive_integer("max_candidates", value)
    require_memory(512 * count, f"max_candidates={count:,}", "Lower max_candidates.")
