import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpflow_select.sklearn import SelectedGPRegressor

from .cases import make_data


@pytest.mark.filterwarnings("ignore::gpflow_select.SelectionWarning")
@parametrize_with_checks([SelectedGPRegressor(8)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_standardises_and_reports_honest_deviations(case):
    X, Y = make_data(700)
    X, y = np.c_[X * 1e4 + 1e9, np.ones(700)], 1e5 + 50 * Y[:, 0]
    regressor = SelectedGPRegressor(32, family=case.family()).fit(X[:300], y[:300])
    mean, std = regressor.predict(X[300:], return_std=True)
    assert np.std(mean - y[300:]) < 6.5
    assert 0.9 < np.mean(np.abs(mean - y[300:]) < 1.96 * std) <= 0.995


def test_it_works_in_a_pipeline_under_grid_search():
    X, Y = make_data()
    pipeline = make_pipeline(MinMaxScaler(), SelectedGPRegressor(criterion="in_between"))
    search = GridSearchCV(pipeline, {"selectedgpregressor__num_inducing": [2, 24]}, cv=2).fit(
        X, Y[:, 0]
    )
    assert list(search.best_params_.values()) == [24]
