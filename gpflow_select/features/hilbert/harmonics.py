"""The harmonics of a `Periodic` or `Cosine` kernel, which need no box."""

from dataclasses import dataclass

import numpy as np
from gpflow.kernels import Kernel

from ...data.rows import Extent
from ...kernels.seasons import harmonic_range, log_harmonic_weights, period_of
from ...utilities.arrays import Array, NumpyArray, namespace
from ...utilities.parameters import Leaf, ParameterReader
from ..block import SelectableBlock
from ..waves import Axis, MadeOfWaves, WaveGroup, waves


@dataclass(frozen=True, eq=False)
class HarmonicBlock(SelectableBlock, MadeOfWaves):
    """In this block index 0 is the constant, 2h - 1 is cos(2π h x / period), and 2h is the sine."""

    kernel: Kernel
    rate: Array = None

    @property
    def _harmonics(self) -> Array:
        return (self.indices[:, 0] + 1) // 2

    @property
    def _is_sine(self) -> Array:
        return namespace(self.indices).minimum(self._harmonics, 1) * (1 - self.indices[:, 0] % 2)

    def feature_parameters(self) -> list[Leaf]:
        return [period_of(self.kernel)]

    def with_parameters(self, read: ParameterReader) -> "HarmonicBlock":
        return self.replace(rate=2 * np.pi / read(period_of(self.kernel))[0])

    def features(self, X: Array) -> Array:
        return waves(X[:, self.columns[0]] * self.rate, self._harmonics, self._is_sine)

    def log_weights(self, read: ParameterReader) -> Array:
        weights = read.xp.gather(log_harmonic_weights(read, self.kernel), self._harmonics, 1)
        return weights + self.terms[0].log_scale(read)

    def wave_groups(self) -> list[WaveGroup]:
        axis = Axis(self.columns[0], 0.0, float(self.rate[0]))
        rows = np.arange(len(self))
        return [WaveGroup(rows, (axis,), self._harmonics[:, None], self._is_sine[:, None])]

    def indices_up_to(self, highest: list[NumpyArray]) -> NumpyArray:
        return self.all_indices[self.all_indices[:, 0] <= 2 * highest[0][0]]

    @property
    def all_indices(self) -> NumpyArray:
        harmonics = harmonic_range(self.kernel)
        return np.arange(max(2 * harmonics[0] - 1, 0), 2 * harmonics[-1] + 1)[:, None]

    @property
    def capacity(self) -> int:
        return len(self.all_indices)

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(self._harmonics[:, None])

    def log_normaliser(self, extent: Extent) -> NumpyArray:
        return (self._harmonics > 0) * (np.log(2) / 2)

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        return self.all_indices[:limit]
