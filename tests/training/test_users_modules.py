"""What stock SGPR takes, we take, and nothing of one fit or one trace outlives its truth."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.keras import tf_keras
from gpflow.kernels import ArcCosine, Matern52, Stationary

import gpflow_select as gs

from ..cases import (
    CASES,
    assert_close,
    loss_and_gradient,
    make_data,
    spoil_rows,
    stock_twin,
    values,
)

X, Y = make_data(120, 1)
SELECTORS = {
    "pure": gs.Selector(gs.HilbertSpace(), 12, "in_between"),
    "hybrid": gs.Selector(num_inducing=12),
}


class Slope(gpflow.functions.MeanFunction):
    def __init__(self):
        super().__init__()
        slope = self.slope = gpflow.Parameter(0.0)
        self.formula = lambda X: slope * X

    def __call__(self, X):
        if tf.shape(X)[0] > 0:  # needs AutoGraph
            return self.formula(X)
        return X


class Network(gpflow.functions.MeanFunction):
    def __init__(self):
        super().__init__()
        start = tf_keras.initializers.GlorotUniform(seed=0)
        self.network = tf_keras.Sequential(
            [tf_keras.layers.Dense(n, kernel_initializer=start, dtype="float64") for n in (3, 1)]
        )
        self.network(np.zeros((1, 1)))

    def __call__(self, X):
        return self.network(X)


@pytest.mark.slow
@pytest.mark.parametrize("name", SELECTORS)
@pytest.mark.parametrize("kind", [Slope, Network])
def test_a_closure_or_a_network_trains_as_the_mean(name, kind):
    mean = kind()
    model = SELECTORS[name].fit((X, Y + 20 * X), Matern52(), mean_function=mean)
    assert np.ptp(mean(X)) / np.ptp(X) == pytest.approx(20, abs=3)
    assert_close(model.optimizer_result.fun, stock_twin(model).training_loss(), 1e-6)


def test_a_swapped_closure_reads_the_copys_parameter():
    old = gpflow.models.SGPR((X, Y), Matern52(), X[:5], mean_function=Slope())
    new = SELECTORS["pure"].swap(old)
    new.mean_function.slope.assign(2.0)
    assert_close((new.mean_function(X), old.mean_function(X)), (2 * X, 0 * X))


def test_a_swap_that_could_not_be_independent_is_refused():
    shared = gpflow.Parameter(1.0)

    class Outside(gpflow.functions.MeanFunction):
        def __call__(self, X):
            return shared * X

    mean = Outside()
    mean.slope = shared
    with pytest.raises(ValueError, match="from outside itself"):
        SELECTORS["pure"].swap(gpflow.models.SGPR((X, Y), Matern52(), X[:5], mean_function=mean))


def test_a_prior_with_a_parameter_of_its_own_trains():
    kernel, centre = Matern52(), gpflow.Parameter(3.0)
    kernel.lengthscales.prior = tfp.distributions.LogNormal(centre, np.float64(0.5))
    model = SELECTORS["pure"].fit((X, Y), kernel)
    assert centre.numpy() == pytest.approx(np.log(kernel.lengthscales.numpy()), abs=0.01)
    assert np.abs(loss_and_gradient(stock_twin(model))[1:]).max() < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit explains nothing")
def test_constants_serve_as_parameters_and_do_not_leak_into_the_next_fit(case):
    for value in (0.5, 25.0):
        kernel = case.kernel(1)
        for parameter in kernel.parameters:
            parameter.assign(value * parameter)
        model = case.selector(8, "evidence").fit((X, Y), gpflow.utilities.freeze(kernel))
        result = loss_and_gradient(stock_twin(model))
        assert_close(model.optimizer_result.fun, result[0], 1e-6)
        assert abs(result[1]) < 0.1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_density_that_is_registered_again_is_the_one_used(dtype):
    class Own(Stationary):
        def K(self, X, X2=None):
            return self.variance * tf.exp(
                -gpflow.utilities.ops.square_distance(self.scale(X), self.scale(X2)) / 2
            )

    with gpflow.config.as_context(gpflow.config.Config(float=dtype)):
        for power in (2.0, 4.0):
            gs.register_log_spectral_density(Own)(
                lambda kernel, omega, power=power: (
                    tf.math.log(kernel.variance)
                    - power * tf.math.log1p(kernel.lengthscales * omega[:, 0])
                )
            )
            model = SELECTORS["pure"].fit((X, Y), Own())
            assert_close(model.optimizer_result.fun, model.training_loss(), 1e-4)


def test_a_compiled_loss_gives_a_parameter_its_gradient_once_it_is_unfrozen(data):
    mean = gpflow.functions.Polynomial(2, 2, w=np.full((1, 6), 0.1))
    gpflow.set_trainable(mean, False)
    model = CASES["spherical"].build(data, mean_function=mean)
    model.training_loss, twin = tf.function(model.training_loss), stock_twin(model)
    held = model.data
    spoil_rows(model)
    assert_close(loss_and_gradient(model), loss_and_gradient(twin), 1e-7)
    model.data = held
    gpflow.set_trainable(model, True)
    assert_close(loss_and_gradient(model), loss_and_gradient(twin), 1e-7)


def test_a_compiled_prediction_sees_added_rows_whatever_its_route(data):
    model = CASES["spherical"].selector().build((data[0][:40], data[1][:40]), ArcCosine(1))
    predict = tf.function(model.predict_f)
    predict(data[0])
    model.add_data((data[0][40:], data[1][40:]))
    assert_close(predict(data[0]), stock_twin(model, data).predict_f(data[0]))
    model.add_data(tf.data.Dataset.from_tensors(data))
    with pytest.raises(tf.errors.InvalidArgumentError, match="compile the function again"):
        predict(data[0])


def test_a_kept_posterior_is_a_snapshot_until_it_is_updated():
    model = SELECTORS["pure"].build((X, Y), Matern52())
    posterior, before = model.posterior(), model.predict_f(X)
    model.kernel.lengthscales.assign(0.1)
    assert_close(posterior.predict_f(X), before)
    model.kernel = gs.kernel_for(gpflow.kernels.Matern12(9.0), model.inducing_variable)
    model.mean_function = gpflow.functions.Constant([1.0])
    assert_close(posterior.fused_predict_f(X), model.predict_f(X))
    assert_close(posterior.predict_f(X), before)
    posterior.update_cache()
    assert_close(posterior.predict_f(X), stock_twin(model).predict_f(X))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_select.SelectionWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("family", [gs.HilbertSpace(), gs.Hybrid()])
def test_samples_have_the_posteriors_spread_at_any_scale(family, scale, dtype):
    tf.random.set_seed(0)
    with gpflow.config.as_context(gpflow.config.Config(float=dtype)):
        model = gs.Selector(family, 12).fit((X, scale * Y), Matern52())
        samples, (mean, variance) = model.predict_f_samples(X, 400), model.predict_f(X)
    assert samples.dtype == dtype and np.std(mean / scale - Y) < 0.11
    assert np.std((samples - mean) / variance**0.5) == pytest.approx(1, abs=0.08)


def test_select_leaves_a_kernel_whose_own_code_the_search_ran():
    kernel = gpflow.kernels.Polynomial() + Matern52()
    before = values(kernel)
    SELECTORS["hybrid"].select((X, Y), kernel)
    assert values(kernel) == before
