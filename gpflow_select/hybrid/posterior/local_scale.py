"""
This module scales the predicted variances by place, as the nearest rows' left-out errors say.

One noise and one amplitude cannot suit rows that are quiet in one place and wild in another. With
e and s a row's left-out error and variance, and the 30 rows nearest to x at the distances d,

    w ∝ 1 - (d / d₃₁)², summing to 15,      ratio = (0.3 + Σ w e²/s) / (0.3 + Σ w),
    scale(x) = 1 + tested · (ratio - 1).

A weight is zero where a row leaves the thirty, which keeps the scale continuous. Left-out errors
vouch only for variances of their own size, so `tested` falls to zero away from the rows.
"""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from ...utilities.arrays import Array, NumpyArray, namespace
from ..loss.vecchia import Innovations

SCALE_NEIGHBOURS = 31
"""The scale looks at this many rows, of which the farthest has no weight."""

_TOTAL_WEIGHT = 15.0
"""The rows count as this many errors."""

_PRIOR_WEIGHT = 0.3
"""A scale of one counts as this many more. That still lets a deviation fall sevenfold."""


class LeftOut(NamedTuple):
    """These describe the prediction of some rows' y, each from the others."""

    squares: Array
    """This is e²/s, averaged over the outputs."""
    variances: Array
    """This is s, as it would be for a row of weight one."""


def local_scale(
    square_distances: Array, nearest: LeftOut, variance: Array, learnt: Array | float
) -> Array:
    """
    Returns the scale at some test rows.

    :param square_distances: Those to each one's nearest rows, rising along the last axis.
    :param nearest: The left-out predictions of those rows.
    :param variance: The predicted variance of y at the test rows.
    :param learnt: The fraction of the prior variance of f that the data have removed there.
    """
    xp = namespace(square_distances)
    # The margin gives equal weights to rows that are all equally far, as replicates are.
    weights = square_distances[..., -1:] * (1 + 1e-9) + 1e-100 - square_distances
    weights = weights / xp.sum(weights, axis=-1, keepdims=True)
    mean_square = xp.sum(weights * nearest.squares, axis=-1)
    ratio = (_PRIOR_WEIGHT + _TOTAL_WEIGHT * mean_square) / (_PRIOR_WEIGHT + _TOTAL_WEIGHT)
    tested = xp.minimum(xp.sum(weights * nearest.variances, axis=-1) / variance, 1.0)
    return 1 + learnt * tested * (ratio - 1)


def scales_from_the_others(positions: NumpyArray, left_out: LeftOut) -> NumpyArray:
    """Returns the scale at each of some rows, from the left-out errors of the others."""
    count = min(SCALE_NEIGHBOURS + 1, len(positions))
    distances, nearest = scipy.spatial.KDTree(positions).query(positions, range(1, count + 1))
    is_itself = nearest == np.arange(len(positions))[:, None]
    others = np.argsort(is_itself, axis=1, kind="stable")[:, :-1]
    distances, nearest = (np.take_along_axis(each, others, axis=1) for each in (distances, nearest))
    of_others = LeftOut(*(each[nearest] for each in left_out))
    return local_scale(distances**2, of_others, left_out.variances, learnt=1.0)


def scale_pays(found: Innovations, input_scale: NumpyArray) -> bool:
    """Returns whether the scale lowers the objective's loss by two standard errors."""
    if len(found.targets) < 2 * SCALE_NEIGHBOURS:
        return False
    squares = np.mean((found.whitener @ found.residual) ** 2, axis=1)
    positions = (found.X[found.targets] - found.X[0]) * input_scale
    scales = scales_from_the_others(positions, LeftOut(squares, 1 / found.precisions))
    gains = (squares - squares / scales - np.log(scales)) / 2
    return bool(gains.mean() > 2 * gains.std() / np.sqrt(len(gains)))
