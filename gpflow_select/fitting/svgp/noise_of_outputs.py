"""The likelihood of several outputs, where the user has passed none."""

import gpflow
import numpy as np
from gpflow.likelihoods import Gaussian

from ...data.rows import Rows
from ...hybrid.additions import Gain
from ...utilities.internals import broadcast_on_restore
from ...utilities.parameters import variable_of


def for_each_output(likelihood: Gaussian, num_outputs: int) -> Gaussian:
    """Returns a likelihood like this one, with a noise for each output."""
    variances = np.full(num_outputs, np.asarray(likelihood.variance))
    separate = Gaussian(variances, variance_lower_bound=likelihood.variance_lower_bound)
    broadcast_on_restore(variable_of(separate.variance))  # A checkpoint may have one noise.
    return separate


def pool_if_alike(likelihood: Gaussian, rows: Rows) -> None:
    """Gives the outputs one noise, unless their own differ by more than chance."""
    variances = np.asarray(likelihood.variance)
    counts = rows.weights @ ~np.isnan(rows.Y)
    pooled = np.average(variances, weights=counts)
    if not Gain.in_training(counts @ np.log(pooled / variances) / 2, len(variances) - 1).pays:
        transform = gpflow.utilities.positive(likelihood.variance_lower_bound)
        likelihood.variance = gpflow.Parameter(pooled, transform=transform)
