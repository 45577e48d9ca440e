"""The Hilbert-space family."""

from dataclasses import dataclass, replace
from typing import Any

from gpflow.kernels import Kernel

from ...data.summary import Extent
from ...support.pickling import stored
from ..basis import Basis
from ..box import PAPER_FACTOR, BoxFamily
from ..inducing_variables import constructor_rows
from ..rules.terms import noise_terms, signal_terms
from .block import HilbertBlock
from .inducing_variable import SelectedHilbertSpace
from .layout import (
    blocks_for,
    boxed_columns,
    boxes_of,
    first_frequency,
    in_boxes,
    require_known_kinds,
)

_EXPLORED_BOXES = {"neumann": (1.2, 2.0), "dirichlet": (4.0,)}
"""Cosines suit a tight box. Sines vanish at its edge, so they need a wide one."""


@stored
@dataclass(frozen=True)
class HilbertSpace(BoxFamily):
    """
    Products of sines or cosines on a box, for stationary kernels, and exact features for the
    periodic, linear and constant terms beside them.

    What is left at `None` is chosen by "evidence", and is the paper's under other criteria.

    :param boundary: "dirichlet" (sines, the paper's) or "neumann" (cosines).
    :param boundary_factor: The box's half-width over max|x - mean|. The paper's is 1.2.
    :param bounds: The box itself, as a (lower, upper) pair for each input.
    :param max_candidates: The most functions that are scored at a time.
    """

    boundary: str | None = None
    boundary_factor: float | None = None
    bounds: Any = None
    max_candidates: int = 8000

    def __post_init__(self) -> None:
        self._check_settings()
        if self.boundary is not None:
            first_frequency(self.boundary)

    def domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[Basis]:
        return self.domains_of(blocks_for(kernel, len(extent.mean)), kernel, extent, explore)

    def domains_of(
        self, blocks: list[Any], kernel: Kernel, extent: Extent, explore: bool
    ) -> list[Basis]:
        columns = boxed_columns(blocks)
        if not columns:
            return [Basis(tuple(blocks), noise_terms(kernel))]
        choices = [(self.boundary or "dirichlet", PAPER_FACTOR)]
        if explore:
            choices = [(b, f) for b, factors in _EXPLORED_BOXES.items() for f in factors]
            if self.boundary is not None:
                choices = [(self.boundary, factor) for _, factor in choices]
            if not self.domain_is_free:
                choices = list(dict(choices).items())
        boxes = [(self._box(extent, columns, f), first_frequency(b)) for b, f in choices]
        return [Basis(tuple(in_boxes(blocks, *box)), noise_terms(kernel)) for box in boxes]

    def confined_to(self, domain: Basis) -> Any:
        family = super().confined_to(domain)
        return family and replace(family, boundary=boxes_of(domain.blocks)[1])

    def check_kernel(self, kernel: Kernel) -> None:
        for term in signal_terms(kernel):
            require_known_kinds(term)

    def inducing_variable(self, basis: Basis) -> SelectedHilbertSpace:
        is_plain = [type(block) for block in basis.blocks] == [HilbertBlock]
        indices, blocks = constructor_rows(basis, is_plain)
        return SelectedHilbertSpace(indices, *boxes_of(basis.blocks), blocks=blocks)
