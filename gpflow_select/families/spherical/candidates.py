"""Which spherical harmonics are considered."""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from gpflow.kernels import ArcCosine, Kernel

from ...backend import NumpyArray
from ...inputs import active_columns
from ...summary import Extent
from ..family import Family
from .features import SphericalBasis
from .inducing_variable import basis_class
from .spectrum import is_zero_shell, require_arc_cosine, shell_size


@dataclass(frozen=True)
class SphericalHarmonics(Family):
    """
    Harmonics on the sphere that the inputs and a bias are lifted to, for `ArcCosine`.

    :param basis: "axes", which holds for any inputs and degree, or "gpfy", the paper's.
    :param max_candidates: The most functions that are scored at a time, lowest degree first.
    """

    basis: str = "axes"
    max_candidates: int = 8000

    def __post_init__(self) -> None:
        self._check_max_candidates()
        basis_class(self.basis)

    def _domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[SphericalBasis]:
        require_arc_cosine(kernel)
        dimension = len(active_columns(kernel, len(extent.mean))) + 1
        constant = _first(self.basis, dimension, 1, None)
        return [basis_class(self.basis)(constant[:0], np.arange(dimension))]

    def _candidates(self, domain: SphericalBasis, kernel: Kernel, extent: Extent) -> NumpyArray:
        return _first(self.basis, domain.dimension, self.max_candidates, None).copy()

    def _truncation(
        self, domain: SphericalBasis, kernel: Kernel, extent: Extent, budget: int
    ) -> NumpyArray:
        """As many whole shells as the budget holds, zero shells included."""
        sizes = (shell_size(domain.dimension, degree) for degree in itertools.count())
        whole = itertools.takewhile(lambda total: total <= budget, itertools.accumulate(sizes))
        return _shells(domain, range(len(list(whole))), budget)

    def _pool(self, selected: SphericalBasis, kernel: ArcCosine, budget: int) -> NumpyArray:
        count = min(self.max_candidates, max(8 * budget, 512))
        lowest = _first(self.basis, selected.dimension, count, kernel.order)
        return np.concatenate([lowest, selected.neighbours()])

    def _adapted(
        self, selected: SphericalBasis, kernel: ArcCosine, extent: Extent
    ) -> SphericalBasis:
        squares = np.append(extent.variance + extent.mean**2, 1.0)
        return selected.reordered(selected.under(kernel).numpy().scales ** 2 * squares)

    def _unlimited(self) -> Family:
        return SphericalHarmonics(self.basis, max(self.max_candidates, 8000))

    def _default_kernel(self, columns: list[int]) -> Kernel:
        return ArcCosine(order=1, weight_variances=np.ones(len(columns)), active_dims=columns)

    def _remedy(self) -> str:
        return super()._remedy() + (
            ' Beyond the end of gpfy\'s tables, use basis="axes".' if self.basis == "gpfy" else ""
        )


def _shells(domain: SphericalBasis, degrees: Iterable[int], count: int) -> NumpyArray:
    indices = itertools.chain.from_iterable(map(domain.shell, degrees))
    return np.array(list(itertools.islice(indices, count)), dtype=np.int64)


@functools.lru_cache(maxsize=32)
def _first(basis: str, dimension: int, count: int, order: int | None) -> NumpyArray:
    """Up to `count` indices by degree, leaving out the zero shells of `order` if it is given."""
    domain = basis_class(basis)(None, np.arange(dimension))
    degrees = itertools.takewhile(lambda d: d <= domain.highest_degree, itertools.count())
    return _shells(
        domain, (d for d in degrees if order is None or not is_zero_shell(order, d)), count
    )
