"""The default beside the exact GP, with the same kernel and noise, however the rows lie."""

import functools
import itertools
import threading

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k

import gpflow_select as gs
from benchmarks import layouts
from benchmarks.protocol import draw

from ..cases import assert_close, make_data, overridden, sites_of


def held_fixed(data, kernel, noise, family=None, **options):
    likelihood = gpflow.likelihoods.Gaussian(noise)
    gpflow.set_trainable([kernel, likelihood], False)
    model = gs.Selector(family).fit(data, kernel, likelihood=likelihood, **options)
    return model, gpflow.models.GPR(data, kernel, likelihood=likelihood, **options)


def grid(side, low=0.0, high=1.0):
    return np.stack(np.meshgrid(*[np.linspace(low, high, side)] * 2), axis=-1).reshape(-1, 2)


@pytest.fixture(scope="module")
def rough():
    """A map that has patches, and the exact GP of it."""
    rng = np.random.default_rng(0)
    X, kernel = rng.uniform(size=(1200, 2)), k.Matern32(lengthscales=0.08)
    with overridden("affordable", lambda _: 40):
        data = X, draw(kernel, X, 0.1, rng)
        model, exact = held_fixed(data, kernel, 0.01, gs.Hybrid(neighbours=128))
    assert model.num_neighbours == 128
    return model, exact


@pytest.mark.slow
@pytest.mark.parametrize("name", layouts.LAYOUTS)
def test_means_variances_and_covariances_are_the_exact_gps(name):
    figures = layouts.compare(name)
    assert figures.pop("RMSE ratio") < 1.2
    assert figures.pop("NLL excess") < 0.1
    assert abs(figures.pop("coverage difference")) < 0.04
    assert list(figures.values()) == pytest.approx([1, 1, 1], abs=0.1)


def test_a_prediction_does_not_depend_on_the_other_rows_or_their_order(rough):
    model, X = rough[0], grid(30, -0.2, 0.5)
    together = np.hstack(model.predict_f(X))
    order = np.random.default_rng(0).permutation(len(X))
    for rows in order, order[:40], order[:1]:
        assert_close(np.hstack(model.predict_f(X[rows])), together[rows], 1e-9)


def test_rows_share_patches_and_the_mean_steps_little_between_them(rough):
    (model, exact), line = rough, np.linspace([0.1, 0.2], [0.9, 0.7], 2000)
    (mean, variance), best = model.predict_f(line), exact.predict_f(line)[0]
    steps = np.abs(np.diff(mean - best, axis=0)) / np.sqrt(variance[1:])
    assert steps.max() < 0.05
    search = model.conditioned().in_numpy.search
    patches = search.patches(line, search.lattice_centres(line))
    assert len(patches.centres) < 50


@pytest.mark.slow
def test_rows_that_are_not_finite_leave_the_rest_of_a_compiled_batch_alone(rough):
    model, X = rough[0], grid(3)
    predict = tf.function(model.predict_f, input_signature=[tf.TensorSpec([None, 2], tf.float64)])
    found = np.hstack(predict(np.r_[[[np.nan, 0.5], [0.5, np.inf]], X]))
    assert np.isnan(found[:2]).all()
    assert_close(found[2:], np.hstack(model.predict_f(X)))
    assert predict(X[:0])[0].shape == model.predict_f(X[:0])[0].shape == (0, 1)
    assert model.predict_f(X[:0], full_cov=True)[1].shape == (1, 0, 0)
    assert model.predict_f_samples(X[:0], 2).shape == (2, 0, 1)


def test_a_full_covariance_is_a_covariance_in_any_order_and_in_batches(rough):
    model = rough[0]
    X = np.r_[grid(5, 0.3, 0.5), grid(2, 0.3, 0.5), [[3.0, 3.0]]]
    mean, (covariance,) = map(np.asarray, model.predict_f(X, full_cov=True))
    assert_close((mean, covariance.diagonal()[:, None]), model.predict_f(X))
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    batched = model.predict_f(np.stack([X[::-1], X + 0.1]), full_cov=True)[1]
    assert_close(batched[0, 0, ::-1, ::-1], covariance, 1e-6)


def test_a_full_covariance_that_would_pass_the_memory_limit_is_refused(rough, override):
    override("MEMORY_LIMIT", 2 * 8 * 900**2)
    with pytest.raises(ValueError, match="memory"):
        rough[0].predict_f(grid(30), full_cov=True)


def assert_draws_have_the_covariance(model, reference, X, count=600):
    """The variances, and those of steps between close rows and of the average over all."""
    draws = model.predict_f_samples(X, count).numpy()[..., 0]
    mean, (covariance,) = map(np.asarray, reference.predict_f(X, full_cov=True))
    variance, errors = covariance.diagonal(), draws - mean[:, 0]
    steps = variance[1:] + variance[:-1] - 2 * covariance.diagonal(1)
    assert np.mean(errors**2 / variance) == pytest.approx(1, abs=0.12)
    assert np.mean(np.diff(errors) ** 2 / steps) == pytest.approx(1, abs=0.15)
    assert np.std(errors.mean(axis=1)) == pytest.approx(np.sqrt(covariance.mean()), rel=0.15)


@pytest.mark.slow
def test_draws_in_tiles_are_the_exact_gps(rough, override):
    override("_DENSE_DRAW_ROWS", 100)
    tf.random.set_seed(0)
    assert_draws_have_the_covariance(*rough, grid(45, 0.3, 0.6))


def test_draws_at_scattered_rows_share_tiles_and_are_the_exact_gps(rough, override):
    override("_DENSE_DRAW_ROWS", 100)
    tf.random.set_seed(0)
    X = np.random.default_rng(1).uniform(size=(300, 2))
    assert_draws_have_the_covariance(*rough, np.stack([X, X + 0.005], axis=1).reshape(-1, 2))


@pytest.mark.slow
def test_every_familys_draws_in_tiles_have_its_covariance_and_repeat(any_case, data, override):
    override("_DENSE_DRAW_ROWS", 100)
    model, X = any_case.build(data), grid(30, -1, 1)
    tf.random.set_seed(0)
    assert_draws_have_the_covariance(model, model, X)
    repeats = []
    for _ in range(2):
        tf.random.set_seed(1)
        repeats.append(model.predict_f_samples(X))
    assert_close(*repeats, 0)


@pytest.mark.slow
def test_draws_compile_for_any_number_of_rows_and_have_gradients(rough, override):
    override("_DENSE_DRAW_ROWS", 50)
    signature = [tf.TensorSpec([None, 2], tf.float64)]
    compiled = functools.partial(tf.function, input_signature=signature)

    def with_slopes(model):
        def draw_and_slopes(X):
            with tf.GradientTape() as tape:
                tape.watch(X)
                sample = model.predict_f_samples(X)
            return sample, tape.gradient(sample, X)

        return draw_and_slopes

    default = rough[0]
    sample_with_slopes = compiled(with_slopes(default))
    for X in map(tf.constant, [grid(3), grid(8)]):
        mean, variance = default.predict_f(X)
        for sample, slopes in with_slopes(default)(X), sample_with_slopes(X):
            assert np.abs((sample - mean) / np.sqrt(variance)).max() < 5
            assert np.isfinite(slopes).all() and np.any(slopes)


@pytest.mark.slow
def test_replicates_and_a_dense_track_are_merged_whatever_the_mean_and_the_weights():
    rng = np.random.default_rng(0)
    X = np.r_[np.linspace(0, 1, 1200), rng.uniform(1, 40, 100).repeat(4)][:, None]
    X = np.c_[X, rng.integers(0, 2, len(X))]
    kernel = k.Matern52(lengthscales=0.3, active_dims=[0])
    mean = gpflow.functions.Polynomial(2, 2, w=[0.0, 0.0, 3.0, 0.0, 0.0, 0.01])
    gpflow.set_trainable(mean, False)
    Y = draw(kernel, X, 0.1, rng) + mean(X).numpy()
    with overridden("affordable", lambda _: 20), overridden("MOST_EXACT_ROWS", 0):
        model, exact = held_fixed((X, Y), kernel, 0.01, mean_function=mean)
    merged = sites_of(model)
    assert merged.size < 300 and set(merged.X[:, 1]) == {0, 1}
    (found, variance), (best, least) = model.predict_f(X[::10]), exact.predict_f(X[::10])
    assert np.abs((found - best) / np.sqrt(least)).max() < 0.5
    assert np.asarray(variance / least) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("length", [20.0, 100.0])
def test_merging_keeps_the_slope_of_an_input_that_matters_little(length):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (1500, 2))
    kernel = k.Matern52(variance=30.0, lengthscales=[1.5, length])
    data = X, draw(kernel, X, 0.5, rng)
    model, exact = held_fixed(data, kernel, 0.25, gs.Hybrid(neighbours=128))
    (found, variance), (best, least) = model.predict_f(X[::10]), exact.predict_f(X[::10])
    assert sites_of(model).size < len(X)
    assert np.abs((found - best) / np.sqrt(least)).max() < 0.5
    assert np.asarray(variance / least) == pytest.approx(1, abs=0.1)


def curve(count, low, high, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(low, high, (count, 1))
    return X, np.sin(3 * X) + 0.1 * rng.normal(size=X.shape)


@pytest.mark.slow
@pytest.mark.parametrize("is_streamed", [False, True])
def test_three_new_rows_among_many_ordinary_ones_are_learnt(is_streamed):
    model, _ = held_fixed(curve(300, -1, 1), k.Matern52(lengthscales=0.8), 0.01)
    far = np.array([[4.0], [5.0], [6.0]]), np.array([[2.0], [-2.0], [1.0]])
    more = tuple(np.r_[many, few] for many, few in zip(curve(20_000, -1, 1, 1), far, strict=True))
    model.add_data(tf.data.Dataset.from_tensor_slices(more).batch(999) if is_streamed else more)
    exact = gpflow.models.GPR(far, model.kernel.kernel, noise_variance=0.01)
    assert_close(model.predict_f(far[0]), exact.predict_f(far[0]), 1e-3)


@pytest.mark.slow
def test_a_stream_beyond_its_sample_has_neighbours_and_sums_of_every_chunk(rough, override):
    import dask.array as da

    override("SAMPLE_ROWS", 1000)
    override("affordable", lambda _: 40)
    exact, X = rough[1], grid(12)
    blocks = tuple(da.from_array(each.numpy(), chunks=(500, -1)) for each in exact.data)
    model = gs.Selector().fit(blocks, exact.kernel, likelihood=exact.likelihood)
    (mean, variance), (best, least) = model.predict_f(X), exact.predict_f(X)
    assert model.num_neighbours == 128 and model.num_data == 1200
    assert np.mean((mean - best) ** 2 / variance) < 0.3 and np.mean(variance / least) < 1.6


class Watched(k.Matern52):
    """Calls `Watched.hook` before each matrix."""

    hook = staticmethod(lambda: None)

    def K(self, X, X2=None):
        Watched.hook()
        return super().K(X, X2)


@pytest.mark.slow
def test_add_data_is_all_or_nothing_wherever_it_is_interrupted(monkeypatch, override):
    override("_CALLS_WORTH_A_TRACE", np.inf)  # A compiled kernel would skip the hook.
    model, _ = held_fixed(curve(60, -1, 1), Watched(), 0.01)
    X = np.linspace(-1, 3, 9)[:, None]
    before = model.predict_f(X)
    for last in itertools.count():
        calls = iter(range(last))

        def interrupt(calls=calls):
            if next(calls, None) is None:
                raise KeyboardInterrupt

        try:
            with monkeypatch.context() as patch:
                patch.setattr(Watched, "hook", interrupt)
                model.add_data(curve(60, 1, 3))
            break
        except KeyboardInterrupt:
            assert model.num_data == 60
            assert_close(model.predict_f(X), before, 0)
    assert last > 3 and model.num_data == 120


@pytest.mark.slow
def test_another_threads_prediction_is_the_one_before_or_the_one_after(monkeypatch):
    model, _ = held_fixed(curve(60, -1, 1), Watched(), 0.01)
    X = tf.constant(np.linspace(-1, 3, 9)[:, None])
    compiled = tf.function(model.predict_f)
    before, found, threads = np.hstack(compiled(X)), [], []

    def predict_meanwhile():
        if threading.current_thread() is adding:
            for predict in compiled, model.predict_f:
                threads.append(threading.Thread(target=lambda f=predict: found.append(f(X))))
                threads[-1].start()
                threads[-1].join(0.1)

    adding = threading.current_thread()
    with monkeypatch.context() as patch:
        patch.setattr(Watched, "hook", predict_meanwhile)
        model.add_data(curve(60, 1, 3))
    for thread in threads:
        thread.join()
    after = np.hstack(model.predict_f(X))
    assert len(found) == len(threads) > 0 and np.abs(after - before).max() > 0.1
    for each in map(np.hstack, found):
        assert min(np.abs(each - before).max(), np.abs(each - after).max()) < 1e-6


class Lookup(k.Kernel):
    """X holds the numbers of items, from 1, and anything else is an error."""

    def __init__(self, gram):
        super().__init__()
        self.gram = gram

    def places(self, X):
        with tf.control_dependencies([tf.debugging.assert_equal(X, tf.round(X))]):
            return tf.cast(X[:, 0], tf.int32) - 1

    def K(self, X, X2=None):
        rows = tf.gather(self.gram, self.places(X))
        return tf.gather(rows, self.places(X if X2 is None else X2), axis=1)

    def K_diag(self, X):
        return tf.gather(tf.linalg.diag_part(self.gram), self.places(X))


def test_a_kernel_that_looks_rows_up_gets_only_their_numbers(override):
    override("affordable", lambda _: 20)
    override("MOST_EXACT_ROWS", 0)
    rng = np.random.default_rng(0)
    kernel = Lookup(k.Matern52(lengthscales=15.0)(np.arange(400.0)[:, None]))
    X = rng.permutation(400)[:, None] + 1.0
    model, exact = held_fixed((X[:300], draw(kernel, X[:300], 0.3, rng)), kernel, 0.09)
    assert model.num_neighbours > 0
    assert_close(model.predict_f(X[300:]), exact.predict_f(X[300:]), 0.02)


def test_an_interrupted_add_data_leaves_every_family_as_it_was(any_case, data, monkeypatch):
    model = any_case.build(data)
    before, assign, calls = model.predict_f(data[0]), type(model._held.X).assign, itertools.count()

    def interrupted(variable, *arguments, **options):
        if variable is model._state.sums and next(calls) == 0:
            raise KeyboardInterrupt
        return assign(variable, *arguments, **options)

    monkeypatch.setattr(type(model._held.X), "assign", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.add_data(tuple(0.5 * each for each in make_data(seed=3)))
    assert model.num_data == len(data[0])
    assert_close(model.predict_f(data[0]), before, 0)
