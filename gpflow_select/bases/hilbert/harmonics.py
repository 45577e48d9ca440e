"""The harmonics of a `Periodic` or `Cosine` kernel. They need no box, and go on forever."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.summary import Extent
from ...support.arrays import Array, NumpyArray, namespace
from ...support.parameters import Reader
from ..block import Block
from ..rules.seasons import harmonic_range, log_harmonic_weights, period_of
from ..selectable import Selectable, most_correlated
from ..waves import Axis, MadeOfWaves, WaveGroup, nyquist, waves


@dataclass(frozen=True, eq=False)
class HarmonicBlock(Block, Selectable, MadeOfWaves):
    """Index 0 is the constant, 2h - 1 is cos(2π h x / period), and 2h is the sine."""

    kernel: Any
    rate: Array = None

    @property
    def _harmonics(self) -> Array:
        return (self.indices[:, 0] + 1) // 2

    @property
    def _is_sine(self) -> Array:
        return namespace(self.indices).minimum(self._harmonics, 1) * (1 - self.indices[:, 0] % 2)

    def feature_parameters(self) -> list[Any]:
        return [period_of(self.kernel)]

    def under(self, read: Reader) -> "HarmonicBlock":
        return self.replace(rate=2 * np.pi / read(period_of(self.kernel))[0])

    def features(self, X: Array) -> Array:
        return waves(X[:, self.columns[0]] * self.rate, self._harmonics, self._is_sine)

    def log_weights(self, read: Reader) -> Array:
        weights = read.xp.gather(log_harmonic_weights(read, self.kernel), self._harmonics, 1)
        return weights + self.terms[0].log_scale(read)

    def wave_groups(self) -> list[WaveGroup]:
        axis, rows = Axis(self.columns[0], 0.0, float(self.rate[0])), np.arange(len(self))
        return [WaveGroup(rows, (axis,), self._harmonics[:, None], self._is_sine[:, None])]

    def indices_up_to(self, highest: list[NumpyArray]) -> NumpyArray:
        return self._all[self._all[:, 0] <= 2 * highest[0][0]]

    @property
    def _all(self) -> NumpyArray:
        harmonics = harmonic_range(self.kernel)
        return np.arange(max(2 * harmonics[0] - 1, 0), 2 * harmonics[-1] + 1)[:, None]

    @property
    def capacity(self) -> int:
        return len(self._all)

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(self._harmonics[:, None])

    def log_normaliser(self, extent: Extent) -> Any:
        return (self._harmonics > 0) * (np.log(2) / 2)

    def candidates(self, read: Reader, extent: Extent, limit: int) -> NumpyArray:
        return self._all[:limit]

    def pool(self, read: Reader, extent: Extent, budget: int, limit: int) -> NumpyArray:
        return self._all[: self.indices.max(initial=0) + 2 * budget]

    def scan(self, X: NumpyArray, residual: NumpyArray, limit: int) -> NumpyArray:
        resolved = nyquist(np.round(X[:, self.columns[0]] * self.rate % (2 * np.pi), 9))
        indices = self.indices_up_to([np.array([max(resolved, 1)])])
        return np.asarray(
            indices[most_correlated(self.replace(indices=indices).project(X, residual))]
        )
