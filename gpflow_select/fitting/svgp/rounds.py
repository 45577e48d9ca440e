"""Selection on the sites, and training on the selection, by turns."""

import functools
from typing import NamedTuple

import numpy as np
from gpflow.functions import Zero
from gpflow.likelihoods import Gaussian

from ...data.rows import Rows
from ...data.sources import InMemorySource
from ...hybrid.search.outcome import HybridSelection
from ...sgpr.noise import known_noise
from ...sgpr.parts import ModelParts
from ...sgpr.selection import Selection
from ...training.optimizer import MAX_ITERATIONS
from ...training.units import warn_about_weights
from ...training.unusual import remote_for_a_smooth_kernel
from ...utilities.parameters import Snapshot, frozen
from ...utilities.progress import progress_bar
from ...utilities.threads import single_threaded_blas
from ..building import Assembled, Request, assemble, select_for_sgpr
from .likelihoods import check_targets
from .sites import Sites, first_sites
from .starts import Units, start_in_units
from .structure import Group, Structure
from .tied import fit_tied
from .training import Fitted, Trainer

_WORKING_ROWS = 30_000
"""Each step reads this many rows, with their features in memory."""

_PILOT_ROWS = 2000
"""A pilot model only has to smooth the first sites, so it has few rows."""

_PILOT_BUDGET = 32

_MOST_ROUNDS = 4
"""A safeguard, since the sites usually settle in two rounds."""

_WORK = 2.5e9
"""The automatic budget keeps N M² L below this, because each step here reads the rows."""

_SETTLED = 0.25
"""Selection repeats until the precisions move by less than this, or twice it on many rows."""

_WORTH_A_ROUND = 0.02
"""It also stops when a round gains fewer nats a row than this on the one before."""


class Round(NamedTuple):
    """A selection for each group of latent functions, with the training that followed."""

    structure: Structure
    rows: Rows
    selections: list[Selection]
    assembled: list[Assembled]
    fitted: Fitted
    values: Snapshot


def best_round(request: Request, max_iterations: int) -> Round:
    """Selects and trains by turns until the sites settle, and returns the best round."""
    structure = Structure(request.parts, request.num_outputs)
    likelihood = request.parts.likelihood
    request.source.total(
        functools.partial(check_targets, likelihood, request.num_outputs), "Checking"
    )
    warn_about_weights(request.source.summary)
    rows = _working_rows(request, structure)
    units = Units.of(structure, rows)
    start_in_units(structure, rows, units)

    bar = progress_bar(request.settings.progress, "Training", None, "step")
    with bar, single_threaded_blas():
        trainer = Trainer(structure, request.source.summary, rows, units, bar.update)
        sites = _starting_sites(request, trainer, max_iterations)
        best = _round(_for_round(request, trainer, None), trainer, sites, max_iterations)
        settled = _SETTLED * (2 if rows.size > 2 * _PILOT_ROWS else 1)
        for _ in range(_MOST_ROUNDS - 1):
            # Sites about zero knew nothing of the other latent functions, whatever their precision.
            if structure.is_single and _change(sites, best.fitted.sites) < settled:
                break
            sites = best.fitted.sites
            last = _round(_for_round(request, trainer, best), trainer, sites, max_iterations)
            gain = (best.fitted.loss - last.fitted.loss) / rows.weights.sum()
            best = last if gain > 0 else best
            if gain < _WORTH_A_ROUND:
                break
    best.values.restore()
    return best


def _working_rows(request: Request, structure: Structure) -> Rows:
    """Returns the rows that each step reads, with any remote ones among them."""
    source = request.source
    sample = source.summary.sample.take(slice(_WORKING_ROWS))
    if sample.size == source.summary.inputs.count:
        return sample
    parts = ModelParts(structure.kernels[0], Gaussian(), Zero())
    remote = remote_for_a_smooth_kernel(parts, source, sample._replace(Y=0 * sample.X[:, :1]))
    return Rows.joined([remote.take(~np.isin(remote.numbers, sample.numbers)), sample])


def _starting_sites(request: Request, trainer: Trainer, max_iterations: int) -> Sites:
    """
    Returns the sites for the first round.

    For one latent function a small pilot smooths them. Among several, it would call a fast signal
    noise, and the function that should hold it would die.
    """
    structure = trainer.structure
    if not structure.is_single:
        return first_sites(structure, trainer.rows, trainer.units)
    budget = min(request.settings.budget or _PILOT_BUDGET, _PILOT_BUDGET)
    pilot = request._replace(
        settings=request.settings._replace(budget=budget),
        warm_start=request.warm_start._replace(tries_features=False, moves_points=False),
    )
    sites = first_sites(structure, trainer.rows, trainer.units)
    return _round(pilot, trainer, sites, min(max_iterations, 8), _PILOT_ROWS).fitted.sites


def _for_round(request: Request, trainer: Trainer, best: Round | None) -> Request:
    """Returns the request for a round, given the best one so far."""
    work = trainer.rows.size * len(trainer.structure.kernels)
    has_features = best is None or any(len(a.features.indices.numpy()) for a in best.assembled)
    warm_start = request.warm_start._replace(
        tries_features=has_features,
        starts_mean=False,
        is_warm=best is not None,
        most_points=int(np.sqrt(_WORK / work)),
    )
    return request._replace(warm_start=warm_start)


def _round(
    request: Request, trainer: Trainer, sites: Sites, iterations: int, num_rows: int | None = None
) -> Round:
    """Selects by regressions on the sites of the first rows, and then trains on the selections."""
    structure = trainer.structure
    regressions = [
        _regression(request, trainer, group, sites, num_rows) for group in structure.groups
    ]
    tied = structure.tied_parameters()
    if tied:
        fit_tied(regressions, is_warm=request.warm_start.is_warm)
    with frozen(tied):  # Otherwise the last selection would have its way with them.
        selections = _of_one_size(regressions, [_selected(each) for each in regressions])
    assembled = [
        assemble(request._replace(parts=structure.parts_of(group)), selection)
        for group, selection in zip(structure.groups, selections, strict=True)
    ]
    fitted = trainer.train(assembled, sites, iterations)
    values = Snapshot([[each.parts for each in assembled], request.parts])
    return Round(structure, trainer.rows, selections, assembled, fitted, values)


def _regression(
    request: Request, trainer: Trainer, group: Group, sites: Sites, num_rows: int | None
) -> Request:
    targets, precisions = sites.pooled(group.columns)
    rows = Rows.of(trainer.rows.X, targets, trainer.rows.weights).take(slice(num_rows))
    noise = known_noise(1 / precisions[:num_rows])
    return Request(
        request.settings,
        InMemorySource(rows, progress=request.settings.progress),
        trainer.structure.parts_of(group)._replace(likelihood=noise),
        request.warm_start._replace(is_on_sites=True),
    )


def _selected(regression: Request) -> Selection:
    selection = select_for_sgpr(regression, MAX_ITERATIONS)
    selection.assign()
    return selection


def _of_one_size(regressions: list[Request], selections: list[Selection]) -> list[Selection]:
    """Returns the selections with the smaller ones grown, since GPflow needs all of one size."""
    size = max(each.features().num_inducing for each in selections)
    grown = []
    for regression, selection in zip(regressions, selections, strict=True):
        if isinstance(selection, HybridSelection):
            selection.add_points_up_to(size)
        elif selection.features().num_inducing < size:
            settings = regression.settings._replace(budget=size)
            selection = _selected(regression._replace(settings=settings))
        if selection.features().num_inducing != size:
            raise ValueError(
                f"GPflow needs as many features for each latent kernel, but one has {size} and "
                f"another can have only {selection.features().num_inducing}. Lower num_inducing, "
                "or use the default, Selector(), which adds points."
            )
        grown.append(selection)
    return grown


def _change(old: Sites, new: Sites) -> float:
    """Returns how far the precisions have moved, as a fraction of their total."""
    return float(np.abs(new.precisions - old.precisions).sum() / new.precisions.sum())
