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
from .features import with_kernel
from .kernel_fit import KernelFit
from .task import Contender, Features

_MOVING_ROWS, _WORK = 3000, 100 * 3000 * 64
"""Points move on so many rows, for as many iterations as a hundred of 64 points on them cost."""
_VANISHING = 1e-12
"""The factor on g in a model without points. At zero its logarithm would have no gradient."""


def moved(fit: KernelFit, Z: NumpyArray) -> tuple[NumpyArray, float]:
    """Trains the points and the parts together. Also gives the loss for each target."""
    parts, summary = fit.parts, fit.task.source.summary
    rows = fit.rows.take(slice(_MOVING_ROWS))
    tensors = Rows(*map(tf.constant, rows))
    # A column that the kernel has no gradient in, such as Coregion's, stays exactly as it is.
    shift, unit = tf.Variable(as_model_float(0 * Z)), np.sqrt(summary.inputs.variance)

    def loss() -> tf.Tensor:
        points = point_block(signal_terms(parts.kernel), Z + unit * double(shift), Amplitude(1.0))
        basis = Basis((points.under(TENSORS),))
        lower = bound.lower_bound(basis, bound.from_rows(basis, parts, tensors))
        return fit.objective.weak_prior(parts) - lower - log_prior(leaves(parts))

    iterations = min(int(np.clip(_WORK / (rows.size * len(Z)), 5, 300)), fit.task.max_iterations)
    coordinates, enough = coordinates_of(parts, summary, further=[shift]), 2e-5 * rows.Y.size
    result = train(loss, coordinates, iterations, enough=enough, tick=fit.task.tick, maxcor=20)
    return Z + unit * shift.numpy(), float(result.fun) / rows.Y.size


def features_alone(points: Contender, features: Features, searched: ModelParts) -> Contender:
    """:param searched: The copy of the parts that has the noise and the mean of the search."""
    points.values.restore()
    parts = with_kernel(points.task, features, None, _VANISHING)
    own, found = (
        leaves([each.likelihood, each.mean]) + parameters_of(each.noise_terms)
        for each in (parts, searched)
    )
    for leaf, other in zip(own, found, strict=True):
        variable_of(leaf).assign(variable_of(other))
    return replace(points, parts=parts, values=Snapshot(parts), features=features)


def features_beside(points: Contender, features: Features) -> Contender:
    points.values.restore()
    parts = with_kernel(points.task, features)
    both = replace(points, parts=parts, values=Snapshot(parts), features=features)
    both.inducing_variable.move_points(points.inducing_variable.Z.numpy())
    return both
