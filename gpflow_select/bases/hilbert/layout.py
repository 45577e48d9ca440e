"""Which blocks a kernel calls for."""

from dataclasses import replace
from typing import Any

import numpy as np
from gpflow import kernels
from gpflow.kernels import Kernel

from ...support.arrays import Array, NumpyArray
from ..linear import LinearBlock
from ..rules.densities import Spectrum, has_density, is_gaussian
from ..rules.seasons import is_season
from ..rules.terms import Term, active_columns, refusal, signal_terms, terms_of
from .block import HilbertBlock
from .harmonics import HarmonicBlock
from .product import ProductBlock

BOUNDARIES = ("neumann", "dirichlet")

_TAKES = (
    "sums and products of stationary, Periodic, Cosine, Linear, Constant and White kernels, as "
    "docs/guide.md lists them, and yours after gpflow_select.register_log_spectral_density"
)


def first_frequency(boundary: str) -> NumpyArray:
    if boundary not in BOUNDARIES:
        raise ValueError(f"Unknown boundary {boundary!r}. Choose 'dirichlet' or 'neumann'.")
    return np.array(BOUNDARIES.index(boundary), dtype=np.int64)


def blocks_for(kernel: Kernel, num_columns: int, skip_others: bool = False) -> list[Any]:
    """
    Empty blocks, still without boxes. Stationary terms on the same inputs share their waves.

    :param skip_others: Whether to leave out a term that has no rule, rather than refuse it.
    """
    blocks: dict[Any, Any] = {}
    for term in signal_terms(kernel):
        block = _block(term, num_columns)
        if block is None and not skip_others:
            raise refusal("HilbertSpace", term, _TAKES)
        if isinstance(block, HilbertBlock) and (shared := blocks.get(block.columns)) is not None:
            both = {"terms": shared.terms + block.terms, "spectra": shared.spectra + block.spectra}
            blocks[block.columns] = shared.replace(**both)
        elif block is not None:
            blocks[block.columns if isinstance(block, HilbertBlock) else term] = block
    if not (blocks or skip_others):
        raise refusal("HilbertSpace", terms_of(kernel)[0], "White only beside other terms")
    return list(blocks.values())


def require_known_kinds(term: Term) -> None:
    """What can be told without knowing how many columns X has."""
    kinds = kernels.Periodic, kernels.Cosine, kernels.Linear
    if not all(has_density(each) or type(each) in kinds for each in term.factors):
        raise refusal("HilbertSpace", term, _TAKES)


def _block(term: Term, num_columns: int) -> Any:
    envelopes = [each for each in term.factors if has_density(each)]
    seasons = [
        each for each in term.factors if not has_density(each) and is_season(each, num_columns)
    ]
    lines = [
        each for each in term.factors if type(each) is kernels.Linear and not has_density(each)
    ]
    if len(envelopes) + len(seasons) + len(lines) < len(term.factors):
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

    parts: list[Any] = []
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
    if len(parts) <= 1:
        return parts[0] if parts else LinearBlock.of(term, num_columns)
    width = sum(each.indices.shape[1] for each in parts)
    all_columns = sum((each.columns for each in parts), ())
    return ProductBlock(_empty(width), (term,), all_columns, tuple(parts))


def _empty(width: int) -> NumpyArray:
    return np.empty((0, width), dtype=np.int64)


def waves_in(block: Any) -> HilbertBlock | None:
    """The part of a block that has a box."""
    part = block.factors[0] if isinstance(block, ProductBlock) else block
    return part if isinstance(part, HilbertBlock) else None


def boxed_columns(blocks: Any) -> tuple[int, ...]:
    """The input that each row of `bounds` is for."""
    return sum((each.columns for each in map(waves_in, blocks) if each is not None), ())


def in_boxes(blocks: list[Any], bounds: Array, first: Array) -> list[Any]:
    boxed, start = [], 0
    for block in blocks:
        if (part := waves_in(block)) is not None:
            part = part.replace(
                bounds=bounds[start : (start := start + len(part.columns))], first=first
            )
            is_product = isinstance(block, ProductBlock)
            block = block.replace(factors=(part, *block.factors[1:])) if is_product else part
        boxed.append(block)
    return boxed


def boxes_of(blocks: Any) -> tuple[NumpyArray, str]:
    """The `bounds` and the `boundary` that `in_boxes` gave these blocks."""
    parts = [each for each in map(waves_in, blocks) if each is not None]
    bounds = np.concatenate([np.empty((0, 2)), *(each.bounds for each in parts)])
    return bounds, BOUNDARIES[int(parts[0].first) if parts else 0]
