"""Inducing points that are picked among the rows, at the parameters' present values."""

import math

import numpy as np
import scipy.linalg

from ..data.rows import Rows
from ..features.basis import Basis
from ..kernels import matrices
from ..kernels.seasons import seasons_of
from ..kernels.terms import active_columns, signal_terms
from ..search.exchange import Forward, Problem
from ..sgpr.means import mean_at
from ..sgpr.parts import ModelParts
from ..sgpr.sums import weighted_gram
from ..utilities.arrays import NumpyArray, row_blocks
from ..utilities.parameters import NumpyReader
from .point_block import Amplitude, point_block
from .survey import NEGLIGIBLE, functions_suffice

_TINY = 1e-4
"""Picking stops at this fraction of the noise, where the model is the exact GP to two digits."""
_WORK = 1500**3
"""The points keep N M² below this, which takes about a second."""
_FEWEST_POINTS = 256
"""The number of points that is always affordable."""
_POINTS_BESIDE_NEIGHBOURS = 128
"""How many to keep of points that fall short. Every neighbour of every test row pays for each."""
_WORTH_GROWING = 0.004
"""The last fifth of the points has to gain this many nats a target."""
_FEWEST_BY_GAIN = 128
"""A fifth of fewer points than this is too noisy to judge by."""


def affordable(num_rows: int) -> int:
    """Returns how many points a model of this many rows can afford."""
    return max(math.isqrt(_WORK // num_rows), _FEWEST_POINTS)


def points_suffice(parts: ModelParts, Z: NumpyArray, rows: Rows) -> bool:
    """Returns whether a model on these points is all but the exact GP."""
    block = point_block(signal_terms(parts.kernel), Z, Amplitude(1.0))
    return functions_suffice(Basis((block,)).with_parameters(NumpyReader()), parts, rows)


def points_by_variance(
    parts: ModelParts, rows: Rows, most: int, given: NumpyArray | None = None
) -> NumpyArray:
    """
    Returns up to `most` points, each the row that the earlier ones leave most uncertain.

    :param given: Points that are not rows, to pick among too.
    """
    pool = _pool(rows.X, most, given)
    order, rank, _ = _pivoted(parts, rows, pool)
    return np.asarray(pool[order[: min(rank, most)]])


def points_beside_neighbours(
    parts: ModelParts, rows: Rows, num_rows: int, given: NumpyArray | None = None
) -> NumpyArray:
    """
    Returns affordable points that suffice or else the best few, for a model that has other forms.

    A season reaches further than neighbours do. So a seasonal series keeps all the affordable
    points, and gets as many again among its latest rows, which a forecast leans on.
    """
    # With more points than half the rows, the exact GP predicts at less cost.
    most = min(affordable(num_rows), max(num_rows // 2, _FEWEST_POINTS))
    Z = points_by_variance(parts, rows, most, given)
    if points_suffice(parts, Z, rows):
        return Z
    seasons = seasons_of(parts.kernel, rows.X.shape[1])
    if not seasons:
        return Z[:_POINTS_BESIDE_NEIGHBOURS]
    times = rows.X[:, active_columns(seasons[0], rows.X.shape[1])[0]]
    latest = points_by_variance(parts, rows.take(np.argsort(-times)[: len(Z)]), len(Z))
    return _distinct(np.concatenate([Z, latest]))


def points_without_neighbours(
    parts: ModelParts, rows: Rows, most: int, is_budget: bool, given: NumpyArray | None = None
) -> tuple[NumpyArray, int | None]:
    """
    Returns points for a model without neighbours, and how many of them suffice, if any number do.

    They are picked by variance if that reaches the exact GP, and otherwise by their gain in the
    fit.

    :param is_budget: Whether to go on to `most` when more would not pay.
    """
    pool = _pool(rows.X, most, given)
    order, rank, enough = _pivoted(parts, rows, pool)
    count = min(rank, most)
    needed = min(enough, most) if points_suffice(parts, pool[order[:count]], rows) else None
    if needed is None and rank > most // 2:
        # A few by variance come first, so that no region is left without any.
        gained = _by_gain(parts, rows, pool, order[: min(most // 16, 32)], most, not is_budget)
        count = len(gained)
        order = np.r_[gained, order[~np.isin(order, gained)]]
    return pool[order[: most if is_budget else count]], needed


def _pool(X: NumpyArray, most: int, given: NumpyArray | None) -> NumpyArray:
    """Returns the first rows, and those at each end of each input, which forecasts lean on."""
    rows = np.r_[X.argmin(axis=0), X.argmax(axis=0), : min(max(3 * most // 2, 1024), len(X))]
    return _distinct(X[rows] if given is None else np.concatenate([given, X[rows]]))


def _distinct(X: NumpyArray) -> NumpyArray:
    return np.asarray(X[np.sort(np.unique(X, axis=0, return_index=True)[1])])


def _covariance(parts: ModelParts, A: NumpyArray, B: NumpyArray) -> NumpyArray:
    read = NumpyReader()
    terms = signal_terms(parts.kernel)
    return np.hstack([matrices.matrix(read, terms, A, B[s]) for s in row_blocks(len(B), len(A))])


def _pivoted(parts: ModelParts, rows: Rows, pool: NumpyArray) -> tuple[NumpyArray, int, int]:
    """Returns the pivots' order, and after how many the leftover is tiny, and is negligible."""
    K = _covariance(parts, pool, pool)
    noise = 1 / np.mean(rows.weights / parts.noise_at(rows))
    tolerance = max(_TINY * noise, 1e-9 * K.diagonal().mean())
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(K, tolerance, lower=True)
    enough = np.count_nonzero(factor.diagonal()[:rank] ** 2 > NEGLIGIBLE * noise)
    return order - 1, max(rank, 1), max(enough, 1)


def _by_gain(
    parts: ModelParts, rows: Rows, pool: NumpyArray, first: NumpyArray, most: int, stops_early: bool
) -> NumpyArray:
    """Returns the `first` points, and then each time the one that explains most of what is left."""
    residual = rows.Y - mean_at(parts.mean, rows.X)
    size = len(pool)
    sums = weighted_gram(
        lambda own: np.r_[_covariance(parts, pool, rows.X[own]), residual[own].T],
        rows.weights / parts.noise_at(rows),
        size,
    )
    K = _covariance(parts, pool, pool)
    # Forward selection gives weights a unit prior. Here the prior precision is K, which goes into
    # the Gram matrix, and the scaling leaves the unit prior as a jitter.
    unit = 1e-10 * K.diagonal().mean()
    problem = Problem((sums[:size, :size] + K) / unit, sums[:size, size:] / unit**0.5, None, 0.0)
    forward = Forward(problem, most, first[:0])
    unexplained = [np.trace(sums[size:, size:])]
    for count in range(min(most, size)):
        recent = np.log(unexplained[4 * count // 5] / unexplained[-1]) / 2
        if stops_early and count >= _FEWEST_BY_GAIN and recent < _WORTH_GROWING:
            break
        gains = np.where(forward.is_chosen, -1.0, forward.explained())
        best = int(first[count] if count < len(first) else np.argmax(gains))
        forward.add(best)
        unexplained.append(max(unexplained[-1] - gains[best], 1e-300))
    return np.array(forward.chosen)
