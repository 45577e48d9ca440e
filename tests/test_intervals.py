"""The 95% intervals hold in holes, beside copies and outliers, and on the globe."""

import gpflow
import numpy as np
import pytest
from gpflow import kernels
from scipy.optimize import OptimizeResult

import gpflow_select as gs
from benchmarks.protocol import draw, scores
from gpflow_select.hybrid.search import selection
from gpflow_select.sklearn import SelectedGPRegressor

from .cases import assert_close, exact_twin

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("width", "length", "radius"), [(1, 0.07, 0.08), (2, 0.4, 0.25)])
def test_hilbert_space_is_nearly_as_unsure_in_a_hole_as_the_exact_gp(width, length, radius):
    rng = np.random.default_rng(3)
    X = rng.uniform(size=(500, width))
    Y = draw(kernels.Matern32(lengthscales=length), X, 0.05, rng)
    is_hole = np.linalg.norm(X - 0.45, axis=1) < radius
    rows, kernel = (X[~is_hole], Y[~is_hole]), kernels.Matern32()
    model = gs.Selector(gs.HilbertSpace()).fit(rows, kernel)
    exact = gpflow.models.GPR(rows, kernels.Matern32(1.0, length), noise_variance=0.05**2)
    ratios = model.predict_y(X[is_hole])[1] / exact.predict_y(X[is_hole])[1]
    assert np.median(ratios) > 0.6
    test = X[is_hole], Y[is_hole]
    assert scores(model, test)["coverage"] > scores(exact, test)["coverage"] - 0.1


def logged_rows(count, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 2))
    return X, np.sin(3 * X[:, :1]) * X[:, 1:] + 0.2 * rng.normal(size=(count, 1))


def test_copies_beside_true_replicates_leave_the_noise_alone():
    X, Y = logged_rows(200, 0)
    again = Y[:20] + 0.28 * np.random.default_rng(1).normal(size=(20, 1))
    rows = np.r_[np.tile(X, (6, 1)), X[:20]], np.r_[np.tile(Y, (6, 1)), again]
    found = scores(gs.Selector().fit(rows, kernels.Matern52()), logged_rows(500, 2))
    assert found["coverage"] > 0.9 and found["rmse"] < 0.25


def test_rounded_targets_that_repeat_by_chance_count_as_replicates():
    X = np.linspace(-1, 1, 15).repeat(40)[:, None]
    Y = np.round(2 * np.sin(2 * X) + 0.6 * np.random.default_rng(0).normal(size=X.shape))
    model = gs.Selector(gs.Hybrid(None, extend=False)).fit((X, Y), kernels.Matern52())
    assert_close(model.predict_f(X[::40]), exact_twin(model).predict_f(X[::40]), 5e-3)


def test_an_outlier_that_the_loss_leaves_out_does_not_drag_the_mean():
    X, Y = logged_rows(4000, 0)
    Y[7] = -9999.0
    with pytest.warns(gs.SelectionWarning, match="gross outliers, such as row 7"):
        model = gs.Selector(gs.Hybrid(None, extend=False)).fit((X, Y), kernels.Matern52())
    assert abs(model.predict_f(X[7:8])[0] - np.sin(3 * X[7, 0]) * X[7, 1]) < 0.1


def test_a_map_that_slopes_gets_no_slow_term():
    X, Y = logged_rows(400, 0)
    model = gs.Selector(gs.Hybrid(None)).fit((X, Y + 4 * X[:, :1]), kernels.Matern32(1.0, [1, 1]))
    assert not any("trend" in name for name in model.kernel.optional_names())


def test_the_regressor_is_unsure_of_a_category_that_it_never_saw():
    X, Y = logged_rows(100, 0)
    regressor = SelectedGPRegressor(16, family=gs.HilbertSpace()).fit(np.c_[X, 0 * Y], Y[:, 0])
    seen, unseen = (regressor.predict([[0, 0, n]], return_std=True)[1] for n in (0, 1))
    assert seen < 0.3 and unseen > 0.8 * Y.std()


def test_harmonics_of_a_small_region_are_refused():
    X, Y = logged_rows(100, 0)
    with pytest.raises(ValueError, match=r"Use the default"):
        gs.Selector(gs.SphericalHarmonics()).fit((50 + 3 * X, Y), gs.OnGlobe(kernels.Matern32()))


@pytest.mark.parametrize("length", [1e-3, 1.0, 1e3, 1e6])
def test_the_bound_on_the_globe_is_a_bound_at_any_lengthscale(length):
    X, Y = logged_rows(60, 0)
    rows, kernel = (X * [80, 180], Y), gs.OnGlobe(kernels.Matern32())
    model = gs.Selector(gs.SphericalHarmonics(), 49, "truncation").build(rows, kernel, 1e-3)
    kernel.base_kernel.lengthscales.assign(length)
    assert model.elbo() < exact_twin(model).log_marginal_likelihood() + 1e-3


def test_the_slow_term_replaces_a_local_term_that_only_imitates_it(monkeypatch):
    def imitate(fit):
        """Where the trial of a local term ends at some round-offs, and not at others."""
        local = getattr(fit.kernel, fit.kernel.add_local(0))
        for kernel, variance, length in (fit.kernel.kernel, 77.0, 350.0), (local, 0.8, 6.5):
            kernel.variance.assign(variance)
            kernel.lengthscales.assign(length + 0 * kernel.lengthscales)
        fit.result = OptimizeResult()
        fit.train()

    monkeypatch.setattr(selection, "try_local_terms", imitate)
    rng, X = np.random.default_rng(0), np.arange(200.0)[:, None]
    root = np.linalg.cholesky(kernels.Matern52(0.5, 4.0)(X) + 0.01 * np.eye(200))
    model = gs.Selector().fit(
        (X, 0.05 * X + root @ rng.normal(size=X.shape)), gpflow.kernels.Matern52()
    )
    assert model.kernel.optional_names() == ["term0_x0_trend"]
    assert abs(model.predict_f(np.array([[300.0]]))[0] - 15) < 3
