"""Inducing variables that are picked one by one, each by its gain in Titsias's bound."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ...utilities.arrays import NumpyArray
from ..exchange import Forward, Problem

_SPANNED = 1e-5
"""A candidate with less than this fraction of its variance left adds nothing but round-off."""

_ROWS_AT_ONCE = 8
"""Rows of the Gram matrix are cheaper together, since each product reads every feature."""


class Picks(NamedTuple):
    """The outcome of forward selection."""

    order: NumpyArray
    """The candidates that were picked, first to last."""
    gains: NumpyArray
    """What each candidate added when it was picked, or else what it would add."""
    explained: NumpyArray
    """The share of each candidate's prior variance that the picks explain."""


class _GramRows:
    """The Gram matrix of the candidates, of which selection needs only the rows that it picks."""

    def __init__(self, features: NumpyArray) -> None:
        self._features = features
        self._rows: dict[int, NumpyArray] = {}

    def __len__(self) -> int:
        return len(self._features)

    def __getitem__(self, number: int) -> NumpyArray:
        return self._rows[number]

    def diagonal(self) -> NumpyArray:
        return np.einsum("wn,wn->w", self._features, self._features)

    def prepare(self, number: int, promise: NumpyArray) -> None:
        """Makes one row if it is lacking, along with those that are likely to be picked next."""
        if number not in self._rows:
            order = np.argsort(-promise)
            likely = order[~np.isin(order, [number, *self._rows])][: _ROWS_AT_ONCE - 1]
            numbers = [number, *likely.tolist()]
            rows = (self._features @ self._features[numbers].T).T
            self._rows.update(zip(numbers, np.ascontiguousarray(rows), strict=True))


def picks_by_bound(
    correlations: NumpyArray,
    features: NumpyArray,
    Y: NumpyArray,
    most: int,
    least_gain: float = -np.inf,
    stops: Callable[[NumpyArray], bool] = lambda explained: False,
) -> Picks:
    """
    Returns up to `most` picks, of which the first is the first candidate.

    :param correlations: Kuu, for inducing variables that are scaled to a variance of one.
    :param features: Their Kuf. Each column is over its row's noise deviation, as Y's rows are.
    :param stops: Says, of what is `explained` so far, whether to pick no more.
    """
    gram = _GramRows(features)
    problem = Problem(cast(NumpyArray, gram), features @ Y, correlations, keeps=1.0)
    forward = Forward(problem, most, np.zeros(0, np.int64))
    picked_gains: list[float] = []
    while True:
        is_open = forward.prior_variances > _SPANNED
        gains = is_open * forward.gains()
        best = int(np.argmax(np.where(is_open, gains, -np.inf))) if picked_gains else 0
        is_done = len(picked_gains) == most or not is_open[best] or gains[best] < least_gain
        if picked_gains and (is_done or stops(1 - forward.prior_variances)):
            break
        picked_gains.append(gains[best])
        gram.prepare(best, gains)
        forward.add(best)
    gains[forward.chosen] = picked_gains
    return Picks(np.array(forward.chosen), gains, 1 - forward.prior_variances)
