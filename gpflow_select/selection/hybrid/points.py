"""Picks inducing points among the rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ...bases.hybrid.points import write_matrix
from ...bases.rules import matrices
from ...bases.rules.terms import signal_terms
from ...data.rows import Rows
from ...model.means import mean_at
from ...model.noise import noise_level
from ...model.parts import Parts
from ...support.arrays import NumpyArray, row_blocks, solve_lower
from ...support.parameters import NumpyReader
from ...support.threads import shared_sum

_TINY, _SMALL = 1e-4, 2e-2
"""Points are added until the variance that they leave is small beside the noise."""
_WORTH_GROWING = 0.004
"""In nats for each target, over the last fifth of the points."""
_FEWEST_BY_GAIN, _CHECKED_ROWS, _BATCH = 128, 512, 256


class PointPicker:
    """At the parts' present values."""

    def __init__(
        self, parts: Parts, rows: Rows, given: NumpyArray | None, tick: Callable[[], Any]
    ) -> None:
        """:param given: Points that are not rows, to pick among too."""
        self._read, self._terms, self._rows = NumpyReader(), signal_terms(parts.kernel), rows
        level = noise_level(parts.likelihood, parts.noise_terms, self._read).item()
        self._precision = rows.weights / (noise(rows) if (noise := parts.row_noise()) else level)
        self._residual = rows.Y - mean_at(parts.mean, rows.X)
        self._tick = tick
        self._given = rows.X[:0] if given is None else given
        self.is_exact = False
        """Whether the last points that were picked leave next to nothing of the kernel."""
        self.was_capped, self.num_needed = False, 0

    def pick(self, most: int, stops_early: bool, cheap: int) -> NumpyArray:
        """
        By leftover variance if that reaches the exact GP, and otherwise by gain.

        :param cheap: How many points cost so little that they may go after a tiny variance.
        """
        X = self._rows.X
        pool = np.concatenate([self._given, _with_extremes(X, max(3 * most // 2, 512))])
        pool = pool[np.sort(np.unique(pool, axis=0, return_index=True)[1])]
        K = self._matrix(pool, pool)
        noise = 1 / self._precision.mean()
        tolerance = max(_TINY * noise, 1e-9 * K.diagonal().mean())
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(K, tolerance, lower=True)
        is_needed = factor.diagonal()[:rank] ** 2 > _SMALL * noise
        order, rank = order - 1, max(min(rank, cheap), np.count_nonzero(is_needed), 1)
        count = min(rank, most)
        self.is_exact = self._leftover(pool[order[:count]], factor[:count, :count]) < _SMALL
        if not self.is_exact and rank > (most if len(X) <= most else most // 2):
            gained = self._by_gain(pool, K, order[: min(most // 16, 32)], most, stops_early)
            count, order = len(gained), np.r_[gained, order[~np.isin(order, gained)]]
        self.was_capped = count == most and not self.is_exact
        self.num_needed = count
        return np.asarray(pool[order[: count if stops_early else most]])

    def _matrix(self, Z: NumpyArray, X: NumpyArray) -> NumpyArray:
        K = np.empty((len(Z), len(X)))
        write_matrix(self._read, self._terms, Z, X, K)
        return K

    def _leftover(self, Z: NumpyArray, factor: NumpyArray) -> float:
        """The mean of K - Q over the noise, on the last rows: those least likely to be points."""
        X, precision = self._rows.X[-_CHECKED_ROWS:], self._precision[-_CHECKED_ROWS:]
        spanned = np.sum(solve_lower(factor, self._matrix(Z, X)) ** 2, axis=0)
        return float(
            np.mean(precision * (matrices.diagonal(self._read, self._terms, X)[0] - spanned))
        )

    def _by_gain(
        self, pool: NumpyArray, K: NumpyArray, first: NumpyArray, most: int, stops_early: bool
    ) -> NumpyArray:
        """With H = KᵀWK + K_zz and q = KᵀWy, takes the largest q²/H_jj and updates by rank one."""
        X, roots = self._rows.X, np.sqrt(self._precision)

        def summed(own: slice) -> NumpyArray:
            total = np.zeros((len(pool) + self._residual.shape[1],) * 2)
            for rows in row_blocks(own.stop - own.start, len(pool), least=1024):
                both = np.r_[self._matrix(pool, X[own][rows]), self._residual[own][rows].T]
                both *= roots[own][rows]
                total += both @ both.T
                self._tick()
            return total

        sums = shared_sum(summed, len(X), len(pool))
        H, q = sums[: len(pool), : len(pool)] + K, sums[: len(pool), len(pool) :].copy()
        left, floor = H.diagonal().copy(), 1e-13 * H.diagonal() + 1e-300
        recent_rows, chosen = np.empty((_BATCH, len(pool))), list[int]()
        unexplained = [np.trace(sums[len(pool) :, len(pool) :])]
        for count in range(min(most, len(pool))):
            gains = np.where(left > floor, np.sum(q * q, axis=1) / np.maximum(left, floor), -1.0)
            best = (
                first[count]
                if count < len(first) and gains[first[count]] >= 0
                else np.argmax(gains)
            )
            recent = np.log(unexplained[4 * count // 5] / unexplained[-1]) / 2
            if gains[best] < 0 or (
                stops_early and count >= _FEWEST_BY_GAIN and recent < _WORTH_GROWING
            ):
                break
            root = np.sqrt(left[best])
            factor = recent_rows[: count % _BATCH]
            recent_rows[len(factor)] = row = (H[best] - factor[:, best] @ factor) / root
            if len(factor) == _BATCH - 1:  # Updates wait, so that most of the work is in products.
                H -= recent_rows.T @ recent_rows
                self._tick()
            q -= row[:, None] * (q[best] / root)
            left -= row * row
            left[best] = 0.0
            chosen.append(int(best))
            unexplained.append(max(unexplained[-1] - gains[best], 1e-300))
        return np.array(chosen, dtype=np.int64)


def _with_extremes(X: NumpyArray, count: int) -> NumpyArray:
    """The first rows, and those at each end of each input, which forecasts lean on."""
    ends = (
        np.argsort(X, axis=0)[np.r_[: min(4, len(X)), -min(4, len(X)) : 0]]
        if X.shape[1] <= 3
        else np.r_[X.argmin(0), X.argmax(0)]
    )
    return np.asarray(X[np.r_[ends.ravel(), : min(count, len(X))]])
