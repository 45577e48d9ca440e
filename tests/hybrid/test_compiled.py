"""A compiled prediction of the default is the eager one, whatever has changed since its trace."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k

import gpflow_select as gs
from benchmarks.graphs import ANY_ROWS, num_operations

from ..cases import assert_close, exact_twin, restore, with_slopes
from .test_forms import XNEW, Ramp, fitted, rough_rows  # noqa: F401


@pytest.fixture
def model(fitted):  # noqa: F811
    return gpflow.utilities.deepcopy(fitted)


@pytest.mark.slow
def test_one_graph_follows_every_change_with_its_gradient_in_x(model, tmp_path):
    X, saved = tf.constant(XNEW), gpflow.utilities.deepcopy(model)
    lengthscales = model.kernel.kernel.lengthscales
    compiled = tf.function(lambda X: with_slopes(model.predict_y, X), ANY_ROWS)
    changes = [
        lambda: None,
        lambda: model.likelihood.variance.assign(0.2),
        lambda: model.add_data(rough_rows(3, 1)),
        lambda: lengthscales.assign(lengthscales / 30),
        lambda: lengthscales.assign(lengthscales * 3000),
        lambda: restore(saved, model, tmp_path),
        lambda: setattr(model, "mean_function", Ramp(4.0)),
    ]
    for change in changes:
        change()
        found = [compiled(X), compiled(X)]
        for each in found:
            assert_close(each, with_slopes(model.predict_y, X), 1e-6)
    assert compiled.experimental_get_tracing_count() == 1


@pytest.mark.slow
def test_assignments_within_a_graph_keep_their_order_among_its_predictions(model):
    noise = model.likelihood.variance

    @tf.function
    def steps():
        found = []
        for value in 0.3, 0.01, 0.3:
            noise.assign(value)
            found.append(model.predict_f(XNEW))
        noise.assign(0.01)
        return found

    found = steps() + steps()
    for value, each in zip([0.3, 0.01, 0.3] * 2, found, strict=True):
        noise.assign(value)
        assert_close(each, model.predict_f(XNEW), 1e-7)


def test_a_graph_holds_one_form(model):
    count = num_operations(tf.function(model.predict_f, ANY_ROWS).get_concrete_function())
    assert count < (5000 if model.num_neighbours == 100 else 2500)


def test_a_gradient_in_the_parameters_is_refused(model):
    def gradients(predict):
        with tf.GradientTape() as tape:
            mean, _ = predict(XNEW)
        return tape.gradient(mean, model.trainable_variables)

    for predict in model.predict_f, model.predict_y, model.posterior("variable").predict_f:
        with pytest.raises(NotImplementedError, match="training_loss"):
            gradients(predict)
    if model.num_neighbours == 0:
        assert all(np.isnan(each).all() for each in gradients(tf.function(model.predict_f)))


@pytest.mark.slow
def test_a_posterior_in_variables_follows_a_change_of_form():
    X = np.linspace(0, 1, 400)[:, None]
    Y = np.sin(5 * X) + 0.1 * np.random.default_rng(0).normal(size=X.shape)
    model = gs.Selector(gs.Hybrid(None, extend=False)).fit((X, Y), k.Matern52())
    posterior, counts = model.posterior("variable"), []
    compiled, xla = (tf.function(posterior.predict_f, jit_compile=flag) for flag in (False, True))
    assert_close(xla(X[:5]), compiled(X[:5]))
    for length in 0.002, 0.003, 1.0:
        model.kernel.kernel.lengthscales.assign(length)
        posterior.update_cache()
        counts.append(model.num_neighbours)
        assert_close(compiled(X[:5]), exact_twin(model).predict_f(X[:5]), 1e-3)
        assert np.isnan(xla(X[:5])[0]).all() == (length < 1)
    assert counts == [400, 400, 0]


@pytest.mark.slow
def test_a_second_export_has_the_present_values(model, tmp_path):
    model.predict = tf.function(model.predict_y, ANY_ROWS)
    tf.saved_model.save(model, str(tmp_path))
    model.likelihood.variance.assign(model.likelihood.variance * 1.5)
    tf.saved_model.save(model, str(tmp_path))
    loaded = tf.saved_model.load(str(tmp_path))
    assert_close(tuple(loaded.predict(XNEW)), model.predict_y(XNEW), 1e-7)


@pytest.mark.slow
def test_xla_differentiates_many_rows_with_neighbours():
    selector = gs.Selector(gs.Hybrid(neighbours=20), 16)
    model = selector.build(rough_rows(400, 0), k.Matern32())
    X = tf.constant(rough_rows(50, 1)[0])
    compiled = tf.function(lambda X: with_slopes(model.predict_f, X), jit_compile=True)
    assert_close(compiled(X), with_slopes(model.predict_f, X), 1e-6)
