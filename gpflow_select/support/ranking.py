"""Orders scores so that round-off never decides a tie."""

import numpy as np

from .arrays import NumpyArray


def best_first(log_scores: NumpyArray, tolerance: float = 1e-9) -> NumpyArray:
    """
    Positions by falling score. Among scores equal to `tolerance`, the earlier comes first.

    >>> best_first(np.array([1.0, 2.0, 2.0 + 1e-15])).tolist()
    [1, 2, 0]
    """
    order = np.argsort(-log_scores, kind="stable")
    with np.errstate(invalid="ignore"):  # two infinite scores are a tie
        falls = -np.diff(log_scores[order], prepend=np.inf) > tolerance
    return np.asarray(order[np.lexsort((order, np.cumsum(falls)))])
