"""Labels, counts and outliers."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import likelihoods
from gpflow.kernels import Matern52

import gpflow_select as gs

from ..cases import assert_close, values

RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 2, (500, 1))
F = 1.5 * np.sin(2.5 * X)
KINDS = {
    "labels": (likelihoods.Bernoulli, 1.0 * (F + RNG.normal(size=F.shape) > 0)),
    "counts": (likelihoods.Poisson, 1.0 * RNG.poisson(np.exp(F))),
    "outliers": (likelihoods.StudentT, F + 0.1 * RNG.standard_cauchy(F.shape)),
    "gamma": (likelihoods.Gamma, RNG.gamma(3.0, np.exp(F))),
}


def error(model):
    return np.std(model.predict_f(X)[0] - F)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_fit_returns_an_svgp_that_stock_training_cannot_improve_much(name):
    kind, Y = KINDS[name]
    kernel = Matern52()
    model = gs.Selector().fit((X, Y), kernel, likelihood=kind())
    assert type(model) is gpflow.models.SVGP and model.kernel.lengthscales is kernel.lengthscales
    assert error(model) < 0.25
    assert_close(model.optimizer_result.fun, model.training_loss((X, Y)), 1e-6)
    result = gpflow.optimizers.Scipy().minimize(
        model.training_loss_closure((X, Y)), model.trainable_variables, options={"maxiter": 30}
    )
    assert model.optimizer_result.fun - result.fun < 0.01 * len(X)


@pytest.mark.parametrize("criterion", ["in_between", "evidence"])
def test_every_family_fits_counts_with_a_mean_function(case, criterion):
    Y, mean = KINDS["counts"][1], gpflow.functions.Constant()
    model = case.selector(16, criterion).fit(
        (X, Y), case.fixed_kernel(1), mean_function=mean, likelihood=likelihoods.Poisson()
    )
    assert error(model) < 0.3
    assert_close(model.optimizer_result.fun, model.training_loss((X, Y)), 1e-6)


def test_selection_finds_a_fast_oscillation_in_counts_and_leaves_the_kernel():
    Y, kernel = 1.0 * np.random.default_rng(1).poisson(np.exp(1 + np.sin(40 * X))), Matern52()
    selector = gs.Selector(gs.HilbertSpace(), 12)
    features = selector.select((X, Y), kernel, likelihood=likelihoods.Poisson())
    assert values(kernel) == values(Matern52())
    assert np.abs(np.pi * features.indices.numpy() / np.ptp(features.bounds) - 40).min() < 1
    model = selector.build((X, Y), kernel, likelihood=likelihoods.Poisson())
    assert np.std(model.predict_f(X)[0] - np.sin(40 * X)) < 0.25


@pytest.mark.slow
def test_separable_classes_stay_finite_and_confident():
    model = gs.Selector().fit((X, 1.0 * (X > 0)), Matern52(), likelihood=likelihoods.Bernoulli())
    assert_close(model.predict_y(np.array([[-1.0], [1.0]]))[0], [[0.0], [1.0]], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "target"), [(likelihoods.Bernoulli, 1.0), (likelihoods.Poisson, 0.0)]
)
def test_targets_that_are_all_alike_are_predicted_without_a_warning(kind, target):
    model = gs.Selector().fit((X[:100], np.full(100, target)), Matern52(), likelihood=kind())
    assert_close(model.predict_y(X[100:103])[0], np.full((3, 1), target), 0.03)


def test_a_stream_with_weights_gives_the_bound_of_its_copies(override):
    override("_WORKING_ROWS", 200)
    Y, weights = KINDS["counts"][1], np.arange(500) % 3
    stream = tf.data.Dataset.from_tensor_slices((X, Y, weights)).batch(100)
    model = gs.Selector(gs.HilbertSpace(), 12).fit(
        stream, Matern52(), likelihood=likelihoods.Poisson()
    )
    model.num_data = None
    assert_close(
        model.optimizer_result.fun,
        model.training_loss((X.repeat(weights, 0), Y.repeat(weights, 0))),
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "Y"),
    [KINDS["labels"], (likelihoods.Gaussian, np.c_[F, F] + 0.1 * RNG.normal(size=(500, 2)))],
)
def test_swap_takes_an_svgp_with_its_data_and_leaves_it(kind, Y):
    old = gpflow.models.SVGP(Matern52(), kind(), X[:4].copy(), num_latent_gps=Y.shape[1])
    before = values(old)
    with pytest.raises(TypeError, match="data="):
        gs.Selector().swap(old)
    new = gs.Selector().swap(old, data=(X, Y))
    assert type(new) is gpflow.models.SVGP and error(new) < 0.25 and values(old) == before


@pytest.mark.parametrize(
    ("kind", "bad"),
    [
        (likelihoods.Poisson, -1),
        (likelihoods.Poisson, 0.5),
        (likelihoods.Bernoulli, 2),
        (likelihoods.Gamma, 0),
        (likelihoods.Beta, 1.5),
    ],
)
def test_an_impossible_target_is_named(kind, bad):
    Y = np.where(np.arange(500) == 17, bad, 1.0)
    with pytest.raises(ValueError, match=f"{bad} at row 17, and {kind.__name__} takes only"):
        gs.Selector().fit((X, Y), Matern52(), likelihood=kind())


def test_a_fit_that_is_cut_short_warns():
    selector, (kind, Y) = gs.Selector(gs.HilbertSpace(), 8, "no_data"), KINDS["counts"]
    with pytest.warns(gs.SelectionWarning, match="did not converge in 1 iter"):
        model = selector.fit((X, Y), Matern52(), likelihood=kind(), max_iterations=1)
    assert not model.optimizer_result.success


def test_an_svgp_that_is_swapped_on_a_stream_keeps_a_kernel_that_trains():
    old = gpflow.models.SVGP(Matern52(), likelihoods.Gaussian(), X[:4].copy())
    stream = tf.data.Dataset.from_tensors((X[:100], KINDS["outliers"][1][:100].clip(-2, 2)))
    new = gs.Selector(gs.Hybrid(None), 12).swap(old, data=stream)
    assert new.kernel.lengthscales.trainable and error(new) < 0.3


def test_float32_gives_the_bound_that_gpflow_does():
    selector, Y = gs.Selector(gs.HilbertSpace(), 12, "no_data"), KINDS["counts"][1]
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        model = selector.fit((X, Y), Matern52(), likelihood=likelihoods.Poisson())
        loss = model.training_loss((np.float32(X), np.float32(Y)))
    assert loss.dtype == tf.float32
    assert_close(model.optimizer_result.fun, loss, 1e-4)
