"""The sums over rows that everything after selection is computed from."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ..bases.basis import Basis
from ..bases.waves import MadeOfWaves
from ..data.rows import Rows
from ..data.sources import Source
from ..support.arrays import Array, NumpyArray, namespace, row_blocks, tensor_gram
from ..support.threads import ordered_map
from .sums_layout import SumsLayout
from .tables import CHUNK_ROWS, TablePlan, is_wave


def sum_rows(basis: Basis, layout: SumsLayout, rows: Rows) -> Array:
    """For a basis that is `under` its kernel. In NumPy, by whichever way is faster."""
    if not isinstance(rows.X, np.ndarray):
        extras, roots = layout.extras(basis, rows)
        return tensor_gram(namespace(rows.X).concat([basis.features(rows.X), extras], 0) * roots)
    extras, roots = layout.extras(basis, rows)
    basis = basis.with_blocks([block.at_rows(rows.X) for block in basis.blocks])
    if (plan := TablePlan.if_faster(_waves_of(basis), layout, rows.size)) is None:
        return sum_directly(basis, rows.X, extras, roots)
    by_tables = plan.tables_of(rows.X, extras, roots).sums(plan.basis)
    if len(plan.basis) == len(basis):
        return by_tables if basis.order is None else layout.take(by_tables, basis.order)

    ordered, sums = Basis(basis.blocks), np.empty((len(basis) + len(extras),) * 2)
    known = np.r_[is_wave(ordered), np.ones(len(extras), dtype=bool)]
    sums[np.ix_(known, known)] = by_tables
    sums[~known] = sum(Z[~known] @ Z.T for Z in _in_blocks(ordered, rows.X, extras, roots))
    sums[:, ~known] = sums[~known].T
    return sums if basis.order is None else layout.take(sums, basis.order)


def _waves_of(basis: Basis) -> Basis:
    return Basis(tuple(block for block in basis.blocks if isinstance(block, MadeOfWaves)))


def _in_blocks(
    basis: Basis, X: NumpyArray, extras: NumpyArray, roots: NumpyArray
) -> Iterator[NumpyArray]:
    """Z √W, a few columns at a time. Each is valid until the next is asked for."""
    size, Z, is_weighted = len(basis) + len(extras), np.empty((0, 0)), np.any(roots != 1)
    for rows in row_blocks(len(X), min(len(basis), 256)):
        if Z.shape[1] != len(X[rows]):
            Z = np.empty((size, len(X[rows])))
        basis.write_features(X[rows], Z[: len(basis)])
        Z[len(basis) :] = extras[:, rows]
        if is_weighted:
            Z *= roots[rows]
        yield Z


def sum_directly(basis: Basis, X: NumpyArray, extras: NumpyArray, roots: NumpyArray) -> NumpyArray:
    sums, term = np.zeros((2, len(basis) + len(extras), len(basis) + len(extras)))
    for Z in _in_blocks(basis, X, extras, roots):
        sums += np.matmul(Z, Z.T, out=term)  # NumPy sees the symmetry, and does half the work
    return sums


def sum_source(basis: Basis, layout: SumsLayout, source: Source) -> NumpyArray:
    plain = basis.with_blocks([block.at_rows(layout.x_origin[None]) for block in basis.blocks])
    size = CHUNK_ROWS if TablePlan.if_faster(_waves_of(plain), layout, CHUNK_ROWS) else None
    return np.asarray(source.total(functools.partial(sum_rows, basis, layout), "Summing", size))


def weighted_gram(
    columns_at: Callable[[slice], NumpyArray], weights: NumpyArray, size: int
) -> NumpyArray:
    """Z W Zᵀ for any Z of about `size` rows, a few columns at a time. A weight may be negative."""

    def summed(own: slice) -> NumpyArray:
        Z = columns_at(own) * np.sqrt(np.abs(weights[own]))
        negative = Z[:, weights[own] < 0]
        return np.asarray(Z @ Z.T - 2 * (negative @ negative.T) if negative.size else Z @ Z.T)

    return np.asarray(sum(ordered_map(summed, zip(row_blocks(len(weights), size, least=2048)))))
