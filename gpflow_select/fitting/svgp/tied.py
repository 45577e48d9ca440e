"""The joint fit of latent kernels that share parameters, before each has its own selection."""

import operator
from collections.abc import Sequence

import gpflow
import numpy as np
import tensorflow as tf

from ...sgpr.noise import known_noise
from ...training.coordinates import Coordinates
from ...training.optimizer import MAX_ITERATIONS, train
from ...training.starts import start_at_scale
from ...utilities.parameters import Snapshot, as_model_float, leaves, log_prior
from ..building import Request

_ROWS = 400
"""The exact GP of this many rows takes a few milliseconds for each kernel."""

_STARTS = 1.0, 0.1
"""The lengthscales start at these multiples of the inputs' spread."""


def fit_tied(regressions: Sequence[Request], is_warm: bool) -> None:
    """Fits all the kernels at once, by the exact evidence of the first rows of each regression."""
    kernels = [each.parts.kernel for each in regressions]
    models = []
    for each in regressions:
        rows = each.source.summary.sample.take(slice(_ROWS))
        noise = known_noise(each.parts.noise_at(rows) / rows.weights)
        data = as_model_float(rows.X), as_model_float(rows.Y)
        models.append(gpflow.models.GPR(data, each.parts.kernel, likelihood=noise))

    def loss() -> tf.Tensor:
        evidence = sum(each.log_marginal_likelihood() for each in models)
        return -tf.cast(evidence, tf.float64) - log_prior(leaves(kernels))

    optimizer = gpflow.optimizers.Scipy()
    found = []
    for factor in [None] if is_warm else _STARTS:
        for each in regressions if factor else ():
            rows, extent = each.source.summary.sample, each.source.summary.inputs
            start_at_scale(Coordinates(each.parts.kernel), each.parts, extent, rows, factor or 1.0)
        result = train(loss, Coordinates(kernels), MAX_ITERATIONS, optimizer, enough=0.1)
        found.append((np.nan_to_num(result.fun, nan=np.inf), Snapshot(kernels)))
    min(found, key=operator.itemgetter(0))[1].restore()
