"""What every way of selecting is given, and what it hands to the model."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from gpflow.kernels import Kernel

from ..features.inducing_variables import SelectedFeatures
from ..features.score_table import ScoreTable
from ..utilities.arrays import NumpyArray
from ..utilities.checks import warn
from .sums_layout import Summed

AT_CAP = "The automatic budget stopped at its cap"


class WarmStart(NamedTuple):
    """A warm start is what an earlier model knew, for a search that has a use for it."""

    Z: NumpyArray | None = None
    """Its inducing points."""
    tries_features: bool = True
    moves_points: bool = True
    added_terms: tuple[tuple[str, Kernel], ...] | None = None
    """Its added terms by name, if a search of much the same rows has found them."""
    starts_mean: bool = True
    is_warm: bool = False
    """Whether the parts' values were fitted to much the same rows."""
    most_points: int | None = None
    """A lower cap on the automatic budget."""
    is_on_sites: bool = False
    """Whether Y holds another likelihood's pseudo-targets, in a scale of their own."""


class Selection(ABC):
    """
    A selection is the outcome of a criterion, for some parts of a model.

    The parts' values stay as they were until `assign` or `hand_over` is called.
    """

    @abstractmethod
    def features(self) -> SelectedFeatures:
        """Returns the inducing variable."""

    @abstractmethod
    def table(self) -> ScoreTable:
        """Returns the table of scores, which may take a pass over the rows."""

    def model_kernel(self, kernel: Kernel, features: SelectedFeatures) -> Kernel:
        """Returns the kernel for a model on `features`."""
        return features.model_kernel(kernel)

    def summed(self) -> Summed | None:
        """Returns the sums of all the rows, if selection has made them."""
        return None

    def counts_copies_once(self) -> bool:
        """
        Returns whether its values were fitted with less weight on the rows than the model has.
        """
        return False

    def assign(self) -> None:
        """Gives the parts the values that selection found, if it looked for any."""
        return

    def hand_over(self, keep_values: bool) -> None:
        """Readies the parts, and this selection, for training by the user."""
        return


def warn_of_cap(cap: int, are_points: bool = False) -> None:
    """Warns that an automatic budget stopped growing at its cap."""
    warn(
        f"{AT_CAP} of {cap:,} while more still paid. For a closer fit at more cost, pass a larger "
        f"num_inducing{', or Hybrid(neighbours=128) as the family' * are_points}."
    )
