"""
The few rows that a random subset would miss, though they alone may inform a parameter.

They are chosen by X alone, so a likelihood of them and of any other rows is still valid.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..data.rows import Rows
from ..data.sources import Source
from ..kernels import matrices
from ..kernels.compiled import CompilingReader
from ..kernels.terms import Term, columns_of, signal_terms
from ..sgpr.parts import ModelParts
from ..utilities.arrays import NumpyArray, row_blocks
from ..utilities.k_d_tree import split_into_cells
from ..utilities.linear_algebra import solve_lower, stable_cholesky
from ..utilities.parameters import NumpyReader, ParameterReader, restored
from .fitting import coordinates_of
from .starts import start_at_scale

_NUM_ORDINARY = 64
"""The number of random rows that stand for all the ordinary ones."""

_NUM_NOMINEES = 512
"""The rows that those explain least are kept, and then compared with one another."""

_MOST_REMOTE = 32
"""A loss that reads many more of these would fit the tails of X, at a cost to the bulk."""

_MOST_CROWDED = 64
"""The number of a burst's rows that show its short scales."""

_CROWD = 32
"""Crowds are sought in groups of up to this many nearby rows. Smaller ones may be near copies."""

_TIGHT = 0.2
"""A group is crowded if it is this much narrower than all but a twentieth of the groups."""


def remote_rows(parts: ModelParts, source: Source) -> Rows:
    """
    Returns the rows that ordinary ones explain least, such as a rare category or a far cluster.

    It takes a pass over the rows, unless the sample has them all.
    """
    sample = source.summary.sample
    ordinary = _Ordinary.of(parts, sample)
    if sample.size == source.summary.inputs.count:
        nominees = ordinary.least_explained(sample).rows
    else:
        nominees = source.total(ordinary.least_explained, "Looking for unusual rows").rows
    return nominees.take(ordinary.first_pivots(nominees.X))


def remote_for_a_smooth_kernel(parts: ModelParts, source: Source, rows: Rows) -> Rows:
    """Returns the `remote_rows` at the smooth start for some rows, and puts the values back."""
    summary = source.summary
    with restored(parts):
        start_at_scale(coordinates_of(parts, summary), parts, summary.inputs, rows)
        return remote_rows(parts, source)


def crowded_rows(parts: ModelParts, rows: Rows) -> Rows:
    """Returns the rows of any short burst of far denser sampling."""
    X = rows.X[:, columns_of(signal_terms(parts.kernel), rows.X.shape[1]) or [0]]
    spread = X.std(axis=0)
    positions = (X - X[0]) / np.where(spread > 0, spread, 1.0)
    groups = split_into_cells(positions, _CROWD) % rows.size
    widths = np.linalg.norm(np.ptp(positions[groups], axis=1), axis=1)
    is_crowded = (widths > 0) & (widths < _TIGHT * np.quantile(widths, 0.05))
    tightest_first = groups[is_crowded][np.argsort(widths[is_crowded])]
    return rows.take(np.unique(tightest_first.ravel()[:_MOST_CROWDED]))


@dataclass(frozen=True)
class _Nominees:
    """The rows that are least explained so far, with their leftover variances. Nominees add."""

    rows: Rows
    leftover: NumpyArray

    def best(self) -> "_Nominees":
        kept = np.argsort(-self.leftover, kind="stable")[:_NUM_NOMINEES]
        return _Nominees(self.rows.take(kept), self.leftover[kept])

    def __add__(self, other: "_Nominees") -> "_Nominees":
        rows = Rows.joined([self.rows, other.rows])
        return _Nominees(rows, np.r_[self.leftover, other.leftover]).best()


@dataclass(frozen=True, eq=False)
class _Ordinary:
    """The prior at the present values, given f at some random rows Z."""

    terms: tuple[Term, ...]
    Z: NumpyArray
    read: ParameterReader

    @staticmethod
    def of(parts: ModelParts, rows: Rows) -> "_Ordinary":
        return _Ordinary(signal_terms(parts.kernel), rows.X[:_NUM_ORDINARY], CompilingReader())

    @functools.cached_property
    def _whitener(self) -> NumpyArray:
        K = matrices.matrix(NumpyReader(), self.terms, self.Z, self.Z)
        factor = stable_cholesky(K, matrices.round_off(self.terms, self.Z.shape[1]))
        return solve_lower(factor, np.eye(len(K)))

    def _features(self, X: NumpyArray) -> NumpyArray:
        return np.asarray(self._whitener @ matrices.matrix(self.read, self.terms, self.Z, X))

    def least_explained(self, rows: Rows) -> _Nominees:
        blocks = row_blocks(rows.size, len(self.Z))
        explained = [np.sum(self._features(rows.X[own]) ** 2, axis=0) for own in blocks]
        prior = matrices.diagonal(self.read, self.terms, rows.X)
        return _Nominees(rows, prior - np.concatenate(explained)).best()

    def first_pivots(self, X: NumpyArray) -> NumpyArray:
        """Returns some positions in X, each of the row that the earlier ones explain least."""
        features = self._features(X)
        leftover = matrices.matrix(self.read, self.terms, X, X) - features.T @ features
        _, order, rank, _ = scipy.linalg.lapack.dpstrf(leftover, lower=True)
        return np.asarray(order[: min(rank, _MOST_REMOTE)] - 1)
