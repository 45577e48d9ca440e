"""The training of a model's parameters for `Selector.fit`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..data.rows import Summary
from ..features.basis import Basis
from ..features.inducing_variables import SelectedFeatures
from ..kernels.seasons import period_of, periods_of, seasons_of
from ..sgpr.means import is_affine
from ..sgpr.model import SelectedSGPR
from ..sgpr.parts import ModelParts
from ..sgpr.sums_layout import SumsLayout
from ..utilities.checks import warn
from ..utilities.parameters import Leaf, frozen, has_prior, is_trainable, leaves, log_prior
from ..utilities.progress import progress_bar
from .coordinates import Coordinates, is_plain
from .loss import Loss
from .mean_steps import mean_steps
from .optimizer import minimize, require_finite, train, warn_unless_converged

ROWS_IN_A_STEP = 10_000
"""A step reads at most this many rows, while parameters that move the features are trained."""


SETTLED = 1e-4
"""
A matrix that moves the features, such as directions or `Coregion`'s W, creeps on for ever. It stops
when three iterations gain this many nats a target.
"""


def coordinates_of(
    parts: ModelParts,
    summary: Summary,
    held: Sequence[Leaf] = (),
    use_logs: bool = True,
    further: Sequence[tuple[Leaf, ArrayLike]] = (),
) -> Coordinates:
    """
    Returns coordinates whose steps suit the data: its units for a mean, and cycles for a period.

    :param held: Trainable parameters to treat as frozen.
    :param use_logs: If false, the coordinates are the ones that GPflow's optimisers see.
    :param further: Other variables to train with the parts, each with the size of its steps.
    """
    if not use_logs:
        return Coordinates(parts, held=held, use_logs=False)
    scale = float(np.sqrt(summary.targets.variance.mean())) or 1.0
    alone = filter(has_prior, leaves(parts.mean)) if is_affine(parts.mean) else ()
    units: dict[int, ArrayLike] = {id(leaf): scale for leaf in alone if is_plain(leaf)}
    units |= {id(leaf): np.ravel(steps) for leaf, steps in further}
    ranges = summary.inputs.highest - summary.inputs.lowest
    seasons = seasons_of(parts.kernel, len(ranges)), periods_of(parts.kernel, len(ranges))
    for season, (column, period) in zip(*seasons, strict=True):
        quarter_cycles = 4 * max(ranges[column] / period, 1.0)
        parameter = period_of(season)
        units[id(parameter)] = (period if is_plain(parameter) else 1) / quarter_cycles
    together = mean_steps(
        parts.mean, summary.inputs, np.full(len(summary.targets.mean), scale), held
    )
    trained = [parts, *(leaf for leaf, _ in further)]
    return Coordinates(trained, held=held, units=units, together=together)


def features_train(basis: Basis) -> bool:
    """Returns whether the functions themselves depend on a trainable parameter."""
    return any(map(is_trainable, basis.feature_parameters()))


def train_on_sample(
    features: SelectedFeatures, parts: ModelParts, summary: Summary, max_iterations: int
) -> None:
    """
    Trains on a sample, for features that move and more rows than a step should read.
    """
    rows = summary.sample.take(slice(ROWS_IN_A_STEP))
    basis = features.as_basis(parts.kernel, rows.X.shape[1]).numpy()
    coordinates = coordinates_of(parts, summary, held=parts.summed_leaves(rows.X))
    loss = Loss(coordinates, parts, basis, SumsLayout.around(rows, basis, parts))
    evaluate = loss.on(basis, rows)
    result = minimize(evaluate, coordinates.start, max_iterations, bounds=coordinates.bounds)
    require_finite(result)
    coordinates.assign(result.x)


def train_model(
    model: SelectedSGPR, summary: Summary, max_iterations: int, progress: bool, holds_features: bool
) -> OptimizeResult:
    """
    Trains the model on its own loss, and returns the optimiser's result.

    :param holds_features: Whether what they depend on stays, so that no step reads the rows.
    """
    held = model.basis().feature_parameters() if holds_features else []
    with frozen(held), progress_bar(progress, "Training", None, "step") as bar:
        own = model.inducing_variable.own_steps(summary.inputs, model.basis())
        coordinates = coordinates_of(model.parts, summary, further=own)
        moving = filter(is_trainable, model.basis().feature_parameters())
        creeps = any(len(leaf.shape) == 2 for leaf in moving)
        enough = SETTLED * model.num_data * model.num_latent_gps if creeps else 0.0
        loss = model.unwatched_loss()
        result = train(loss, coordinates, max_iterations, enough=enough, tick=bar.update)
    require_finite(result)
    result.fun -= float(log_prior(held))
    return result


def warn_about_fit(model: SelectedSGPR, summary: Summary) -> None:
    """Warns if the fit did not converge, or explains nothing of Y."""
    result: OptimizeResult = model.optimizer_result
    num_targets = model.count_in_loss() * model.num_latent_gps
    warn_unless_converged(result, num_targets)

    covariance = np.cov(summary.sample.Y.T, ddof=0, aweights=summary.sample.weights)
    variance = np.mean(np.atleast_2d(covariance).diagonal())
    if variance == 0 or not model.likelihood.trainable_variables:
        return
    noise_only = -num_targets * (np.log(2 * np.pi * variance) + 1) / 2
    # Tuning a kernel gains about this much on pure noise.
    if -result.fun - float(model.log_prior_density()) < noise_only + 5 + 0.005 * num_targets:
        warn(
            "The fit explains nothing: it is no better than calling Y pure noise. If there is a "
            "signal, standardise X and Y, use criterion='evidence', or raise num_inducing."
        )
