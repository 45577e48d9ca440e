"""With a fixed budget the model is a plain SGPR, so its points and kernel train on its bound."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from ..bases.basis import Basis
from ..bases.hybrid.points import Amplitude, point_block
from ..bases.rules.terms import parameters_of, signal_terms
from ..data.rows import Rows
from ..model import bound
from ..model.parts import ModelParts
from ..support.arrays import NumpyArray, double
from ..support.parameters import TENSORS, Snapshot, as_model_float, leaves, log_prior, variable_of
from ..training.fitting import coordinates_of
from ..training.optimizer import train
from . import features, points
from .kernel_fit import KernelFit
from .objective import HEAD_ROWS
from .task import WORKING_ROWS, Contender, Features, Task, better

_MOVING_ROWS, _WORK = 3000, 100 * 3000 * 64
"""Points move on so many rows, for as many iterations as a hundred of 64 points on them cost."""
_VANISHING = 1e-12
"""The factor on g in a model without points. At zero its logarithm would have no gradient."""


def select(task: Task, unfitted: ModelParts | None) -> Contender:
    """Points compete with features alone. With very many rows, spare points become features."""
    size, none = task.budget or 0, Features.none(task)
    # Points resolve about as much as an exact GP on four times as many rows.
    fit = KernelFit(task, features.with_kernel(task, none), none, head_only=4 * size <= HEAD_ROWS)
    fit.find_start()
    fit.on_head()
    fit.on_conditionals()
    Z, needed = points.without_neighbours(fit.parts, task.rows, size, True, task.warm_start.Z)
    if needed is None:
        Z, loss = _moved(fit, Z)
        best = fit.with_points(Z, loss=loss)
    else:
        if unfitted and needed < size and task.num_rows > WORKING_ROWS:
            few = fit.with_points(Z[:needed])
            found = features.for_residual(few, size - needed)
            if found is not None and needed + len(found.basis) == size:
                return _features_beside(few, found)
        best = fit.with_points(Z)
    if unfitted and (found := features.for_targets(best, unfitted, size)):
        best = better(best, _features_alone(best, found, unfitted))
    return best


def _moved(fit: KernelFit, Z: NumpyArray) -> tuple[NumpyArray, float]:
    """Trains the points and the parts together. Also gives the loss for each target."""
    parts, summary = fit.parts, fit.task.source.summary
    rows = fit.rows.take(slice(_MOVING_ROWS))
    tensors = Rows(*map(tf.constant, rows))
    # A column that the kernel has no gradient in, such as Coregion's, stays exactly as it is.
    shift, unit = tf.Variable(as_model_float(0 * Z)), np.sqrt(summary.inputs.variance)

    def loss() -> tf.Tensor:
        block = point_block(signal_terms(parts.kernel), Z + unit * double(shift), Amplitude(1.0))
        basis = Basis((block.under(TENSORS),))
        lower = bound.lower_bound(basis, bound.from_rows(basis, parts, tensors))
        return fit.objective.weak_prior(parts) - lower - log_prior(leaves(parts))

    iterations = min(int(np.clip(_WORK / (rows.size * len(Z)), 5, 300)), fit.task.max_iterations)
    coordinates, enough = coordinates_of(parts, summary, further=[shift]), 2e-5 * rows.Y.size
    result = train(loss, coordinates, iterations, enough=enough, tick=fit.task.tick, maxcor=20)
    return Z + unit * shift.numpy(), float(result.fun) / rows.Y.size


def _features_alone(rival: Contender, found: Features, searched: ModelParts) -> Contender:
    """:param searched: The copy of the parts that has the noise and the mean of the search."""
    rival.values.restore()
    parts = features.with_kernel(rival.task, found, None, _VANISHING)
    ours, theirs = (
        leaves([each.likelihood, each.mean]) + parameters_of(each.noise_terms)
        for each in (parts, searched)
    )
    for leaf, other in zip(ours, theirs, strict=True):
        variable_of(leaf).assign(variable_of(other))
    return replace(rival, parts=parts, values=Snapshot(parts), features=found)


def _features_beside(few: Contender, found: Features) -> Contender:
    few.values.restore()
    parts = features.with_kernel(few.task, found)
    both = replace(few, parts=parts, values=Snapshot(parts), features=found)
    both.inducing_variable.move_points(few.inducing_variable.Z.numpy())
    return both
