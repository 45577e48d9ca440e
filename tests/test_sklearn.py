import joblib
import numpy as np
import pandas as pd
import pytest
from gpflow.kernels import Matern32
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpflow_select as gs
from gpflow_select.sklearn import SelectedGPClassifier, SelectedGPRegressor, _Estimator

from .cases import assert_close, make_data


@pytest.fixture(scope="module")
def fit_once():
    """Many checks pass the same rows in other containers. Those share the GPflow model."""
    models, fit = {}, _Estimator._fit_model

    def shared_fit(estimator, selector, data, likelihood=None):
        key = joblib.hash((repr(estimator), data, estimator._is_constant))
        if key not in models:
            models[key] = fit(estimator, selector, data, likelihood)
        return models[key]

    return shared_fit


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_select.SelectionWarning")
@parametrize_with_checks([SelectedGPRegressor(), SelectedGPClassifier()])
def test_scikit_learns_own_checks(estimator, check, fit_once, monkeypatch, request):
    if "idempotent" not in request.node.name:
        monkeypatch.setattr(_Estimator, "_fit_model", fit_once)
    check(estimator)


def test_it_standardises_and_reports_honest_deviations(case):
    X, Y = make_data(700)
    X, y = np.c_[X * 1e4 + 1e9, np.ones(700)], 1e5 + 50 * Y[:, 0]
    regressor = SelectedGPRegressor(32, family=case.family()).fit(X[:300], y[:300])
    mean, std = regressor.predict(X[300:], return_std=True)
    assert np.std(mean - y[300:]) < 6.5
    assert 0.9 < np.mean(np.abs(mean - y[300:]) < 1.96 * std) <= 0.995


@pytest.mark.slow
def test_it_works_in_a_pipeline_under_grid_search():
    X, Y = make_data()
    pipeline = make_pipeline(MinMaxScaler(), SelectedGPRegressor(criterion="in_between"))
    search = GridSearchCV(pipeline, {"selectedgpregressor__num_inducing": [2, 24]}, cv=2).fit(
        X, Y[:, 0]
    )
    assert list(search.best_params_.values()) == [24]


@pytest.mark.slow
def test_the_default_is_the_hybrid_and_a_named_family_keeps_its_budget(data):
    X, y = data[0], data[1][:, 0]
    assert isinstance(SelectedGPRegressor().fit(X, y).model_.inducing_variable, gs.SelectedHybrid)
    for named in {"family": gs.HilbertSpace()}, {"criterion": "no_data"}:
        features = SelectedGPRegressor(**named).fit(X, y).model_.inducing_variable
        assert isinstance(features, gs.SelectedHilbertSpace) and features.num_inducing == 64


@pytest.mark.slow
def test_dates_mean_the_same_in_any_resolution_and_numbers_are_not_taken_for_them():
    days = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=100).astype("datetime64[ns]")})
    y = np.sin(np.arange(100) / 10) + 0.1 * np.random.default_rng(0).normal(size=100)
    regressor = SelectedGPRegressor(8).fit(days, y)
    assert_close(regressor.predict(days.astype("datetime64[s]")), regressor.predict(days))
    assert regressor.score(days, y) > 0.9
    with pytest.warns(UserWarning, match="feature names"):
        assert_close(regressor.predict(days.to_numpy()), regressor.predict(days))
    with pytest.raises(ValueError, match="dates"):
        regressor.predict(days.astype("int64"))


@pytest.mark.slow
def test_masked_values_are_refused_and_a_failed_fit_changes_nothing(data):
    X, y = data[0], data[1][:, 0]
    regressor = SelectedGPRegressor(8)
    for bad in (np.ma.masked_greater(X, 1), y), (X, np.ma.masked_greater(y, 1)):
        with pytest.raises(ValueError, match=r"masked|NaN"):
            regressor.fit(*bad)
    with pytest.raises(NotFittedError):
        regressor.predict(X)
    before = regressor.fit(X, y).predict(X)
    with pytest.raises(TypeError, match="GPflow kernel"):
        regressor.set_params(kernel="matern").fit(X[:, :1], y)
    assert_close(regressor.predict(X), before, 0)


def test_constant_columns_and_outputs_change_nothing(data):
    X, Y = data
    regressor = SelectedGPRegressor(12, family=gs.HilbertSpace("neumann"), kernel=Matern32())
    wide = np.c_[X, np.where(np.arange(150) % 2, 0.1 + 0.2, 0.3)]
    alone = regressor.fit(wide, Y[:, 0]).predict(wide, return_std=True)
    mean, std = regressor.fit(wide, np.c_[Y, 0 * Y + 2]).predict(
        wide + np.array([0, 0, 0.01]), return_std=True
    )
    assert_close((mean[:, 0], std[:, 0]), alone, 1e-3)
    assert np.all(mean[:, 1] == 2) and np.std(alone[0] - Y[:, 0]) < 0.12


@pytest.mark.slow
def test_the_classifier_takes_any_labels_and_gives_honest_probabilities():
    X, Y = make_data(500, 1)
    labels = np.array(["low", "middle", "high"])[np.digitize(Y[:, 0], [-0.5, 0.5])]
    classifier = SelectedGPClassifier().fit(X[:250], labels[:250])
    chances = classifier.predict_proba(X[250:])
    assert classifier.score(X[250:], labels[250:]) == pytest.approx(
        chances.max(axis=1).mean(), abs=0.06
    )
    assert chances.max(axis=1).mean() > 0.8


def test_with_no_input_that_varies_the_estimators_give_the_targets_own_statistics():
    X, y = np.ones((4, 2)), np.array([0.0, 0.0, 0.0, 4.0])
    assert_close(
        SelectedGPRegressor().fit(X, y).predict(X[:1], return_std=True), ([1.0], [np.sqrt(3)])
    )
    assert_close(SelectedGPClassifier().fit(X, y).predict_proba(X[:1]), [[0.75, 0.25]])


@pytest.mark.parametrize(
    ("weights", "message"),
    [(np.ones((2, 1)), "must be flat"), ([0, 0], "Every sample weight"), ([1, 0], "one class")],
)
def test_the_classifier_refuses_weights_that_leave_nothing_to_learn(weights, message):
    with pytest.raises(ValueError, match=message):
        SelectedGPClassifier().fit([[0.0], [1.0]], [0, 1], sample_weight=weights)


@pytest.mark.slow
@pytest.mark.parametrize("num_outputs", [1, 3])
def test_the_covariance_and_the_draws_agree_in_scikit_learns_shapes(num_outputs):
    X, Y = make_data(60, num_outputs=num_outputs)
    Y[:, 2:] = 7.0
    y, new = (5 * Y + 3).squeeze(), np.linspace([0.0, 0.0], [4.0, 1.0], 6)
    regressor = SelectedGPRegressor().fit(X, y)
    mean, covariance = regressor.predict(new, return_cov=True)
    draws = regressor.sample_y(new, 20_000, random_state=1)
    assert covariance.shape == (6, 6, *y.shape[1:]) and draws.shape == (*mean.shape, 20_000)
    std = regressor.predict(new, return_std=True)[1]
    np.testing.assert_allclose(np.sqrt(np.einsum("ii...->i...", covariance)), std)
    errors = draws - mean[..., None]
    found = np.einsum("i...s,j...s->ij...", errors, errors) / 20_000
    assert np.all(np.abs(found - covariance) <= 0.04 * std[:, None] * std + 1e-12)
    np.testing.assert_array_equal(regressor.sample_y(new), regressor.sample_y(new))
    with pytest.raises(RuntimeError, match="At most one"):
        regressor.predict(new, return_std=True, return_cov=True)
