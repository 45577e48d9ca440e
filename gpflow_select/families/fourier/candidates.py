"""Which Fourier features are considered."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gpflow.kernels import Kernel, Matern52, Sum

from ...backend import NumpyArray
from ...summary import Extent
from ..box import PAPER_FACTOR, BoxFamily
from ..family import most_correlated
from ..waves import nyquist
from .features import FourierBasis, separate_columns

_EXPLORED_FACTORS = (PAPER_FACTOR, 2.0)


@dataclass(frozen=True)
class FourierFeatures(BoxFamily):
    """
    Cosines and sines on an interval of each input, for additive Matérn kernels.

    :param boundary_factor: An interval's half-width over max|x - mean|. Left at `None` it is
        chosen by "evidence", and is the paper's 1.2 under other criteria.
    :param bounds: The intervals themselves, as a (lower, upper) pair for each input.
    :param max_candidates: The most functions considered, shared equally among the inputs.
    """

    boundary_factor: float | None = None
    bounds: Any = None
    max_candidates: int = 4000

    def __post_init__(self) -> None:
        self._check_settings()

    def _domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[FourierBasis]:
        columns = separate_columns(kernel, len(extent.mean))
        factors = _EXPLORED_FACTORS if explore and self._box_is_free else (PAPER_FACTOR,)
        empty = np.empty((0, 3), dtype=np.int64)
        return [FourierBasis(empty, self._box(extent, columns, factor)) for factor in factors]

    def _up_to(self, domain: FourierBasis, highest: float) -> NumpyArray:
        allowed = max((self.max_candidates // domain.num_inputs - 1) // 2, 0)
        return _lowest(domain.num_inputs, int(min(highest, allowed)))

    def _candidates(self, domain: FourierBasis, kernel: Kernel, extent: Extent) -> NumpyArray:
        return self._up_to(domain, extent.count)

    def _truncation(
        self, domain: FourierBasis, kernel: Kernel, extent: Extent, budget: int
    ) -> NumpyArray:
        """The nearest D(2m + 1) to the budget, and the smaller of two equally near."""
        return _lowest(domain.num_inputs, max(math.ceil(budget / domain.num_inputs / 2) - 1, 0))

    def _pool(self, selected: FourierBasis, kernel: Kernel, budget: int) -> NumpyArray:
        pool = self._up_to(selected, selected.levels().max(initial=0) + budget)
        distances = np.abs(pool[:, 1:2] - np.unique(selected.levels()))
        return np.asarray(pool[(pool[:, 1] <= budget) | (distances <= 2).any(axis=1)])

    def _scan(self, selected: FourierBasis, X: NumpyArray, residual: NumpyArray) -> NumpyArray:
        resolved = np.array([nyquist(2 * np.pi * each) for each in selected.positions(X)])
        indices = self._up_to(selected, resolved.max())
        indices = indices[indices[:, 1] <= resolved[indices[:, 0]]]
        return most_correlated(selected.replace(indices=indices), X, residual)

    def _default_kernel(self, columns: list[int]) -> Kernel:
        return Sum([Matern52(active_dims=[column]) for column in columns])


def _lowest(num_inputs: int, highest: int) -> NumpyArray:
    """Every feature up to frequency `highest`: by frequency, then input, then cosine first."""
    frequency, axis, is_sine = np.indices((highest + 1, num_inputs, 2)).reshape(3, -1)
    return np.asarray(np.stack([axis, frequency, is_sine], axis=1)[frequency >= is_sine])
