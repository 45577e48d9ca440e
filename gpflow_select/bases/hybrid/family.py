"""The hybrid family."""

from dataclasses import dataclass, field

from gpflow.kernels import Kernel

from ...data.summary import Extent
from ...support.pickling import stored
from ..basis import Basis
from ..family import Family
from ..hilbert import HilbertSpace
from ..hilbert.layout import blocks_for
from ..rules.terms import signal_terms


@stored
@dataclass(frozen=True)
class Hybrid(Family):
    """
    Inducing points and Hilbert-space features, selected together. It takes any GPflow kernel.

    :param features: The settings of the features. With `bounds` they carry on to that box, and
        otherwise they fade just beyond the data.
    """

    features: HilbertSpace = field(default_factory=HilbertSpace)

    def __post_init__(self) -> None:
        if not isinstance(self.features, HilbertSpace):
            raise TypeError(
                f"Hybrid takes the settings of its features as a HilbertSpace, not "
                f"{self.features!r}. Pass Hybrid() or Hybrid(HilbertSpace(...))."
            )

    @property
    def max_candidates(self) -> int:  # type: ignore[override]
        return self.features.max_candidates

    @property
    def domain_is_free(self) -> bool:
        return self.features.domain_is_free

    def domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[Basis]:
        """Of the features, for the terms that have a rule."""
        if not signal_terms(kernel):
            raise ValueError("A White kernel alone is only noise. Add a kernel for the signal.")
        blocks = blocks_for(kernel, len(extent.mean), skip_others=True)
        domains: list[Basis] = self.features.accepting_constants().domains_of(
            blocks, kernel, extent, explore
        )
        return domains

    def unlimited(self) -> "Hybrid":
        return Hybrid(self.features.unlimited())
