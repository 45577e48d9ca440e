"""
The slow term, which carries a trend on beyond the data, where a stationary kernel bends back.

It is a Matérn 3/2 that is far longer than the data. Over them it is a line whose slope wanders.
"""

import numpy as np

from ...kernel_rules.seasons import periods_of
from ...model.means import mean_at
from ...utilities.parameters import Snapshot
from ..additions import Gain
from .kernel_fit import FEW_ITERATIONS, KernelFit, assign_within_limits
from .seasons import series_inputs

_RANGES = 10.0
"""Its lengthscale is fixed at this many times the input's range."""

_STEADY = 0.5
"""An input without a season is tried only if a line along it explains this share of Y."""


def try_trend(fit: KernelFit) -> None:
    """Adds the slow term on the input that Y follows most, and keeps it if that pays."""
    rows = fit.rows
    terms = series_inputs(fit)
    residual = rows.Y - mean_at(fit.parts.mean, rows.X)
    residual = residual - residual.mean(axis=0)
    seasonal = {column for column, _ in periods_of(fit.kernel, rows.X.shape[1])}
    explained = {}
    for column in terms:
        x = rows.X[:, column] - rows.X[:, column].mean()
        variance = np.mean((x @ residual) ** 2) / (x @ x) / rows.size
        if column in seasonal or variance > _STEADY * residual.var():
            explained[column] = variance
    if not explained:
        return

    column = max(explained, key=explained.__getitem__)
    x = rows.X[:, column]
    before = Snapshot(fit.parts)
    old = fit.result
    name = fit.kernel.add_trend(terms[column], column)
    slow = getattr(fit.kernel, name)
    length = _RANGES * np.ptp(x)
    slow.lengthscales.assign(length)

    def from_present() -> None:
        before.restore()
        # The slope of a Matérn 3/2 has the variance 3σ²/ℓ².
        assign_within_limits(slow.variance, explained[column] / x.var() * length**2 / 3)

    def taking_over() -> None:
        # The user's kernel has been imitating the trend.
        from_present()
        fit.shrink_term(terms[column])

    fit.race([from_present, taking_over], FEW_ITERATIONS)
    if not Gain.in_training(old.fun - fit.train().fun, num_parameters=1).pays:
        fit.take_out([name], before, old)
