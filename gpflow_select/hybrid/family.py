"""The hybrid family, which is the default."""

import numbers
from dataclasses import KW_ONLY, dataclass, field, replace

from gpflow.kernels import Kernel

from ..data.rows import Extent
from ..features.basis import Basis
from ..features.block import Block
from ..features.family import Family
from ..features.hilbert.family import HilbertSpace
from ..features.hilbert.kernel_blocks import hilbert_blocks
from ..kernels.terms import signal_terms
from ..search.proposals import explored_bases, explored_boxes
from ..utilities.saving import stored

MOST_NEIGHBOURS = 512
"""A prediction costs their cube, which is a tenth of a second for ten rows by here."""


@stored
@dataclass(frozen=True)
class Hybrid(Family):
    """
    The default family: inducing points, with Hilbert-space features where they help.

    It takes any GPflow kernel.

    :param features: The settings of the features, or None for points alone. With `bounds` they
        carry on to that box, and otherwise they fade just beyond the data.
    :param neighbours: How many of the nearest rows correct each prediction, from 0 to 512. None
        uses them where they pay, if the budget is automatic and the likelihood is Gaussian. Any
        other scalar likelihood gets them only if you give a number.
    :param extend: Whether a local term, seasons and a slow term may be added to the model's kernel,
        and its variances scaled by place, if the budget is automatic and the likelihood is
        Gaussian. Your own kernel is never restructured.
    """

    features: HilbertSpace | None = field(default_factory=HilbertSpace)
    _: KW_ONLY
    neighbours: int | None = None
    extend: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.features, HilbertSpace | None):
            raise TypeError(
                f"Hybrid takes the settings of its features as a HilbertSpace, not "
                f"{self.features!r}. Pass Hybrid(), Hybrid(HilbertSpace(...)) or Hybrid(None)."
            )
        count = 0 if self.neighbours is None else self.neighbours
        is_whole = isinstance(count, numbers.Integral) and not isinstance(count, bool)
        if not (is_whole and 0 <= count <= MOST_NEIGHBOURS):
            raise ValueError(
                f"neighbours must be a whole number from 0 to {MOST_NEIGHBOURS}, but got "
                f"{count!r}. Pass None to have it chosen."
            )
        if self.extend not in (True, False):
            raise ValueError(f"extend must be True or False, but got {self.extend!r}.")

    @property
    def feature_settings(self) -> HilbertSpace:
        return self.features or HilbertSpace()

    @property
    def max_candidates(self) -> int:  # type: ignore[override]
        return self.feature_settings.max_candidates

    @property
    def domain_is_free(self) -> bool:
        return self.feature_settings.domain_is_free

    def empty_basis(self, kernel: Kernel, extent: Extent) -> Basis:
        """Returns the empty blocks of features, for the kernel's terms that have a rule."""
        settings = self.feature_settings.accepting_constants()
        return settings.in_box(_feature_blocks(kernel, extent), kernel, extent)


@explored_bases.register
def _(family: Hybrid, kernel: Kernel, extent: Extent) -> list[Basis]:
    settings = family.feature_settings.accepting_constants()
    return explored_boxes(settings, _feature_blocks(kernel, extent), kernel, extent)


def _feature_blocks(kernel: Kernel, extent: Extent) -> list[Block]:
    if not signal_terms(kernel):
        raise ValueError("A White kernel alone is only noise. Add a kernel for the signal.")
    return hilbert_blocks(kernel, len(extent.mean), skip_others=True)


def functions_alone(family: Family) -> Family:
    """Returns the family for a selection that fits any model: no neighbours or added terms."""
    return replace(family, neighbours=0, extend=False) if isinstance(family, Hybrid) else family
