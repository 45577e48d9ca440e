"""The variances follow the place where left-out rows call for it, and only there."""

import pickle

import gpflow
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import tensorflow as tf
from gpflow import kernels as k

import gpflow_select as gs
from benchmarks.protocol import draw, scores
from gpflow_select.data.rows import Rows
from gpflow_select.hybrid.posterior.site_errors import scatter_of
from gpflow_select.sgpr.parts import ModelParts

from ..cases import assert_close, exact_twin, overridden

LINE = np.linspace(-0.95, 0.95, 40)[:, None]


def growing_noise(count, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 1))
    return X, np.sin(3 * X) + 0.03 * 10 ** ((X + 1) / 2) * rng.normal(size=X.shape)


FORMS = {"points": (None, 256), "exact": (None, 5), "neighbours": (40, 256)}


@pytest.fixture(scope="module", params=FORMS)
def fitted(request):
    """No rows are merged, so that the formula can be checked on the user's own."""
    neighbours, most = FORMS[request.param]
    with overridden("_MOST_ERROR", 0.0), overridden("affordable", lambda _: most):
        family = gs.Hybrid(None, neighbours=neighbours)
        model = gs.Selector(family).fit(growing_noise(110), k.Matern52())
    assert model.has_local_scale
    assert model.num_neighbours == {"points": 0, "exact": 110, "neighbours": 40}[request.param]
    return model


@pytest.fixture
def model(fitted, override):
    override("_MOST_ERROR", 0.0)
    return gpflow.utilities.deepcopy(fitted)


def scale_of(model, X):
    return ((model.predict_y(X)[1] - model.predict_f(X)[1]) / model.likelihood.variance).numpy()


def weights_at(square_distances, freedom):
    """The weights of docs/hybrid.md, with r by bisection."""

    def at(square_reach):
        return freedom * np.maximum(1 - square_distances / square_reach, 0)

    ranked = np.sort(square_distances)
    reach = scipy.optimize.brentq(lambda each: at(each).sum() - 15, 1e-12, 1e3, xtol=1e-14)
    return at(np.clip(reach, ranked[4], ranked[:64][-1]))


def dense_scale(model, new):
    """The formula of docs/hybrid.md, from exact GPs that leave each input out. It has [N, P]."""
    (X, Y), exact = map(np.asarray, model.data), exact_twin(model)
    noise = model.likelihood.variance.numpy()
    sites, of_row, counts = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    means = np.stack([Y[of_row == each].mean(axis=0) for each in range(len(sites))])
    scatter = np.stack([np.bincount(of_row, each**2) for each in (Y - means[of_row]).T], axis=1)
    precision = np.linalg.inv(model.kernel(sites) + np.diag(noise / counts))
    variances = 1 / precision.diagonal()
    misfits = (precision @ means) ** 2 * variances[:, None] + scatter / noise

    weights = np.array([weights_at(each, counts) for each in (new - sites.T) ** 2])
    totals = weights.sum(axis=1, keepdims=True)
    ratios = (0.3 + weights @ (misfits / counts[:, None])) / (0.3 + totals)
    of_one_row = noise + (variances - noise / counts) / counts
    tested = np.minimum(weights @ of_one_row[:, None] / totals / exact.predict_y(new)[1], 1)
    learnt = 1 - (exact.predict_f(new)[1] / model.kernel(new, full_cov=False)[:, None]) ** 2
    return np.asarray(1 + learnt * tested * (ratios - 1))


@pytest.mark.slow
def test_it_is_the_formula_and_follows_the_parameters_and_added_rows(model):
    compiled = tf.function(model.predict_y, input_signature=[tf.TensorSpec([None, 1], tf.float64)])
    X, Y = growing_noise(110)
    changes = [
        lambda: compiled(LINE),
        lambda: model.likelihood.variance.assign(0.05),
        lambda: model.add_data(growing_noise(5, seed=1)),
        lambda: model.add_data((X[:9], Y[:9] + 0.1)),
    ]
    for change in changes:
        change()
        np.testing.assert_allclose(scale_of(model, LINE), dense_scale(model, LINE), rtol=0.005)
        assert_close(compiled(LINE), model.predict_y(LINE), 1e-7)
        assert_close(model.predict_y(LINE)[0], exact_twin(model).predict_y(LINE)[0], 1e-3)


@pytest.mark.slow
def test_each_column_of_y_has_its_own():
    X, Y = growing_noise(110)
    Y = np.c_[Y, growing_noise(110)[1] - np.sin(3 * X)]
    Y[:, 1] *= 10 ** -X[:, 0]
    with overridden("_MOST_ERROR", 0.0):
        model = gs.Selector(gs.Hybrid(None)).fit((X, Y), k.Matern52())
        scales = scale_of(model, LINE)
    np.testing.assert_allclose(scales, dense_scale(model, LINE), rtol=0.005)
    assert scales[-1, 0] > 10 * scales[0, 0] and scales[-1, 1] < scales[0, 1] / 10
    covariances = model.predict_f(LINE, full_cov=True)[1]
    assert_close(tf.transpose(tf.linalg.diag_part(covariances)), model.predict_f(LINE)[1])


def test_the_scatter_is_what_each_sites_plane_leaves():
    rng = np.random.default_rng(0)
    of_row = rng.permutation(np.repeat([0, 1, 2, 3], [1, 2, 9, 9]))
    X = np.where(of_row[:, None] == 3, 0.5, rng.normal(size=(21, 2)))
    rows = Rows.of(X, 100 * X[:, :1] + rng.normal(size=(21, 2)))
    parts = ModelParts(k.Matern52(), gpflow.likelihoods.Gaussian(4.0), gpflow.functions.Zero())
    found = scatter_of(parts, rows, of_row, np.ones(2))
    assert_close(np.bincount(of_row, found.freedom), [0, 0, 6, 8])
    for site in range(4):
        design, Y = np.c_[np.ones(21), X][of_row == site], rows.Y[of_row == site]
        residuals = Y - design @ np.linalg.lstsq(design, Y, rcond=None)[0]
        assert_close(found.residuals[of_row == site], residuals / 2)


@pytest.mark.slow
def test_it_does_not_depend_on_the_order_of_the_rows():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 150, (6000, 1)).astype(float)
    Y = np.sin(X / 25) + (0.05 + 0.5 * (X / 150) ** 2) * rng.normal(size=X.shape)
    model = gs.Selector(gs.Hybrid(None)).fit((X, Y), k.Matern52(lengthscales=20.0))
    before, order = model.predict_y(X[:200]), np.argsort(Y[:, 0])
    model.data = X[order], Y[order]
    assert model.has_local_scale
    assert_close(model.predict_y(X[:200]), before, 1e-7)


@pytest.mark.slow
def test_replicates_keep_the_noise_that_they_measure():
    rng = np.random.default_rng(0)
    sites = rng.uniform(size=(300, 1))

    def read(X):
        signal = np.where(X < 0.5, 0.02, 1.0) * np.sin(300 * X)
        return X, signal + np.where(X < 0.5, 0.1, 0.03) * rng.normal(size=X.shape)

    model = gs.Selector(gs.Hybrid(None)).fit(
        read(sites.repeat(6, 0)), k.Matern32(lengthscales=0.01)
    )
    assert model.has_local_scale
    assert scores(model, read(sites[sites[:, 0] < 0.4].repeat(5, 0)))["coverage"] > 0.9


@pytest.mark.slow
def test_rows_with_weights_get_none(model):
    X, Y = growing_noise(110)
    weights = np.exp(X[:, 0] - 1)
    assert not gs.Selector(gs.Hybrid(None)).fit((X, Y, weights), k.Matern52()).has_local_scale
    model.add_data((X[:5] + 0.01, Y[:5], weights[:5]))
    assert_close(scale_of(model, LINE), np.ones((40, 1)))


@pytest.mark.slow
def test_draws_of_a_smooth_curve_are_smooth():
    model = gs.Selector(gs.Hybrid(None)).fit(growing_noise(20_000), k.Matern52())
    tf.random.set_seed(0)
    draws = model.predict_f_samples(np.linspace(-0.8, 0.8, 400)[:, None], 50).numpy()[..., 0]
    assert model.has_local_scale
    assert np.mean(np.sum(np.diff(np.sign(np.diff(draws))) != 0, axis=1)) < 4  # The curve has two.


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


@pytest.mark.slow
@pytest.mark.parametrize("count", [1000, 100_000])
def test_intervals_cover_in_every_fifth_when_the_noise_grows_tenfold(count):
    model, (X, Y) = gs.Selector().fit(growing_noise(count), k.Matern52()), growing_noise(4000, 1)
    mean, variance = model.predict_y(X)
    fifths = ((X[:, 0] + 1) * 2.5).astype(int)
    covered = np.bincount(fifths, np.ravel((mean - Y) ** 2 < 1.96**2 * variance)) / np.bincount(
        fifths
    )
    assert np.all((covered > 0.9) & (covered < 0.985)), covered


@pytest.mark.slow
def test_most_small_tables_get_it_where_the_noise_is_in_proportion_to_y():
    def rows(seed):
        rng = np.random.default_rng(seed)
        X = np.exp(0.6 * rng.normal(size=(80, 1)))
        return X, X * (1 + 0.2 * rng.normal(size=X.shape))

    models = (gs.Selector(gs.Hybrid(None)).fit(rows(seed), k.Matern52()) for seed in range(10))
    assert sum(model.has_local_scale for model in models) >= 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "width", "noise"),
    [(300, 1, 0.1), (400, 1, 0.001), (500, 2, 0.01), (3500, 2, 0.01)],
)
def test_it_stays_off_on_a_stationary_gps_data(count, width, noise):
    rng = np.random.default_rng(count)
    X = rng.uniform(0, 10, (count, width))
    model = gs.Selector(gs.Hybrid(None)).fit((X, draw(k.Matern32(), X, noise, rng)), k.Matern32())
    assert not model.has_local_scale


@pytest.mark.slow
def test_it_stays_off_without_extend_or_with_a_frozen_noise():
    frozen = gpflow.likelihoods.Gaussian(0.02)
    gpflow.set_trainable(frozen, False)
    for family, likelihood in (gs.Hybrid(None, extend=False), None), (gs.Hybrid(None), frozen):
        model = gs.Selector(family).fit(growing_noise(300), k.Matern52(), likelihood=likelihood)
        assert_close(scale_of(model, LINE), np.ones((40, 1)))
