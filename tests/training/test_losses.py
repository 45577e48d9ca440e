"""The written-out gradients against GPflow's own models and a tape."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import functions
from gpflow import kernels as k
from gpflow.likelihoods import Gaussian

import gpflow_select as gs
from gpflow_select.data.rows import Rows
from gpflow_select.model.parts import ModelParts
from gpflow_select.training.coordinates import Coordinates
from gpflow_select.training.dense_losses import exact_loss, points_loss
from gpflow_select.training.loss import Loss

from ..cases import assert_close, make_data

X, Y = make_data(40, num_outputs=2)

PARTS = {
    "stationary": lambda: (
        k.Matern52(1.3, [0.7, 1.1]) + k.Matern32() + k.Exponential(active_dims=[1]),
        Gaussian(0.2),
        functions.Zero(),
    ),
    "products": lambda: (
        k.Periodic(k.SquaredExponential(active_dims=[0]), 1.3) * k.RationalQuadratic(alpha=2.0)
        + k.Linear([0.3, 0.5]) * k.Constant(0.7),
        Gaussian(scale=0.5),
        functions.Linear(np.full((2, 2), 0.1), [0.2, -0.1]),
    ),
    "called": lambda: (
        k.Polynomial(2) + k.Matern52(),
        Gaussian(scale=functions.Linear([[0.1], [0.0]], [0.5])),
        functions.Constant([0.3]),
    ),
}


def taped(model, coordinates, *others):
    variables = [each.variable for each in coordinates.free.values()]
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    gradients = tape.gradient(loss, [*variables, *others], unconnected_gradients="zero")
    return loss, np.concatenate([np.ravel(tf.convert_to_tensor(each)) for each in gradients])


@pytest.mark.parametrize("name", PARTS)
def test_the_exact_loss_is_gprs_and_a_weight_is_copies(name):
    parts = ModelParts(*PARTS[name]())
    coordinates, weights = Coordinates(parts, use_logs=False), 1 + np.arange(40) % 3
    copies = X.repeat(weights, axis=0), Y.repeat(weights, axis=0)
    model = gpflow.models.GPR(copies, parts.kernel, parts.mean, likelihood=parts.likelihood)
    assert_close(
        exact_loss(coordinates, parts, Rows.of(X, Y, 1.0 * weights))(coordinates.start),
        taped(model, coordinates),
        1e-5,
    )


@pytest.mark.parametrize("name", PARTS)
def test_the_points_loss_is_sgprs(name):
    parts, Z = ModelParts(*PARTS[name]()), X[:6] + 0.1
    coordinates = Coordinates(parts, use_logs=False)
    model = gpflow.models.SGPR(
        (X, Y), parts.kernel, Z, mean_function=parts.mean, likelihood=parts.likelihood
    )
    ours = points_loss(coordinates, parts, Rows.of(X, Y), np.ones(2))(
        np.r_[coordinates.start, Z.ravel()]
    )
    with gpflow.config.as_context(gpflow.config.Config(jitter=1e-10)):
        assert_close(
            ours, taped(model, coordinates, model.inducing_variable.Z.unconstrained_variable), 1e-5
        )


@pytest.mark.parametrize(
    ("family", "kernel"),
    [
        (
            gs.HilbertSpace(),
            lambda: k.RationalQuadratic() * k.Cosine(active_dims=[0]) + k.Linear() + k.White(0.1),
        ),
        (gs.HilbertSpace(), lambda: k.Periodic(k.Matern32(active_dims=[0])) + k.Matern52()),
        (gs.FourierFeatures(), lambda: gs.additive(k.Matern32, 2) + k.Linear([1.0, 2.0])),
        (
            gs.FourierFeatures(),
            lambda: k.Matern52(2.0, 9.0, active_dims=[1]) + k.Matern12(active_dims=[0]) + k.White(),
        ),
    ],
)
def test_the_searchs_loss_is_the_models(family, kernel):
    mean = functions.Linear(np.full((2, 2), 0.1), [0.2, -0.1])
    model = gs.Selector(family, 14, "in_between").build((X, Y), kernel(), mean_function=mean)
    coordinates, basis, (frame, sums) = (
        Coordinates(model.parts, use_logs=False),
        model.basis().numpy(),
        model.summed(),
    )
    loss = Loss(coordinates, model.parts, basis, frame)
    ours = loss.on(basis, model.rows() if loss.needs_rows else sums)(coordinates.start)
    assert_close(ours, taped(model, coordinates), 1e-5)
