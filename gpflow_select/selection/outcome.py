"""The outcome of choosing a basis."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from gpflow.kernels import Kernel

from ..bases.basis import Basis
from ..bases.family import Family
from ..bases.inducing_variables import SelectedFeatures
from ..model.sums_layout import SumsLayout
from ..support.arrays import NumpyArray
from ..support.checks import warn
from .table import ScoreTable


class WarmStart(NamedTuple):
    """What an earlier model knew, for a search that has a use for it."""

    Z: NumpyArray | None = None
    """Its inducing points."""
    tries_features: bool = True
    starts_mean: bool = True
    is_warm: bool = False
    """Whether the parts' values were fitted to much the same rows."""
    most_points: int | None = None
    """A lower cap on the automatic budget."""
    is_on_sites: bool = False
    """Whether Y holds another likelihood's pseudo-targets, whose scale is not the user's."""


class Selection(ABC):
    """It was made for some parts, whose values are as they were until `assign` or `hand_over`."""

    @abstractmethod
    def features(self) -> SelectedFeatures: ...

    @abstractmethod
    def table(self) -> ScoreTable:
        """May take a pass."""

    def model_kernel(self, kernel: Kernel, features: SelectedFeatures) -> Kernel:
        return features.model_kernel(kernel)

    def summed(self) -> tuple[SumsLayout, NumpyArray] | None:
        """The sums of all the rows, if selection has made them."""
        return None

    def counts_copies_once(self) -> bool:
        """Whether the values that it found give less weight to the rows than the model will."""
        return False

    def assign(self) -> None:
        """Gives the parts the values that selection found, if it looked for any."""
        return

    def hand_over(self, keep_values: bool) -> None:
        """Readies the parts, and this selection, for training by the user."""
        return


def capacity_of(basis: Basis) -> float:
    return float(sum(block.capacity for block in basis.blocks))


def require_enough(family: Family, budget: float, available: int) -> None:
    if budget > available:
        raise ValueError(
            f"num_inducing={budget:.0f} exceeds the {available} usable candidates. "
            + family.remedy()
        )


def warn_of_cap(cap: int) -> None:
    warn(
        f"The automatic budget stopped at its cap of {cap:,} while more still paid. For a closer "
        "fit at more cost, pass a larger num_inducing."
    )
