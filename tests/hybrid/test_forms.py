"""The posterior is a function of the selection, the parts and the rows, in each of its forms."""

import copy
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k
from hypothesis import given, settings
from hypothesis import strategies as st

import gpflow_select as gs
from gpflow_select.data.rows import Rows
from gpflow_select.hybrid.posterior.conditioning import Choices, condition
from gpflow_select.sgpr.left_out import LeavingOut, sgpr_errors

from ..cases import assert_close, exact_twin, overridden, stock_twin, with_ripple


def rough_rows(count, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 2))
    signal = np.sin(9 * X[:, :1]) * np.cos(7 * X[:, 1:]) + np.abs(X[:, :1])
    return X, signal + np.where(X[:, :1] < 0, 0.02, 0.3) * rng.normal(size=(count, 1))


XNEW = 1.1 * rough_rows(9, seed=99)[0]


class Ramp(gpflow.functions.MeanFunction):
    """Its slope is no variable, and shows only on a part of the rows."""

    def __init__(self, slope):
        super().__init__()
        self.slope = slope

    def __call__(self, X):
        return self.slope * tf.nn.relu(X[..., :1] - 0.8)


def afresh(model):
    """A copy that has forgotten all but its selection, its parts and its rows."""
    return pickle.loads(pickle.dumps(model))


@pytest.fixture(scope="module", params=["points", "exact", "neighbours"])
def fitted(request):
    count = 240 if request.param == "points" else 400
    family = gs.Hybrid(None, neighbours=100 if request.param == "neighbours" else None)
    model = gs.Selector(family).fit(rough_rows(count), k.Matern32(lengthscales=[1.0, 1.0]))
    assert model.num_neighbours == {"points": 0, "exact": 400, "neighbours": 100}[request.param]
    assert model.has_local_scale
    return model


def _there_and_back(model, rng, _):
    variable = model.kernel.kernel.lengthscales.unconstrained_variable
    before = variable.numpy()
    variable.assign(before - 3)
    model.predict_f(XNEW)
    variable.assign(before)


def _train(model, rng, _):
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    variables = model.trainable_variables
    for variable, slope in zip(variables, tape.gradient(loss, variables), strict=True):
        variable.assign_sub(0.1 * tf.sign(slope))


def _through_a_checkpoint(model, rng, folder):
    other = copy.deepcopy(model)
    other.likelihood.variance.assign(1.0)
    other.predict_f(XNEW)
    path = tf.train.Checkpoint(model=model).write(str(folder / "model"))
    tf.train.Checkpoint(model=other).read(path).assert_consumed()
    return other


def _scale_lengths(model, rng, _):
    model.kernel.kernel.lengthscales.assign(model.kernel.kernel.lengthscales * rng.uniform(0.3, 3))


STEPS = {
    "predict": lambda model, rng, _: model.predict_y(rough_rows(50)[0]) and None,
    "assign": _scale_lengths,
    "assign and undo": _there_and_back,
    "new mean": lambda model, rng, _: setattr(model, "mean_function", Ramp(rng.normal())),
    "new slope": lambda model, rng, _: setattr(model.mean_function, "slope", rng.normal()),
    "new likelihood": lambda model, rng, _: setattr(
        model, "likelihood", gpflow.likelihoods.Gaussian(rng.uniform(0.01, 0.1))
    ),
    "new kernel": lambda model, rng, _: setattr(
        model.kernel, "kernel", k.Matern52(lengthscales=model.kernel.kernel.lengthscales.numpy())
    ),
    "train": _train,
    "add a few rows": lambda model, rng, _: model.add_data(rough_rows(3, rng.integers(1, 99))),
    "add many rows": lambda model, rng, _: model.add_data(rough_rows(150, rng.integers(1, 99))),
    "copy": lambda model, rng, _: gpflow.utilities.deepcopy(model),
    "pickle": lambda model, rng, _: pickle.loads(pickle.dumps(model)),
    "checkpoint": _through_a_checkpoint,
}


@pytest.mark.slow
@settings(max_examples=8)
@given(
    steps=st.lists(st.sampled_from(list(STEPS)), min_size=5, max_size=5), seed=st.integers(0, 99)
)
def test_after_any_history_it_answers_as_one_that_is_conditioned_afresh(
    fitted, tmp_path_factory, steps, seed
):
    model, rng = gpflow.utilities.deepcopy(fitted), np.random.default_rng(seed)
    for step in steps:
        model = STEPS[step](model, rng, tmp_path_factory.mktemp("steps")) or model
        model.predict_f(XNEW[:1])
    (mean, variance), (wanted, its_variance) = model.predict_f(XNEW), afresh(model).predict_f(XNEW)
    if "add a few rows" in steps and model.num_neighbours == 100:  # The tolerance of docs/scale.md.
        assert np.abs((mean - wanted) / np.sqrt(its_variance)).max() < 0.1
        np.testing.assert_allclose(np.sqrt(variance / its_variance), 1, atol=0.1)
    else:
        assert_close((mean, variance), (wanted, its_variance), 1e-7)


@pytest.mark.parametrize("step", STEPS)
def test_each_step_alone_leaves_the_exact_gps_means(fitted, step, tmp_path):
    model = gpflow.utilities.deepcopy(fitted)
    model.mean_function = Ramp(1.0)
    model.predict_f(XNEW)
    model = STEPS[step](model, np.random.default_rng(0), tmp_path) or model
    mean, variance = exact_twin(model).predict_f(XNEW)
    most = 0.5 if model.num_neighbours == 100 else 0.1
    assert np.abs((model.predict_f(XNEW)[0] - mean) / np.sqrt(variance)).max() < most


@pytest.mark.slow
def test_a_new_array_of_noise_is_followed_wherever_it_differs():
    X, Y = rough_rows(300)
    likelihood = gpflow.likelihoods.Gaussian()
    likelihood.variance = tf.constant(np.linspace(0.01, 0.02, 300)[:, None])
    model = gs.Selector(gs.Hybrid(None)).build((X, Y), k.Matern32(), likelihood=likelihood)
    for variances in (
        np.r_[0.01:0.02:299j, 9.0],
        np.r_[0.01:0.02:299j, 9.0][[*range(298), 299, 298]],
    ):
        model.likelihood.variance = tf.constant(variances[:, None])
        assert_close(model.predict_f(X[-2:]), exact_twin(model).predict_f(X[-2:]), 1e-6)


@pytest.mark.slow
def test_the_exact_form_is_gpr_with_replicates_weights_white_and_two_outputs():
    X, Y = rough_rows(330)
    X, Y = np.r_[X, X[:40]], np.r_[Y, Y[:40] + 0.05]
    data = X, np.c_[Y, Y**2]
    kernel = k.Matern12(lengthscales=[1.0, 1.0]) + k.Linear() + k.White(0.01)
    selector = gs.Selector(gs.Hybrid(None, extend=False))
    model = selector.fit(data, kernel, mean_function=gpflow.functions.Constant([0.0, 0.0]))
    compiled = tf.function(lambda X: model.predict_f(X, full_cov=True))
    for added in None, rough_rows(5, 1), (X[:2], Y[:2]):
        if added:
            model.add_data((added[0], np.tile(added[1], 2)))
        assert model.num_neighbours == len(np.unique(model.data[0], axis=0))
        assert_close(model.predict_y(XNEW), exact_twin(model).predict_y(XNEW), 1e-7)
        for predict in compiled, lambda X: model.predict_f(X, full_cov=True):
            assert_close(predict(XNEW), exact_twin(model).predict_f(XNEW, full_cov=True), 1e-7)
    assert len(pickle.dumps(model)) < 8 * 330**2 / 2  # The factor is not in it.

    kernel.kernels[0].variance.assign(2.0)
    assert_close(compiled(XNEW), exact_twin(model).predict_f(XNEW, full_cov=True), 1e-7)


@pytest.mark.slow
def test_the_exact_form_keeps_the_features_and_what_they_fade_into():
    model = gs.Selector(gs.Hybrid(extend=False)).fit(with_ripple(), k.Matern52())
    assert len(model.inducing_variable.indices) > 0 and model.num_neighbours == 0
    model.kernel.kernel.lengthscales.assign(0.02)
    model.add_data((np.array([[1.05], [1.3]]), np.ones((2, 1))))
    line = np.linspace(0.5, 1.5, 21)[:, None]
    assert model.num_neighbours == 602
    assert_close(model.predict_f(line, True), exact_twin(model).predict_f(line, True), 1e-6)
    (term,) = gs.predict_terms(model, line)
    assert_close((term.mean, term.variance), model.predict_f(line), 1e-6)


@pytest.mark.slow
def test_the_form_follows_the_parameters_both_ways_and_the_number_of_rows(override):
    override("MOST_EXACT_ROWS", 420)
    X = np.linspace(0, 1, 400)[:, None]
    Y = np.sin(5 * X) + 0.1 * np.random.default_rng(0).normal(size=X.shape)
    model = gs.Selector(gs.Hybrid(None, extend=False)).fit((X, Y), k.Matern52())
    lengthscales, fitted = (
        model.kernel.kernel.lengthscales,
        model.kernel.kernel.lengthscales.numpy(),
    )
    for length, count in (fitted, 0), (0.002, 400), (fitted, 0), (0.002, 400):
        lengthscales.assign(length)
        assert model.num_neighbours == count
    model.add_data((X[:30] + 1e-3, Y[:30]))
    assert model.num_neighbours == len(model.inducing_variable.Z) == 128


@pytest.mark.slow
def test_rows_along_an_input_that_was_constant_are_learnt():
    X, Y = rough_rows(520)
    X[:500, 1] = 0
    kernel, likelihood = k.Matern32(lengthscales=[0.5, 0.05]), gpflow.likelihoods.Gaussian(0.01)
    gpflow.set_trainable([kernel, likelihood], False)
    selector = gs.Selector(gs.Hybrid(None, neighbours=30))
    model = selector.fit((X[:500], Y[:500]), kernel, likelihood=likelihood)
    model.add_data((X[500:], Y[500:]))
    assert_close(model.predict_f(X[500:]), afresh(model).predict_f(X[500:]))
    assert_close(model.predict_f(X[500:]), exact_twin(model).predict_f(X[500:]), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [None, 0, 20])
def test_left_out_errors_are_those_of_a_model_without_the_row(neighbours):
    """With one cell, neighbours' errors are the exact GP's too."""
    X, Y = rough_rows(60)
    rows, rest = Rows.of(X, Y), (X[1:], Y[1:])
    model = gs.Selector(gs.Hybrid(None), 8).build((X, Y), k.Matern32())
    model.kernel.kernel.lengthscales.assign(0.3)
    functions = model._numpy_basis()
    with overridden("_MOST_ERROR", 0.0):
        found = condition(functions, model.parts, rows, Choices(neighbours))
    if neighbours == 0:
        errors, site = sgpr_errors(functions, model.parts, rows, LeavingOut(found.weights)), 0
    else:
        errors, site = (
            found.site_errors(functions, model.parts, rows)[1].left_out,
            found.sites.of_row[0],
        )
    mean, variance = (stock_twin if neighbours == 0 else exact_twin)(model, rest).predict_y(X[:1])
    assert_close(
        (errors.errors[site], errors.variances[site]), ((Y[:1] - mean)[0], variance[0, 0]), 1e-6
    )


@pytest.mark.slow
def test_a_posterior_keeps_its_parameters_until_it_is_updated(model_case, data):
    model = model_case.build(data, mean_function=gpflow.functions.Constant([0.1]))
    posterior, before = model.posterior(), model.predict_f(XNEW)
    for parameter in model.trainable_parameters:
        parameter.assign(3 * parameter)
    assert np.abs(model.predict_f(XNEW)[1] - before[1]).max() > 1e-4
    for kept in posterior, pickle.loads(pickle.dumps(posterior)):
        assert_close(kept.predict_f(XNEW), before)
    assert_close(posterior.fused_predict_f(XNEW), model.predict_f(XNEW))
    posterior.update_cache()
    assert_close(posterior.predict_f(XNEW), model.predict_f(XNEW))


@pytest.mark.slow
def test_a_posterior_is_exported_with_or_without_being_attached(fitted, tmp_path):
    model = gpflow.utilities.deepcopy(fitted)
    posterior = model.posterior()
    signature = [tf.TensorSpec([None, 2], tf.float64)]
    model.predict = tf.function(posterior.predict_f, input_signature=signature)
    tf.saved_model.save(model, str(tmp_path))
    assert_close(tuple(tf.saved_model.load(str(tmp_path)).predict(XNEW)), model.predict_f(XNEW))
