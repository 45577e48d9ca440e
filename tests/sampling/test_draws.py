"""Draws as functions, beside `predict_f`."""

import copy
import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels, likelihoods
from gpflow.kernels import Matern12, Matern32, Matern52

import gpflow_select as gs

from ..cases import CASES, MODEL_CASES, assert_close, make_data

NUM_DRAWS = 2000
X, Y = make_data(200)
KEPT = np.abs(X[:, 0] - 0.3) > 0.4
DATA = X[KEPT], Y[KEPT]
PLACES = np.r_[DATA[0][:4], DATA[0][:4] + 0.05, X[~KEPT][:4], [[1.9, 1.9]]]


def assert_like_predict_f(model, places=PLACES, count=NUM_DRAWS):
    """The mean, the variances, and those of the differences between each pair of places."""
    values = gs.sample_functions(model, count, seed=0)(places).numpy()
    mean, covariance = (each.numpy() for each in model.predict_f(places, full_cov=True))
    variance = covariance.diagonal(0, 1, 2).T
    assert values.shape == (count, *mean.shape)
    assert np.abs((values.mean(0) - mean) / np.sqrt(variance / count)).max() < 4.5
    first, second = np.triu_indices(len(places), 1)
    differences = variance[first] + variance[second] - 2 * covariance[:, first, second].T
    drawn = np.r_[values.var(0), (values[:, first] - values[:, second]).var(0)]
    ratios = drawn / np.r_[variance, differences]
    # So many draws leave 3% of chance in each ratio.
    assert np.abs(ratios - 1).max() < 0.17 and abs(ratios.mean() - 1) < 0.05


@pytest.mark.parametrize("name", [each for each in MODEL_CASES if each != "neighbours"])
def test_the_draws_of_every_sgpr_have_its_posterior(name):
    with MODEL_CASES[name].active() as case:
        assert_like_predict_f(case.build(DATA, mean_function=gpflow.functions.Linear([[1], [2]])))


def _default(kernel, data=DATA, noise=1e-4):
    gpflow.set_trainable(kernel, False)
    likelihood = likelihoods.Gaussian(noise)
    gpflow.set_trainable(likelihood, False)
    features = gs.Selector(gs.Hybrid(None), 60).select(data, kernel, likelihood=likelihood)
    return gpflow.models.SGPR(
        data, gs.kernel_for(kernel, features), features, likelihood=likelihood
    )


class OwnMatern(Matern52):
    pass


KERNELS = {
    "rough": lambda: Matern12(lengthscales=[1.0, 3.0]),
    "exponential": kernels.Exponential,
    "smooth": lambda: kernels.SquaredExponential(lengthscales=0.5),
    "rational": lambda: kernels.RationalQuadratic(lengthscales=0.5, alpha=0.7),
    "a product": lambda: (
        Matern32(active_dims=[0]) * Matern52(active_dims=[1]) * kernels.Constant(3)
    ),
    "a season": lambda: kernels.Periodic(Matern32(active_dims=[0]), 0.7) * Matern52(),
    "a sum": lambda: kernels.Linear() * Matern32() + kernels.Cosine(active_dims=[0]),
    "zonal": lambda: gs.NTK(2),
    "the user's": lambda: OwnMatern(lengthscales=2.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_points_draw_what_they_leave_of_any_kernel(name):
    assert_like_predict_f(_default(KERNELS[name]()), PLACES[:-1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Matern12, Matern32, Matern52])
def test_fourier_features_draw_what_they_leave_in_and_beyond_their_interval(kind):
    kernel = gs.additive(kind, 2) * kernels.Constant(2.0) + kernels.Linear() + kernels.Constant()
    model = CASES["fourier"].selector(10).build(DATA, kernel, 1e-4)
    assert_like_predict_f(model, np.r_[PLACES, [[2.6, 0], [-4, 0]]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [gs.SphericalHarmonics(), gs.Hybrid(None)], ids=["axes", "points"]
)
def test_draws_on_the_globe(family):
    rows = DATA[0] * [50, 100], DATA[1]
    kernel = gs.OnGlobe(Matern32(lengthscales=0.7))
    gpflow.set_trainable(kernel, False)
    assert_like_predict_f(gs.Selector(family, 30).build(rows, kernel), PLACES[:-1] * [50, 100])


@pytest.mark.slow
def test_harmonics_of_many_inputs_draw_the_shells_that_are_too_large_to_list():
    data = make_data(200, 8)
    model = CASES["spherical"].selector(30).build(data, gs.NTK(3))
    assert_like_predict_f(model, np.r_[data[0][:4], data[0][:4] + 0.1])


def test_outside_the_box_they_are_the_priors():
    model = CASES["hilbert"].build(DATA)
    with pytest.warns(gs.SelectionWarning, match="outside the box"):
        assert_like_predict_f(model, np.array([[0, 0], [9, 0], [9.5, 0]]))


@pytest.mark.slow
def test_a_local_scale_applies_to_each_column():
    rng = np.random.default_rng(0)
    rows = rng.uniform(-2, 2, (500, 1))
    targets = np.sin(2 * rows) + 0.1 * np.exp(rows * [1, -1]) * rng.normal(size=(500, 2))
    model = gs.Selector().fit((rows, targets), Matern52())
    assert model.has_local_scale
    assert_like_predict_f(model, np.array([[-1.8], [-1.5], [0.0], [1.7], [2.5]]))


@pytest.mark.slow
@pytest.mark.parametrize(("whiten", "q_diag"), [(True, False), (False, True)])
def test_the_draws_of_an_svgp_that_mixes_latent_functions(case, whiten, q_diag):
    rng = np.random.default_rng(0)
    kernel = kernels.SeparateIndependent([case.kernel(2), case.kernel(2)])
    features = [case.selector().select(DATA, each) for each in kernel.kernels]
    separate = gpflow.inducing_variables.SeparateIndependentInducingVariables
    first, second = gs.kernel_for(kernel, separate(features)).kernels
    model = gpflow.models.SVGP(
        kernels.LinearCoregionalization([first, second, first], rng.normal(size=(2, 3))),
        likelihoods.Gaussian(),
        separate([*features, features[0]]),
        mean_function=gpflow.functions.Constant([1.0, 5.0]),
        q_mu=rng.normal(size=(12, 3)),
        q_sqrt=rng.uniform(0.1, 0.5, (12, 3)) if q_diag else np.tril(rng.random((3, 12, 12))) / 9,
        num_latent_gps=3,
        whiten=whiten,
        q_diag=q_diag,
    )
    assert_like_predict_f(model, PLACES[:-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hilbert", "fourier", "spherical", "exact"])
def test_they_are_a_snapshot_that_compiles_differentiates_and_is_saved(name, tmp_path):
    with MODEL_CASES[name].active() as case:
        mean = gpflow.functions.Constant()
        model = case.build(DATA, mean_function=mean)
        draws = gs.sample_functions(model, 3, seed=1)
        values = draws(PLACES)
        assert_close(gs.sample_functions(model, 3, seed=1)(PLACES), values)
        model.add_data(make_data(5, seed=3))
    for parameter in model.trainable_parameters:
        parameter.assign(parameter + 1.0)
    assert isinstance(draws, tf.Module) and not draws.trainable_variables
    assert_close(draws(PLACES[2:3]), values[:, 2:3])
    assert draws(PLACES[:0]).shape == (3, 0, 1)
    assert_close(draws(PLACES[:12].reshape(3, 4, 2)), tf.reshape(values[:, :12], [3, 3, 4, 1]))

    tf.saved_model.save(draws, str(tmp_path))
    loaded = tf.saved_model.load(str(tmp_path))
    for twin in loaded, pickle.loads(pickle.dumps(draws)), copy.deepcopy(draws):
        assert_close(twin(tf.constant(PLACES)), values)

    @tf.function(input_signature=[tf.TensorSpec([None, 2], tf.float64)])
    def slopes(rows):
        return tf.gradients(draws(rows)[0], rows)[0]

    step = np.array([1e-7, 0])
    expected = (draws(PLACES + step) - draws(PLACES - step))[0, :, 0] / 2e-7
    assert_close(slopes(PLACES)[:, 0], expected, 1e-3)


@pytest.mark.slow
def test_what_cannot_be_drawn_is_said():
    class Rough(Matern12):
        pass

    class Smooth(kernels.SquaredExponential):
        pass

    data = make_data(200, 5)
    with pytest.raises(ValueError, match=r"miss up to \d+% of the posterior's variance"):
        gs.sample_functions(_default(Rough(), data), seed=0)
    draws, far = gs.sample_functions(_default(Smooth(), DATA), seed=0), DATA[0][:1] + 50
    with pytest.raises(ValueError, match="predict_f_samples"):
        draws(far)
    assert np.isnan(tf.function(draws)(far)).all()
    model = CASES["hilbert"].selector().build(DATA, Matern52() + kernels.White())
    with pytest.warns(gs.SelectionWarning, match="White"):
        gs.sample_functions(model)


@pytest.mark.slow
def test_other_models_are_refused_with_a_remedy():
    with MODEL_CASES["neighbours"].active() as case:
        model = case.build(DATA)
    with pytest.raises(ValueError, match=r"Hybrid\(neighbours=0\)"):
        gs.sample_functions(model)
    for stock in gpflow.models.GPR(DATA, Matern52()), gpflow.models.SGPR(DATA, Matern52(), X[:3]):
        with pytest.raises(TypeError, match=r"Selector\(\).swap"):
            gs.sample_functions(stock)
    model = CASES["hilbert"].build(DATA)
    with pytest.raises(ValueError, match="num_samples must be a positive integer"):
        gs.sample_functions(model, 0)
    with pytest.raises(ValueError, match="trained on 2 column"):
        gs.sample_functions(model)(np.zeros((4, 3)))
