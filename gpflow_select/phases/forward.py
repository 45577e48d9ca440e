"""Inducing variables that are picked one by one, each by its gain in Titsias's bound."""

from typing import NamedTuple

import numpy as np

from ..utilities.arrays import NumpyArray

_SPANNED = 1e-7
"""A candidate with less than this fraction of its variance left adds nothing but round-off."""


class Picks(NamedTuple):
    """The outcome of forward selection."""

    order: NumpyArray
    """The candidates that were picked, first to last."""
    gains: NumpyArray
    """For each candidate, what it added when it was picked, or else what it would add."""
    explained: NumpyArray
    """The share of each candidate's prior variance that the picks explain."""


def forward_by_bound(
    Kuu: NumpyArray, Kuf: NumpyArray, Y: NumpyArray, most: int, least_gain: float = -np.inf
) -> Picks:
    """
    Returns up to `most` picks, of which the first is the first candidate.

    Given the earlier picks, let a candidate have the variance a in Kuu and b in B = Kuu + Kuf Kfu,
    the covariances k with the rows, and the entry c of Kuf Y. For each output it gains

        ½ [c² / b - log(b / a)]  in the evidence, and  ½ |k|² / a  in the trace term.

    Two pivoted Cholesky factorisations, of Kuu and of B, keep those up to date.

    :param Kuf: With each column divided by the deviation of its row's noise, as Y's rows are.
    """
    prior = _Pivoted(Kuu, most)
    posterior = _Pivoted(Kuu + Kuf @ Kuf.T, most)
    left = Kuf.copy()
    squares = np.einsum("jn,jn->j", left, left)
    projections = Kuf @ Y
    order: list[int] = []
    picked_gains: list[float] = []
    while True:
        is_open = prior.variances > _SPANNED * Kuu.diagonal()
        a = np.where(is_open, prior.variances, 1.0)
        b = np.maximum(posterior.variances, a)
        per_output = squares / a - np.log(b / a)
        gains = is_open * (np.sum(projections**2, axis=1) / b + Y.shape[1] * per_output) / 2
        best = int(np.argmax(np.where(is_open, gains, -np.inf))) if order else 0
        if order and (len(order) == most or not is_open[best] or gains[best] < least_gain):
            break
        order.append(best)
        picked_gains.append(gains[best])

        shares = posterior.take(best, b[best])
        projections -= np.outer(shares, projections[best])
        shares = prior.take(best, a[best])
        related = np.flatnonzero(shares)  # Those of other degrees are independent.
        changed = left[related] - np.outer(shares[related], left[best])
        left[related] = changed
        squares[related] = np.einsum("jn,jn->j", changed, changed)
    gains[order] = picked_gains
    return Picks(np.array(order), gains, 1 - prior.variances / Kuu.diagonal())


class _Pivoted:
    """A Cholesky factorisation whose pivots the caller chooses."""

    def __init__(self, matrix: NumpyArray, most: int) -> None:
        self._matrix = matrix
        self._rows = np.zeros((most, len(matrix)))
        self._count = 0
        self.variances = matrix.diagonal().copy()
        """Conditional on the pivots so far."""

    def take(self, pivot: int, variance: float) -> NumpyArray:
        """Conditions on the pivot, and returns each variable's regression coefficient on it."""
        earlier = self._rows[: self._count]
        covariances = self._matrix[pivot] - earlier[:, pivot] @ earlier
        self._rows[self._count] = covariances / np.sqrt(variance)
        self.variances -= self._rows[self._count] ** 2
        self._count += 1
        return np.asarray(covariances / variance)
