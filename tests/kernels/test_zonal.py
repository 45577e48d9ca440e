"""The zonal kernels, against gpfy, GPflow and the exact GP."""

import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import ArcCosine
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from gpflow_select.kernels.spheres import sphere_of
from gpflow_select.utilities.parameters import NumpyReader

from ..cases import assert_close, assert_equals_stock, loss_and_gradient, make_data, nystrom

VALUES = {"variance": 1.3, "weight_variances": [0.5, 2.0, 0.8], "bias_variance": 0.7}


class Sharp(gs.ZonalKernel):
    """A user's kernel, whose shape is not one at t = 1 and has a parameter."""

    def __init__(self, **values):
        super().__init__(**values)
        self.sharpness = gpflow.Parameter(2.0, transform=gpflow.utilities.positive())

    def shape(self, t):
        return tf.exp(self.sharpness * t)


KERNELS = {
    "NTK": lambda **values: gs.NTK(3, **values),
    "deep": lambda **values: gs.DeepArcCosine(1, 2, **values),
    "decay": lambda **values: gs.PolynomialDecay(7, 1.5, **values),
    "user's": Sharp,
}


@pytest.fixture(params=KERNELS)
def make_kernel(request):
    return KERNELS[request.param]


@pytest.mark.parametrize(
    ("name", "theirs", "ours"),
    [
        ("NTK", {"depth": 1}, gs.NTK),
        ("NTK", {"depth": 3}, gs.NTK),
        ("ArcCosine", {"order": 0, "depth": 2}, gs.DeepArcCosine),
        ("ArcCosine", {"order": 1, "depth": 3}, gs.DeepArcCosine),
        ("PolynomialDecay", {"truncation_level": 6}, gs.PolynomialDecay),
    ],
)
def test_they_equal_gpfys(name, theirs, ours):
    jax = pytest.importorskip("jax")
    gpfy_kernel = getattr(pytest.importorskip("gpfy.spherical"), name)(**theirs)
    state = gpfy_kernel.init(jax.random.PRNGKey(0), 3)
    values = state.params[name] | {key: np.array(value) for key, value in VALUES.items()}
    state = state.replace(params={name: values})
    kernel = ours(**theirs, **VALUES)
    X, other = make_data(9, 3)[0], make_data(5, 3, seed=1)[0]
    assert_close(kernel(X, other), gpfy_kernel.K(state, X, other), 1e-6)
    assert_close(kernel(X, full_cov=False), gpfy_kernel.K_diag(state, X), 1e-6)
    if theirs.get("order") != 0:  # Its slope at t = 1 is so steep that round-off shows.
        assert_close(kernel(X), gpfy_kernel.K(state, X), 1e-6)
    found = np.exp(sphere_of(kernel).log_eigenvalues(NumpyReader(), 4, np.arange(6))[0])
    assert_close(found / 1.3, gpfy_kernel.eigenvalues(state, np.arange(6)), 1e-6)
    with pytest.raises(TypeError, match=f"gpfy's.*gpflow_select.{ours.__name__}"):
        gs.Selector().fit((X, X[:, :1]), gpfy_kernel)


@given(order=st.integers(0, 2), dimension=st.sampled_from([2, 3, 9, 27, 101]))
def test_depth_one_is_gpflows_arc_cosine_and_the_quadrature_is_its_closed_form(order, dimension):
    ours, stock = gs.DeepArcCosine(order, 1, 3.0 if order == 2 else 1.0), ArcCosine(order)
    X = make_data(6, dimension - 1)[0]
    assert_close(ours(X), stock(X), 1e-6)
    found, exact = (
        sphere_of(each).log_eigenvalues(NumpyReader(), dimension, np.arange(7))
        for each in (ours, stock)
    )
    assert np.array_equal(np.isinf(found), np.isinf(exact))
    np.testing.assert_allclose(np.exp(found), np.exp(exact), rtol=1e-6)


@pytest.mark.shape_checks
def test_they_are_ordinary_kernels(make_kernel):
    kernel = make_kernel(**VALUES, active_dims=[3, 0, 1])
    X, Y = make_data(12, 4)
    assert_close(np.diag(kernel(X)), kernel(X, full_cov=False), 1e-6)
    assert_close(kernel(X.reshape(2, 6, 4))[1], kernel(X[6:]), 1e-6)
    assert_close(kernel(X.reshape(2, 6, 4), X[:3])[1], kernel(X[6:], X[:3]))
    assert_close(pickle.loads(pickle.dumps(kernel))(X), kernel(X))

    model = gpflow.models.GPR((np.r_[X, X[:1]], np.r_[Y, Y[:1]]), kernel)
    found = loss_and_gradient(model)
    model.trainable_variables[0].assign_add(1e-4 * np.ones(model.trainable_variables[0].shape))
    slope = found[1 : 1 + int(tf.size(model.trainable_variables[0]))].sum()
    assert_close((model.training_loss() - found[0]) / 1e-4, slope, 1e-2)


@pytest.mark.parametrize("basis", ["axes", "gpfy"])
def test_the_bound_approaches_the_exact_gps_likelihood(make_kernel, basis):
    X, Y = make_data(30)
    kernel = make_kernel(variance=0.4, weight_variances=[0.5, 2.0])
    exact = gpflow.models.GPR((X, Y), kernel, noise_variance=0.5).log_marginal_likelihood()
    gaps = []
    for budget in 4, 25, 1600:
        selector = gs.Selector(gs.SphericalHarmonics(basis), budget, "truncation")
        model = selector.build((X, Y), kernel, 0.5)
        residual = kernel(X) - nystrom(model.inducing_variable, kernel, X)
        assert np.linalg.eigvalsh(residual).min() > -1e-6
        gaps.append(exact - model.elbo())
    assert gaps[0] > gaps[1] > gaps[2] > -1e-6
    assert gaps[2] < (gaps[1] / 5 if isinstance(kernel, gs.NTK) else 0.01)


@pytest.mark.parametrize("criterion", ["no_data", "no_prior", "in_between", "information_gain"])
def test_each_criterion_gives_gpflows_own_model(make_kernel, criterion, data):
    model = gs.Selector(gs.SphericalHarmonics(), 12, criterion).build(data, make_kernel())
    assert model.inducing_variable.num_inducing == 12
    assert_equals_stock(model)


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["axes", "phases"])
def test_a_fit_by_evidence_predicts_and_is_saved(make_kernel, basis, data, tmp_path):
    selector = gs.Selector(gs.SphericalHarmonics(basis), 24)
    model = selector.swap(gpflow.models.SGPR(data, make_kernel(), data[0][:24].copy()))
    X, Y = make_data(100, seed=1)
    assert np.std(model.predict_f(X)[0] - Y) < 0.35
    other = selector.build((data[0], -data[1][::-1]), make_kernel())
    other.data = data
    path = tf.train.Checkpoint(model=model).write(str(tmp_path / "checkpoint"))
    tf.train.Checkpoint(model=other).read(path).assert_consumed()
    assert_close(other.predict_y(X), model.predict_y(X))
    model.predict = tf.function(model.predict_y, [tf.TensorSpec([None, 2], tf.float64)])
    tf.saved_model.save(model, str(tmp_path / "served"))
    served = tf.saved_model.load(str(tmp_path / "served"))
    assert_close(tuple(served.predict(X)), model.predict_y(X))


@pytest.mark.slow
def test_they_serve_labels_and_the_default(make_kernel, data):
    X, Y = data
    selector = gs.Selector(gs.SphericalHarmonics(), 16, "in_between")
    labels = X, 1.0 * (X[:, :1] * X[:, 1:] > 0)
    model = selector.fit(labels, make_kernel(), likelihood=gpflow.likelihoods.Bernoulli())
    assert np.mean((model.predict_y(X)[0].numpy() > 0.5) == labels[1]) > 0.85
    assert np.std(gs.Selector().fit(data, make_kernel()).predict_f(X)[0] - Y) < 0.15


def test_beta_trains_in_a_compiled_loop(data):
    kernel = gs.PolynomialDecay(6, beta=0.1)
    model = gs.Selector(gs.SphericalHarmonics(), 1000, "no_data").build(data, kernel)
    assert model.inducing_variable.num_inducing == 36
    exact = gpflow.models.GPR(data, kernel, likelihood=model.likelihood)
    gradients = [
        tf.function(lambda m=each: tf.gradients(m.training_loss(), kernel.trainable_variables))()
        for each in (model, exact)
    ]
    assert_close(*map(tuple, gradients), 1e-6)


def test_mistakes_name_their_cause_and_remedy(data):
    class Negative(gs.ZonalKernel):
        def shape(self, t):
            return 1 - t**2 + 0.1 * t

    harmonics = gs.Selector(gs.SphericalHarmonics(), 9, "truncation")
    for selector in harmonics, gs.Selector():
        with pytest.raises(ValueError, match=r"Negative is not positive definite.*power series"):
            selector.fit(data, Negative())
    with pytest.raises(TypeError, match=r"NTK \+ ArcCosine.*Add their shapes.*hybrid"):
        harmonics.fit(data, gs.NTK() + ArcCosine(1))
    with pytest.raises(NotImplementedError, match="define shape"):
        harmonics.fit(data, gs.ZonalKernel())
    with pytest.raises(ValueError, match="weight_variances of shape"):
        harmonics.fit(data, gs.NTK(weight_variances=np.ones(3)))
    with pytest.raises(ValueError, match="depth must be a positive integer"):
        gs.NTK(0)
