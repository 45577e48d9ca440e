"""The sums over rows that everything after selection is computed from."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ..data.rows import Rows
from ..data.sources import Source
from ..features.basis import Basis
from ..features.waves import MadeOfWaves
from ..utilities.arrays import Array, NumpyArray, namespace, row_blocks
from ..utilities.linear_algebra import gram
from ..utilities.threads import ordered_map
from .nufft_sums import NUFFT_CHUNK_ROWS, NufftPlan, is_wave
from .sums_layout import SumsLayout


def sum_rows(basis: Basis, layout: SumsLayout, rows: Rows) -> Array:
    """Returns Z W Zᵀ for a basis that is `with_parameters`. In NumPy it takes the faster way."""
    if not isinstance(rows.X, np.ndarray):
        extras, roots = layout.extras(basis, rows)
        return gram(namespace(rows.X).concat([basis.features(rows.X), extras], 0) * roots)
    extras, roots = layout.extras(basis, rows)
    basis = basis.with_blocks([block.at_rows(rows.X) for block in basis.blocks])
    plan = NufftPlan.if_faster(_waves_of(basis), layout, rows.size)
    if plan is None:
        return sum_directly(basis, rows.X, extras, roots)
    by_nufft = plan.transform_arrays(rows.X, extras, roots).sums(plan.basis)
    if len(plan.basis) == len(basis):
        return by_nufft if basis.order is None else layout.take(by_nufft, basis.order)

    ordered = Basis(basis.blocks)
    sums = np.empty((len(basis) + len(extras),) * 2)
    known = np.r_[is_wave(ordered), np.ones(len(extras), dtype=bool)]
    sums[np.ix_(known, known)] = by_nufft
    sums[~known] = sum(Z[~known] @ Z.T for Z in _in_blocks(ordered, rows.X, extras, roots))
    sums[:, ~known] = sums[~known].T
    return sums if basis.order is None else layout.take(sums, basis.order)


def _waves_of(basis: Basis) -> Basis:
    return Basis(tuple(block for block in basis.blocks if isinstance(block, MadeOfWaves)))


def _in_blocks(
    basis: Basis, X: NumpyArray, extras: NumpyArray, roots: NumpyArray
) -> Iterator[NumpyArray]:
    """Yields Z √W, a few columns at a time. Each is valid until the next is asked for."""
    size = len(basis) + len(extras)
    Z = np.empty((0, 0))
    is_weighted = np.any(roots != 1)
    for rows in row_blocks(len(X), min(len(basis), 256)):
        if Z.shape[1] != len(X[rows]):
            Z = np.empty((size, len(X[rows])))
        basis.write_features(X[rows], Z[: len(basis)])
        Z[len(basis) :] = extras[:, rows]
        if is_weighted:
            Z *= roots[rows]
        yield Z


def sum_directly(basis: Basis, X: NumpyArray, extras: NumpyArray, roots: NumpyArray) -> NumpyArray:
    """Returns Z W Zᵀ by matrix products, from what `SumsLayout.extras` gives."""
    sums, term = np.zeros((2, len(basis) + len(extras), len(basis) + len(extras)))
    for Z in _in_blocks(basis, X, extras, roots):
        sums += np.matmul(Z, Z.T, out=term)  # NumPy sees the symmetry, and does half the work
    return sums


def sum_source(basis: Basis, layout: SumsLayout, source: Source) -> NumpyArray:
    """Returns the sums of every row of the source, in one pass."""
    plain = basis.with_blocks([block.at_rows(layout.x_origin[None]) for block in basis.blocks])
    size = (
        NUFFT_CHUNK_ROWS
        if NufftPlan.if_faster(_waves_of(plain), layout, NUFFT_CHUNK_ROWS)
        else None
    )
    return np.asarray(source.total(functools.partial(sum_rows, basis, layout), "Summing", size))


def weighted_gram(
    columns_at: Callable[[slice], NumpyArray], weights: NumpyArray, size: int
) -> NumpyArray:
    """
    Returns Z W Zᵀ for any Z of about `size` rows. A weight may be negative.

    :param columns_at: Gives some columns of Z, so that it is never held whole.
    """

    def summed(own: slice) -> NumpyArray:
        Z = columns_at(own) * np.sqrt(np.abs(weights[own]))
        negative = Z[:, weights[own] < 0]
        return np.asarray(Z @ Z.T - 2 * (negative @ negative.T) if negative.size else Z @ Z.T)

    return np.asarray(sum(ordered_map(summed, zip(row_blocks(len(weights), size, least=2048)))))
