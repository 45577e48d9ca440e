"""The selection of a hybrid of a given size, which is a plain SGPR that trains on its bound."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from ...data.rows import Rows
from ...features.basis import Basis
from ...kernels.terms import parameters_of, signal_terms
from ...sgpr import bound
from ...sgpr.parts import ModelParts
from ...training.fitting import coordinates_of
from ...training.optimizer import train
from ...utilities.arrays import NumpyArray, double
from ...utilities.parameters import (
    TENSOR_READER,
    Snapshot,
    as_model_float,
    leaves,
    log_prior,
    variable_of,
)
from ..loss.objective import FULL
from ..point_block import Amplitude, point_block
from ..points import points_without_neighbours
from .features import features_for_residual, features_for_targets, parts_on_features
from .kernel_fit import SMALL, KernelFit
from .task import WORKING_ROWS, Contender, FeatureFit, Task, better_contender

_MOVING_ROWS = 3000
"""The points are trained on this many rows."""
_WORK = 100 * 3000 * 64
"""They are trained for as long as a hundred iterations of 64 points on those rows take."""
_VANISHING = 1e-12
"""The factor on g in a model without points. At zero it would have no gradient."""


def select_with_fixed_budget(task: Task, unfitted: ModelParts | None) -> Contender:
    """
    Returns the better of points and of features alone. On many rows, spare points become features.

    :param unfitted: A copy of the user's parts to search for features with, or None for no
        features.
    """
    size = task.budget or 0
    none = FeatureFit.none(task)
    fit = KernelFit(task, parts_on_features(task, none), none)
    fit.find_start()
    fit.read_remote_rows()
    # Points resolve about as much as an exact GP on four times as many rows.
    if 4 * size > FULL.num_exact:
        fit.train_roughly()
    else:
        fit.train_on_exact_subset(max(4 * size, SMALL.num_exact))
    Z, needed = points_without_neighbours(fit.parts, task.rows, size, True, task.warm_start.Z)
    if needed is None and task.warm_start.moves_points:
        Z, loss = _moved(fit, Z)
        best = fit.with_points(Z, loss=loss)
    else:
        if unfitted and needed and needed < size and task.num_rows > WORKING_ROWS:
            few = fit.with_points(Z[:needed])
            found = features_for_residual(few, size - needed)
            if found is not None and needed + len(found.basis) == size:
                return _features_beside(few, found)
        best = fit.with_points(Z)
    if unfitted is not None:
        found = features_for_targets(best, unfitted, size)
        if found is not None:
            best = better_contender(best, _features_alone(best, found, unfitted))
    return best


def _moved(fit: KernelFit, Z: NumpyArray) -> tuple[NumpyArray, float]:
    """Trains the points and the parts together, and returns the points and the loss a target."""
    parts = fit.parts
    summary = fit.task.source.summary
    rows = fit.rows.take(slice(_MOVING_ROWS))
    tensors = Rows(*map(tf.constant, rows))
    # A column that the kernel has no gradient in, such as Coregion's, stays exactly as it is.
    shift = tf.Variable(as_model_float(0 * Z))
    unit = np.sqrt(summary.inputs.variance)

    def loss() -> tf.Tensor:
        block = point_block(signal_terms(parts.kernel), Z + unit * double(shift), Amplitude(1.0))
        basis = Basis((block.with_parameters(TENSOR_READER),))
        lower = bound.lower_bound(basis, bound.from_rows(basis, parts, tensors))
        return fit.objective.weak_prior(parts) - lower - log_prior(leaves(parts))

    iterations = min(int(np.clip(_WORK / (rows.size * len(Z)), 5, 300)), fit.task.max_iterations)
    coordinates = coordinates_of(parts, summary, further=[(shift, 1.0)])
    enough = 2e-5 * rows.Y.size
    result = train(loss, coordinates, iterations, enough=enough, tick=fit.task.tick, maxcor=20)
    return Z + unit * shift.numpy(), float(result.fun) / rows.Y.size


def _features_alone(rival: Contender, found: FeatureFit, searched: ModelParts) -> Contender:
    """
    Returns the model that has these features and no points.

    :param searched: The copy of the parts that has the noise and the mean of the search.
    """
    rival.values.restore()
    parts = parts_on_features(rival.task, found, None, _VANISHING)
    ours, theirs = (
        leaves([each.likelihood, each.mean]) + parameters_of(each.noise_terms)
        for each in (parts, searched)
    )
    for leaf, other in zip(ours, theirs, strict=True):
        variable_of(leaf).assign(variable_of(other))
    return replace(rival, parts=parts, values=Snapshot(parts), features=found)


def _features_beside(few: Contender, found: FeatureFit) -> Contender:
    """Returns the model that has these features beside the few points."""
    few.values.restore()
    parts = parts_on_features(few.task, found)
    both = replace(few, parts=parts, values=Snapshot(parts), features=found)
    both.inducing_variable.move_points(few.inducing_variable.Z.numpy())
    return both
