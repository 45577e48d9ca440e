"""What the default adds stays within the user's model, and what it cannot do it says."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import kernels

import gpflow_select as gs
from benchmarks.problems.series import co2
from benchmarks.protocol import scores
from gpflow_select.hybrid.additions import Gain


def curve(num_rows, noise, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 1, (num_rows, 1))
    return X, np.sin(6 * X) + noise * rng.normal(size=X.shape)


def error(model, X, f):
    return np.sqrt(np.mean((model.predict_f(X)[0] - f) ** 2))


def test_an_addition_must_beat_chance_by_two_nats():
    assert Gain.in_training(3.1, 1).pays and not Gain.in_training(2.9, 1).pays
    assert not Gain.in_training(3.1, 1, num_tried=2).pays
    gains = np.random.default_rng(0).normal(size=(200, 400))
    assert np.mean([Gain.on_unseen_rows(each).pays for each in gains]) < 0.04
    assert np.mean([Gain.on_unseen_rows(each + 0.2).pays for each in gains]) > 0.9


LIMITED = {
    "bounds": lambda: {"transform": tfp.bijectors.Sigmoid(np.float64(2), np.float64(20))},
    "a floor": lambda: {"transform": gpflow.utilities.positive(2.0)},
    "a prior": lambda: {
        "transform": gpflow.utilities.positive(),
        "prior": tfp.distributions.LogNormal(np.log(3.0), 0.05),
    },
    "frozen": lambda: {"trainable": False},
}


@pytest.mark.slow
@pytest.mark.parametrize("limit", LIMITED)
def test_a_limit_on_the_lengthscale_leaves_short_dips_in_the_residuals(limit):
    rng = np.random.default_rng(1)
    X = np.sort(rng.uniform(0, 20, 300))[:, None]
    in_dip = np.abs(X % 5.3 - 2) < 0.15
    Y = 2 * np.sin(X / 1.5) - 3 * in_dip + 0.3 * rng.normal(size=X.shape)
    slow = kernels.SquaredExponential()
    slow.lengthscales = gpflow.Parameter(3.0, **LIMITED[limit]())
    model = gs.Selector().fit((X, Y), slow)
    assert not model.kernel.optional_names() and len(model.inducing_variable.indices) == 0
    residuals = Y - model.predict_f(X)[0].numpy()
    assert residuals[~in_dip].mean() - residuals[in_dip].mean() > 2.1


@pytest.mark.slow
def test_a_floor_on_the_noise_holds_in_quiet_places():
    X, Y = curve(400, 0.0)
    Y += np.where(X < 0.5, 0.02, 0.5) * np.random.default_rng(1).normal(size=X.shape)
    likelihood = gpflow.likelihoods.Gaussian(0.1, variance_lower_bound=0.04)
    model = gs.Selector(gs.Hybrid(None)).fit((X, Y), kernels.Matern52(), likelihood=likelihood)
    assert np.min(model.predict_y(X)[1]) > 0.04


@pytest.mark.slow
def test_relative_weights_leave_the_noise_as_noise():
    X, Y = curve(1000, 0.2, seed=2)
    weights = np.random.default_rng(3).uniform(0, 2, 1000)
    model = gs.Selector().fit((X, Y, weights / weights.mean()), kernels.Matern52())
    assert error(model, X, np.sin(6 * X)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("num_levels", "num_inputs"), [(3, 5), (4, 4)])
def test_a_factorial_design_is_interpolated_between_its_levels(num_levels, num_inputs):
    def f(X):
        return np.sin(2.5 * X[:, :1]) * (1 + X[:, 1:2]) + np.sum(X**2, axis=1, keepdims=True)

    rng = np.random.default_rng(1)
    levels = np.linspace(0, 1, num_levels)
    X = np.stack(np.meshgrid(*[levels] * num_inputs), -1).reshape(-1, num_inputs)
    data = X, f(X) + 0.01 * rng.normal(size=(len(X), 1))
    exact = gpflow.models.GPR(data, kernels.Matern52(1.0, np.ones(num_inputs)), noise_variance=0.1)
    gpflow.optimizers.Scipy().minimize(exact.training_loss, exact.trainable_variables)
    model = gs.Selector().fit(data, kernels.Matern52(1.0, np.ones(num_inputs)))
    between = rng.uniform(0, 1, (500, num_inputs))
    assert error(model, between, f(between)) < 2 * error(exact, between, f(between))


@pytest.mark.slow
def test_added_terms_respect_a_positive_minimum():
    X, Y = curve(150, 0.02)
    Y = 0.01 * (Y - np.sin(6 * X) + X + 0.1 * np.sin(60 * X))
    with gpflow.config.as_context(gpflow.config.Config(positive_minimum=1e-6)):
        model = gs.Selector(gs.Hybrid(None)).fit((X, Y), kernels.Matern52())
        assert error(model, X, Y) < 0.2 * np.std(Y)


@pytest.mark.slow
def test_an_additive_kernel_gets_the_exact_gp_or_if_that_is_too_large_a_warning(override):
    rng = np.random.default_rng(1)
    kernel = kernels.Sum([kernels.Matern12(lengthscales=0.02, active_dims=[d]) for d in range(3)])
    likelihood = gpflow.likelihoods.Gaussian(0.01)
    gpflow.set_trainable([kernel, likelihood], False)
    data = rng.uniform(0, 1, (3600, 3)), rng.normal(size=(3600, 1))
    assert gs.Selector().build(data, kernel, likelihood=likelihood).num_neighbours == 3600
    override("MOST_AFFORDABLE_ROWS", 3000)
    with pytest.warns(gs.SelectionWarning, match="neighbours fall short"):
        gs.Selector().build(data, kernel, likelihood=likelihood)


@pytest.mark.slow
def test_second_derivatives_of_the_loss_are_refused_and_first_ones_are_not():
    model = gs.Selector(gs.Hybrid(None, extend=False)).build(curve(60, 0.1), kernels.Matern52())
    variable = model.likelihood.variance.unconstrained_variable

    def curvature():
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                loss = model.training_loss()
            slope = inner.gradient(loss, variable)
        return outer.gradient(slope, variable)

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        curvature()
    with pytest.raises(tf.errors.InvalidArgumentError, match="first derivatives only"):
        tf.function(curvature)()
    with tf.GradientTape(persistent=True) as tape:
        loss = model.training_loss_closure()()
    assert np.isfinite(tape.gradient(loss, variable))


@pytest.mark.slow
def test_a_rising_series_is_forecast_within_its_intervals():
    X, Y = co2()
    is_past = X[:, 0] < 1983
    is_next = ~is_past & (X[:, 0] < 1987)
    Y = (Y - Y[is_past].mean()) / Y[is_past].std()
    model = gs.Selector(gs.Hybrid(None)).fit((X[is_past], Y[is_past]), kernels.Matern52())
    assert "term0_x0_trend" in model.kernel.optional_names()
    assert not gs.diagnose(model, verbose=False).trending_inputs
    found = scores(model, (X[is_next], Y[is_next]))
    assert found["coverage"] > 0.85 and found["nll"] < -0.5
