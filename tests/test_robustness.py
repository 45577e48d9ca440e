"""The answer is right whatever the form, the order or the units of the input."""

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow.kernels import ArcCosine, Matern12, Matern52, SquaredExponential
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from benchmarks.protocol import scores

from .cases import CASES, assert_close, loss_and_gradient, make_data

on_a_box = pytest.mark.parametrize(
    "case", [CASES["hilbert"], CASES["fourier"]], ids=lambda c: c.name
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some inputs lie outside")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.shape_checks
@given(seed=st.integers(0, 999), spread=st.sampled_from([0.5, 2.0, 50.0]))
def test_a_prediction_ignores_its_batch_and_covariances_are_positive(name, seed, spread):
    model = CASES[name].build(make_data(40))
    X = spread * np.random.default_rng(seed).normal(size=(12, 2))
    mean, covariance = model.predict_f(X, full_cov=True)
    assert_close(model.predict_f(X[3:4]), (mean[3:4], covariance[:, 3, 3:4]))
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * np.abs(covariance).max()


def test_far_from_its_interval_a_fourier_model_is_the_prior(data):
    assert_close(CASES["fourier"].build(data).predict_f([[99.0, -99.0]]), ([[0.0]], [[2.0]]))


@pytest.mark.slow
@on_a_box
def test_shifting_x_leaves_a_scored_selection_as_it_is(case, data):
    X, Y = data
    shift = np.array([1e6, -300.0])
    plain, shifted = (case.selector().fit((X + s, Y), case.kernel(2)) for s in (0, shift))
    assert_close(
        shifted.predict_f(X + shift, full_cov=True), plain.predict_f(X, full_cov=True), 1e-3
    )


def raw_units():
    X, Y = make_data(300)
    return X * [1e7, 1e-3] + [1.7e9, 0.0], 1e5 + 2e4 * Y


@on_a_box
def test_evidence_works_in_raw_units(case):
    model = case.selector(24, "evidence").fit(raw_units(), case.kernel(2))
    result = scores(model, raw_units())
    assert result["rmse"] < 0.12 * 2e4 and result["coverage"] > 0.9


def test_elsewhere_raw_units_get_a_warning_that_says_what_to_rescale(case):
    (X, Y), (raw_X, raw_Y) = make_data(300), raw_units()
    for data, advice in (((raw_X, Y), "Rescale X"), ((X, raw_Y), "Rescale Y")):
        with pytest.warns(gs.SelectionWarning, match=advice):
            case.selector().select(data, case.kernel(2))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["truncation", "in_between", "evidence"])
def test_columns_outside_active_dims_have_no_effect(case, data, criterion):
    X, Y = data
    wide = np.c_[np.full(150, 7.0), X[:, 0], 1e12 * Y, X[:, 1]]
    selector = case.selector(12, criterion)
    kernel = case.family().default_kernel([1, 3])
    ours, plain = selector.fit((wide, Y), kernel), selector.fit(data, case.kernel(2))
    assert_close(ours.predict_y(wide * [-1, 1, 0, 1]), plain.predict_y(X), 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The kernel varies")
@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize(
    ("family", "kernel"),
    [
        (gs.HilbertSpace(), lambda length: SquaredExponential(1.0, length)),
        (
            gs.HilbertSpace("neumann"),
            lambda length: Matern12(1.0, length) + SquaredExponential(1.0, length),
        ),
        (gs.FourierFeatures(), lambda length: gs.additive(Matern52, 2, lengthscales=length)),
        (gs.FourierFeatures(), lambda length: gs.additive(Matern12, 2, lengthscales=length)),
        (gs.SphericalHarmonics(max_candidates=3000), lambda length: ArcCosine(0, 1.0, length**-2)),
    ],
)
def test_the_loss_stays_finite_at_extreme_scales_with_duplicates_at_zero_and_high_degree(
    family, kernel, scale
):
    X, Y = make_data(60)
    X[:20] = 0.0
    model = gs.Selector(family, 40, "no_prior").build((X, Y), kernel(3.4 * scale))
    stock = gpflow.models.SGPR((X, Y), model.kernel, model.inducing_variable)
    assert np.isfinite([loss_and_gradient(model), loss_and_gradient(stock)]).all()


FORMS = {
    "list": lambda A: A.tolist(),
    "integer": lambda A: A.astype(int),
    "float32": lambda A: A.astype(np.float32),
    "tensor": lambda A: tf.constant(A, tf.float32),
    "pandas": lambda A: pd.DataFrame(A).astype("Int64"),
    "series": lambda A: pd.Series(A[:, 0]),
    "flat": lambda A: A[:, 0],
}


@pytest.mark.slow
def test_every_form_of_array_gives_the_same_result(model_case):
    X, Y = (np.round(5 * part) for part in make_data(num_inputs=1))

    def result(form):
        model = model_case.selector(6).build((form(X), form(Y)), model_case.kernel(1))
        return (
            model.elbo(),
            *model.predict_y(form(X)),
            model.predict_log_density((form(X), form(Y))),
        )

    expected = result(np.asarray)
    for form in FORMS.values():
        assert_close(result(form), expected, 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_select.SelectionWarning")
@pytest.mark.parametrize(
    ("num_rows", "budget", "noise"), [(3, 16, 0.1), (50, 1, 0.1), (80, 40, 0.0)]
)
def test_evidence_survives_tiny_and_noiseless_problems(case, num_rows, budget, noise):
    X, Y = make_data(num_rows)
    model = case.selector(budget, "evidence").fit((X, X[:, :1] + noise * Y), case.kernel(2))
    mean, variance = model.predict_y(X)
    assert model.inducing_variable.num_inducing == budget
    assert np.isfinite(mean).all() and np.all(variance > 0)
    assert noise or np.abs(mean - X[:, :1]).max() < 0.02
