import pickle

import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import kernels

import gpflow_select as gs
from gpflow_select.sampling.parameters.chains import r_hat_and_ess

from ..cases import assert_close, make_data, values

tfd = tfp.distributions
X, Y = make_data(25, num_inputs=1)
XNEW = np.array([[-1.0], [0.3]])
SELECTOR = gs.Selector(gs.HilbertSpace(), 16, "truncation")


def log_normal(mean=0.0):
    return tfd.LogNormal(np.float64(mean), 1.0)


def with_priors(model):
    for each in model.trainable_parameters:
        each.prior = log_normal()
    return model


def two_parameters(prior=log_normal()):  # noqa: B008
    kernel = kernels.Matern32()
    gpflow.set_trainable(kernel.variance, False)
    model = SELECTOR.fit((X, Y), kernel)
    kernel.lengthscales.prior, model.likelihood.variance.prior = prior, log_normal(-3.0)
    return model, kernel


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "bounded", "unconstrained"])
def test_the_draws_and_their_predictions_match_quadrature(kind):
    priors = {
        "plain": (log_normal(), scipy.stats.lognorm(1).logpdf),
        "bounded": (tfd.Uniform(np.float64(0.5), 2.0), scipy.stats.uniform(0.5, 1.5).logpdf),
        "unconstrained": (
            tfd.Normal(np.float64(0), 0.5),
            lambda x: scipy.stats.norm(0, 0.5).logpdf(np.log(np.expm1(x))) - np.log(-np.expm1(-x)),
        ),
    }
    model, kernel = two_parameters(priors[kind][0])
    if kind == "unconstrained":
        kernel.lengthscales.prior_on = "unconstrained"
    samples = gs.sample_parameters(model, 1600, num_chains=2, seed=0)

    edges = np.log([0.5, 2.0] if kind == "bounded" else [0.2, 12.0])
    lengths = np.exp(edges[0] + np.ptp(edges) * (np.arange(60) + 0.5) / 60)
    noises, nodes = np.geomspace(1e-3, 0.2, 50), []
    for length in lengths:
        kernel.lengthscales.assign(length)
        K, cross, prior = model.kernel(X), model.kernel(XNEW, X), model.kernel(XNEW)
        for noise in noises:
            C = K.numpy() + noise * np.eye(len(X))
            density = scipy.stats.multivariate_normal(cov=C).logpdf(Y[:, 0]) + priors[kind][1](
                length
            )
            density += scipy.stats.lognorm(1, scale=np.exp(-3)).logpdf(noise) + np.log(
                length * noise
            )
            gain = np.linalg.solve(C, np.transpose(cross)).T
            mean, variance = gain @ Y[:, 0], np.diag(prior - gain @ np.transpose(cross))
            nodes.append([density, np.log(length), np.log(noise), *mean, *(variance + mean**2)])
    density, *columns = np.transpose(nodes)
    shares = np.exp(density - density.max())
    for name, logs in zip(samples.values, columns, strict=False):
        mean = np.average(logs, weights=shares)
        deviation = np.sqrt(np.average((logs - mean) ** 2, weights=shares))
        drawn = np.log(samples.values[name])
        assert (
            abs(drawn.mean() - mean) < 0.15 * deviation and abs(drawn.std() / deviation - 1) < 0.12
        )
        assert samples.r_hat[name] < 1.02 and samples.ess[name] > 300
    mean, second = np.split(np.average(columns[2:], axis=1, weights=shares)[:, None], 2)
    found = samples.predict_f(XNEW)
    assert_close(found[0], mean, 3e-3)
    assert_close(found[1] / (second - mean**2), np.ones((2, 1)), 0.05)


@pytest.mark.slow
def test_vectors_ties_a_mean_and_a_stream_with_one_seed_and_the_model_left_alone():
    rows = make_data(200)
    kernel = kernels.Matern52(lengthscales=np.ones(2)) + kernels.Constant()
    kernel.kernels[1].variance = kernel.kernels[0].variance
    stream = tf.data.Dataset.from_tensor_slices(rows).batch(64)
    model = with_priors(SELECTOR.fit(stream, kernel, mean_function=gpflow.functions.Constant()))
    model.mean_function.c.prior = tfd.Normal(np.float64(0), 1.0)
    before = values(model)
    samples, again = (gs.sample_parameters(model, 600, num_chains=2, seed=1) for _ in range(2))
    assert values(model) == before
    assert set(samples.values) == set(samples.r_hat) == set(samples.ess) <= set(before)
    assert_close(tuple(samples.values.values()), tuple(again.values.values()), 0)
    assert samples.values[".kernel.kernel.kernels[0].lengthscales"].shape == (2, 300, 2)
    assert_close(*(samples.values[f".kernel.kernel.kernels[{n}].variance"] for n in (0, 1)), 0)

    test = make_data(50, seed=1)[0] * 0.9, make_data(50, seed=1)[1]
    mean, variance = pickle.loads(pickle.dumps(samples)).predict_y(test[0])
    normal = scipy.stats.norm(mean, np.sqrt(variance)).logpdf(test[1])[:, 0]
    assert np.median(np.abs(samples.predict_log_density(test) - normal)) < 0.02


@pytest.mark.slow
def test_a_stock_model_is_sampled_and_badly_tuned_chains_are_reported(override):
    model = with_priors(gpflow.models.GPR((X, Y), kernels.Matern32()))
    override("WARM_UP", 2)
    override("_MOST_LEAPS", 1)
    override("_ACCEPTANCE", 0.9999)
    with pytest.warns(gs.SelectionWarning) as caught:
        samples = gs.sample_parameters(model, 24, seed=0)
    unmixed, diverging = (
        str(each.message) for each in caught if each.category is gs.SelectionWarning
    )
    assert (
        "have not mixed" in unmixed
        and f"{samples.num_divergences} of the steps diverged" in diverging
    )
    assert samples.predict_f(XNEW)[0].shape == (2, 1)


def test_the_diagnostics_tell_chains_that_differ_or_crawl():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    r_hat, ess = r_hat_and_ess(draws)
    assert r_hat < 1.01 and 1600 < ess < 2400
    assert r_hat_and_ess(draws + np.arange(4)[:, None])[0] > 1.2
    assert 150 < r_hat_and_ess(draws[:, :50].repeat(10, axis=1))[1] < 300


def test_what_cannot_be_sampled_is_refused_with_the_remedy():
    model, _ = two_parameters(None)
    with pytest.raises(ValueError, match=r"no prior: \.kernel\.kernel\.lengthscales\."):
        gs.sample_parameters(model)
    with pytest.raises(TypeError, match="SGPMC"):
        gs.sample_parameters(gpflow.models.SVGP(kernels.Matern32(), model.likelihood, X))
    with pytest.raises(TypeError, match="HilbertSpace"):
        gs.sample_parameters(with_priors(gs.Selector().build((X, Y), kernels.Matern32())))
