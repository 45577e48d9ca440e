"""The Laplacian's eigenfunctions on a box, which approximate stationary kernels."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...data.rows import Extent
from ...kernels.densities import Spectrum
from ...utilities.arrays import Array, NumpyArray, as_float, best_first, namespace, row_blocks
from ...utilities.nufft import wave_sums
from ...utilities.parameters import ParameterReader
from ..block import Remainder
from ..box import BoxBlock
from ..waves import Axis, Factors, MadeOfWaves, ProductTree, WaveGroup, multiply_axes, waves

_LARGEST_GRID_INPUTS = 8
"""With more inputs, a grid of 8,000 candidates has at most two frequencies on each."""


@dataclass(frozen=True, eq=False)
class HilbertBlock(BoxBlock, MadeOfWaves):
    """
    A block with φ_j = ∏_d sin(π j_d p_d), where p is the position in the box (Equation 2).

    The prior weight is the spectral density S(ω_j), at ω_jd = π j_d / width_d. With Neumann's
    boundary the sines are cosines. Outside the box every function is zero. The normalising constant
    goes into λ, where it is held as a logarithm: with many inputs in raw units it would overflow.
    """

    first: Array
    """The lowest frequency: 1 for Dirichlet's sines, and 0 for Neumann's cosines."""
    spectra: tuple[Spectrum, ...]
    """There is one spectrum for each of the terms."""

    @functools.cached_property
    def _tree(self) -> ProductTree:
        return ProductTree(self.indices)

    def _factors(self, X: Array) -> Factors:
        """
        Returns the function that gives sines or cosines at X, by their axes and frequencies.
        """
        angles = np.pi * self.positions(X)
        gather = namespace(X).gather
        return lambda axis, frequencies: waves(gather(angles, axis), frequencies, self.first)

    def features(self, X: Array) -> Array:
        if isinstance(X, np.ndarray):
            return self._tree.multiply(self._factors(X), np.empty((len(self), len(X))))
        return multiply_axes(self.indices, self._factors(X))

    def write_features(self, X: NumpyArray, out: NumpyArray) -> None:
        self._tree.multiply(self._factors(X), out)

    def weighted_features(
        self, read: ParameterReader, X: Array, summand: int | None = None
    ) -> Array:
        return super().weighted_features(read, X, summand) * as_float(read.xp, ~self.outside(X))

    def remainders(self, read: ParameterReader) -> list[Remainder]:
        """Returns the kernel itself outside the box, where the functions are zero."""
        return [Remainder(self.terms, gate=lambda X: as_float(read.xp, self.outside(X)))]

    @functools.cached_property
    def _frequencies(self) -> tuple[Array, Array, Array]:
        """Returns ω as [1, M, D], its spacing, and log(λ / S(ω))."""
        xp = namespace(self.indices)
        spacing = np.pi / self.widths
        num_waves = xp.sum(as_float(xp, self.indices > 0), axis=1)
        log_norms = num_waves * np.log(2) - xp.sum(xp.log(self.widths))
        return (as_float(xp, self.indices) * spacing)[None], spacing, log_norms

    def _log_densities(self, read: ParameterReader) -> list[Array]:
        """Returns log S(ω) for each of the terms, which share these functions."""
        omega, spacing, _ = self._frequencies
        return [
            spectrum.log_density(read, omega, spacing) + term.log_scale(read)
            for term, spectrum in zip(self.terms, self.spectra, strict=True)
        ]

    def _log_density(self, read: ParameterReader) -> Array:
        each = self._log_densities(read)
        return each[0] if len(each) == 1 else read.xp.logsumexp(read.xp.stack(each), axis=0)

    def log_weights(self, read: ParameterReader) -> Array:
        return self._log_density(read) + self._frequencies[2]

    def summand_fraction(self, read: ParameterReader, summand: int | None) -> Array:
        if summand is None:
            return 1.0
        total = self._log_density(read)
        pairs = zip(self.terms, self._log_densities(read), strict=True)
        return sum(read.xp.exp(own - total)[0] for term, own in pairs if term.summand == summand)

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
    def lowest_index(self) -> NumpyArray:
        """Returns the index of the smoothest function, as [1, D]."""
        return np.full((1, len(self.columns)), self.first)

    def levels(self) -> NumpyArray:
        return np.asarray(np.linalg.norm(self.indices, axis=1))

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(self.indices - self.first)

    def log_normaliser(self, extent: Extent) -> NumpyArray:
        return np.count_nonzero(self.indices, axis=1) * (np.log(2) / 2)

    def log_volume(self) -> float:
        return float(np.sum(np.log(self.widths)))

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        """Returns the largest square grid of frequencies within the limit (Appendix C)."""
        num_inputs = len(self.columns)
        if num_inputs > _LARGEST_GRID_INPUTS:
            indices = heaviest(
                lambda each: self.replace(indices=each)._log_density(read)[0],
                self.lowest_index,
                limit,
            )
            return np.asarray(indices[np.lexsort(indices.T)])
        side = round(limit ** (1 / num_inputs))
        side -= side**num_inputs > limit
        return grid([min(side, extent.count)] * num_inputs, self.first)

    def truncation(self, read: ParameterReader, extent: Extent, budget: int) -> NumpyArray:
        """Returns the most nearly square grid of exactly `budget` frequencies (Appendix C)."""
        counts = min(factorisations(budget, len(self.columns), budget), key=np.std)
        with np.errstate(divide="ignore"):
            # Wide enough for columns that were standardised in float32.
            order = best_first(np.log(extent.variance[list(self.columns)]), tolerance=1e-5)
        return grid(np.array(counts)[np.argsort(order)].tolist(), self.first)


def grid(counts: list[int], first: NumpyArray) -> NumpyArray:
    """Returns every index of a grid. The first axis runs fastest, so ties favour it."""
    strides = np.cumprod([1, *counts[:-1]])
    return np.asarray(np.arange(math.prod(counts))[:, None] // strides % counts + first)


def factorisations(product: int, length: int, largest: int) -> Iterator[tuple[int, ...]]:
    """Yields every descending tuple of `length` integers with this product."""
    if product == 1:
        yield (1,) * length
    elif length > 0:
        for head in range(2, min(product, largest) + 1):
            if product % head == 0:
                for tail in factorisations(product // head, length - 1, head):
                    yield (head, *tail)


def heaviest(
    log_density: Callable[[NumpyArray], NumpyArray], lowest: NumpyArray, count: int
) -> NumpyArray:
    """Returns the `count` indices of largest S(ω), for a density that falls along every axis."""
    kept = frontier = lowest
    log_densities = np.array([np.inf])
    while len(frontier):
        merged = [kept]
        merged_densities = [log_densities]
        threshold = log_densities.min() if len(kept) == count else -np.inf
        for axis in range(lowest.shape[1]):
            # Raising only the last raised axis, or a later one, reaches each index once.
            children = frontier[(frontier[:, axis + 1 :] == lowest[0, 0]).all(axis=1)]
            children[:, axis] += 1
            densities = log_density(children)
            merged.append(children[densities > threshold])
            merged_densities.append(densities[densities > threshold])
        indices = np.concatenate(merged)
        densities = np.concatenate(merged_densities)
        tie_order = np.lexsort(indices.T)
        best = tie_order[best_first(densities[tie_order])[:count]]
        frontier = indices[best[best >= len(kept)]]
        kept = indices[best]
        log_densities = densities[best]
    return kept
