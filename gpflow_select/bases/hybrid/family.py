"""The hybrid family."""

import numbers
from dataclasses import KW_ONLY, dataclass, field, replace

from gpflow.kernels import Kernel

from ...data.summary import Extent
from ...support.pickling import stored
from ..basis import Basis
from ..family import Family
from ..hilbert import HilbertSpace
from ..hilbert.layout import blocks_for
from ..rules.terms import signal_terms

MOST_NEIGHBOURS = 512
"""A prediction costs their cube, which is a tenth of a second for ten rows by here."""


@stored
@dataclass(frozen=True)
class Hybrid(Family):
    """
    The default family: inducing points, with Hilbert-space features where they help. It takes any
    GPflow kernel.

    :param features: The settings of the features, or None for points alone. With `bounds` they
        carry on to that box, and otherwise they fade just beyond the data.
    :param neighbours: How many of the nearest rows correct each prediction, from 0 to 512. None
        uses them where they pay, if the budget is automatic and the likelihood is Gaussian.
    :param extend: Whether a local term and seasons may be added to the model's kernel, if the
        budget is automatic and the likelihood is Gaussian. Your own kernel is never restructured.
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
    def _settings(self) -> HilbertSpace:
        return self.features or HilbertSpace()

    @property
    def max_candidates(self) -> int:  # type: ignore[override]
        return self._settings.max_candidates

    @property
    def domain_is_free(self) -> bool:
        return self._settings.domain_is_free

    def domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[Basis]:
        """Of the features, for the terms that have a rule."""
        if not signal_terms(kernel):
            raise ValueError("A White kernel alone is only noise. Add a kernel for the signal.")
        blocks = blocks_for(kernel, len(extent.mean), skip_others=True)
        family = self._settings.accepting_constants()
        return list(family.domains_of(blocks, kernel, extent, explore))

    def functions_alone(self) -> "Hybrid":
        return replace(self, neighbours=0, extend=False)
