"""The choice between an SVGP and neighbours, for an estimator that is given no family."""

import warnings
from collections.abc import Callable

import numpy as np
from gpflow.models import GPModel

from ...hybrid.additions import Gain
from ...sgpr.selection import AT_CAP
from ...utilities.arrays import NumpyArray
from ...utilities.parameters import as_model_float
from .model import NeighbourGP

_JUDGED_ROWS = 4000


def better_of(
    with_points: Callable[[], GPModel], with_neighbours: Callable[[], NeighbourGP]
) -> GPModel:
    """Returns the SVGP, unless its points reach their cap and neighbours predict better."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        model = with_points()
    if any(str(each.message).startswith(AT_CAP) for each in raised):
        rival = with_neighbours()
        if Gain.on_unseen_rows(_gains(model, rival)).pays:
            return rival
    for each in raised:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return model


def _gains(svgp: GPModel, rival: NeighbourGP) -> NumpyArray:
    """
    Returns the rival's log density of some rows without their own sites, less the SVGP's.

    The SVGP has seen those rows. With so many more rows than points, that favours it only a little.
    """
    places = np.random.default_rng(0).permutation(rival.num_data)[:_JUDGED_ROWS]
    rows = rival.rows().take(places)
    X, Y = as_model_float(rows.X), as_model_float(rows.Y)
    mean, variance = (np.asarray(each, np.float64) for each in rival.predict_f(X))
    precisions, shifts, _ = (rows.weights[:, None] * each[places] for each in rival.last_sites())
    without = variance / np.maximum(1 - variance * precisions, 0.01)
    marginals = map(as_model_float, (without * (mean / variance - shifts), without))
    own = rival.likelihood.predict_log_density(X, *marginals, Y)
    return np.asarray(own - svgp.predict_log_density((X, Y)))
