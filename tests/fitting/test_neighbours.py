"""Labels and counts with the nearest rows."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels, likelihoods

import gpflow_select as gs
from benchmarks.timing import rough_map
from gpflow_select.sklearn import SelectedGPClassifier

from ..cases import assert_close, values
from ..laws.stock import exact_model

SELECTOR = gs.Selector(gs.Hybrid(neighbours=64))

DRAWS = {
    likelihoods.Bernoulli: lambda rng, f: rng.normal(size=f.shape) < 2 * f,
    likelihoods.Poisson: lambda rng, f: rng.poisson(np.exp(1 + f)),
    likelihoods.Gamma: lambda rng, f: rng.gamma(3.0, np.exp(f)),
    likelihoods.StudentT: lambda rng, f: f + 0.2 * rng.standard_t(3, f.shape),
}


def field(kind, count, seed=0, rate=5):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 2))
    return X, 1.0 * DRAWS[kind](rng, np.sin(rate * X[:, :1]) * np.cos(0.8 * rate * X[:, 1:]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", DRAWS, ids=lambda kind: kind.__name__)
def test_it_is_vgp_on_a_few_hundred_rows(kind):
    train, test = field(kind, 300), field(kind, 500, 1)
    model = SELECTOR.fit(train, kernels.Matern32(), likelihood=kind())
    exact = exact_model(model, train)
    assert abs(np.mean(model.predict_log_density(test) - exact.predict_log_density(test))) < 0.01
    assert abs(model.training_loss() - exact.training_loss()) < 0.01 * 300


@pytest.fixture(scope="module")
def counts():
    data = field(likelihoods.Poisson, 150)
    return SELECTOR.fit(data, kernels.Matern32(), likelihood=likelihoods.Poisson())


@pytest.mark.slow
def test_gpflows_optimiser_trains_it_and_its_predictions_follow(counts):
    model, X = gpflow.utilities.deepcopy(counts), counts.data[0][:20]
    model.kernel.kernel.lengthscales.assign(3.0)
    assert np.abs(model.predict_f(X)[0] - counts.predict_f(X)[0]).max() > 0.3
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    assert abs(model.training_loss() - counts.training_loss()) < 0.1
    assert_close(model.predict_y(X), counts.predict_y(X), 0.05)


@pytest.mark.slow
def test_its_samples_have_its_covariance(counts):
    X = np.linspace([0, 0], [0.3, 0.3], 4)
    samples = counts.predict_f_samples(X, 4000)[..., 0]
    covariance = counts.predict_f(X, full_cov=True)[1][0]
    assert np.abs(np.cov(np.transpose(samples)) - covariance).max() < 0.15 * np.max(covariance)


@pytest.mark.slow
def test_swap_takes_an_svgp_and_leaves_it(counts):
    data = tuple(map(np.asarray, counts.data))
    svgp = gpflow.models.SVGP(kernels.Matern32(), likelihoods.Poisson(), data[0][:5].copy())
    before = values(svgp)
    swapped = SELECTOR.swap(svgp, data=data)
    assert values(svgp) == before and swapped.num_neighbours > 0
    assert_close(swapped.predict_f(data[0]), counts.predict_f(data[0]), 0.05)


def test_streams_and_several_latent_functions_are_refused():
    X, Y = field(likelihoods.Bernoulli, 40)
    stream = tf.data.Dataset.from_tensor_slices((X, Y)).batch(16)
    with pytest.raises(ValueError, match="leave neighbours out"):
        SELECTOR.fit(stream, kernels.Matern32(), likelihood=likelihoods.Bernoulli())
    with pytest.raises(ValueError, match="Leave neighbours"):
        SELECTOR.fit((X, Y), kernels.Matern32(), likelihood=likelihoods.Softmax(2))


@pytest.mark.slow
def test_the_classifier_takes_neighbours_where_its_points_reach_their_cap(override):
    override("MOST_POINTS", 32)
    (X, Y), test = ((X, 1.0 * (f > 0)) for X, f in (rough_map(2000, seed) for seed in (0, 1)))
    chosen = SelectedGPClassifier().fit(X, Y[:, 0])
    with pytest.warns(gs.SelectionWarning, match=r"Hybrid\(neighbours=128\)"):
        kept = SelectedGPClassifier(family=gs.Hybrid()).fit(X, Y[:, 0])
    assert chosen.models_[0].num_neighbours > 0 and isinstance(kept.models_[0], gpflow.models.SVGP)
    assert chosen.score(*test) > kept.score(*test) + 0.01
