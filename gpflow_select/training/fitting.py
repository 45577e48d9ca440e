"""Trains a model's parameters for `Selector.fit`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..bases.basis import Basis
from ..bases.kernels import base_kernel
from ..bases.rules.seasons import period_of, seasons_of
from ..bases.rules.terms import active_columns
from ..data.summary import Summary
from ..model.frame import Frame
from ..model.means import is_affine
from ..model.parts import Parts
from ..model.sgpr import SelectedSGPR
from ..support.checks import warn
from ..support.parameters import NumpyReader, is_trainable, leaves
from ..support.progress import progress_bar
from .coordinates import Coordinates
from .loss import Loss
from .optimizer import LossAndGradient, minimize, require_finite, warn_unless_converged
from .traced_loss import Prior, TracedLoss

ROWS_IN_A_STEP = 10_000
"""The most rows that each step reads, while parameters that move the features are trained."""


def coordinates_of(
    parts: Parts, summary: Summary, held: Sequence[Any] = (), use_logs: bool = True
) -> Coordinates:
    """With steps that suit the data: in units of Y for a mean, and of one cycle for a period."""
    scale = float(np.sqrt(summary.targets.variance.mean())) or 1.0
    units = (
        {id(leaf): scale for leaf in leaves(parts.mean) if _is_plain(leaf)}
        if is_affine(parts.mean)
        else {}
    )
    ranges = summary.inputs.highest - summary.inputs.lowest
    for season in seasons_of(base_kernel(parts.kernel), len(ranges)):
        period = abs(NumpyReader()(period_of(season)).item())
        cycles = max(ranges[active_columns(season, len(ranges))[0]] / period, 1.0)
        units[id(period_of(season))] = (period if _is_plain(period_of(season)) else 1.0) / (
            4 * cycles
        )
    return Coordinates(parts, held=held, use_logs=use_logs, units=units)


def _is_plain(leaf: Any) -> bool:
    return type(getattr(leaf, "transform", None)).__name__ in ("Identity", "NoneType")


def features_train(basis: Basis) -> bool:
    return any(map(is_trainable, basis.feature_parameters()))


def train_on_sample(basis: Basis, parts: Parts, summary: Summary, max_iterations: int) -> None:
    """For features that depend on trained parameters, and more rows than a step should visit."""
    rows = summary.sample.take(slice(ROWS_IN_A_STEP))
    coordinates = coordinates_of(parts, summary, held=parts.summed_leaves())
    loss = Loss(coordinates, parts, basis, Frame.around(rows, basis, parts))
    _optimise(coordinates, loss.on(basis, rows), max_iterations, False)


def train(
    model: SelectedSGPR, summary: Summary, max_iterations: int, progress: bool
) -> OptimizeResult:
    basis, parts = model.basis().numpy(), model.parts
    reads_rows = model.has_rows and summary.inputs.count <= ROWS_IN_A_STEP
    coordinates = coordinates_of(parts, summary, () if reads_rows else basis.feature_parameters())
    if parts.needs_rows():
        evaluate = TracedLoss(coordinates, lambda _: -model.elbo()).on(coordinates)
        evaluate = Prior(coordinates).added_to(evaluate, coordinates)
    else:
        frame, sums = model.summed()
        loss = Loss(coordinates, parts, basis, frame)
        evaluate = loss.on(basis, model.rows().present() if loss.needs_rows else sums)
    return _optimise(coordinates, evaluate, max_iterations, progress)


def _optimise(
    coordinates: Coordinates, evaluate: LossAndGradient, max_iterations: int, progress: bool
) -> OptimizeResult:
    with progress_bar(progress, "Training", None, "step") as bar:
        result = minimize(
            evaluate, coordinates.start, max_iterations, tick=bar.update, through_gpflow=True
        )
    require_finite(result)
    coordinates.assign(result.x)
    return result


def warn_about_fit(model: SelectedSGPR, summary: Summary) -> None:
    result: Any = model.optimizer_result
    frame, sums = model.summed()
    count = frame.tallies(sums)[0]
    warn_unless_converged(result, count * model.num_latent_gps)

    variance = np.mean(
        np.atleast_2d(
            np.cov(summary.sample.Y.T, ddof=0, aweights=summary.sample.weights)
        ).diagonal()
    )
    if variance == 0 or not model.likelihood.trainable_variables:
        return
    num_targets = count * model.num_latent_gps
    noise_only = -num_targets * (np.log(2 * np.pi * variance) + 1) / 2
    if -result.fun - float(model.log_prior_density()) < noise_only + 5 + 0.005 * num_targets:
        warn(
            "The fit explains nothing: it is no better than calling Y pure noise. If there is a "
            "signal, standardise X and Y, use criterion='evidence', or raise num_inducing."
        )
