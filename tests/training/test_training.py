import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern52

import gpflow_select as gs
from gpflow_select.training import optimizer
from gpflow_select.training.coordinates import Coordinates
from gpflow_select.training.optimizer import minimize, warn_unless_converged

from ..cases import assert_close, loss_and_gradient, make_data, stock_twin, values

F = np.float64


def assert_at_stock_optimum(model):
    result = loss_and_gradient(stock_twin(model))
    assert_close(model.optimizer_result.fun, result[0], 1e-6)
    assert np.abs(result[1:]).max() < 0.1


def test_fit_reaches_an_optimum_of_the_loss_through_gpflows_scipy(model_case, data, monkeypatch):
    calls, original = [], gpflow.optimizers.Scipy.minimize
    monkeypatch.setattr(
        gpflow.optimizers.Scipy, "minimize", lambda *a, **k: calls.append(1) or original(*a, **k)
    )
    model = model_case.selector().fit(
        data, model_case.kernel(2), mean_function=gpflow.functions.Constant()
    )
    assert model.optimizer_result.success
    assert calls or model_case.name == "phases"  # Their step needs no graph, and so no `Scipy`.
    if model_case.is_default or model_case.name == "phases":  # These stop when the gains are small.
        loss = model.training_loss()
        assert_close(model.optimizer_result.fun, loss, 1e-6)
        assert (
            original(gpflow.optimizers.Scipy(), model.training_loss, model.trainable_variables).fun
            > loss - 0.5
        )
    else:
        assert_at_stock_optimum(model)


@pytest.mark.parametrize("criterion", ["in_between", "evidence"])
def test_fit_keeps_priors_transforms_and_frozen_parameters(data, criterion):
    kernel, likelihood = Matern52(), gpflow.likelihoods.Gaussian(0.05)
    bounded = tfp.bijectors.Sigmoid(F(0.2), F(1.5))
    kernel.lengthscales = gpflow.Parameter(
        [1.0, 1.0], transform=bounded, prior=tfp.distributions.Gamma(F(3), F(3))
    )
    kernel.variance.prior = tfp.distributions.Normal(F(0), F(1))
    kernel.variance.prior_on = "unconstrained"
    gpflow.set_trainable(likelihood, False)
    model = gs.Selector(gs.HilbertSpace(), 16, criterion).fit(data, kernel, likelihood=likelihood)
    assert (
        model.kernel.lengthscales is kernel.lengthscales
        and kernel.lengthscales.transform is bounded
    )
    assert_close(model.likelihood.variance.numpy(), 0.05, 1e-12)
    assert_at_stock_optimum(model)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["in_between", "evidence"])
def test_fit_trains_input_dependent_noise_and_a_curved_mean(case, data, criterion):
    likelihood = gpflow.likelihoods.Gaussian(scale=gpflow.functions.Linear(np.zeros((2, 1)), [0.5]))
    mean = gpflow.functions.Polynomial(2, 2)
    model = case.selector(12, criterion).fit(
        data, case.fixed_kernel(), mean_function=mean, likelihood=likelihood
    )
    assert_close(model.optimizer_result.fun, stock_twin(model).training_loss(), 1e-6)
    assert likelihood.scale.b.numpy() < 0.4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit explains nothing")
def test_a_prior_pulls_the_fit(case, data):
    kernel = case.fixed_kernel()
    variance = getattr(kernel, "kernels", [kernel])[0].variance
    variance.prior = tfp.distributions.LogNormal(F(np.log(3.0)), F(0.01))
    assert_at_stock_optimum(case.selector().fit(data, kernel))
    assert variance.numpy() == pytest.approx(3.0, rel=0.05)


def test_fit_with_everything_frozen_changes_nothing(case, data):
    kernel, likelihood = case.kernel(2), gpflow.likelihoods.Gaussian(0.1)
    gpflow.set_trainable([kernel, likelihood], False)
    before = values(kernel)
    model = case.selector(12, "evidence").fit(data, kernel, likelihood=likelihood)
    assert values(kernel) == before and model.inducing_variable.num_inducing == 12


def test_the_optimiser_backs_off_from_a_failed_step():
    visited = []

    def evaluate(point):
        visited.append(point[0])
        return (np.nan, point) if point[0] > 0.3 else ((point[0] - 0.25) ** 2, 2 * (point - 0.25))

    assert_close(minimize(evaluate, np.array([-0.3]), 50).x, [0.25], 1e-5)
    assert max(visited) > 0.3


def test_a_fit_that_stops_early_warns(case, data):
    with pytest.warns(gs.SelectionWarning, match="did not converge.*max_iterations"):
        case.selector().fit(data, case.fixed_kernel(), max_iterations=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The new model keeps")
@pytest.mark.parametrize("criterion", ["in_between", "evidence"])
def test_swap_keeps_a_trained_models_values_and_leaves_it_untouched(case, data, criterion):
    old = gpflow.models.SGPR(
        data, case.kernel(2), data[0][:8], mean_function=gpflow.functions.Linear(np.ones((2, 1)))
    )
    for parameter in old.trainable_parameters:
        parameter.assign(0.8 * parameter)
    gpflow.set_trainable(old.likelihood, False)
    before = values(old)
    new = case.selector(12, criterion).swap(old)
    kernel = new.kernel.kernel if case.name == "hilbert" else new.kernel
    for ours, theirs in (
        (kernel, old.kernel),
        (new.likelihood, old.likelihood),
        (new.mean_function, old.mean_function),
    ):
        assert ours is not theirs and values(ours) == values(theirs)
        assert [p.trainable for p in ours.parameters] == [p.trainable for p in theirs.parameters]
    for parameter in new.parameters:
        parameter.assign(2 * parameter)
    assert values(old) == before


def test_a_selected_model_can_be_swapped_again(case, data):
    model = case.build(data)
    assert_close(case.selector().swap(model).elbo(), model.elbo())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["build", "swap"])
def test_an_evidence_model_trains_to_fits_quality_with_stock_scipy(case, method):
    X, Y = make_data(400, 2)
    data, selector = (X, Y + 0.5 * np.sin(25 * X[:, 1:])), case.selector(32, "evidence")
    if method == "build":
        model = selector.build(data, case.fixed_kernel())
    else:
        model = selector.swap(
            gpflow.models.SGPR(data, case.fixed_kernel(), X[:5], noise_variance=0.1)
        )
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    assert model.elbo() > selector.fit(data, case.fixed_kernel()).elbo() - 4


def test_swap_warns_of_values_that_training_cannot_leave_and_can_start_elsewhere():
    X, Y = make_data(400, 1)
    data, selector = (X, Y + np.sin(60 * X)), gs.Selector(gs.HilbertSpace(), 24)
    # At this lengthscale the ripple's prior weight underflows, and so does its gradient.
    old = gpflow.models.SGPR(data, gpflow.kernels.SquaredExponential(1e-3, 300.0), X[:5])
    with pytest.warns(gs.SelectionWarning, match="keep_values=False"):
        kept = selector.swap(old)
    moved = selector.swap(old, keep_values=False)
    for model in (kept, old):
        assert_close(model.kernel.lengthscales.numpy(), 300.0)
    assert moved.elbo() > selector.fit(data, gpflow.kernels.SquaredExponential()).elbo() - 4


def test_a_failed_line_search_reports_a_real_value_and_the_right_advice():
    def evaluate(point):  # The gradient points at a cliff.
        return (1.0, np.array([-5.0])) if point[0] == 0 else (np.nan, point)

    result = minimize(evaluate, np.zeros(1), 50)
    assert (result.fun, result.x[0], result.success) == (1.0, 0.0, False)
    with pytest.warns(gs.SelectionWarning, match="more would not help"):
        warn_unless_converged(result, 10)


def test_weights_that_were_trained_on_a_sample_are_held_and_then_free_again(data, override):
    override("ROWS_IN_A_STEP", 100)
    kernel = gpflow.kernels.ArcCosine(1, weight_variances=np.ones(2))
    kernel.variance = gpflow.Parameter(1.0, transform=gpflow.utilities.positive(base="exp"))
    model = gs.Selector(gs.SphericalHarmonics(), 12, "no_data").fit(data, kernel)
    assert len(kernel.trainable_variables) == 3 and len(model.optimizer_result.x) == 2
    assert_close(model.optimizer_result.fun, stock_twin(model).training_loss(), 1e-6)


def test_a_step_that_tensorflow_refuses_is_shortened_but_a_first_one_is_an_error():
    def loss(point):
        tf.debugging.assert_less(point, np.float64(0.7))
        return float(np.sum((point - 0.5) ** 2)), 2 * (point - 0.5)

    assert_close(optimizer.minimize(loss, np.zeros(1), 50).x, [0.5], 1e-4)
    with pytest.raises(tf.errors.InvalidArgumentError):
        optimizer.minimize(loss, np.ones(1), 50)


def test_a_run_that_inherits_the_curvature_reaches_the_optimum_sooner():
    mixing = np.random.default_rng(0).normal(size=(6, 6)) * np.geomspace(1, 30, 6)
    position, target = gpflow.Parameter(np.zeros(6)), tf.Variable(np.ones(6), trainable=False)

    def loss():
        return tf.reduce_sum(tf.linalg.matvec(mixing, position - target) ** 2)

    def run(axes):
        position.assign(np.zeros(6))
        result = optimizer.train(loss, Coordinates(position), 500, axes=axes, maxcor=30)
        assert_close(position, target, 1e-2)
        return result

    axes = run(None).axes
    target.assign(np.linspace(-2, 1, 6))
    assert run(axes).nfev < run(None).nfev / 2
