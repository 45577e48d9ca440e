"""The written-out gradients against GPflow's own models and a tape."""

import numpy as np
import pytest
import tensorflow as tf
from gpflow import functions
from gpflow import kernels as k

import gpflow_select as gs
from gpflow_select.training.coordinates import Coordinates
from gpflow_select.training.loss import Loss

from ..cases import assert_close, make_data

X, Y = make_data(40, num_outputs=2)


def taped(model, coordinates, *others):
    variables = [each.variable for each in coordinates.free.values()]
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    gradients = tape.gradient(loss, [*variables, *others], unconnected_gradients="zero")
    return loss, np.concatenate([np.ravel(tf.convert_to_tensor(each)) for each in gradients])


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
    coordinates = Coordinates(model.parts, use_logs=False)
    basis = model.basis().numpy()
    (layout, sums) = model.summed()
    loss = Loss(coordinates, model.parts, basis, layout)
    ours = loss.on(basis, model.rows() if loss.needs_rows else sums)(coordinates.start)
    assert_close(ours, taped(model, coordinates), 1e-5)
