"""What trains in stock SGPR trains here, and no state outlives what it was for."""

import functools
import gc
import weakref

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import kernels as k

import gpflow_select as gs
from gpflow_select.training.coordinates import Coordinates

from .cases import assert_close, make_data

tfd, f64 = tfp.distributions, np.float64
X, Y = make_data(60, 1)


def trained(model):
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    return model


class OnlyADensity:
    def log_prob(self, x):
        return -1.5 * tf.math.log(x) - tf.math.rsqrt(x)


@pytest.mark.parametrize(
    ("prior", "support"),
    [
        (tfd.InverseGamma(f64(2), f64(0.02)), (0, np.inf)),
        (tfd.InverseGaussian(f64(1), f64(3)), (0, np.inf)),
        (tfd.Gamma(f64(2), f64(1), validate_args=True), (0, np.inf)),
        (OnlyADensity(), (0, np.inf)),
        (tfd.Uniform(f64(0.3), f64(0.31)), (0.3, 0.31)),
        (tfd.Uniform(f64(0.3), f64(2), validate_args=True), (0.3, 2)),
        (tfd.Pareto(f64(2), f64(0.5)), (0.5, np.inf)),
    ],
)
def test_a_parameter_is_bounded_just_where_its_prior_vanishes(prior, support):
    kernel = k.Matern52(lengthscales=[0.5, 0.6])
    kernel.lengthscales.prior = prior
    bounds = np.exp(Coordinates(kernel.lengthscales).bounds)
    np.testing.assert_allclose(bounds, [support] * 2, atol=1e-6)


@pytest.mark.slow
def test_an_inverse_gamma_prior_on_the_noise_gives_the_exact_gps_noise():
    ours, theirs = gpflow.likelihoods.Gaussian(0.1), gpflow.likelihoods.Gaussian(0.1)
    ours.variance.prior = theirs.variance.prior = tfd.InverseGamma(f64(2), f64(0.02))
    gs.Selector().fit((X, Y), k.Matern52(), likelihood=ours)
    trained(gpflow.models.GPR((X, Y), k.Matern52(), likelihood=theirs))
    assert ours.variance.numpy() == pytest.approx(theirs.variance.numpy(), rel=0.1)


class Warped(k.Kernel):
    def __init__(self, warp):
        super().__init__()
        self.warp, self.base = warp, k.Matern52()

    def K(self, X, X2=None):
        return self.base(self.warp(X), None if X2 is None else self.warp(X2))

    def K_diag(self, X):
        return self.base(self.warp(X), full_cov=False)


class Curve(gpflow.functions.MeanFunction):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def __call__(self, X):
        return self.function(X)


def assert_has_its_slope(function, variable):
    start = variable.numpy()
    with tf.GradientTape() as tape:
        value = function()
    slope, values = tape.gradient(value, variable), []
    for step in 1e-5, -1e-5, 0.0:
        variable.assign(start + step)
        values.append(float(function()))
    assert slope is not None
    assert np.sum(slope) == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("selector", [gs.Selector(), gs.Selector(gs.Hybrid(None), 6)])
def test_variables_outside_a_kernels_own_get_their_gradients(selector):
    import keras

    layer = keras.layers.Dense(1, "tanh", kernel_initializer="ones", dtype="float64")
    layer.build((None, 1))
    bend = tf.Variable(0.1, dtype=tf.float64)
    model = selector.build((X, Y), Warped(lambda X: layer(X) + bend * X**2))
    for variable in bend, layer.kernel:
        assert_has_its_slope(model.training_loss, variable)
        total = functools.partial(_total_mean, model)
        if selector.num_inducing:
            assert_has_its_slope(total, variable)
        else:
            with pytest.raises(NotImplementedError, match="training_loss"):
                assert_has_its_slope(total, variable)


def _total_mean(model):
    return tf.reduce_sum(model.predict_f(X[:5] + 0.1)[0])


def test_a_variable_that_a_mean_closes_over_gets_its_gradient(model_case, data):
    bend = tf.Variable(0.1, dtype=tf.float64)
    model = model_case.build(data, mean_function=Curve(lambda X: bend * X[:, :1] ** 2))
    assert_has_its_slope(model.training_loss, bend)


class Mixture(k.Kernel):
    """It reads the number of rows, and its lengthscales are [components, inputs]."""

    def __init__(self):
        super().__init__()
        self.lengthscales = gpflow.Parameter([[0.5], [2.0]], transform=gpflow.utilities.positive())

    def K(self, X, X2=None):
        X2 = X if X2 is None else X2
        gaps = tf.reshape(X, (X.shape[0], 1, 1)) - tf.reshape(X2, (1, X2.shape[0], 1))
        return tf.reduce_sum(tf.exp(-tf.square(gaps / self.lengthscales[:, 0])), axis=-1)

    def K_diag(self, X):
        return 2 * tf.ones(X.shape[0], tf.float64)


@pytest.mark.slow
@pytest.mark.parametrize("selector", [gs.Selector(), gs.Selector(gs.Hybrid(None), 20)])
def test_a_kernel_and_a_mean_may_read_the_number_of_rows(selector):
    def parts():
        mean = Curve(lambda X: mean.level * tf.ones((X.shape[0], 1), tf.float64))
        mean.level = gpflow.Parameter(0.0)
        return {"kernel": Mixture(), "mean_function": mean}

    exact = trained(gpflow.models.GPR((X, Y + 9), noise_variance=0.1, **parts()))
    model = selector.fit((X, Y + 9), **parts())
    assert model.mean_function.level.numpy() > 7
    assert_close(tf.function(model.predict_f)(X)[0], exact.predict_f(X)[0], 0.01)


@pytest.mark.slow
def test_stock_lengthscales_may_be_a_row():
    row, flat = (k.Matern52(lengthscales=np.ones(shape)) for shape in [(1, 2), (2,)])
    data = make_data(60)
    losses = [gs.Selector().fit(data, kernel).training_loss() for kernel in (row, flat)]
    assert_close(*losses, 1e-6)


@pytest.mark.slow
def test_the_noise_follows_quieter_rows_that_replace_the_old_ones():
    rows, rng = make_data(600, 1)[0], np.random.default_rng(0)
    loud, quiet = (np.sin(2 * rows) + size * rng.normal(size=rows.shape) for size in (0.5, 0.01))
    model = gs.Selector(gs.Hybrid(None, extend=False)).fit((rows, loud), k.Matern52())
    model.data = rows, quiet
    assert trained(model).likelihood.variance.numpy() == pytest.approx(1e-4, rel=0.2)


@pytest.mark.slow
def test_a_model_is_freed_after_its_methods_were_compiled(model_case, data):
    model = model_case.build(data)
    tf.function(model.training_loss)()
    tf.function(model.predict_f)(data[0])
    held = [weakref.ref(each) for each in (model, model.kernel, model.likelihood)]
    del model
    gc.collect()
    gc.collect()
    assert [each() for each in held] == [None] * 3
