"""The variances follow the place where left-out rows call for it, and only there."""

import pickle

import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
from gpflow import kernels as k

import gpflow_select as gs
from benchmarks.protocol import draw

from ..cases import assert_close, exact_twin, overridden

LINE = np.linspace(-0.95, 0.95, 40)[:, None]


def growing_noise(count, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 1))
    return X, np.sin(3 * X) + 0.03 * 10 ** ((X + 1) / 2) * rng.normal(size=X.shape)


@pytest.fixture(scope="module", params=[None, 40], ids=["points", "neighbours"])
def fitted(request):
    with overridden("_MOST_ERROR", 0.0):
        model = gs.Selector(gs.Hybrid(None, neighbours=request.param)).fit(
            growing_noise(400), k.Matern52()
        )
    assert model.has_local_scale and model.num_neighbours == (request.param or 0)
    return model


@pytest.fixture
def model(fitted, override):
    override("_MOST_ERROR", 0.0)
    return gpflow.utilities.deepcopy(fitted)


def scale_of(model, X):
    return ((model.predict_y(X)[1] - model.predict_f(X)[1]) / model.likelihood.variance).numpy()


def dense_scale(model, new):
    """The formula of docs/hybrid.md, from the exact GP's left-out errors."""
    (X, Y), exact = map(np.asarray, model.data), exact_twin(model)
    precision = np.linalg.inv(
        model.kernel(X) + model.likelihood.variance * np.eye(len(X), dtype=float)
    )
    variances = 1 / precision.diagonal()
    squares = (precision @ Y)[:, 0] ** 2 * variances
    distances = np.abs(new - X.T)
    weights = np.maximum(1 - (distances / np.sort(distances)[:, 30:31]) ** 2, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    tested = np.minimum(weights @ variances / exact.predict_y(new)[1][:, 0], 1)
    learnt = 1 - exact.predict_f(new)[1][:, 0] / model.kernel(new, full_cov=False)
    return np.asarray(1 + learnt * tested * ((0.3 + 15 * weights @ squares) / 15.3 - 1))[:, None]


def test_it_is_the_formula_and_follows_the_parameters_and_added_rows(model):
    compiled = tf.function(model.predict_y, input_signature=[tf.TensorSpec([None, 1], tf.float64)])
    changes = [
        lambda: compiled(LINE),
        lambda: model.likelihood.variance.assign(0.05),
        lambda: model.add_data(growing_noise(50, seed=1)),
    ]
    for change in changes:
        change()
        found, scale, exact = compiled(LINE), dense_scale(model, LINE), exact_twin(model)
        assert_close(found, model.predict_y(LINE), 1e-7)
        assert_close(found[0], exact.predict_y(LINE)[0], 1e-3)
        # Beside neighbours, the left-out errors ignore each row's slight part in the weights.
        tolerance = 0.7 if model.num_neighbours else 0.01
        np.testing.assert_allclose(found[1], scale * exact.predict_y(LINE)[1], rtol=tolerance)


def test_densities_covariances_draws_and_terms_agree(model, override):
    (mean, variance), Y = model.predict_f(LINE), np.sin(3 * LINE)
    density = scipy.stats.norm.logpdf(Y, mean, np.sqrt(model.predict_y(LINE)[1]))
    assert_close(model.predict_log_density((LINE, Y)), density[:, 0])
    assert_close(tf.linalg.diag_part(model.predict_f(LINE, full_cov=True)[1])[0], variance[:, 0])
    assert_close(gs.predict_terms(model, LINE)[0].variance, variance)
    assert_close(pickle.loads(pickle.dumps(model)).predict_f(LINE)[1], variance)
    tf.random.set_seed(0)
    for most in 3000, 10:
        override("_DENSE_DRAW_ROWS", most)
        draws = model.predict_f_samples(LINE, 2000)
        np.testing.assert_allclose(np.mean((draws - mean) ** 2, axis=0), variance, rtol=0.15)


def test_it_is_continuous_and_fades_to_one(model):
    scales = scale_of(model, np.linspace(0.2, 0.22, 400)[:, None])
    assert np.abs(np.diff(np.log(scales), axis=0)).max() < 0.01
    assert_close(scale_of(model, np.array([[-50.0], [50.0]])), np.ones((2, 1)), 1e-3)


@pytest.mark.slow
def test_it_compiles_with_xla_and_has_gradients_in_x(model):
    X = tf.constant(LINE[:3])
    assert_close(tf.function(model.predict_y, jit_compile=True)(X), model.predict_y(X), 1e-7)
    with tf.GradientTape() as tape:
        tape.watch(X)
        variance = model.predict_y(X)[1]
    differences = (model.predict_y(X + 1e-7)[1] - model.predict_y(X - 1e-7)[1]) / 2e-7
    assert_close(tape.gradient(variance, X), differences, 1e-5)


@pytest.mark.parametrize("count", [1000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_intervals_cover_in_every_fifth_when_the_noise_grows_tenfold(count):
    model, (X, Y) = gs.Selector().fit(growing_noise(count), k.Matern52()), growing_noise(4000, 1)
    mean, variance = model.predict_y(X)
    fifths = ((X[:, 0] + 1) * 2.5).astype(int)
    covered = np.bincount(fifths, np.ravel((mean - Y) ** 2 < 1.96**2 * variance)) / np.bincount(
        fifths
    )
    assert np.all((covered > 0.9) & (covered < 0.985)), covered


@pytest.mark.parametrize("seed", range(3))
def test_it_stays_off_on_a_stationary_gps_data(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (300, 1))
    model = gs.Selector(gs.Hybrid(None)).fit((X, draw(k.Matern32(), X, 0.1, rng)), k.Matern32())
    assert not model.has_local_scale


def test_it_stays_off_without_extend_or_with_a_frozen_noise():
    frozen = gpflow.likelihoods.Gaussian(0.02)
    gpflow.set_trainable(frozen, False)
    for family, likelihood in (gs.Hybrid(None, extend=False), None), (gs.Hybrid(None), frozen):
        model = gs.Selector(family).fit(growing_noise(300), k.Matern52(), likelihood=likelihood)
        assert_close(scale_of(model, LINE), np.ones((40, 1)))
