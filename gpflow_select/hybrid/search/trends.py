"""
The slow term, which carries a trend on beyond the data, where a stationary kernel bends back.

It is a Matérn 3/2 that is far longer than the data. Over them it is a line whose slope wanders.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from ...kernels import matrices
from ...kernels.seasons import periods_of
from ...kernels.terms import columns_of, terms_of
from ...sgpr.means import mean_at
from ...training.coordinates import Coordinates
from ...training.starts import amplified
from ...utilities.parameters import NumpyReader, Snapshot
from ..additions import Gain
from .kernel_fit import FEW_ITERATIONS, KernelFit, assign_within_limits
from .seasons import series_inputs

_RANGES = 10.0
"""Its lengthscale is fixed at this many times the input's range."""

_SHORTER = 0.1
"""A term that hands its scale over starts this much shorter."""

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
        # On a map the user's term would hand its long scale to this one, which holds one axis only.
        is_series = len(columns_of([terms_of(fit.kernel)[terms[column]]], rows.X.shape[1])) == 1
        if column in seasonal or (is_series and variance > _STEADY * residual.var()):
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
    assign_within_limits(slow.lengthscales, length)
    # The slope of a Matérn 3/2 has the variance 3σ²/ℓ².
    assign_within_limits(slow.variance, explained[column] / x.var() * length**2 / 3)
    beside = Snapshot(fit.parts)

    def taking_over() -> None:
        beside.restore()
        _hand_down(fit, terms[column])

    fit.race([beside.restore, taking_over], FEW_ITERATIONS)
    if Gain.in_training(old.fun - fit.train().fun, num_parameters=1).pays:
        return
    if seasonal or not _replaces_local_term(fit, terms[column], taking_over, old.fun):
        fit.take_out([name], before, old)


def _replaces_local_term(
    fit: KernelFit, number: int, start: Callable[[], None], loss: float
) -> bool:
    """
    Takes the local term out, if the slow term does as well without it as this `loss` did with it.

    That term may have paid only by freeing the user's to imitate the trend.
    """
    name = f"term{number}_local"
    local = getattr(fit.kernel, name, None)
    if local is None:
        return False
    start()
    delattr(fit.kernel, name)
    fit.result = OptimizeResult()
    is_better = bool(fit.train().fun < loss)
    if not is_better:
        setattr(fit.kernel, name, local)
    return is_better


def _hand_down(fit: KernelFit, number: int) -> None:
    """
    Gives the user's term, which has been imitating the trend, the next shorter scale.

    That is the scale of its local term, if it has one, which then starts shorter in its turn.
    """
    read = NumpyReader()
    term = terms_of(fit.kernel.kernel)[number]
    local = getattr(fit.kernel, f"term{number}_local", None)
    log_length = np.log(_SHORTER)
    log_variance = 3 * log_length
    if local is not None:
        lengths = (read(each.lengthscales) for each in (local, term.factors[0]))
        log_length = np.subtract(*(np.log(each).mean() for each in lengths))
        variance = matrices.diagonal(read, [term], fit.rows.X[:1]).item()
        log_variance = np.log(read(local.variance).item() / variance)
        assign_within_limits(local.lengthscales, _SHORTER * local.lengthscales.numpy())
        assign_within_limits(local.variance, np.median(fit.parts.noise_at(fit.rows)) / 2)
        fit.scale_noise(0.5)
    coordinates = Coordinates(fit.kernel.kernel)
    point = amplified(coordinates, coordinates.start, [term], log_variance)
    for factor in term.factors:
        point = coordinates.scaled(point, factor.lengthscales, log_length)
    coordinates.assign(point)
