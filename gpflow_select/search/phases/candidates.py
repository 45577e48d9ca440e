"""The phases to select among: each degree, in the directions of some rows."""

import functools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from gpflow.kernels import Kernel

from ...features.linear import LinearBlock
from ...features.spherical.block import ZonalBlock
from ...features.spherical.family import spherical_blocks
from ...features.spherical.phase_block import LEAST_LAST_DEGREE
from ...features.spherical.phases import SelectedPhases
from ...kernels.funk_hecke import shell_size
from ...kernels.spheres import Sphere
from ...utilities.arrays import NumpyArray
from ...utilities.checks import require_memory

_ROWS_A_HARMONIC = 4
"""The number of rows, for each of its harmonics, that span a small shell."""
HIGHEST_DEGREE = 512
"""At twice this degree, the product that evaluates a polynomial comes near to underflow."""


@dataclass(frozen=True, eq=False)
class PhaseCandidates:
    """The phases up to a last degree, and the functions of any linear terms."""

    kernel: Kernel
    X: NumpyArray
    """The rows that give the directions."""
    limit: int
    """There are at most this many phases, lowest degree first."""
    most_directions: tuple[int, ...]
    """Each degree, from zero up, is tried in at most this many directions."""

    @staticmethod
    def first(kernel: Kernel, X: NumpyArray, limit: int) -> "PhaseCandidates":
        """Returns the candidates that a selection starts with."""
        return PhaseCandidates(kernel, X, limit, (len(X),) * (LEAST_LAST_DEGREE + 1))

    @functools.cached_property
    def features(self) -> SelectedPhases:
        """Returns all the candidates, as one inducing variable."""
        axes, *linear = spherical_blocks(self.kernel, self.X.shape[1], "axes")
        directions = self._sphere.lifted(self.X[:, axes.columns]).T
        dimension = directions.shape[1]
        multi_indices = []
        for degree in self._sphere.live_degrees(dimension, self._last_degree):
            spanning = _ROWS_A_HARMONIC * shell_size(dimension, degree)
            count = min(self.most_directions[degree], spanning, len(directions))
            multi_indices += [(0, degree, row) for row in range(count)]
        multi_indices = multi_indices[: self.limit]
        directions = directions[[row for _, _, row in multi_indices]]
        for number, block in enumerate(cast(list[LinearBlock], linear), 1):
            multi_indices += [(number, index, 0) for index in range(block.capacity)]
        table = np.array(multi_indices)
        # Selection holds about six matrices of this size at once.
        require_memory(
            8 * len(table) ** 2,
            f"Selecting among {len(table):,} phases",
            "Lower num_inducing or max_candidates.",
        )
        return SelectedPhases(table[:, 1:], directions, table[:, 0] if linear else None)

    @property
    def last_shell(self) -> NumpyArray:
        """Returns the positions of the phases that have the highest degree."""
        degrees = self.features.indices.numpy()[: self._num_phases, 0]
        return np.flatnonzero(degrees == degrees.max())

    @property
    def can_grow(self) -> bool:
        highest = min(HIGHEST_DEGREE, self._sphere.last_degree)
        return self._last_degree < highest and self._num_phases < self.limit

    def along(self, X: NumpyArray) -> "PhaseCandidates":
        """Returns the candidates of the same degrees, in the directions of as many rows or more."""
        if len(X) == len(self.X):
            return self
        most = (each * len(X) // len(self.X) for each in self.most_directions)
        return replace(self, X=X, most_directions=tuple(most))

    def grown(self, num_in_last_shell: int) -> "PhaseCandidates":
        """
        Returns the candidates up to twice the degree.

        :param num_in_last_shell: How many picks that shell took. The new ones get room for twice
            as many, since their nominal size counts inputs that the weights have turned off.
        """
        added = (2 * _ROWS_A_HARMONIC * num_in_last_shell,) * self._last_degree
        return replace(self, most_directions=self.most_directions + added)

    @property
    def _sphere(self) -> Sphere:
        return cast(ZonalBlock, spherical_blocks(self.kernel, self.X.shape[1], "axes")[0]).sphere

    @property
    def _last_degree(self) -> int:
        return len(self.most_directions) - 1

    @property
    def _num_phases(self) -> int:
        return int(self.features.directions.shape[0])
