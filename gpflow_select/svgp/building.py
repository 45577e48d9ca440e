"""This module takes the steps to an SVGP: selection on the sites, and training, by turns."""

import functools
from typing import NamedTuple

import numpy as np
from gpflow.likelihoods import Gaussian, StudentT
from gpflow.models import SVGP
from scipy.optimize import OptimizeResult

from ..building import Assembled, Request, assemble, fit_sgpr, select_for_sgpr
from ..core.basis import Basis
from ..core.family import PureFamily
from ..core.inducing_variables import SelectedFeatures
from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..hybrid.inducing_variable import HybridKernel
from ..model.means import mean_at
from ..model.noise import RowNoise, known_noise
from ..model.parts import ModelParts
from ..model.selection import Selection
from ..model.sgpr import SelectedSGPR
from ..model.sums import weighted_gram
from ..training.coordinates import Coordinates
from ..training.optimizer import MAX_ITERATIONS
from ..training.units import warn_about_weights
from ..utilities.arrays import NumpyArray
from ..utilities.checks import warn
from ..utilities.linear_algebra import solve_lower
from ..utilities.parameters import NumpyReader, Snapshot, as_model_float, frozen, leaves
from ..utilities.progress import progress_bar
from ..utilities.threads import single_threaded_blas
from .latent import polished
from .likelihoods import check_targets
from .sites import Sites, first_sites
from .training import Fitted, Trainer

_WORKING_ROWS = 30_000
"""Each step reads this many rows, with their features in memory."""

_PILOT_ROWS = 2000
"""A pilot model only has to smooth the first sites, so it has few rows."""

_PILOT_BUDGET = 32

_MOST_ROUNDS = 4
"""This is a safeguard, since the sites usually settle in two rounds."""

_WORK = 2.5e9
"""The automatic budget keeps N M² below this, because each step here reads the rows."""

_SETTLED = 0.25
"""
Selection repeats until the sites' precisions move by less than this, or twice it on many rows.
"""


class _Round(NamedTuple):
    """A round is one selection, with the training that followed it."""

    selection: Selection
    assembled: Assembled
    fitted: Fitted
    values: Snapshot


def select_for_svgp(request: Request) -> Selection:
    """Returns the selection that the request's criterion makes, on the likelihood's sites."""
    if isinstance(request.parts.likelihood, Gaussian):
        return select_for_sgpr(request)
    return _alternate(request, MAX_ITERATIONS).selection


def build_svgp(request: Request, keep_values: bool) -> SVGP:
    """
    Returns an SVGP for the user to train on. Selection has trained it already.

    :param keep_values: Whether a pure family trains only q(u), as its SGPR keeps the values too.
    """
    keeps = keep_values and isinstance(request.settings.family, PureFamily)
    with frozen(leaves(request.parts) if keeps else []):
        model = fit_svgp(request, MAX_ITERATIONS)
    model.optimizer_result = None
    return model


def fit_svgp(request: Request, max_iterations: int) -> SVGP:
    """Returns a trained SVGP on the selection."""
    if isinstance(request.parts.likelihood, Gaussian):
        return _from_sgpr(request, fit_sgpr(request, max_iterations))

    best = _alternate(request, max_iterations)
    features, parts, basis = best.assembled
    rows = _working_rows(request)
    with single_threaded_blas():
        posterior, loss = polished(basis, parts, request.source, rows, best.fitted.posterior)
    root, mean = posterior.root_and_mean()
    model = _svgp(request, features, parts, mean[:, None], root)

    is_done = best.fitted.has_converged
    model.optimizer_result = OptimizeResult(
        fun=loss - float(model.log_prior_density()), nit=best.fitted.num_iterations, success=is_done
    )
    if not is_done:
        warn(f"The fit did not converge in {max_iterations} iterations. Raise max_iterations.")
    return model


def _working_rows(request: Request) -> Rows:
    return request.source.summary.sample.take(slice(_WORKING_ROWS))


def _alternate(request: Request, max_iterations: int) -> _Round:
    """Selects and trains by turns until the sites settle, and returns the best round."""
    likelihood = request.parts.likelihood
    rows = _working_rows(request)
    budget = request.settings.budget
    request.source.total(functools.partial(check_targets, likelihood), "Checking")
    warn_about_weights(request.source.summary)
    if isinstance(likelihood, StudentT) and request.warm_start.Z is None:
        _start_at_scale(likelihood, rows)

    bar = progress_bar(request.settings.progress, "Training", None, "step")
    with bar, single_threaded_blas():
        trainer = Trainer(request.parts, request.source.summary, rows, bar.update)

        # A small pilot comes first, since the first sites know nothing of the neighbouring rows.
        pilot = request._replace(
            settings=request.settings._replace(budget=min(budget or _PILOT_BUDGET, _PILOT_BUDGET)),
            warm_start=request.warm_start._replace(tries_features=False, moves_points=False),
        )
        sites = first_sites(request.parts, rows)
        last = _round(pilot, trainer, sites, _PILOT_ROWS, min(max_iterations, 8))

        best = last
        settled = _SETTLED * (2 if rows.size > 2 * _PILOT_ROWS else 1)
        for number in range(_MOST_ROUNDS):
            is_first = number == 0
            warm_start = request.warm_start._replace(
                tries_features=is_first or len(best.assembled.features.indices.numpy()) > 0,
                starts_mean=False,
                is_warm=not is_first,
                most_points=int(np.sqrt(_WORK / rows.size)),
            )
            sites = last.fitted.sites
            warm = request._replace(warm_start=warm_start)
            last = _round(warm, trainer, sites, rows.size, max_iterations)
            if not (is_first or last.fitted.loss < best.fitted.loss):
                break
            best = last
            if _change(sites, last.fitted.sites) < settled:
                break
    best.values.restore()
    return best


def _round(
    request: Request, trainer: Trainer, sites: Sites, num_rows: int, iterations: int
) -> _Round:
    """Selects by a regression on the first sites, and then trains on that selection."""
    working = _working_rows(request)
    rows = Rows.of(working.X, sites.targets[:, None], working.weights).take(slice(num_rows))
    regression = Request(
        request.settings,
        InMemorySource(rows, progress=request.settings.progress),
        request.parts._replace(likelihood=known_noise(1 / sites.precisions[:num_rows])),
        request.warm_start._replace(is_on_sites=True),
    )
    selection = select_for_sgpr(regression, MAX_ITERATIONS)
    selection.assign()
    assembled = assemble(request, selection)
    fitted = trainer.train(assembled.basis, assembled.parts, sites, iterations)
    return _Round(selection, assembled, fitted, Snapshot([assembled.parts, request.parts]))


def _from_sgpr(request: Request, sgpr: SelectedSGPR) -> SVGP:
    """Returns the SVGP whose q(u) is the optimal one for the SGPR's parameters."""
    parts = sgpr.parts
    LB, c = (each.numpy() for each in sgpr.weights_posterior())
    if parts.noise_terms:  # An SVGP counts White as part of f, and not as noise.
        LB, c = _without_white(sgpr, request.source)
    root = np.linalg.inv(LB)
    if isinstance(parts.kernel, HybridKernel) and parts.kernel.kernel is not request.parts.kernel:
        parts.kernel.kernel = request.parts.kernel  # A stream's SGPR had a frozen copy.
    return _svgp(request, sgpr.inducing_variable, parts, root.T @ c, root)


def _without_white(sgpr: SelectedSGPR, source: Source) -> tuple[NumpyArray, NumpyArray]:
    """Returns LB and c for the likelihood's noise alone."""
    basis = sgpr.basis().numpy().with_parameters(NumpyReader())
    sums = source.total(functools.partial(_whitened_sums, basis, sgpr.parts), "Summing")
    size = len(basis)
    LB = np.linalg.cholesky(sums[:size, :size] + np.eye(size))
    return LB, solve_lower(LB, sums[:size, size:])


def _whitened_sums(basis: Basis, parts: ModelParts, rows: Rows) -> NumpyArray:
    both = np.r_[basis.whitened(NumpyReader(), rows.X), (rows.Y - mean_at(parts.mean, rows.X)).T]
    precisions = rows.weights / RowNoise(parts.likelihood, ())(rows)
    return weighted_gram(lambda own: both[:, own], precisions, len(both))


def _svgp(
    request: Request,
    features: SelectedFeatures,
    parts: ModelParts,
    mean: NumpyArray,
    root: NumpyArray,
) -> SVGP:
    """Returns a stock SVGP whose whitened weights have this mean, and the covariance RᵀR."""
    # This is the lower factor of RᵀR, without forming it.
    factor = np.asarray(np.linalg.qr(root, mode="r")).T
    factor *= np.sign(factor.diagonal())
    return SVGP(
        parts.kernel,
        parts.likelihood,
        features,
        mean_function=parts.mean,
        num_latent_gps=mean.shape[1],
        q_mu=as_model_float(mean),
        q_sqrt=as_model_float(np.tile(factor, (mean.shape[1], 1, 1))),
        num_data=request.source.summary.inputs.count,
    )


def _change(old: Sites, new: Sites) -> float:
    """Returns how far the precisions have moved, as a fraction of their total."""
    return float(np.abs(new.precisions - old.precisions).sum() / new.precisions.sum())


def _start_at_scale(likelihood: StudentT, rows: Rows) -> None:
    coordinates = Coordinates(likelihood)
    spread = np.median(np.abs(rows.Y - np.median(rows.Y)))
    coordinates.assign(coordinates.moved(coordinates.start, likelihood.scale, spread / 2 or 1.0))
