"""Options that one path has, across every path that should have them."""

import gpflow
import numpy as np
import pytest
import sklearn
from gpflow import kernels as k
from gpflow import likelihoods
from gpflow.covariances import Kuf, Kuu

import gpflow_select as gs
from gpflow_select.sklearn import SelectedGPClassifier, SelectedGPRegressor

from .cases import assert_close, make_data, values


def test_kuu_and_kuf_give_the_mean_beside_a_linear_term_on_more_inputs(any_case):
    X, Y = make_data(100, 4)
    kernels = dict.fromkeys(["spherical", "phases"], k.ArcCosine(1, active_dims=[0]))
    kernel = kernels.get(any_case.name, k.Matern52(active_dims=[0])) + k.Linear()
    model = any_case.selector(16).build((X, Y), kernel)
    pair = model.inducing_variable, model.kernel
    mean = Kuf(*pair, X).numpy().T @ np.linalg.solve(Kuu(*pair), model.compute_qu()[0])
    assert_close(mean, model.predict_f(X)[0], 1e-6)


def old_model(kind, data, kernel):
    if kind == "GPR":
        return gpflow.models.GPR(data, kernel, noise_variance=0.3), None
    if kind == "SGPR":
        return gpflow.models.SGPR(data, kernel, data[0][:8].copy(), noise_variance=0.3), None
    if kind == "SVGP":
        return gpflow.models.SVGP(kernel, likelihoods.Gaussian(0.3), data[0][:8].copy()), data
    labels = data[0], 1.0 * (data[1] > 0)
    return gpflow.models.SVGP(kernel, likelihoods.Bernoulli(), data[0][:8].copy()), labels


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["GPR", "SGPR", "SVGP", "classifier"])
def test_swap_keeps_the_values_of_every_kind_of_model(case, data, kind):
    kernel = case.kernel(2)
    for parameter in kernel.trainable_parameters:
        parameter.assign(0.7 * parameter)
    old, rows = old_model(kind, data, kernel)
    new = case.selector().swap(old, data=rows)
    assert isinstance(new, gpflow.models.SGPR if rows is None else gpflow.models.SVGP)
    swapped = getattr(new.kernel, "kernel", new.kernel)
    assert values(swapped) == values(kernel) and values(new.likelihood) == values(old.likelihood)
    assert len(swapped.trainable_parameters) == len(kernel.trainable_parameters)
    assert np.corrcoef(new.predict_f(data[0])[0][:, 0], data[1][:, 0])[0, 1] > 0.6


@pytest.mark.slow
def test_the_default_swapped_into_an_exact_gp_predicts_as_that_does(data):
    exact = gpflow.models.GPR(data, k.Matern52(lengthscales=[1.0, 1.0]))
    gpflow.optimizers.Scipy().minimize(exact.training_loss, exact.trainable_variables)
    assert_close(gs.Selector().swap(exact).predict_y(data[0]), exact.predict_y(data[0]), 0.02)


@pytest.mark.slow
def test_phase_truncations_covariance_of_a_row_with_its_copy_is_its_variance():
    pytest.importorskip("gpfy")
    X, Y = make_data(40, num_outputs=2)
    fit = gs.fit_phase_truncation((X, Y), k.ArcCosine(1), 9)
    mean, covariance = fit.predict_f(np.r_[X[:5], X[:5]], full_cov=True)
    assert_close((mean[:5], np.diagonal(covariance, 5, 1, 2).T), fit.predict_f(X[:5]), 1e-5)
    assert covariance.shape == (2, 10, 10) and np.linalg.eigvalsh(covariance).min() > -1e-5


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [SelectedGPRegressor, SelectedGPClassifier])
def test_the_estimators_ignore_scikit_learns_setting_for_frames(data, estimator):
    X, y = data[0], np.sign(data[1][:, 0])
    plain = estimator(8, criterion="no_data").fit(X, y).predict(X)
    with sklearn.config_context(transform_output="pandas"):
        assert_close(estimator(8, criterion="no_data").fit(X, y).predict(X), plain)
