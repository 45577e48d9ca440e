"""Raw units, awkward rows, and what comes with each row."""

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import functions, likelihoods
from gpflow import kernels as k
from hypothesis import given, settings
from hypothesis import strategies as st

import gpflow_select as gs
from benchmarks.protocol import matern, standardised
from gpflow_select.kernels import matrices
from gpflow_select.kernels.terms import terms_of
from gpflow_select.sklearn import SelectedGPClassifier
from gpflow_select.utilities.parameters import NumpyReader

from .cases import assert_close, make_data

PLAIN = gs.Selector(gs.Hybrid(None, extend=False))

INPUTS = {
    "clustered": lambda rng, n: (
        rng.normal(size=(6, 3))[rng.integers(6, size=n)] + 1e-5 * rng.normal(size=(n, 3))
    ),
    "discrete": lambda rng, n: 1.0 * rng.integers(4, size=(n, 3)),
    "repeated": lambda rng, n: rng.normal(size=(n // 4, 3)).repeat(4, axis=0),
    "heavy-tailed": lambda rng, n: rng.standard_cauchy((n, 3)),
    "subjects": lambda rng, n: np.c_[
        rng.normal(size=(9, 2))[rng.integers(9, size=n)], rng.random(n)
    ],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_select.SelectionWarning")
@pytest.mark.parametrize("kind", INPUTS)
@settings(max_examples=2)
@given(st.integers(40, 160), st.sampled_from([k.Matern52, k.RBF, k.Matern12]))
def test_noise_free_rows_are_fitted(kind, num_rows, kernel):
    X = INPUTS[kind](np.random.default_rng(num_rows), num_rows)
    (X, Y), _ = standardised(*[(X, np.sin(X[:, :1]) + np.tanh(X[:, 2:]))] * 2)
    mean, variance = PLAIN.fit((X, Y), kernel(lengthscales=np.ones(3))).predict_y(X)
    assert np.std(mean - Y) < 0.05 and np.all(variance > 0)


def test_rows_that_are_close_on_a_long_input_keep_their_digits():
    X = np.array([[0.0, 0.0], [1e7, 0.0], [1e7 + 0.3, 0.4]])
    assert_close(matrices.matrix(NumpyReader(), terms_of(k.Matern12()), X)[1, 2], np.exp(-0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "selector",
    [PLAIN, gs.Selector(gs.HilbertSpace(), 24), gs.Selector(gs.FourierFeatures(), 24, "no_data")],
)
def test_a_linear_mean_finds_its_slope_in_unix_seconds(selector):
    rng, days = np.random.default_rng(0), np.arange(200.0)[:, None]
    X = 1.7e9 + 86400 * days
    Y = 5000 - 3 * days + np.sin(days / 6) + 0.2 * rng.normal(size=(200, 1))
    model = selector.fit((X, Y), k.Matern52(lengthscales=1e6), mean_function=functions.Linear())
    assert 86400 * model.mean_function.A.numpy().item() == pytest.approx(-3, abs=0.02)
    assert model.likelihood.variance.numpy() == pytest.approx(0.04, rel=0.3)


def test_a_mean_starts_within_the_support_of_its_prior(data):
    mean = functions.Constant(0.5)
    mean.c.prior = tfp.distributions.Uniform(*np.float64([0, 1]))
    model = PLAIN.fit((data[0], data[1] + 3), matern(2), mean_function=mean)
    assert 0 <= mean.c.numpy() <= 1 and np.isfinite(model.training_loss())


@pytest.mark.slow
@pytest.mark.parametrize("family", [gs.Hybrid(None), gs.HilbertSpace()])
def test_starts_and_period_tuning_stay_within_a_priors_support(family):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 30, (150, 1))
    season, trend = k.Periodic(k.RBF(), 1.0), k.Matern52(lengthscales=3.0)
    season.period.prior = tfp.distributions.Uniform(*np.float64([0.99, 1.01]))
    trend.lengthscales.prior = tfp.distributions.Uniform(*np.float64([2, 4]))
    Y = np.sin(2 * np.pi * X / 1.012) + 0.1 * rng.normal(size=X.shape)
    model = gs.Selector(family, 16).fit((X, Y), season + trend)
    assert 1.005 < season.period.numpy() <= 1.01 and 2 <= trend.lengthscales.numpy() <= 4
    assert np.isfinite(model.training_loss())


@pytest.mark.parametrize("as_offset", [False, True])
def test_counts_take_an_exposure_for_each_row(as_offset):
    rng = np.random.default_rng(0)
    X, exposure = rng.uniform(0, 5, (120, 1)), np.exp(rng.uniform(2, 6, (120, 1)))
    Y, mean = 1.0 * rng.poisson(exposure * np.exp(np.cos(X))), None
    likelihood = likelihoods.Poisson(binsize=1.0 if as_offset else exposure)
    if as_offset:
        gpflow.set_trainable(mean := functions.Linear([[0.0], [1.0]]), False)
    rows, kernel = np.c_[X, np.log(exposure)], k.Matern52(active_dims=[0])
    selector = gs.Selector(gs.HilbertSpace(), 12)
    model = selector.fit((rows, Y), kernel, mean_function=mean, likelihood=likelihood)
    assert np.abs(model.predict_f(rows * [1, 0])[0] - np.cos(X)).mean() < 0.03
    with pytest.raises(ValueError, match=r"binsize has the shape \(120,\)"):
        selector.fit((rows, Y), kernel, likelihood=likelihoods.Poisson(binsize=exposure[:, 0]))


def test_weights_that_sum_to_one_are_named(case, data):
    with pytest.warns(gs.SelectionWarning, match="150 rows count as 1"):
        case.build((*data, np.full(150, 1 / 150)))


def test_the_classifier_counts_a_weight_as_copies():
    X, y = np.tile(np.linspace(0, 1, 15), 2)[:, None], np.repeat(["a", "b"], 15)
    classifier = SelectedGPClassifier(4, family=gs.HilbertSpace())
    classifier.fit(X, y, sample_weight=np.where(y == "a", 3.0, 1.0))
    assert classifier.predict_proba(X)[:, 0].mean() == pytest.approx(0.75, abs=0.04)


@pytest.mark.slow
def test_coregions_column_stays_whole_and_a_wrong_number_is_refused_everywhere():
    X, signals = make_data(90, 1, num_outputs=3)
    categories = np.arange(90) % 3
    X = np.c_[X, categories]
    # Each category has its own signal, and so needs points of its own.
    Y = signals[np.arange(90), categories, None]
    kernel = k.RBF(active_dims=[0]) * k.Coregion(3, 1, active_dims=[1])
    model = gs.Selector(num_inducing=9).fit((X, Y), kernel)
    assert set(model.inducing_variable.Z.numpy()[:, 1]) == {0, 1, 2}
    for call in (
        lambda: model.predict_y(X + np.array([0, 0.5])),
        lambda: model.add_data((X + 1, Y)),
        lambda: gs.Selector().fit((X - 1, Y), kernel),
    ):
        with pytest.raises(ValueError, match="Coregion with output_dim=3"):
            call()


def test_a_swapped_svgp_with_white_has_the_q_that_a_natural_gradient_step_gives(data):
    old = gpflow.models.SVGP(k.RBF() + k.White(0.1), likelihoods.Gaussian(0.1), data[0][:5].copy())
    model = gs.Selector(gs.HilbertSpace(), 12).swap(old, data=data)
    before = model.elbo(data)
    gpflow.optimizers.NaturalGradient(1.0).minimize(
        model.training_loss_closure(data, compile=False), [(model.q_mu, model.q_sqrt)]
    )
    assert_close(model.elbo(data), before, 1e-7)


@pytest.mark.parametrize("noise", [0.02, functions.Linear([[0.002], [0.0]], [0.02])])
def test_the_upper_bound_of_two_columns_is_the_sum_of_gpflows_for_each(noise):
    (X, Y), likelihood = make_data(num_outputs=2), likelihoods.Gaussian(noise)
    selector = gs.Selector(gs.FourierFeatures(), 20, "no_data")
    model = selector.build((X, Y), gs.additive(k.Matern32, 2), likelihood=likelihood)
    singles = (
        gpflow.models.SGPR(
            (X, y[:, None]), model.kernel, model.inducing_variable, likelihood=likelihood
        )
        for y in Y.T
    )
    assert_close(model.upper_bound(), sum(each.upper_bound() for each in singles))


@pytest.mark.slow
def test_a_loaded_saved_model_has_gradients_in_x(case, data, tmp_path):
    model, X, found = case.build(data), tf.constant(data[0][:3]), []
    model.mean = tf.function(
        lambda X: model.predict_f(X)[0], input_signature=[tf.TensorSpec([None, 2], tf.float64)]
    )
    tf.saved_model.save(model, str(tmp_path))
    loaded = tf.saved_model.load(str(tmp_path))
    for mean in loaded.mean, lambda X: model.predict_f(X)[0]:
        with tf.GradientTape() as tape:
            tape.watch(X)
            value = mean(X)
        found.append(tape.gradient(value, X))
    assert_close(*found)


def test_diagnose_takes_an_svgp():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (300, 1))
    data = X, 1.0 * rng.poisson(np.exp(2 + np.sin(X) + np.sin(4 * X) + np.cos(7 * X) / 2))
    model = gs.Selector(gs.HilbertSpace(), 3).fit(
        data, k.Matern52(), likelihood=likelihoods.Poisson()
    )
    assert gs.diagnose(model, data, verbose=False).budget_too_small
    with pytest.raises(ValueError, match=r"diagnose\(model, data\)"):
        gs.diagnose(model)


def test_objects_parameters_unnamed_frames_and_shapeless_tensors_are_read_as_numbers():
    X, Y = make_data(40, 1)
    selector = gs.Selector(gs.HilbertSpace(), 6, "no_data")
    model = selector.build((pd.DataFrame({"x": X[:, 0]}), Y), k.Matern52())
    expected = model.predict_f(X)
    shapeless = tf.function(model.predict_f, input_signature=[tf.TensorSpec(None, tf.float64)])
    for found in model.predict_f(pd.DataFrame(X)), model.predict_f(tf.constant(X[:, 0])):
        assert_close(found, expected)
    assert_close(shapeless(X), expected)
    for rows in X.astype(object), gpflow.Parameter(X, trainable=False):
        assert_close(selector.build((rows, Y), k.Matern52()).predict_f(X), expected)


def test_the_arc_cosine_kernel_warns_of_an_input_far_from_zero(data):
    with pytest.warns(gs.SelectionWarning, match="far from zero for its spread"):
        gs.Selector(gs.SphericalHarmonics(), 4).select((data[0] + 1e4, data[1]), k.ArcCosine())
