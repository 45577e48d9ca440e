import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import functions

from ..cases import CASES, assert_close, assert_equals_stock, make_data, spoil_rows, stock_twin

MEANS = {
    "zero": lambda: None,
    "constant": lambda: functions.Constant([0.3, -0.2]),
    "linear": lambda: (
        functions.Linear([[0.3, 0.1], [-0.2, 0.4]], [0.1, 0.5]) + functions.Constant([0.2])
    ),
    "identity": lambda: functions.Identity(2),
    "polynomial": lambda: functions.Polynomial(2, 2, 2, w=np.full((2, 6), 0.1)),
}


@pytest.mark.parametrize("mean", MEANS)
def test_loss_gradients_and_predictions_equal_stock_sgprs(case, mean):
    model = case.build(make_data(num_outputs=2), mean_function=MEANS[mean]())
    assert isinstance(model, gpflow.models.SGPR)
    assert_equals_stock(model)


def test_every_method_equals_stock_sgprs(model_case):
    data = make_data(num_outputs=2)
    model = model_case.selector().build(data, model_case.kernel(2))
    twin, reference, X = stock_twin(model), model_case.reference(model), data[0][:5]
    model_case.assert_equals_reference(model)
    assert_close(model.elbo(), twin.elbo(), 1e-6)
    columns = (stock_twin(model, (data[0], y[:, None])) for y in data[1].T)
    # Where K - Q is all but zero, its round-off shows in this bound.
    tolerance = 1e-4 if model_case.is_default else 1e-8
    assert_close(model.upper_bound(), sum(each.upper_bound() for each in columns), tolerance)
    assert_close(model.compute_qu(), twin.compute_qu(), 1e-6)
    densities = model.predict_log_density(data), reference.predict_log_density(data)
    assert_close(*densities, 20 * model_case.tolerance)
    joint = model.posterior().predict_f(X, full_cov=True)
    assert_close(joint, reference.predict_f(X, full_cov=True), model_case.tolerance)
    assert model.predict_f_samples(X, 3).shape == (3, 5, 2)
    assert model.num_data == 150


def test_a_cached_posterior_follows_update_cache(model_case, built, data):
    model = built
    posterior = model.posterior(gpflow.posteriors.PrecomputeCacheType.VARIABLE)
    model.likelihood.variance.assign(0.5)
    posterior.update_cache()
    expected = model_case.reference(model).predict_f(data[0])
    assert_close(posterior.predict_f(data[0]), expected, 3 * model_case.tolerance)


@pytest.mark.parametrize("mean", ["zero", "linear", "polynomial"])
def test_a_step_and_a_prediction_do_not_read_the_rows(case, mean):
    data, mean = make_data(num_outputs=2), MEANS[mean]()
    if isinstance(mean, functions.Polynomial):
        gpflow.set_trainable(mean, False)
    model = case.build(data, mean_function=mean)
    twin = stock_twin(model)
    spoil_rows(model)
    assert_close(tf.function(model.training_loss)(), twin.training_loss())
    assert_close(model.predict_f(data[0]), twin.predict_f(data[0]))


def test_with_trainable_spherical_weights_only_a_gradient_reads_the_rows(data):
    case = CASES["spherical"]
    model = case.selector().build(data, case.kernel(2))
    twin = stock_twin(model)

    def curvature(model):
        variable = model.kernel.weight_variances.unconstrained_variable
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                loss = model.training_loss()
            gradient = inner.gradient(loss, variable)
        return outer.gradient(gradient, variable)

    assert_close(curvature(model), curvature(twin), 1e-6)
    spoil_rows(model)
    assert_close(model.predict_f(data[0]), twin.predict_f(data[0]))


def test_sums_are_made_once(case, data, override):
    model = case.build(data)
    override("sum_source", None)
    model.likelihood.variance.assign(0.3)
    assert_equals_stock(model)


def replace_data(model, case):
    model.data, model.num_data = make_data(90, seed=1), 90


def replace_features(model, case):
    model.inducing_variable = case.selector(7, "no_prior").select(model.data, case.kernel(2))


def assign_indices(model, case):
    other = case.selector(12, "no_prior", max_candidates=60).select(model.data, case.kernel(2))
    model.inducing_variable.indices.assign(other.indices)


def use_inducing_points(model, case):
    model.inducing_variable = gpflow.inducing_variables.InducingPoints(make_data(5)[0])


def replace_mean(model, case):
    model.mean_function = functions.Polynomial(2, 2, w=np.full((1, 6), 0.2))
    gpflow.set_trainable(model.mean_function, False)


def vary_noise(model, case):
    model.likelihood = gpflow.likelihoods.Gaussian(scale=functions.Linear([[0.05], [0.0]], [0.4]))


def train_everything(model, case):
    gpflow.set_trainable(model, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        replace_data,
        replace_features,
        assign_indices,
        use_inducing_points,
        replace_mean,
        vary_noise,
        train_everything,
    ],
)
def test_no_change_leaves_the_sums_stale(case, data, change):
    model = case.build(data)
    model.elbo()
    change(model, case)
    assert_close(tf.function(model.elbo)(), stock_twin(model).elbo())
    assert_equals_stock(model)


@pytest.mark.slow
@pytest.mark.parametrize("change", [replace_data, assign_indices])
def test_a_function_that_was_compiled_before_a_change_follows_it(case, data, change):
    model = case.build(data)
    loss = model.training_loss_closure()
    loss()
    change(model, case)
    assert_close(loss(), stock_twin(model).training_loss())


@pytest.mark.slow
@pytest.mark.parametrize("jit_compile", [False, True])
def test_changing_frozen_weights_or_a_frozen_mean_is_followed(data, jit_compile):
    model = CASES["spherical"].build(data)
    replace_mean(model, None)
    loss = tf.function(model.training_loss, jit_compile=jit_compile)
    for parameter in (model.kernel.weight_variances, model.mean_function.w):
        loss()
        parameter.assign(parameter * 1.5)
        assert_close(loss(), stock_twin(model).training_loss())
        assert_equals_stock(model)


def test_rows_in_variables_are_followed(case, data):
    X, Y = (tf.Variable(part, trainable=False) for part in data)
    model = case.build((X, Y))
    loss = model.training_loss_closure()
    loss()
    Y.assign(2 * Y)
    assert_close(loss(), stock_twin(model, (data[0], 2 * data[1])).training_loss())


@pytest.mark.filterwarnings("ignore:Some inputs lie outside")
def test_reassigned_rows_outside_the_box_give_stock_sgprs_answer(case, data):
    model = case.build(data)
    model.data = (2 * data[0], data[1])
    assert_equals_stock(model)


def test_editing_the_callers_arrays_changes_nothing(case, data):
    model = case.build(data)
    data[1][:] = 0.0
    assert_equals_stock(model)
