"""Predictions with the nearest rows, against dense algebra and the exact GP."""

import pickle
from unittest import mock

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k
from gpflow.covariances import Kuf

import gpflow_select as gs
from benchmarks.protocol import draw, scores
from gpflow_select.data.rows import Rows
from gpflow_select.hybrid import points
from gpflow_select.hybrid.kept_rows import KeptRows
from gpflow_select.hybrid.posterior import kriging, neighbours
from gpflow_select.hybrid.posterior.scaled import unscaled
from gpflow_select.sgpr.parts import ModelParts

from ..cases import assert_close, make_data, overridden, sites_of

X, Y = make_data(200, num_outputs=2)
WEIGHTS = 0.5 + np.arange(200) % 2 / 2
XNEW = make_data(7, seed=5)[0]


@pytest.fixture(scope="module")
def fitted():
    kernel = k.Matern32(lengthscales=[1.0, 1.0]) + k.Linear(active_dims=[1])
    selector = gs.Selector(gs.Hybrid(None, neighbours=12), 10)
    with overridden("_MOST_ERROR", 0.0):
        return selector.fit((X, Y, WEIGHTS), kernel, mean_function=gpflow.functions.Constant())


@pytest.fixture
def model(fitted, override):
    """No rows are merged, so that the formulas can be checked on the user's own."""
    override("_MOST_ERROR", 0.0)
    return gpflow.utilities.deepcopy(fitted)


def cells_of(model, X):
    rows, members = sites_of(model).X, unscaled(model.form()).cells.members
    found = {rows[n].tobytes(): cell for cell, own in enumerate(members) for n in own[own < len(X)]}
    return np.array([found[row.tobytes()] for row in X])


def dense(model, X=X, Y=Y, weights=WEIGHTS, new=XNEW):
    """The formulas of docs/hybrid.md, with the nearest rows by brute force."""
    both, size = np.r_[X, new], len(X)
    V = Kuf(model.inducing_variable, model.kernel, both).numpy()
    R, noise = model.kernel(both).numpy() - V.T @ V, model.likelihood.variance.numpy() / weights
    residual = Y - model.mean_function(X).numpy()
    cells = cells_of(model, X)
    within_cells = R[:size, :size] * (cells[:, None] == cells) + np.diag(noise)
    scaled = np.linalg.solve(within_cells, V[:, :size].T).T
    covariance = np.linalg.inv(np.eye(len(V)) + scaled @ V[:, :size].T)
    means, variances = [], []
    for x in range(size, len(both)):
        distances = -model.kernel.kernel.kernels[0](X, both[x : x + 1]).numpy()[:, 0]
        n = np.argsort(distances)[: model.num_neighbours]
        b = np.linalg.solve(R[np.ix_(n, n)] + np.diag(noise[n]), R[n, x])
        a = V[:, x] - V[:, n] @ b
        means.append(b @ residual[n] + a @ covariance @ scaled @ residual)
        variances.append([R[x, x] - b @ R[n, x] + a @ covariance @ a] * Y.shape[1])
    return np.array(means) + model.mean_function(new).numpy(), np.array(variances)


def test_predictions_are_the_formula_and_follow_further_training(model):
    compiled = tf.function(model.predict_f, input_signature=[tf.TensorSpec([None, 2], tf.float64)])
    assert model.num_neighbours == 12 and model.inducing_variable.num_inducing == 10
    assert_close(compiled(XNEW), before := dense(model), 1e-6)
    model.kernel.kernel.kernels[0].lengthscales.assign([0.5, 0.7])
    model.likelihood.variance.assign(0.1)
    loss = model.training_loss()
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 2}
    )
    assert model.training_loss() < loss and np.abs(dense(model)[0] - before[0]).max() > 1e-3
    for predict in compiled, model.predict_f, model.posterior("variable").predict_f:
        assert_close(predict(XNEW), dense(model), 1e-6)


@pytest.mark.slow
def test_many_predictions_are_made_in_blocks_with_or_without_kept_features(model, monkeypatch):
    monkeypatch.setattr(kriging, "_ROWS_AT_ONCE", 3)
    assert_close(model.predict_f(XNEW), dense(model), 1e-6)
    model.predict_f(X)
    assert_close(model.predict_f(XNEW), dense(model), 1e-6)
    monkeypatch.setattr(neighbours, "_MOST_KEPT_FEATURES", 0)
    posterior = model.posterior()
    assert_close(posterior.predict_f(XNEW), dense(model), 1e-6)
    assert posterior._conditioned().in_numpy.known is None is not model.conditioned().in_numpy.known
    assert len(pickle.dumps(model)) == len(pickle.dumps(gpflow.utilities.deepcopy(model)))


@pytest.mark.slow
def test_compiled_kernels_follow_every_kind_of_change(model, override):
    override("_CALLS_WORTH_A_TRACE", 0)
    terms = model.kernel.kernel.kernels
    changes = [
        lambda: terms[0].variance.assign(0.4),
        lambda: setattr(terms[0], "lengthscales", gpflow.Parameter([0.4, 0.6])),
        lambda: setattr(terms[1], "active_dims", [0]),
        lambda: setattr(model, "likelihood", gpflow.likelihoods.Gaussian(0.3)),
    ]
    for change in changes:
        before = [model.predict_f(XNEW) for _ in range(2)][-1]
        change()
        after = model.predict_f(XNEW)
        assert np.abs(after[0] - before[0]).max() > 1e-5
        assert_close(after, dense(model), 1e-6)


def test_the_joint_covariance_has_those_variances_and_smooth_samples(model):
    line = np.linspace([-1.0, -1.0], [1.0, 1.0], 300)
    (mean, covariance), marginal = model.predict_f(line, full_cov=True), model.predict_f(line)
    assert_close((mean, tf.transpose(tf.linalg.diag_part(covariance))), marginal)
    assert_close(marginal, dense(model, new=line), 1e-6)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9
    deviations = (model.predict_f_samples(line, 20) - mean).numpy()
    assert np.diff(deviations, axis=1).std() < 0.3 * deviations.std()


def test_the_terms_add_up(model):
    terms = gs.predict_terms(model, XNEW)
    assert_close(sum(t.mean for t in terms) + model.mean_function(XNEW), model.predict_f(XNEW)[0])


@pytest.mark.slow
def test_gradients_in_x_equal_differences_also_once_exported(model, tmp_path):
    def total(rows):
        return tf.reduce_sum(tf.add(*model.predict_f(rows)))

    rows = tf.constant(XNEW)
    model.total = tf.function(total, input_signature=[tf.TensorSpec([None, 2], tf.float64)])
    tf.saved_model.save(model, str(tmp_path))
    loaded, step = tf.saved_model.load(str(tmp_path)), 1e-6 * np.eye(7, 2)[:, :1] * [1, 0]
    for function in loaded.total, total:
        with tf.GradientTape() as tape:
            tape.watch(rows)
            value = function(rows)
        in_rows = tape.gradient(value, rows)
        assert_close(in_rows[0, 0], (total(XNEW + step) - total(XNEW - step)) / 2e-6, 1e-5)
    with tf.GradientTape() as tape:
        value = loaded.total(rows)
    assert np.isnan(tape.gradient(value, tape.watched_variables()[0])).all()


@pytest.mark.slow
def test_it_compiles_with_xla(model):
    compiled = tf.function(lambda X: (*model.predict_f(X), model.training_loss()), jit_compile=True)
    assert_close(compiled(tf.constant(XNEW)), (*dense(model), model.training_loss()), 1e-6)


@pytest.mark.slow
def test_pickles_and_checkpoints_keep_the_neighbours(model, tmp_path):
    assert_close(pickle.loads(pickle.dumps(model.posterior())).predict_f(XNEW), dense(model), 1e-6)
    kernel = k.Matern32(lengthscales=[1.0, 1.0]) + k.Linear(active_dims=[1])
    other = gs.Selector(gs.Hybrid(None), 3).build(
        (X[:90], Y[:90]), kernel, mean_function=gpflow.functions.Constant()
    )
    path = tf.train.Checkpoint(model=model).write(str(tmp_path / "c"))
    tf.train.Checkpoint(model=other).read(path).assert_consumed()
    assert_close(other.predict_f(XNEW), dense(other, X[:90], Y[:90], np.ones(90)), 1e-6)
    assert other.num_neighbours == 12


def test_added_and_assigned_rows_become_neighbours_and_a_posterior_waits_for_them(model):
    more, earlier, before = make_data(30, num_outputs=2, seed=2), model.posterior(), dense(model)
    model.add_data(more)
    everything = np.r_[X, more[0]], np.r_[Y, more[1]], np.r_[WEIGHTS, np.ones(30)]
    assert_close(model.predict_f(XNEW), dense(model, *everything), 1e-6)
    assert_close(earlier.predict_f(XNEW), before, 1e-6)
    # These outgrow a cell, which is then split.
    close = 0.1 * more[0] + X[0], more[1]
    model.add_data(close)
    everything = (
        np.r_[everything[0], close[0]],
        np.r_[everything[1], close[1]],
        np.r_[WEIGHTS, np.ones(60)],
    )
    assert_close(model.predict_f(XNEW), dense(model, *everything), 1e-6)
    assert np.bincount(cells_of(model, everything[0])).max() <= 128
    model.data = more
    assert_close(model.predict_f(XNEW), dense(model, *more, np.ones(30)), 1e-6)
    with pytest.warns(gs.SelectionWarning, match="tf.Variables can have no neighbours"):
        model.data = tuple(map(tf.Variable, more))
    assert model.num_neighbours == 0


def test_a_stream_that_its_sample_holds_whole_follows_a_change(model):
    model.data = tf.data.Dataset.from_tensor_slices((X, Y, WEIGHTS)).batch(64)
    model = pickle.loads(pickle.dumps(model))
    model.kernel.kernel.kernels[0].variance.assign(2.0)
    assert_close(model.predict_f(XNEW), dense(model), 1e-6)
    assert np.isfinite(model.elbo())


@pytest.mark.slow
def test_beyond_what_points_can_hold_it_stays_with_the_exact_gp_in_a_hole_too(override):
    override("MOST_EXACT_ROWS", 0)
    rng = np.random.default_rng(0)
    rows = rng.uniform(0, 10, (1300, 2))
    targets, errors = draw(k.Matern32(), rows, 0.0001, rng), rng.uniform(0.05, 0.15, (1300, 1))
    targets += errors * rng.normal(size=errors.shape)
    in_hole, at_random = np.linalg.norm(rows - 5, axis=1) < 1.2, np.arange(1300) < 150
    own = ~in_hole & ~at_random
    data, noise = (rows[own], targets[own]), gpflow.likelihoods.Gaussian(errors[own] ** 2)
    model = gs.Selector(gs.Hybrid(None, extend=False)).fit(data, k.Matern32(), likelihood=noise)
    exact = gpflow.models.GPR(data, model.kernel.kernel, likelihood=noise)
    assert 30 <= model.num_neighbours <= 128
    for test in in_hole, at_random:
        (mean, variance), (best, least) = model.predict_f(rows[test]), exact.predict_f(rows[test])
        # The NLL lost on average over the exact posterior. One hole is too few to sample it.
        lost = np.log(variance / least) + (least + (mean - best) ** 2) / variance - 1
        assert np.mean(lost) / 2 < 0.1


def series(start, stop):
    t = np.arange(1.0 * start, stop)[:, None]
    return t, np.sin(t / 7) + np.cos(t / 4.3) + 0.05 * np.random.default_rng(start).normal(
        size=t.shape
    )


@pytest.mark.slow
def test_a_rolling_forecast_learns_its_new_rows_with_points_and_then_exactly(automatic, override):
    model = gpflow.utilities.deepcopy(automatic)
    compiled = tf.function(model.predict_y, input_signature=[tf.TensorSpec([None, 1], tf.float64)])
    for start, most in (100, 500), (150, 40):
        override("affordable", lambda _, most=most: most)
        compiled(series(0, 1)[0])
        model.add_data(new := series(start, start + 50))
        exact = gpflow.models.GPR(model.data, model.kernel.kernel, likelihood=model.likelihood)
        assert_close(compiled(new[0]), exact.predict_y(new[0]), 0.01)
        assert (model.num_neighbours > 0) == (most == 40) and scores(model, new)["rmse"] < 0.06


@pytest.fixture(scope="module")
def automatic():
    return gs.Selector(gs.Hybrid(None, extend=False)).fit(series(0, 100), k.Matern52())


def assert_is_the_exact_gp(model, data, X):
    exact = gpflow.models.GPR(data, model.kernel.kernel, likelihood=model.likelihood)
    assert_close(model.predict_y(X), exact.predict_y(X), 0.01)


def test_rows_that_are_assigned_elsewhere_get_points_of_their_own(automatic):
    model, far = gpflow.utilities.deepcopy(automatic), series(500, 560)
    model.data = tf.data.Dataset.from_tensors(far)
    assert_is_the_exact_gp(model, far, far[0] + 0.5)


def test_a_stream_beyond_its_sample_turns_to_neighbours_unless_it_fails(automatic, override):
    model, far = gpflow.utilities.deepcopy(automatic), series(500, 560)
    override("SAMPLE_ROWS", 50)
    stream, before = tf.data.Dataset.from_tensors(far), model.predict_f(far[0])
    interrupted = mock.patch.object(KeptRows, "keep_sums", side_effect=KeyboardInterrupt)
    with interrupted, pytest.raises(KeyboardInterrupt):
        model.add_data(stream)
    assert model.num_neighbours == 0
    assert_close(model.predict_f(far[0]), before)
    model.add_data(stream)
    assert model.num_neighbours > 0 and scores(model, far)["rmse"] < 0.1


def test_without_neighbours_added_rows_get_points_or_a_warning(override):
    selector = gs.Selector(gs.Hybrid(None, neighbours=0, extend=False))
    model, new = selector.fit(series(0, 100), k.Matern52()), series(100, 150)
    model.add_data(new)
    assert_is_the_exact_gp(model, model.data, new[0])
    override("affordable", lambda _: 10)
    with pytest.warns(gs.SelectionWarning, match="points alone cannot represent"):
        model.add_data(series(150, 1500))
    assert model.num_neighbours == 0


def test_a_seasonal_series_keeps_its_points_and_has_as_many_among_its_latest_rows(override):
    override("affordable", lambda _: 20)
    override("_POINTS_BESIDE_NEIGHBOURS", 5)
    kernel = k.Periodic(k.RBF(), 7.3) * k.Matern32(lengthscales=300.0)
    parts = ModelParts(kernel, gpflow.likelihoods.Gaussian(0.01), gpflow.functions.Zero())
    Z = points.points_beside_neighbours(parts, Rows.of(*series(0, 900)), 900)
    assert np.sum(Z >= 880) == 20 and np.sum(Z < 880) > 15


@pytest.mark.slow
def test_scattered_rows_do_not_each_call_a_kernel_from_python():
    calls = []

    class Counting(k.Matern32):
        def K(self, X, X2=None):
            calls.append(1)
            return super().K(X, X2)

    kernel = Counting(lengthscales=0.05)
    gpflow.set_trainable(kernel, False)
    model = gs.Selector(gs.Hybrid(None, neighbours=8), 10).build((X, Y), kernel)
    model.predict_f(X[:1])
    calls.clear()
    model.predict_f(np.random.default_rng(0).uniform(X.min(), X.max(), (400, 2)))
    assert 0 < len(calls) < 40


def test_a_fixed_budget_warns_of_rows_that_it_cannot_represent():
    model = gs.Selector(gs.Hybrid(None), 30).build(series(0, 100), k.Matern52())
    model.add_data(series(1, 60))
    with pytest.warns(gs.SelectionWarning, match="cannot represent the added rows"):
        model.add_data(series(100, 150))
    assert model.num_neighbours == 0


@pytest.mark.parametrize("count", [-1, 2.5, 513, True, "many"])
def test_a_wrong_number_of_neighbours_is_refused(count):
    with pytest.raises(ValueError, match="whole number from 0 to 512"):
        gs.Hybrid(neighbours=count)


def test_neighbours_are_refused_where_there_can_be_none():
    selector = gs.Selector(gs.Hybrid(neighbours=5))
    with pytest.raises(ValueError, match=r"tf\.Variable"):
        selector.fit((tf.Variable(X), Y), k.Matern52())
