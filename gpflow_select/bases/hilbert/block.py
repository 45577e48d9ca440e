"""Sines or cosines on a box, for stationary kernels."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.summary import Extent
from ...support.arrays import Array, NumpyArray, as_float, namespace, row_blocks
from ...support.checks import require_memory
from ...support.nufft import wave_sums
from ...support.parameters import Reader
from ...support.ranking import best_first
from ..block import Remainder
from ..box import BoxBlock
from ..indices import stepped
from ..products import Factors, ProductTree, multiply_axes
from ..rules.densities import Spectrum
from ..waves import Axis, MadeOfWaves, WaveGroup, waves
from .grids import factorisations, grid, heaviest
from .scan import scan

_LARGEST_GRID_INPUTS = 8
"""Beyond this a grid of 8,000 candidates has two frequencies an input at most."""
_PEAKS, _PEAK_REACH = 12, 6
"""A season's first harmonics, and the frequencies beside each that its changes need."""


@dataclass(frozen=True, eq=False)
class HilbertBlock(BoxBlock, MadeOfWaves):
    """
    φ_j = ∏_d sin or cos(π j_d p_d), with p the position in the box. Outside the box it is zero.

    The normalising constant goes into λ, where it is held as a logarithm: with many inputs in
    raw units it would overflow.
    """

    first: Array
    """The lowest frequency: 1 for Dirichlet's sines, 0 for Neumann's cosines."""
    spectra: tuple[Spectrum, ...]
    """One for each of the terms."""

    box_dilutes_variance = True

    @functools.cached_property
    def _tree(self) -> ProductTree:
        return ProductTree(self.indices)

    def _factors(self, X: Array) -> Factors:
        angles = np.pi * self.positions(X)
        return lambda axis, frequencies: waves(angles[axis], frequencies, self.first)

    def features(self, X: Array) -> Array:
        if isinstance(X, np.ndarray):
            return self._tree.multiply(self._factors(X), np.empty((len(self), len(X))))
        return multiply_axes(self.indices, self._factors(X))

    def write_features(self, X: NumpyArray, out: NumpyArray) -> None:
        self._tree.multiply(self._factors(X), out)

    def weighted_features(self, read: Reader, X: Array, owner: int | None = None) -> Array:
        return super().weighted_features(read, X, owner) * as_float(read.xp, ~self.outside(X))

    def remainders(self, read: Reader) -> list[Remainder]:
        return [Remainder(self.terms, gate=lambda X: as_float(read.xp, self.outside(X)))]

    @functools.cached_property
    def _frequencies(self) -> tuple[Array, Array, Array]:
        """ω as [1, M, D], its spacing, and log(λ / S(ω))."""
        xp, spacing = namespace(self.indices), np.pi / self.widths
        num_waves = xp.sum(as_float(xp, self.indices > 0), axis=1)
        log_norms = num_waves * np.log(2) - xp.sum(xp.log(self.widths))
        return (as_float(xp, self.indices) * spacing)[None], spacing, log_norms

    def _log_densities(self, read: Reader) -> list[Array]:
        omega, spacing, _ = self._frequencies
        return [
            spectrum.log_density(read, omega, spacing) + term.log_scale(read)
            for term, spectrum in zip(self.terms, self.spectra, strict=True)
        ]

    def _log_density(self, read: Reader) -> Array:
        each = self._log_densities(read)
        return each[0] if len(each) == 1 else read.xp.logsumexp(read.xp.stack(each), axis=0)

    def log_weights(self, read: Reader) -> Array:
        return self._log_density(read) + self._frequencies[2]

    def share(self, read: Reader, owner: int | None) -> Array:
        if owner is None:
            return 1.0
        total = self._log_density(read)
        pairs = zip(self.terms, self._log_densities(read), strict=True)
        return sum(read.xp.exp(own - total)[0] for term, own in pairs if term.owner == owner)

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        if len(self.columns) == 1:
            sums = wave_sums(np.pi * self.positions(X)[0], values, self.indices.max() + 1)
            return np.asarray((sums.imag if self.first else sums.real)[self.indices[:, 0]])
        blocks = row_blocks(len(X), self._tree.contraction_width)
        return np.asarray(sum(self._tree.contract(self._factors(X[b]), values[b]) for b in blocks))

    def squared_norms(self, X: NumpyArray, weights: NumpyArray) -> NumpyArray:
        if len(self.columns) == 1:  # cos² t = (1 + cos 2t) / 2, and sin² t = (1 - cos 2t) / 2
            doubled = self.replace(indices=2 * self.indices, first=np.array(0))
            sums = doubled.project(X, weights[:, None])[:, 0]
            return np.asarray(np.maximum(weights.sum() + (1 - 2 * self.first) * sums, 0) / 2)

        def block_norms(rows: slice) -> NumpyArray:
            factors = self._factors(X[rows])
            return self._tree.contract(lambda *key: factors(*key) ** 2, weights[rows, None])

        blocks = row_blocks(len(X), self._tree.contraction_width)
        return np.asarray(sum(block_norms(rows)[:, 0] for rows in blocks))

    def wave_groups(self) -> list[WaveGroup]:
        axes = tuple(map(Axis, self.columns, self.bounds[:, 0], np.pi / self.widths))
        is_sine = np.full((1, len(axes)), self.first)
        return [WaveGroup(np.arange(len(self)), axes, self.indices, is_sine)]

    def indices_up_to(self, highest: list[NumpyArray]) -> NumpyArray:
        return grid((highest[0] + 1 - self.first).tolist(), self.first)

    # For selection.

    @property
    def _lowest(self) -> NumpyArray:
        return np.full((1, len(self.columns)), self.first)

    def levels(self) -> NumpyArray:
        return np.asarray(np.linalg.norm(self.indices, axis=1))

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(self.indices - self.first)

    def log_normaliser(self, extent: Extent) -> Any:
        return np.count_nonzero(self.indices, axis=1) * (np.log(2) / 2)

    def log_volume(self) -> float:
        return float(np.sum(np.log(self.widths)))

    def candidates(self, read: Reader, extent: Extent, limit: int) -> NumpyArray:
        num_inputs = len(self.columns)
        if num_inputs > _LARGEST_GRID_INPUTS:
            indices = heaviest(
                lambda each: self.replace(indices=each)._log_density(read)[0], self._lowest, limit
            )
            return np.asarray(indices[np.lexsort(indices.T)])
        side = round(limit ** (1 / num_inputs))
        side -= side**num_inputs > limit
        return grid([min(side, extent.count)] * num_inputs, self.first)

    def truncation(self, read: Reader, extent: Extent, budget: int) -> NumpyArray:
        counts = min(factorisations(budget, len(self.columns), budget), key=np.std)
        with np.errstate(divide="ignore"):
            # Wide enough for columns that were standardised in float32.
            order = best_first(np.log(extent.variance[list(self.columns)]), tolerance=1e-5)
        return grid(np.array(counts)[np.argsort(order)].tolist(), self.first)

    def pool(self, read: Reader, extent: Extent, budget: int, limit: int) -> NumpyArray:
        num_inputs = len(self.columns)
        request = f"A budget of {budget} on {num_inputs} inputs"
        require_memory(16 * budget * num_inputs**2, request, "Use fewer of either.")
        seeds = np.concatenate([self._lowest, self.indices])
        lines = stepped(self._lowest, list(range(1, 2 * math.ceil(budget / num_inputs) + 2)))
        found = [seeds, lines, stepped(seeds, [1, -1, 2, -2])]
        for axis, omega in (peak for each in self.spectra for peak in each.peaks(read, _PEAKS)):
            centres = np.minimum(np.round(omega * self.widths[axis] / np.pi), 2**30)
            near = centres[:, None] + np.arange(-_PEAK_REACH, _PEAK_REACH + 1)
            found.append(np.repeat(self._lowest, near.size, axis=0))
            found[-1][:, axis] = near.ravel()
        pool = np.concatenate(found)
        return np.asarray(pool[(pool >= self.first).all(axis=1)])

    def scan(self, X: NumpyArray, residual: NumpyArray, limit: int) -> NumpyArray:
        return scan(np.pi * self.positions(X), int(self.first), residual, limit)

    def relaxed(self, log_factor: float) -> tuple[Any, float]:
        unused = ~self.indices.any(axis=0)
        if not (unused.any() and len(self)):
            return self, 0.0
        stretch = np.exp(np.clip(log_factor / unused.sum(), np.log(3), np.log(1e6)))
        growth = unused * self.widths * (stretch - 1) / 2
        bounds = self.bounds + growth[:, None] * [-1, 1]
        return self.replace(bounds=bounds), float(unused.sum() * np.log(stretch))
