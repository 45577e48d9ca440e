"""
This module makes the sums that the default's predictions start from.

With v(x) the whitened functions, the sums are Z Λ⁻¹ Zᵀ, where a column of Z is a row's
(v, y - m(x)). Without neighbours Λ is the noise, as in SGPR. With them it also has the leftover
R = K - Q within each cell of nearby rows, which is PITC. Rows along a track share nearly the same
leftover, and would otherwise count one piece of evidence many times.
"""

import functools
import operator
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ...core.basis import Basis, leftover_variance
from ...data.rows import Rows
from ...model.means import mean_at
from ...model.parts import ModelParts
from ...model.predictor import Predictor, remainders_of
from ...utilities.arrays import (
    Array,
    NumpyArray,
    as_float,
    cholesky,
    double,
    flattened,
    inverse_from,
    namespace,
    row_blocks,
)
from ...utilities.parameters import TENSOR_READER, NumpyReader
from ...utilities.threads import ordered_map
from ..nearness import CELL_ROWS
from ..point_block import points_of
from .kriging import noisy_factor

_MOST_LEFT_AT_A_ROW = 0.1
"""A row whose leftover exceeds this fraction of its noise is one that the points miss."""

_MOST_LEFT_IN_ALL = 0.2
"""Over all the rows, the leftover may be this fraction of the weights' posterior variance."""

_KEPT_MISSES = 512
"""A survey keeps so many of the rows that the points miss, as candidates for new points."""

_CELLS_AT_ONCE = 16
"""The kernel's temporaries for this many cells stay near a core's cache."""

_ROWS_WORTH_A_GRAPH = 20_000
"""From this many rows on, compiling the sums of cells saves more time than it takes."""


@dataclass(frozen=True)
class Survey:
    """A survey is the sums without neighbours, with what the points leave at every row."""

    sums: NumpyArray
    num_rows: int
    total_leftover: float
    """This is tr(R) / σ²."""
    missed: NumpyArray
    """These are the inputs of some of the rows that the points miss."""

    def __add__(self, other: "Survey") -> "Survey":
        missed = np.concatenate([self.missed, other.missed])
        return Survey(
            self.sums + other.sums,
            self.num_rows + other.num_rows,
            self.total_leftover + other.total_leftover,
            missed[:: len(missed) // _KEPT_MISSES + 1],
        )

    def calls_for_neighbours(self, gram: NumpyArray, num_rows: int) -> bool:
        """
        Returns whether the functions alone would fall short of the exact GP.

        :param gram: The functions' sums over all the model's rows, of which these may be some.
        :param num_rows: The number of all those rows.
        """
        total = self.total_leftover * num_rows / self.num_rows
        if len(self.missed) > 0 or total < _MOST_LEFT_IN_ALL:
            return len(self.missed) > 0
        # The weights' variance at the rows, over the noise, adds up to the degrees of freedom.
        covariance = inverse_from(cholesky(np.eye(len(gram)) + gram))
        return bool(total > _MOST_LEFT_IN_ALL * (len(gram) - np.trace(covariance)))


def survey(basis: Basis, parts: ModelParts, rows: Rows) -> Survey:
    """Returns the survey of some rows, for a NumPy basis `with_parameters`."""
    read = NumpyReader()

    def of_block(rows: Rows) -> Survey:
        features = basis.scaled_features(read, rows.X)
        precisions = rows.weights / parts.noise_at(rows)
        leftover = leftover_variance(basis, rows.X, features, read) * precisions
        Z = np.r_[features, (rows.Y - mean_at(parts.mean, rows.X)).T] * np.sqrt(precisions)
        return Survey(Z @ Z.T, rows.size, leftover.sum(), rows.X[leftover > _MOST_LEFT_AT_A_ROW])

    blocks = row_blocks(rows.size, len(basis), least=4096)
    return functools.reduce(operator.add, (of_block(rows.take(own)) for own in blocks))


def in_cells(rows: Rows, members: Array) -> Rows:
    """Returns the rows cell after cell, with no weight on the padding."""
    xp = namespace(rows.X)
    count = xp.cast(xp.shape(rows.X)[0], np.int64)
    numbers = xp.reshape(members, [-1])
    rows = Rows(*(xp.gather(field, numbers % count) for field in rows))
    return rows._replace(weights=rows.weights * as_float(xp, numbers < count))


def sums_by_cell(
    basis: Basis, parts: ModelParts, rows: Rows, size: tf.Tensor, keeps_leftover: tf.Tensor | bool
) -> tf.Tensor:
    """
    Returns the sums of rows that come in cells of `size`, in TensorFlow.

    :param basis: The functions, `with_parameters`.
    """
    whitened = _whitened_by_cell(basis, parts, rows, size, keeps_leftover)
    return tf.matmul(whitened, whitened, transpose_a=True)


def _whitened_by_cell(
    basis: Basis, parts: ModelParts, rows: Rows, size: tf.Tensor, keeps_leftover: tf.Tensor | bool
) -> tf.Tensor:
    """Returns Λ^(-1/2) Zᵀ, which has a row for each of the rows."""
    shape = [tf.shape(rows.X)[0] // size, size]
    features = Predictor(basis, []).features(rows.X)
    residuals = rows.Y - mean_at(parts.mean, rows.X)
    Z = tf.concat([tf.transpose(features), residuals], axis=1)
    Z = tf.reshape(Z, [*shape, tf.shape(Z)[1]])
    roots = tf.reshape(tf.sqrt(rows.weights) * tf.math.rsqrt(parts.noise_at(rows)), [*shape, 1])

    X = tf.reshape(rows.X, [*shape, rows.X.shape[1]])
    of_points = Z[..., : tf.shape(points_of(basis).Z)[0]]
    factor = noisy_factor(remainders_of(basis), X, of_points, roots * double(keeps_leftover))
    return flattened(tf.linalg.triangular_solve(factor, roots * Z))


def sum_cells(basis: Basis, parts: ModelParts, rows: Rows, members: NumpyArray) -> NumpyArray:
    """Returns the sums of the rows in these cells, for a NumPy basis."""
    basis = basis.mapped(tf.convert_to_tensor).with_parameters(TENSOR_READER)
    size = members.shape[1]

    def of_rows(*fields: tf.Tensor) -> tf.Tensor:
        return _whitened_by_cell(basis, parts, Rows(*fields), size, True)

    if members.size > _ROWS_WORTH_A_GRAPH:
        specs = [tf.TensorSpec([None, *field.shape[1:]], field.dtype) for field in rows]
        of_rows = tf.function(of_rows, autograph=False).get_concrete_function(*specs)

    def of_cells(start: int) -> NumpyArray:
        own = in_cells(rows, members[start : start + step])
        whitened = np.asarray(of_rows(*map(tf.constant, own)))
        return np.asarray(whitened.T @ whitened)  # NumPy sees the symmetry, and does half the work.

    step = _CELLS_AT_ONCE * CELL_ROWS // size
    return np.asarray(sum(ordered_map(of_cells, zip(range(0, len(members), step)))))
