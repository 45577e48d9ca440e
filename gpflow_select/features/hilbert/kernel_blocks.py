"""The blocks of Hilbert-space functions that a kernel calls for."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from gpflow import kernels
from gpflow.kernels import Kernel

from ...kernels.densities import Spectrum, has_density, is_gaussian
from ...kernels.seasons import is_season
from ...kernels.terms import Term, active_columns, refusal, signal_terms, terms_of
from ...utilities.arrays import Array, NumpyArray
from ..block import Block, SelectableBlock
from ..linear import LinearBlock
from .block import HilbertBlock
from .groups import GroupBlock
from .harmonics import HarmonicBlock
from .product import ProductBlock

BOUNDARIES = ("neumann", "dirichlet")

_TAKES = (
    "sums and products of stationary, Periodic, Cosine, Linear, Coregion, Constant and White "
    "kernels, as docs/guide.md lists them, and yours after register_log_spectral_density"
)


def first_frequency(boundary: str) -> NumpyArray:
    """Returns the lowest frequency that a boundary condition allows."""
    if boundary not in BOUNDARIES:
        raise ValueError(f"Unknown boundary {boundary!r}. Choose 'dirichlet' or 'neumann'.")
    return np.array(BOUNDARIES.index(boundary), dtype=np.int64)


def hilbert_blocks(kernel: Kernel, num_columns: int, skip_others: bool = False) -> list[Block]:
    """
    Returns empty blocks, still without boxes. Stationary terms on the same inputs share one.

    :param skip_others: Whether to leave out a term that has no rule, rather than refuse it. Terms
        with groups are then left out too, as the hybrid's points hold them.
    """
    blocks: dict[Hashable, Block] = {}
    for term in signal_terms(kernel):
        has_groups = any(type(each) is kernels.Coregion for each in term.factors)
        block = None if skip_others and has_groups else _block(term, num_columns)
        if block is None:
            if not skip_others:
                raise refusal("HilbertSpace", term, _TAKES)
            continue
        key = block.columns if isinstance(block, HilbertBlock) else term
        earlier = blocks.get(key)
        if isinstance(earlier, HilbertBlock) and isinstance(block, HilbertBlock):
            terms = earlier.terms + block.terms
            block = earlier.replace(terms=terms, spectra=earlier.spectra + block.spectra)
        blocks[key] = block
    if not (blocks or skip_others):
        raise refusal("HilbertSpace", terms_of(kernel)[0], "White only beside other terms")
    return list(blocks.values())


def require_known_kinds(term: Term) -> None:
    """Refuses a term with a factor of an unknown kind, which needs no look at X."""
    kinds = kernels.Periodic, kernels.Cosine, kernels.Linear, kernels.Coregion
    if not all(has_density(each) or type(each) in kinds for each in term.factors):
        raise refusal("HilbertSpace", term, _TAKES)


def _block(term: Term, num_columns: int) -> SelectableBlock | None:
    """Returns the empty block for one term, or None if there is no rule for it."""
    envelopes = [each for each in term.factors if has_density(each)]
    seasons = [
        each for each in term.factors if not has_density(each) and is_season(each, num_columns)
    ]
    lines = [
        each for each in term.factors if type(each) is kernels.Linear and not has_density(each)
    ]
    groups = [each for each in term.factors if type(each) is kernels.Coregion]
    if len(envelopes) + len(seasons) + len(lines) + len(groups) < len(term.factors):
        return None
    own = [active_columns(each, num_columns) for each in envelopes]
    columns = tuple(dict.fromkeys(sum(own, ())))
    for column in columns:
        sharing = [each for each, read in zip(envelopes, own, strict=True) if column in read]
        if len(sharing) > 1 and not all(map(is_gaussian, sharing)):
            return None

    # The first factor carries the term's constants.
    def part(*factors: Kernel) -> Term:
        return replace(term, factors=factors, constants=() if parts else term.constants)

    parts: list[SelectableBlock] = []
    placed = [(each, active_columns(each, num_columns)[0]) for each in seasons]
    if envelopes:
        spectrum = Spectrum(
            tuple(
                (k, tuple(map(columns.index, read))) for k, read in zip(envelopes, own, strict=True)
            ),
            tuple((k, columns.index(column)) for k, column in placed if column in columns),
        )
        terms = (part(*envelopes, *(k for k, _ in spectrum.seasons)),)
        parts.append(HilbertBlock(_empty(len(columns)), terms, columns, None, None, (spectrum,)))
    for season, column in placed:
        if column not in columns:
            parts.append(HarmonicBlock(_empty(1), (part(season),), (column,), season))
    for line in lines:
        parts.append(LinearBlock.of(part(line), num_columns))
    for each in groups:
        parts.append(GroupBlock(_empty(1), (part(each),), active_columns(each, num_columns), each))
    if len(parts) <= 1:
        return parts[0] if parts else LinearBlock.of(term, num_columns)
    width = sum(each.indices.shape[1] for each in parts)
    all_columns = sum((each.columns for each in parts), ())
    return ProductBlock(_empty(width), (term,), all_columns, tuple(parts))


def _empty(width: int) -> NumpyArray:
    return np.empty((0, width), dtype=np.int64)


def waves_in(block: Block) -> HilbertBlock | None:
    """Returns the part of a block that has a box, if any does."""
    part = block.factors[0] if isinstance(block, ProductBlock) else block
    return part if isinstance(part, HilbertBlock) else None


def boxed_columns(blocks: Sequence[Block]) -> tuple[int, ...]:
    """Returns the input that each row of `bounds` is for."""
    return sum((each.columns for each in map(waves_in, blocks) if each is not None), ())


def in_boxes(blocks: Sequence[Block], bounds: Array, first: Array) -> list[Block]:
    """Returns the blocks, with the rows of `bounds` dealt out to those that need a box."""
    boxed = []
    start = 0
    for block in blocks:
        part = waves_in(block)
        if part is not None:
            stop = start + len(part.columns)
            part = part.replace(bounds=bounds[start:stop], first=first)
            start = stop
            if isinstance(block, ProductBlock):
                block = block.replace(factors=(part, *block.factors[1:]))
            else:
                block = part
        boxed.append(block)
    return boxed


def boxes_of(blocks: Sequence[Block]) -> tuple[NumpyArray, str]:
    """Returns the `bounds` and the `boundary` that `in_boxes` gave these blocks."""
    parts = [each for each in map(waves_in, blocks) if each is not None]
    bounds = np.concatenate([np.empty((0, 2)), *(each.bounds for each in parts)])
    return bounds, BOUNDARIES[int(parts[0].first) if parts else 0]
