"""The steps from a request to a trained `NeighbourGP`."""

from typing import cast

import numpy as np
import tensorflow as tf
from gpflow.kernels import MultioutputKernel
from gpflow.optimizers import Scipy
from scipy.optimize import OptimizeResult

from ...data.rows import Summary
from ...hybrid.family import Hybrid
from ...hybrid.inducing_variable import HybridKernel, SelectedHybrid
from ...training.fitting import coordinates_of
from ...training.mean_steps import start_mean
from ...training.optimizer import in_coordinates, minimize, require_finite, warn_unless_converged
from ...training.starts import start_at_scale
from ...utilities.arrays import NumpyArray, double
from ...utilities.loops import gradients_of
from ...utilities.parameters import NumpyReader, Snapshot
from ...utilities.progress import Tick, progress_bar
from ..building import Request
from ..svgp.starts import Units, start_in_units
from ..svgp.structure import Structure
from .model import NeighbourGP
from .sweeps import as_regression

_STARTS = 1.0, 0.2, 0.04
"""Beside the user's own, the lengthscales start at these multiples of the inputs' spread."""

_FIRST_ITERATIONS = 5
"""After this many, the kernel is near enough to pick the points and the cells for."""

_CLOSELY = 0.05
"""Training stops when three iterations gain this many nats a parameter. Chance gains half a nat."""


def fit_with_neighbours(request: Request, max_iterations: int) -> NeighbourGP:
    """Returns a trained model of the request's rows."""
    source, parts = request.source, request.parts
    if request.num_outputs > 1 or isinstance(parts.kernel, MultioutputKernel):
        raise ValueError(
            "Neighbours serve one latent function, and this model has several. Leave neighbours "
            "out for an SVGP, or fit each class or output by itself."
        )
    structure = Structure(parts, 1)
    start_in_units(structure, source.summary.sample, Units.of(structure, source.summary.sample))
    family = cast(Hybrid, request.settings.family)
    features = SelectedHybrid.of_points(source.summary.sample.X[:1], parts.kernel, source.summary)
    wrapped = parts._replace(kernel=HybridKernel(parts.kernel, features))
    model = NeighbourGP(
        source, wrapped, features, cast(int, family.neighbours), request.settings.budget
    )
    with progress_bar(source.progress, "Training", None, "step") as bar:
        summary = _start(model)
        _train(model, summary, min(_FIRST_ITERATIONS, max_iterations), bar.update)
        model.arrange()
        model.optimizer_result = result = _train(model, summary, max_iterations, bar.update)
    warn_unless_converged(result, model.num_data)
    return model


def _start(model: NeighbourGP) -> Summary:
    """Gives the parts the best of a few starts. Returns the summary of the first sites."""
    parts = model.parts
    summary = Summary.of(as_regression(model.rows(), model.last_sites(), parts, NumpyReader()))
    start_mean(parts, summary)
    own = Snapshot(parts)
    found = []
    for factor in None, *_STARTS:
        own.restore()
        if factor:
            start_at_scale(
                coordinates_of(parts, summary), parts, summary.inputs, summary.sample, factor
            )
        model.arrange()
        found.append((np.nan_to_num(float(model.training_loss()), nan=np.inf), Snapshot(parts)))
    min(found, key=lambda each: each[0])[1].restore()
    model.arrange()
    return summary


def _train(model: NeighbourGP, summary: Summary, max_iterations: int, tick: Tick) -> OptimizeResult:
    """Trains eagerly, since a step is a few large operations and sweeps in NumPy."""
    coordinates = coordinates_of(model.parts._replace(likelihood=model.likelihood), summary)
    variables = coordinates.variables

    def evaluate(values: NumpyArray) -> tuple[float, NumpyArray]:
        Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, values))
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        gradients = gradients_of(tape, loss, variables, None) if variables else []
        return float(loss), np.concatenate([np.zeros(0), *(np.ravel(double(g)) for g in gradients)])

    result = minimize(
        in_coordinates(evaluate, coordinates),
        coordinates.start,
        max_iterations,
        bounds=coordinates.bounds,
        enough=_CLOSELY * coordinates.size,
        tick=tick,
        ftol=1e-5,  # The sweeps leave the loss this uncertain.
    )
    require_finite(result)
    coordinates.assign(result.x)
    return result
