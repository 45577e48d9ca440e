"""Picks inducing points among the rows, at the parameters' present values."""

import math

import numpy as np
import scipy.linalg

from ..bases.basis import Basis
from ..bases.hybrid.points import Amplitude, point_block
from ..bases.kernels import leftover_variance
from ..bases.rules import matrices
from ..bases.rules.seasons import seasons_of
from ..bases.rules.terms import active_columns, signal_terms
from ..data.rows import Rows
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..model.sums import weighted_gram
from ..selection.evidence.exchange import Forward, Problem
from ..support.arrays import NumpyArray, row_blocks
from ..support.parameters import NumpyReader

NEGLIGIBLE = 0.02
"""Leftover variance, as a share of the noise, that costs a hundredth of a nat."""
_TINY = 1e-4
"""The share of the noise at which picking stops. The model is then the exact GP to two digits."""
_EXACT_ROWS, _FEWEST_POINTS = 1500, 256
"""So many rows can all be points, in about a second. More rows get the same N M², to this floor."""
CHECKED_ROWS = 512
"""They give a mean leftover to within a tenth."""
_WORTH_GROWING, _FEWEST_BY_GAIN = 0.004, 128
"""In nats a target, from the last fifth of the points. A fifth of fewer points is too noisy."""


def affordable(num_rows: int) -> int:
    return max(math.isqrt(_EXACT_ROWS**3 // num_rows), _FEWEST_POINTS)


def leftover(basis: Basis, parts: ModelParts, rows: Rows) -> float:
    """The mean of K - Q over the noise, on the last rows: those least likely to be points."""
    rows, read = rows.take(slice(-CHECKED_ROWS, None)), NumpyReader()
    basis = basis.under(read)
    left = leftover_variance(basis, rows.X, basis.scaled_features(read, rows.X), read)
    return float(np.mean(left * rows.weights / parts.noise_at(rows)))


def suffice(parts: ModelParts, Z: NumpyArray, rows: Rows) -> bool:
    """Whether a model on these points is all but the exact GP."""
    block = point_block(signal_terms(parts.kernel), Z, Amplitude(1.0))
    return leftover(Basis((block,)), parts, rows) < NEGLIGIBLE


def by_variance(
    parts: ModelParts, rows: Rows, most: int, given: NumpyArray | None = None
) -> NumpyArray:
    """
    Each is the row that the earlier ones leave most uncertain.

    :param given: Points that are not rows, to pick among too.
    """
    pool = _pool(rows.X, most, given)
    order, rank, _ = _pivoted(parts, rows, pool)
    return np.asarray(pool[order[: min(rank, most)]])


def beside_neighbours(
    parts: ModelParts, rows: Rows, num_rows: int, given: NumpyArray | None = None
) -> NumpyArray:
    """As many as are affordable. A forecast needs more cycles than neighbours reach, so a series
    gets as many again among its latest rows."""
    most = affordable(num_rows)
    Z, seasons = by_variance(parts, rows, most, given), seasons_of(parts.kernel, rows.X.shape[1])
    if not seasons or suffice(parts, Z, rows):
        return Z
    times = rows.X[:, active_columns(seasons[0], rows.X.shape[1])[0]]
    latest = by_variance(parts, rows.take(np.argsort(-times)[:most]), most)
    return _distinct(np.concatenate([Z, latest]))


def without_neighbours(
    parts: ModelParts, rows: Rows, most: int, is_budget: bool, given: NumpyArray | None = None
) -> tuple[NumpyArray, int | None]:
    """
    By variance if that reaches the exact GP, and otherwise by their gain in the fit.

    Also how many leave a negligible variance, if any number up to `most` does.

    :param is_budget: Whether to go on to `most` when more would not pay.
    """
    pool = _pool(rows.X, most, given)
    order, rank, enough = _pivoted(parts, rows, pool)
    count = min(rank, most)
    needed = min(enough, most) if suffice(parts, pool[order[:count]], rows) else None
    if needed is None and rank > most // 2:
        # A few by variance come first, so that no region is left without any.
        gained = _by_gain(parts, rows, pool, order[: min(most // 16, 32)], most, not is_budget)
        count, order = len(gained), np.r_[gained, order[~np.isin(order, gained)]]
    return pool[order[: most if is_budget else count]], needed


def _pool(X: NumpyArray, most: int, given: NumpyArray | None) -> NumpyArray:
    """The first rows, and those at each end of each input, which forecasts lean on."""
    rows = np.r_[X.argmin(axis=0), X.argmax(axis=0), : min(max(3 * most // 2, 1024), len(X))]
    return _distinct(X[rows] if given is None else np.concatenate([given, X[rows]]))


def _distinct(X: NumpyArray) -> NumpyArray:
    return np.asarray(X[np.sort(np.unique(X, axis=0, return_index=True)[1])])


def _covariance(parts: ModelParts, A: NumpyArray, B: NumpyArray) -> NumpyArray:
    read, terms = NumpyReader(), signal_terms(parts.kernel)
    return np.hstack([matrices.matrix(read, terms, A, B[s]) for s in row_blocks(len(B), len(A))])


def _pivoted(parts: ModelParts, rows: Rows, pool: NumpyArray) -> tuple[NumpyArray, int, int]:
    """The order, and after how many the variance that is left is tiny, and is negligible."""
    K, noise = _covariance(parts, pool, pool), 1 / np.mean(rows.weights / parts.noise_at(rows))
    tolerance = max(_TINY * noise, 1e-9 * K.diagonal().mean())
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(K, tolerance, lower=True)
    enough = np.count_nonzero(factor.diagonal()[:rank] ** 2 > NEGLIGIBLE * noise)
    return order - 1, max(rank, 1), max(enough, 1)


def _by_gain(
    parts: ModelParts, rows: Rows, pool: NumpyArray, first: NumpyArray, most: int, stops_early: bool
) -> NumpyArray:
    """After the `first`, each is the one that explains most of what the others leave of Y."""
    residual, size = rows.Y - mean_at(parts.mean, rows.X), len(pool)
    sums = weighted_gram(
        lambda own: np.r_[_covariance(parts, pool, rows.X[own]), residual[own].T],
        rows.weights / parts.noise_at(rows),
        size,
    )
    K = _covariance(parts, pool, pool)
    unit = 1e-10 * K.diagonal().mean()  # K is the prior here, so Forward's own is only a jitter.
    problem = Problem((sums[:size, :size] + K) / unit, sums[:size, size:] / unit**0.5, None, 0.0)
    forward, unexplained = Forward(problem, most, first[:0]), [np.trace(sums[size:, size:])]
    for count in range(min(most, size)):
        recent = np.log(unexplained[4 * count // 5] / unexplained[-1]) / 2
        if stops_early and count >= _FEWEST_BY_GAIN and recent < _WORTH_GROWING:
            break
        gains = np.where(forward.is_chosen, -1.0, forward.explained())
        forward.add(best := int(first[count] if count < len(first) else np.argmax(gains)))
        unexplained.append(max(unexplained[-1] - gains[best], 1e-300))
    return np.array(forward.chosen)
