"""
Where the search can go from a selection: to which functions, and which domains.

Each proposal is a function of a family or of a block, with one version for each kind. `extent`
covers every column of X, and `limit` is the most candidates to list.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gpflow.kernels import Kernel

from ..data.rows import Extent
from ..features.basis import Basis, distinct_rows
from ..features.block import Block, SelectableBlock
from ..features.box import PAPER_FACTOR, BoxBlock
from ..features.family import Family
from ..features.fourier.block import FourierBlock
from ..features.fourier.family import FourierFeatures
from ..features.hilbert.block import HilbertBlock
from ..features.hilbert.family import HilbertSpace
from ..features.hilbert.harmonics import HarmonicBlock
from ..features.hilbert.kernel_blocks import boxed_columns, hilbert_blocks
from ..features.hilbert.product import ProductBlock
from ..features.spherical.axes import AxesBlock
from ..features.spherical.block import SphericalBlock
from ..features.spherical.globe import GlobeBlock
from ..utilities.arrays import NumpyArray
from ..utilities.checks import require_memory
from ..utilities.parameters import ParameterReader
from .scan import nyquist, scan_frequencies

_EXPLORED_BOXES = {"neumann": (1.2, 2.0), "dirichlet": (4.0,)}
"""Cosines suit a tight box. Sines vanish at its edge, so they need a wide one."""

_EXPLORED_INTERVALS = (PAPER_FACTOR, 2.0)
"""Fourier features try the paper's interval, and one for smoother functions."""

_FACTOR_RANGE = (1.1, 16.0)
"""In a tighter box the boundary shows in the fit, and in a wider one features are collinear."""

_NUM_PEAKS = 12
"""How many of a season's harmonics are proposed."""

_PEAK_REACH = 6
"""The number of frequencies on each side of a harmonic, which let the season change over time."""

_NOMINEES = 48
"""A round of the search has room for this many functions from a scan."""


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A neighbourhood gives the multi-indices of the functions to try after a selection."""

    extent: Extent
    limit: int
    """The most candidates at a time."""
    domain_is_free: bool
    only: NumpyArray | None = None
    """The candidates, if they are fixed."""
    highest: NumpyArray | None = None
    """The highest level that a function may have along each column of X."""

    def allows(self, basis: Basis) -> NumpyArray:
        """Returns which of these functions keep to the `highest` levels."""
        limits = self.highest
        if limits is None:
            return np.ones(len(basis), bool)
        return basis.joined(
            lambda block: np.all(block.levels_by_input() <= limits[list(block.columns)], axis=1)
        )

    def pool(self, selected: Basis, read: ParameterReader, budget: int) -> NumpyArray:
        """Returns the functions that are close to the selected ones."""
        if self.only is not None:
            return self.only
        indices = [
            pool_of(block, read, self.extent, budget, self.limit) for block in selected.selectable
        ]
        return selected.multi_indices_of(indices)

    def scan(self, selected: Basis, X: NumpyArray, residual: NumpyArray) -> NumpyArray:
        """Returns functions, however far from the selected ones, that correlate with `residual`."""
        if self.only is not None:
            projections = selected.with_multi_indices(self.only).project(X, residual)
            return self.only[most_correlated(projections)]
        indices = [scan_of(block, X, residual, self.limit) for block in selected.blocks]
        return selected.multi_indices_of(indices)


def most_correlated(projections: NumpyArray) -> NumpyArray:
    """Returns the positions of the largest projections, as many as a round has room for."""
    return np.argsort(-np.sum(projections**2, axis=1), kind="stable")[:_NOMINEES]


# The domains to start from.


@functools.singledispatch
def explored_bases(family: Family, kernel: Kernel, extent: Extent) -> list[Basis]:
    """Returns an empty basis on each starting domain that the user's settings allow."""
    return [family.empty_basis(kernel, extent)]


@explored_bases.register
def _(family: HilbertSpace, kernel: Kernel, extent: Extent) -> list[Basis]:
    return explored_boxes(family, hilbert_blocks(kernel, len(extent.mean)), kernel, extent)


@explored_bases.register
def _(family: FourierFeatures, kernel: Kernel, extent: Extent) -> list[Basis]:
    factors = _EXPLORED_INTERVALS if family.domain_is_free else (PAPER_FACTOR,)
    return [family.empty_basis(kernel, extent, factor) for factor in factors]


def explored_boxes(
    family: HilbertSpace, blocks: list[Block], kernel: Kernel, extent: Extent
) -> list[Basis]:
    """Returns these blocks in each starting box that the user's settings allow."""
    if not boxed_columns(blocks):
        return [family.in_box(blocks, kernel, extent)]
    choices = [
        (family.boundary or boundary, factor)
        for boundary, factors in _EXPLORED_BOXES.items()
        for factor in factors
    ]
    if not family.domain_is_free:  # Only the boundary is left to vary.
        choices = list(dict(choices).items())
    return [family.in_box(blocks, kernel, extent, *choice) for choice in choices]


# The functions that are close to a selection.


@functools.singledispatch
def pool_of(
    block: SelectableBlock, read: ParameterReader, extent: Extent, budget: int, limit: int
) -> NumpyArray:
    """Returns the indices to consider next, given the block's own. Repeats are allowed."""
    return block.candidates(read, extent, limit)


@pool_of.register
def _(
    block: HilbertBlock, read: ParameterReader, extent: Extent, budget: int, limit: int
) -> NumpyArray:
    num_inputs = len(block.columns)
    request = f"A budget of {budget} on {num_inputs} inputs"
    require_memory(16 * budget * num_inputs**2, request, "Use fewer of either.")
    seeds = np.concatenate([block.lowest_index, block.indices])
    longest_line = 2 * math.ceil(budget / num_inputs) + 1
    lines = _stepped(block.lowest_index, range(1, longest_line + 1))
    found = [seeds, lines, _stepped(seeds, [1, -1, 2, -2])]
    for spectrum in block.spectra:
        for axis, omega in spectrum.peaks(read, _NUM_PEAKS):
            centres = np.minimum(np.round(omega * block.widths[axis] / np.pi), 2**30)
            frequencies = centres[:, None] + np.arange(-_PEAK_REACH, _PEAK_REACH + 1)
            around_peaks = np.repeat(block.lowest_index, frequencies.size, axis=0)
            around_peaks[:, axis] = frequencies.ravel()
            found.append(around_peaks)
    pool = np.concatenate(found)
    return pool[(pool >= block.first).all(axis=1)]


@pool_of.register
def _(
    block: HarmonicBlock, read: ParameterReader, extent: Extent, budget: int, limit: int
) -> NumpyArray:
    return block.all_indices[: block.indices.max(initial=0) + 2 * budget]


@pool_of.register
def _(
    block: ProductBlock, read: ParameterReader, extent: Extent, budget: int, limit: int
) -> NumpyArray:
    pools = [pool_of(factor, read, extent, budget, limit) for factor in block.filled_factors]
    count = min(limit, 16 * budget + 256)
    return block.heaviest_combinations(read, list(map(distinct_rows, pools)), count)


@pool_of.register
def _(
    block: FourierBlock, read: ParameterReader, extent: Extent, budget: int, limit: int
) -> NumpyArray:
    highest = min(block.levels().max(initial=0) + budget, block.highest_allowed(limit))
    pool = block.up_to_frequency(highest)
    distances = np.abs(pool[:, 1:2] - np.unique(block.levels()))
    return pool[(pool[:, 1] <= budget) | (distances <= 2).any(axis=1)]


@pool_of.register
def _(
    block: SphericalBlock, read: ParameterReader, extent: Extent, budget: int, limit: int
) -> NumpyArray:
    count = min(limit, max(8 * budget, 512))
    lowest = block.lowest_live(count)
    nearby = _nearby_harmonics(block) if isinstance(block, AxesBlock) else block.indices
    return np.concatenate([lowest, nearby])


def _nearby_harmonics(block: AxesBlock) -> NumpyArray:
    lowered = _stepped(block.indices, [-1])
    lowered = lowered[(lowered >= 0).all(axis=1)]
    raised = _stepped(block.indices, [1])
    # Shells alternate with zero ones, so the useful moves change the degree by 0 or 2.
    second_steps = np.eye(block.dimension, dtype=np.int64)[[0, 1, -1]]
    twice_raised = (raised[:, None] + second_steps).reshape(-1, block.dimension)
    along_one_axis = _stepped(block.indices, [1, -1, 2, -2])
    pool = np.concatenate([along_one_axis, _stepped(lowered, [1]), twice_raised])
    is_listed = (pool[:, 0] <= 1) & (pool.sum(axis=1) <= block.sphere.last_degree)
    return pool[(pool >= 0).all(axis=1) & is_listed]


def _stepped(indices: NumpyArray, steps: Sequence[int]) -> NumpyArray:
    """Returns every row, with each of `steps` added on each axis in turn."""
    width = indices.shape[1]
    moves = np.concatenate([step * np.eye(width, dtype=np.int64) for step in steps])
    return (indices[:, None] + moves).reshape(-1, width)


# The functions that correlate with the residual.


@functools.singledispatch
def scan_of(block: Block, X: NumpyArray, residual: NumpyArray, limit: int) -> NumpyArray:
    """Returns indices, however far from the block's own, that correlate with `residual`."""
    return block.indices[:0]


@scan_of.register
def _(block: HilbertBlock, X: NumpyArray, residual: NumpyArray, limit: int) -> NumpyArray:
    return scan_frequencies(np.pi * block.positions(X), int(block.first), residual, limit)


@scan_of.register
def _(block: HarmonicBlock, X: NumpyArray, residual: NumpyArray, limit: int) -> NumpyArray:
    phases = np.round(X[:, block.columns[0]] * block.rate % (2 * np.pi), 9)
    indices = block.indices_up_to([np.array([max(nyquist(phases), 1)])])
    return indices[most_correlated(block.replace(indices=indices).project(X, residual))]


@scan_of.register
def _(block: FourierBlock, X: NumpyArray, residual: NumpyArray, limit: int) -> NumpyArray:
    resolved = [nyquist(2 * np.pi * positions) for positions in block.positions(X)]
    indices = block.indices_up_to(list(np.minimum(resolved, block.highest_allowed(limit))))
    return indices[most_correlated(block.replace(indices=indices).project(X, residual))]


@scan_of.register
def _(block: GlobeBlock, X: NumpyArray, residual: NumpyArray, limit: int) -> NumpyArray:
    # N rows tell apart the N harmonics up to degree √N, and higher ones if they cover only a part.
    last_degree = math.isqrt(min(16 * len(X), 2 * limit)) - 1
    indices = block.indices_up_to([np.full(2, last_degree)])
    return indices[most_correlated(block.replace(indices=indices).project(X, residual))]


# Other domains for the same selection.


class Reshaped(NamedTuple):
    """A block on another domain, with the change of the kernel that makes up for it."""

    block: SelectableBlock
    log_factor: float
    """The log of the factor on the kernel's variance."""


@functools.singledispatch
def stretched(block: Block, extent: Extent, axis: int, factor: float) -> Reshaped | None:
    """Returns the block on a domain that is `factor` times as wide along one input, if it can."""
    return None


@stretched.register
def _(block: BoxBlock, extent: Extent, axis: int, factor: float) -> Reshaped | None:
    column = block.columns[axis]
    centre = extent.mean[column]
    half_width = block.widths[axis] / 2 * factor
    reach = max(extent.highest[column] - centre, centre - extent.lowest[column])
    if not _FACTOR_RANGE[0] * reach <= half_width <= _FACTOR_RANGE[1] * reach:
        return None
    bounds = block.bounds.copy()
    bounds[axis] = centre - half_width, centre + half_width
    # A wider box on one input lowers the prior weight of every Hilbert-space feature.
    log_factor = float(np.log(factor)) if isinstance(block, HilbertBlock) else 0.0
    return Reshaped(block.replace(bounds=bounds), log_factor)


@stretched.register
def _(block: ProductBlock, extent: Extent, axis: int, factor: float) -> Reshaped | None:
    first, *others = block.factors
    inner = stretched(first, extent, axis, factor) if axis < len(first.columns) else None
    if inner is None:
        return None
    return inner._replace(block=block.replace(factors=(inner.block, *others)))


def unused_inputs(block: HilbertBlock) -> NumpyArray:
    """Returns [D], which is true where every function of the block is constant."""
    return ~block.indices.any(axis=0)


def relaxed(block: HilbertBlock, log_factor: float) -> Reshaped:
    """
    Returns the same model in a box that is wider along its `unused_inputs`.

    :param log_factor: The least rise in the log of the kernel's variance that is wanted.
    """
    unused = unused_inputs(block)
    stretch = np.exp(np.clip(log_factor / unused.sum(), np.log(3), np.log(1e6)))
    growth = unused * block.widths * (stretch - 1) / 2
    bounds = block.bounds + growth[:, None] * [-1, 1]
    return Reshaped(block.replace(bounds=bounds), float(unused.sum() * np.log(stretch)))


def adapted(block: Block, read: ParameterReader, extent: Extent) -> Block:
    """Returns harmonics with the inputs that matter most first, and any other block as it is."""
    if not isinstance(block, AxesBlock):
        return block
    squares = block.sphere.mean_squares(extent.take(block.columns))
    importance = block.with_parameters(read).scales ** 2 * squares
    order = np.argsort(-importance, kind="stable")
    if np.array_equal(order, block.axis_order):
        return block
    indices = block.indices[:, np.argsort(block.axis_order)][:, order]
    # These are other functions now, and only seed the next selection.
    indices[:, 1] += indices[:, 0] // 2 * 2
    indices[:, 0] %= 2
    return block.replace(indices=indices, axis_order=order)
