"""The sums over rows that everything after selection is computed from. `frame.py` lays them out."""

import functools

import numpy as np

from ..bases.basis import Basis
from ..data.rows import Rows
from ..data.sources import Source
from ..support.arrays import Array, NumpyArray, namespace, row_blocks, tensor_gram
from .frame import Frame
from .tables import CHUNK_ROWS, TablePlan


def sum_rows(basis: Basis, frame: Frame, rows: Rows) -> Array:
    """For a basis that is `under` its kernel. In NumPy, by whichever way is faster."""
    if not isinstance(rows.X, np.ndarray):
        extras, roots = frame.extras(basis, rows)
        return tensor_gram(namespace(rows.X).concat([basis.features(rows.X), extras], 0) * roots)
    plan = TablePlan.if_faster(basis, frame, rows.size)
    if plan is not None:
        return plan.tables(rows).sums(basis)
    return sum_directly(basis, rows.X, *frame.extras(basis, rows))


def sum_directly(basis: Basis, X: NumpyArray, extras: NumpyArray, roots: NumpyArray) -> NumpyArray:
    size, Z, is_weighted = len(basis) + len(extras), np.empty((0, 0)), np.any(roots != 1)
    sums, term = np.zeros((2, size, size))
    for rows in row_blocks(len(X), min(len(basis), 256)):
        if Z.shape[1] != len(X[rows]):
            Z = np.empty((size, len(X[rows])))
        basis.write_features(X[rows], Z[: len(basis)])
        Z[len(basis) :] = extras[:, rows]
        if is_weighted:
            Z *= roots[rows]
        sums += np.matmul(Z, Z.T, out=term)  # NumPy sees the symmetry, and does half the work
    return sums


def sum_source(basis: Basis, frame: Frame, source: Source) -> NumpyArray:
    size = CHUNK_ROWS if TablePlan.if_faster(basis, frame, CHUNK_ROWS) else None
    return np.asarray(source.total(functools.partial(sum_rows, basis, frame), "Summing", size))
