"""Trains a model's parameters for `Selector.fit`."""

import numpy as np
from scipy.optimize import OptimizeResult

from .coordinates import Coordinates
from .families.base import Basis
from .inputs import warn
from .loss import Loss, stock_loss
from .model import SelectedSGPR
from .optimizer import LossAndGradient, minimize, require_finite, warn_unless_converged
from .parts import Parts, needs_rows
from .progress import progress_bar
from .summary import Summary
from .sums import Frame


def sample_loss(basis: Basis, parts: Parts, summary: Summary, **options: object) -> Loss:
    """The loss in `parts`, framed around the sample. `options` go to `Coordinates`."""
    scale = float(np.sqrt(summary.targets.variance.mean())) or 1.0
    coordinates = Coordinates(parts, target_scale=scale, **options)  # type: ignore[arg-type]
    columns = basis.columns(parts.kernel, summary.X.shape[1])
    return Loss(coordinates, basis, Frame.around(summary.X, summary.Y, columns, parts.mean))


def train_on_sample(basis: Basis, parts: Parts, summary: Summary, max_iterations: int) -> None:
    """For features that depend on trained parameters, and more rows than a step should visit."""
    loss = sample_loss(basis, parts, summary)
    evaluate = loss.on(basis, loss.data(basis, summary.X, summary.Y))
    _optimise(loss.coordinates, evaluate, max_iterations, False)


def train(
    model: SelectedSGPR, summary: Summary, max_iterations: int, progress: bool, loss: Loss | None
) -> OptimizeResult:
    """:param loss: One that was traced for these parts already, if there is one."""
    basis, parts = model.inducing_variable._basis().numpy(), model._parts
    if needs_rows(parts):
        coordinates = Coordinates(parts)
        evaluate = stock_loss(coordinates, model)
    else:
        rows_at_hand = summary.is_complete and model._has_rows
        if loss is None or (loss.needs_rows and not rows_at_hand):
            held = () if rows_at_hand else basis.feature_parameters(parts.kernel)
            loss = sample_loss(basis, parts, summary, held=held)
        data = (summary.X, summary.Y) if loss.needs_rows else (model._state.sums.numpy(),)
        coordinates, evaluate = loss.coordinates, loss.on(basis, data)
    result = _optimise(coordinates, evaluate, max_iterations, progress)

    num_targets = summary.targets.count * model.num_latent_gps
    warn_unless_converged(result, num_targets)
    _warn_if_only_noise(-result.fun - float(model.log_prior_density()), summary, num_targets)
    return result


def _optimise(
    coordinates: Coordinates, evaluate: LossAndGradient, max_iterations: int, progress: bool
) -> OptimizeResult:
    with progress_bar(progress, "Training", None, "step") as bar:
        result = minimize(evaluate, coordinates.present(), max_iterations, bar.update)
    require_finite(result)
    coordinates.assign(result.x)
    return result


def _warn_if_only_noise(bound: float, summary: Summary, num_targets: int) -> None:
    variance = summary.targets.variance.mean()
    if variance == 0:
        return
    noise_only = -num_targets * (np.log(2 * np.pi * variance) + 1) / 2
    if bound < noise_only + 5 + 0.005 * num_targets:
        warn(
            "The fit explains nothing: it is no better than calling Y pure noise. If there is a "
            "signal, standardise X and Y, use criterion='evidence', or raise num_inducing."
        )
