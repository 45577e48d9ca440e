"""Which Hilbert-space functions are considered."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gpflow.kernels import Kernel

from ...backend import NumpyArray
from ...inputs import require_memory
from ...ranking import best_first
from ...summary import Extent
from ..box import PAPER_FACTOR, BoxFamily
from ..indices import stepped
from .features import BOUNDARIES, HilbertBasis, first_frequency, shared_columns
from .scan import scan

_EXPLORED_BOXES = {"neumann": (1.2, 2.0), "dirichlet": (4.0,)}
_LARGEST_GRID_INPUTS = 8


@dataclass(frozen=True)
class HilbertSpace(BoxFamily):
    """
    Products of sines or cosines on a box, for stationary kernels.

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

    _box_dilutes_variance = True

    def __post_init__(self) -> None:
        self._check_settings()
        if self.boundary is not None:
            first_frequency(self.boundary)

    def _domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[HilbertBasis]:
        columns = shared_columns(kernel, len(extent.mean))
        choices = [(self.boundary or "dirichlet", PAPER_FACTOR)]
        if explore:
            choices = [(b, f) for b, factors in _EXPLORED_BOXES.items() for f in factors]
            if self.boundary is not None:
                choices = [(self.boundary, factor) for _, factor in choices]
            if not self._box_is_free:
                choices = list(dict(choices).items())
        empty = np.empty((0, len(columns)), dtype=np.int64)
        return [
            HilbertBasis(empty, self._box(extent, columns, factor), first_frequency(boundary))
            for boundary, factor in choices
        ]

    def _candidates(self, domain: HilbertBasis, kernel: Kernel, extent: Extent) -> NumpyArray:
        if domain.num_inputs > _LARGEST_GRID_INPUTS:
            indices = _heaviest(domain, kernel, self.max_candidates)
            return np.asarray(indices[np.lexsort(indices.T)])
        side = round(self.max_candidates ** (1 / domain.num_inputs))
        side -= side**domain.num_inputs > self.max_candidates
        return _grid([min(side, extent.count)] * domain.num_inputs, domain.first)

    def _truncation(
        self, domain: HilbertBasis, kernel: Kernel, extent: Extent, budget: int
    ) -> NumpyArray:
        counts = min(_factorisations(budget, domain.num_inputs, budget), key=np.std)
        variances = extent.variance[list(domain.columns(kernel, len(extent.mean)))]
        with np.errstate(divide="ignore"):
            # Wide enough for columns that were standardised in float32.
            order = best_first(np.log(variances), tolerance=1e-5)
        return _grid(np.array(counts)[np.argsort(order)].tolist(), domain.first)

    def _pool(self, selected: HilbertBasis, kernel: Kernel, budget: int) -> NumpyArray:
        request = f"A budget of {budget} on {selected.num_inputs} inputs"
        require_memory(16 * budget * selected.num_inputs**2, request, "Use fewer of either.")
        lowest = np.full((1, selected.num_inputs), selected.first)
        seeds = np.concatenate([lowest, selected.indices])
        reach = 2 * math.ceil(budget / selected.num_inputs) + 2
        lines = stepped(lowest, list(range(1, reach)))
        pool = np.concatenate([seeds, lines, stepped(seeds, [1, -1, 2, -2])])
        return np.asarray(pool[(pool >= selected.first).all(axis=1)])

    def _scan(self, selected: HilbertBasis, X: NumpyArray, residual: NumpyArray) -> NumpyArray:
        return scan(selected, X, residual, self.max_candidates)

    def _confined_to(self, domain: Any) -> "HilbertSpace":
        return replace(self, bounds=domain.bounds, boundary=BOUNDARIES[int(domain.first)])

    def _relaxed(self, selected: HilbertBasis, log_factor: float) -> tuple[HilbertBasis, float]:
        unused = ~selected.indices.any(axis=0)
        if not (self._box_is_free and unused.any()):
            return selected, 0.0
        stretch = np.exp(np.clip(log_factor / unused.sum(), np.log(3), np.log(1e6)))
        growth = unused * selected.widths * (stretch - 1) / 2
        bounds = selected.bounds + growth[:, None] * [-1, 1]
        return selected.replace(bounds=bounds), float(unused.sum() * np.log(stretch))


def _grid(counts: list[int], first: NumpyArray) -> NumpyArray:
    """The first axis runs fastest, so that a tie gives it the higher frequency."""
    strides = np.cumprod([1, *counts[:-1]])
    return np.asarray(np.arange(math.prod(counts))[:, None] // strides % counts + first)


def _factorisations(product: int, length: int, largest: int) -> Iterator[tuple[int, ...]]:
    """Every descending tuple of `length` integers with this product."""
    if product == 1:
        yield (1,) * length
    elif length > 0:
        for head in range(2, min(product, largest) + 1):
            if product % head == 0:
                for tail in _factorisations(product // head, length - 1, head):
                    yield (head, *tail)


def _heaviest(domain: HilbertBasis, kernel: Kernel, count: int) -> NumpyArray:
    """The `count` indices of largest S(ω), for a density that falls along every axis."""
    kept = frontier = np.full((1, domain.num_inputs), domain.first)
    log_densities = np.array([np.inf])
    while len(frontier):
        merged, merged_densities = [kept], [log_densities]
        threshold = log_densities.min() if len(kept) == count else -np.inf
        for axis in range(domain.num_inputs):
            # Raising only the last raised axis, or a later one, reaches each index once.
            children = frontier[(frontier[:, axis + 1 :] == domain.first).all(axis=1)]
            children[:, axis] += 1
            basis = domain.replace(indices=children)
            densities = basis.log_weights(kernel).numpy() - 2 * basis.log_normaliser()
            merged.append(children[densities > threshold])
            merged_densities.append(densities[densities > threshold])
        indices, densities = np.concatenate(merged), np.concatenate(merged_densities)
        tie_order = np.lexsort(indices.T)
        best = tie_order[best_first(densities[tie_order])[:count]]
        frontier = indices[best[best >= len(kept)]]
        kept, log_densities = indices[best], densities[best]
    return kept
