"""Sets of frequencies."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...support.arrays import NumpyArray
from ...support.ranking import best_first


def grid(counts: list[int], first: NumpyArray) -> NumpyArray:
    """The first axis runs fastest, so that a tie gives it the higher frequency."""
    strides = np.cumprod([1, *counts[:-1]])
    return np.asarray(np.arange(math.prod(counts))[:, None] // strides % counts + first)


def factorisations(product: int, length: int, largest: int) -> Iterator[tuple[int, ...]]:
    """Every descending tuple of `length` integers with this product."""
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
    """The `count` indices of largest S(ω), for a density that falls along every axis."""
    kept = frontier = lowest
    log_densities = np.array([np.inf])
    while len(frontier):
        merged, merged_densities = [kept], [log_densities]
        threshold = log_densities.min() if len(kept) == count else -np.inf
        for axis in range(lowest.shape[1]):
            # Raising only the last raised axis, or a later one, reaches each index once.
            children = frontier[(frontier[:, axis + 1 :] == lowest[0, 0]).all(axis=1)]
            children[:, axis] += 1
            densities = log_density(children)
            merged.append(children[densities > threshold])
            merged_densities.append(densities[densities > threshold])
        indices, densities = np.concatenate(merged), np.concatenate(merged_densities)
        tie_order = np.lexsort(indices.T)
        best = tie_order[best_first(densities[tie_order])[:count]]
        frontier = indices[best[best >= len(kept)]]
        kept, log_densities = indices[best], densities[best]
    return kept
