"""The rows that the loss of a conditioned model reads, once the model's rows have changed."""

from typing import cast

import numpy as np

from ..data.sources import Source
from ..features.basis import Basis
from ..sgpr.conditioned import Conditioned
from ..sgpr.distinct import by_site, distinct_sample
from ..training.unusual import crowded_rows, remote_rows
from ..utilities.parameters import NumpyReader
from .loss.objective import CROWDED_AT, REMOTE_AT, Objective, is_subset, spread_of
from .posterior.form import HybridForm


def arrange_for(
    objective: Objective,
    conditioned: Conditioned,
    functions: Basis,
    source: Source,
    is_much_the_same: bool = False,
) -> list[int]:
    """
    Gives the loss the rows of the source, less what the features explain. Returns its outliers.

    :param is_much_the_same: Whether few of the rows are new, so that the noise's floor stays.
    """
    parts = conditioned.parts
    distinct = distinct_sample(source.summary, parts)
    sites = by_site(distinct.rows, parts)
    if is_subset(sites.rows.size):
        sites = sites.with_rows_at(CROWDED_AT, crowded_rows(parts, sites.rows))
        sites = sites.with_rows_at(REMOTE_AT, distinct.weighted_alike(remote_rows(parts, source)))
    features = functions.with_blocks(functions.blocks[1:])
    if len(features) > 0:
        whitened = conditioned.in_numpy.weights.columns[-len(features) :]
        weights = whitened * np.exp(features.log_weights(NumpyReader()) / 2).T
        Y = sites.rows.Y - features.combined(sites.rows.X, weights)
        sites = sites._replace(rows=sites.rows._replace(Y=Y))
    objective.assign(spread=spread_of(source.summary.inputs))
    multipliers = cast(HybridForm, conditioned.form).multipliers
    return objective.prepare(parts, sites, multipliers, keeps_floor=is_much_the_same)
