"""The spherical family."""

from dataclasses import dataclass

import numpy as np
from gpflow.kernels import ArcCosine, Kernel

from ...data.summary import Extent
from ...support.pickling import stored
from ..basis import Basis
from ..family import PureFamily, check_max_candidates
from ..inducing_variables import constructor_rows
from ..rules.terms import noise_terms
from .inducing_variable import SelectedSphericalHarmonics
from .layout import arc_cosine_terms, block_class, blocks_for


@stored
@dataclass(frozen=True)
class SphericalHarmonics(PureFamily):
    """
    Harmonics on the sphere that the inputs and a bias are lifted to, for `ArcCosine`.

    :param basis: "axes", which holds for any inputs and degree, or "gpfy", the paper's.
    :param max_candidates: The most functions that are scored at a time, lowest degree first.
    """

    basis: str = "axes"
    max_candidates: int = 8000

    def __post_init__(self) -> None:
        check_max_candidates(self.max_candidates)
        block_class(self.basis)

    def domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[Basis]:
        return [Basis(tuple(blocks_for(kernel, len(extent.mean), self.basis)), noise_terms(kernel))]

    def check_kernel(self, kernel: Kernel) -> None:
        arc_cosine_terms(kernel)

    def inducing_variable(self, basis: Basis) -> SelectedSphericalHarmonics:
        indices, blocks = constructor_rows(basis, len(basis.blocks) == 1)
        order = basis.blocks[0].axis_order
        return SelectedSphericalHarmonics(
            indices, self.basis, num_inputs=len(order) - 1, axis_order=order, blocks=blocks
        )

    def unlimited(self) -> PureFamily:
        return SphericalHarmonics(self.basis, max(self.max_candidates, 8000))

    def default_kernel(self, columns: list[int]) -> Kernel:
        return ArcCosine(order=1, weight_variances=np.ones(len(columns)), active_dims=columns)

    def remedy(self) -> str:
        return super().remedy() + (
            ' Beyond the end of gpfy\'s tables, use basis="axes".' if self.basis == "gpfy" else ""
        )
