"""`Coregion` as a factor of a `HilbertSpace` kernel."""

import gpflow
import numpy as np
import pytest
from gpflow import kernels

import gpflow_select as gs

from ..cases import assert_close, exact_twin


def grouped_rows(count, seed, num_groups=5):
    rng = np.random.default_rng(seed)
    x, groups = rng.uniform(size=count), rng.integers(num_groups, size=count)
    y = np.sin(6 * x) + 0.5 * np.sin(5 * x + groups**2) + 0.2 * rng.normal(size=count)
    return np.c_[x, groups], y[:, None]


def curves(num_groups):
    groups = kernels.Coregion(num_groups, 1, active_dims=[1])
    return kernels.Matern52(active_dims=[0]) + kernels.Matern52(active_dims=[0]) * groups, groups


def test_all_its_functions_give_the_kernel():
    X, Y = grouped_rows(30, 0, 3)
    groups = kernels.Coregion(3, 2, active_dims=[1])
    groups.W.assign(np.random.default_rng(0).normal(size=(3, 2)))
    groups.kappa.assign([0.1, 0.5, 2.0])
    kernel = kernels.SquaredExponential(lengthscales=0.3, active_dims=[0]) * groups
    features = gs.Selector(gs.HilbertSpace(bounds=(-1, 2)), 150, "no_data").select((X, Y), kernel)
    assert_close(gs.kernel_for(kernel, features)(X), kernel(X), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 40])
def test_it_is_the_exact_gp_and_a_group_without_rows_has_its_prior(budget):
    kernel, groups = curves(6)
    gpflow.set_trainable(groups, False)
    model = gs.Selector(gs.HilbertSpace(), budget).fit(grouped_rows(300, 0), kernel)
    exact = gpflow.models.GPR(model.data, kernel, likelihood=model.likelihood)
    test = grouped_rows(500, 1)
    assert abs(np.mean(model.predict_log_density(test) - exact.predict_log_density(test))) < 0.05
    unseen = np.c_[np.linspace(0.1, 0.9, 9), np.full(9, 5)]
    variance = model.predict_f(unseen)[1]
    assert_close(variance, exact_twin(model).predict_f(unseen)[1], 1e-6)
    assert np.abs(np.log(variance / exact.predict_f(unseen)[1])).max() < 0.4


@pytest.mark.parametrize("number", [5.0, -1.0, 0.5])
def test_a_number_that_is_no_group_is_refused(number):
    selector, (X, Y) = gs.Selector(gs.HilbertSpace(), 12, "no_data"), grouped_rows(40, 0)
    wrong = np.r_[X[1:], [[0.5, number]]]
    with pytest.raises(ValueError, match="Coregion"):
        selector.build((wrong, Y), curves(5)[0])
    with pytest.raises(ValueError, match="Coregion"):
        selector.build((X, Y), curves(5)[0]).predict_f(wrong)
