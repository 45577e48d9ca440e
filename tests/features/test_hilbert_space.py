import itertools

import gpflow
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Matern12, Matern32, Matern52, SquaredExponential
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from gpflow_select.features.hilbert.kernel_blocks import hilbert_blocks
from gpflow_select.utilities.parameters import TENSOR_READER

from ..cases import assert_close, index_set, make_data

KERNELS = [SquaredExponential, Matern12, Matern32, Matern52]


def log_spectral_density(kernel, omega):
    (spectrum,) = hilbert_blocks(kernel, omega.shape[1])[0].spectra
    return spectrum.log_density(TENSOR_READER, omega[None], np.zeros(omega.shape[1]))[0]


@pytest.mark.parametrize("kernel_class", KERNELS)
@pytest.mark.parametrize("D", [1, 2, 3])
def test_spectral_density_is_the_numerical_transform(kernel_class, D):
    lengthscales, omega = np.array([0.7, 1.3, 0.4])[:D], np.array([0.9, 0.3, 2.0])[:D]
    r = np.linspace(1e-12, 40, 40001)
    profile = kernel_class(variance=1.7)(np.zeros((1, 1)), r[:, None]).numpy()[0]
    # The transform of a radial function is a Hankel transform.
    w = np.linalg.norm(omega * lengthscales)
    integral = scipy.integrate.simpson(
        profile * scipy.special.jv(D / 2 - 1, w * r) * r ** (D / 2), x=r
    )
    expected = lengthscales.prod() * (2 * np.pi) ** (D / 2) * w ** (1 - D / 2) * integral
    actual = log_spectral_density(kernel_class(1.7, lengthscales), tf.constant(omega[None]))
    np.testing.assert_allclose(np.exp(actual), expected, rtol=1e-6)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize("D", [1, 2, 3])
@pytest.mark.parametrize("kernel_class", [SquaredExponential, Matern52])
def test_the_finite_rank_kernel_converges_to_gpflows(kernel_class, D, boundary):
    kernel = kernel_class(1.3, np.array([0.8, 1.1, 0.6])[:D])
    X = np.random.default_rng(0).uniform(-0.5, 0.5, (6, D))
    errors = []
    for side in (4, 10, 36):
        grid = np.array(list(itertools.product(range(side), repeat=D))) + (boundary == "dirichlet")
        features = gs.SelectedHilbertSpace(grid, [(-3.5, 3.5)] * D, boundary)
        errors.append(np.abs(gs.FiniteRankKernel(kernel, features)(X) - kernel(X)).max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 4e-3


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_the_bound_is_the_dense_gaussian_log_density(data, boundary):
    X, Y = data
    kernel = Matern32(0.8, [0.6, 1.4]) + SquaredExponential(0.3, 2.0)
    model = gs.Selector(gs.HilbertSpace(boundary), 20, "in_between").build(data, kernel)
    half = 1.2 * np.abs(X - X.mean(0)).max(0)
    indices = model.inducing_variable.indices.numpy()
    omega = np.pi * indices / (2 * half)
    wave = np.sin if boundary == "dirichlet" else np.cos
    norms = np.sqrt(half * np.where(indices == 0, 2, 1))
    Phi = np.prod(wave(omega * (X - X.mean(0) + half)[:, None]) / norms, axis=2)
    density = sum(np.exp(log_spectral_density(k, tf.constant(omega))) for k in kernel.kernels)
    covariance = (Phi * density) @ Phi.T + 0.1 * np.eye(len(X))
    expected = scipy.stats.multivariate_normal.logpdf(Y[:, 0], cov=covariance)
    assert_close(model.elbo(), expected)
    stock = gpflow.models.SGPR(data, model.kernel, model.inducing_variable, noise_variance=0.1)
    assert_close(stock.elbo(), expected)


@given(
    seed=st.integers(0, 999),
    D=st.integers(1, 13),
    top=st.sampled_from([3, 40, 900]),
    first=st.booleans(),
)
def test_fast_features_and_projections_equal_plain_products(seed, D, top, first):
    rng = np.random.default_rng(seed)
    indices = np.unique(rng.integers(0, top, (30, D)), axis=0) + first
    boundary = "dirichlet" if first else "neumann"
    basis = gs.SelectedHilbertSpace(indices, [(0, 1)] * D, boundary).as_basis(Matern52(), D).numpy()
    X, Y = rng.uniform(size=(50, D)), rng.normal(size=(50, 2))
    expected = np.prod((np.sin if first else np.cos)(np.pi * indices[:, None] * X), axis=2)
    assert_close(basis.features(X), expected)
    assert_close(basis.mapped(tf.constant).features(tf.constant(X)), expected)
    assert_close(basis.project(X, Y), expected @ Y)
    assert_close(basis.squared_norms(X, np.ones(50)), np.sum(expected**2, axis=1))


def test_a_graph_of_many_inputs_is_hardly_larger_than_one_of_few():
    def num_operations(D):
        features = gs.SelectedHilbertSpace(np.eye(D, dtype=int), [(0, 1)] * D, "neumann")
        kernel = Matern52()
        traced = tf.function(lambda X: Kuf(features, kernel, X))
        graph = traced.get_concrete_function(tf.TensorSpec([None, D], tf.float64)).graph
        return len(graph.get_operations())

    assert num_operations(128) < 2 * num_operations(8)


def test_a_model_on_the_plain_kernel_is_refused_and_direct_calls_answer(data):
    features = gs.SelectedHilbertSpace([[1, 1], [2, 1]], [(-3, 3)] * 2)
    assert_close(Kuu(features, Matern52(), jitter=1e-6), np.eye(2), 1e-12)
    assert Kuf(features, Matern52(), data[0]).shape == (2, 150)
    sgpr = gpflow.models.SGPR(data, Matern52(), features)
    svgp = gpflow.models.SVGP(Matern52(), gpflow.likelihoods.Gaussian(), features)
    for call in sgpr.elbo, lambda: svgp.predict_f(data[0]):
        with pytest.raises(TypeError, match="kernel_for"):
            call()


def test_a_wrapper_of_other_features_is_refused():
    one, other = (gs.SelectedHilbertSpace([j], (-3, 3)) for j in (1, 2))
    with pytest.raises(ValueError, match="other features"):
        Kuu(one, gs.FiniteRankKernel(Matern52(), other))


def test_outside_the_box_the_prediction_is_the_prior(data):
    model = gs.Selector(gs.HilbertSpace(), 12, "no_data").build(data, Matern52(1.5))
    X = np.array([[5.0, 0.0], [5.5, 0.0], [0.0, 0.0]])
    with pytest.warns(gs.SelectionWarning, match="bounds"):
        mean, covariance = model.predict_f(X, full_cov=True)
        prior = model.kernel(X).numpy()
    assert_close(mean[:2], np.zeros((2, 1)))
    for matrix in (covariance[0], prior):
        assert_close(matrix[:2], np.c_[Matern52(1.5)(X[:2]), [0, 0]])


def test_with_many_inputs_the_candidates_are_those_of_largest_weight():
    X, Y = make_data(60, 9)
    kernel = Matern52(lengthscales=np.linspace(0.5, 2.5, 9))
    table = gs.Selector(gs.HilbertSpace(max_candidates=40), 5, "no_data").score((X, Y), kernel)
    extras = itertools.combinations_with_replacement(range(10), 9)
    everything = 1 + np.array([np.bincount(each, minlength=10)[:9] for each in extras])
    squared = np.sum(
        (everything * kernel.lengthscales.numpy() / np.abs(X - X.mean(0)).max(0)) ** 2, 1
    )
    assert set(map(tuple, table.indices)) == set(map(tuple, everything[np.argsort(squared)[:40]]))


def test_truncation_gives_the_larger_count_to_the_larger_variance_or_the_lower_axis(data):
    X, Y = data
    X = (X - X.mean(0)) / X.std(0)
    selector = gs.Selector(gs.HilbertSpace(), 10, "truncation")
    wide_first = set(itertools.product(range(1, 6), range(1, 3)))
    assert index_set(selector.select((X, Y), Matern52())) == wide_first
    assert index_set(selector.select((X * [1, 2], Y), Matern52())) == {j[::-1] for j in wide_first}


def test_a_tie_goes_to_the_lower_axis(data):
    selector = gs.Selector(gs.HilbertSpace(bounds=(-2, 2)), 2, "no_data")
    assert index_set(selector.select(data, Matern52())) == {(1, 1), (2, 1)}


class Rescaled(SquaredExponential):
    pass


@gs.register_log_spectral_density(Rescaled)
def rescaled_density(kernel, omega):
    squared = tf.reduce_sum((kernel.lengthscales * omega) ** 2, axis=1)
    return tf.math.log(kernel.variance * 2 * np.pi * kernel.lengthscales**2) - squared / 2


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["in_between", "evidence"])
def test_a_registered_kernel_fits_like_the_stock_one(data, criterion):
    selector = gs.Selector(gs.HilbertSpace(), 8, criterion)
    assert_close(*(selector.fit(data, k()).elbo() for k in (Rescaled, SquaredExponential)), 1e-3)
