"""
The trial of a Matérn 3/2 for the short scales, beside each of the user's stationary terms.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...kernels.terms import Term, active_columns, columns_of
from ...training.coordinates import Coordinates
from ...utilities.arrays import NumpyArray
from ...utilities.parameters import NumpyReader, Snapshot
from ..additions import Gain
from ..loss.objective import LOCAL_RATIO, Objective
from .kernel_fit import (
    FEW_ITERATIONS,
    SHORT,
    SMALL,
    KernelFit,
    assign_within_limits,
    extendable_terms,
)

_RATIOS = LOCAL_RATIO, 30.0, 200.0
"""The terms start this many times shorter. A subset cannot see how fine dense rows' detail is."""
_SHARE = 0.25
"""The terms start with this fraction of the noise."""


def try_local_terms(fit: KernelFit) -> None:
    """Adds the local terms, and keeps them if that pays."""
    kernel = fit.kernel
    parts = fit.parts
    width = fit.rows.X.shape[1]
    extended = extendable_terms(kernel, width)
    if not extended or any(name.endswith("local") for name in kernel.optional_names()):
        return
    before = Snapshot(parts)
    old = fit.result
    noise = np.median(parts.noise_at(fit.rows))
    without = fit.objective.innovations(parts)
    terms = {kernel.add_local(number): term for number, term in extended.items()}
    added = [getattr(kernel, name) for name in terms]

    def start(ratio: float = 1.0, longest: NumpyArray | float = np.inf) -> None:
        before.restore()
        fit.scale_noise(1 - _SHARE)
        for local, term in zip(added, terms.values(), strict=True):
            lengths = np.minimum(_lengths(term, width) / ratio, longest)
            assign_within_limits(local.lengthscales, lengths[columns_of([term], width)])
            assign_within_limits(local.variance, _SHARE * noise / len(added))

    def trade_places() -> None:
        # The user's kernel may have taken the short scale, and left the long one.
        start()
        fit.smooth_kernel()
        for local in added:
            assign_within_limits(local.variance, max(without.mean_square_error, noise))

    loss, shorter = _best([partial(start, ratio) for ratio in _RATIOS], fit, fit.objective)
    starts = [shorter, trade_places]
    limits = _short_in_one_input(fit, list(terms.values()))
    if limits:
        few_rows = Objective(fit.task.source.columns.widths)
        few_rows.arrange(fit.rows, fit.multipliers, SMALL)
        _, grouped = _best([partial(start, longest=each) for each in limits], fit, few_rows)
        grouped_loss = _best([grouped], fit, fit.objective)[0]
        if Gain.in_training(loss - grouped_loss, num_parameters=1).pays:
            loss = grouped_loss
            starts = [*starts, grouped]
    # On few rows a second trace doubles the time, so the term must gain from its start.
    if fit.has_sets or loss < without.losses.sum():
        fit.race(starts, FEW_ITERATIONS)
        gain = old.fun - fit.train().fun
        own = [each for each in kernel.added_terms if each.added_as in terms]
        if Gain.in_training(gain, Coordinates(added).size).pays and not fit.act_as_noise(own):
            return
    fit.take_out(list(terms), before, old)


def _short_in_one_input(fit: KernelFit, terms: list[Term]) -> list[NumpyArray]:
    """
    Returns limits that make one lengthscale short at a time, for rows that come in groups.

    No gradient leads there from lengthscales that are all long, or all short.
    """
    spread = fit.objective.spread.numpy()
    inputs = [columns_of([term], len(spread)) for term in terms]
    columns = sorted({column for own in inputs if len(own) > 1 for column in own})
    return list(np.where(np.eye(len(spread)), SHORT * spread, np.inf)[columns])


def _best(
    starts: list[Callable[[], None]], fit: KernelFit, objective: Objective
) -> tuple[float, Callable[[], None]]:
    """Returns the lowest loss before any training, and its start."""
    losses = []
    for start in starts:
        start()
        losses.append(float(objective.innovations(fit.parts).losses.sum()))
    return min(zip(losses, starts, strict=True), key=lambda each: each[0])


def _lengths(term: Term, width: int) -> NumpyArray:
    """Returns the shortest of the term's lengthscales on each input, and ∞ on the others."""
    lengths = np.full(width, np.inf)
    for factor in term.factors:
        columns = list(active_columns(factor, width))
        own = np.abs(NumpyReader()(factor.lengthscales)[0])
        lengths[columns] = np.minimum(lengths[columns], own)
    return lengths
