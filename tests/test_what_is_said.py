"""What falls short says so, and ordinary calls do not raise."""

import datetime

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import kernels, likelihoods

import gpflow_select as gs
from gpflow_select.sklearn import SelectedGPRegressor

from .cases import MODEL_CASES, assert_close, make_data, run_python

X, Y = make_data(60, 1)
SELECTOR = gs.Selector(gs.HilbertSpace(), 8, "no_data")


class Clipped(gpflow.models.SGPR):
    pass


def svgp(**options):
    return gpflow.models.SVGP(kernels.Matern52(), likelihoods.Gaussian(), X[:8].copy(), **options)


def changed(model, change):
    change(model)
    return model


PRIOR = tfp.distributions.Normal(np.float64(0), np.float64(1))
LOST = {
    "its class, Clipped": lambda: Clipped((X, Y), kernels.Matern52(), X[:8].copy()),
    "q_diag=True; whiten=False": lambda: svgp(q_diag=True, whiten=False),
    "a frozen q_mu": lambda: changed(svgp(), lambda m: gpflow.set_trainable(m.q_mu, False)),
    "its own prior_kl": lambda: changed(svgp(), lambda m: setattr(m, "prior_kl", lambda: 0.0)),
    "the prior on": lambda: changed(
        svgp(), lambda m: setattr(m.inducing_variable.Z, "prior", PRIOR)
    ),
}


@pytest.mark.parametrize("message", LOST)
def test_swap_names_what_it_does_not_keep(message):
    with pytest.warns(gs.SelectionWarning, match=message):
        swapped = SELECTOR.swap(LOST[message](), data=(X, Y))
    assert not isinstance(swapped, Clipped) and getattr(swapped, "whiten", True)


def test_fit_names_a_network_that_gpflow_cannot_train():
    class Network(gpflow.functions.MeanFunction):
        def __init__(self):
            super().__init__()
            self.layer = tf.keras.layers.Dense(1, dtype="float64")
            self.layer.build((None, 1))

        def __call__(self, X):
            return self.layer(X)

    with pytest.warns(gs.SelectionWarning, match="mean function .* Keras 3"):
        SELECTOR.fit((X, Y), kernels.Matern52(), mean_function=Network())


def test_a_fit_with_another_likelihood_succeeds_only_if_it_converged(override):
    override("_CONVERGED_GAIN", 0.0)
    override("_SHORTEST_STEP", 0.0)
    with pytest.warns(gs.SelectionWarning, match="did not converge in 32"):
        model = SELECTOR.fit(
            (X, 1.0 * (Y > 0)),
            kernels.Matern52(),
            likelihood=likelihoods.Bernoulli(),
            max_iterations=32,
        )
    assert not model.optimizer_result.success


def test_second_derivatives_of_the_bound_are_those_of_its_differences(any_case, data):
    model = any_case.selector().build(data, any_case.kernel(2))
    variables = model.trainable_variables
    rng = np.random.default_rng(0)
    steps = [1e-5 * rng.normal(size=each.shape) for each in variables]

    def slope():
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        gradients = tape.gradient(loss, variables)
        return sum(tf.reduce_sum(g * step) for g, step in zip(gradients, steps, strict=True))

    with tf.GradientTape() as tape:
        first = slope()
    curvatures = tape.gradient(first, variables, unconnected_gradients="zero")
    found = sum(np.sum(each * step) for each, step in zip(curvatures, steps, strict=True))
    for variable, step in zip(variables, steps, strict=True):
        variable.assign_add(step)
    np.testing.assert_allclose(found, slope() - first, rtol=5e-3)


def test_no_rows_give_empty_answers_and_every_posterior_has_a_summary(built, data):
    model = built
    none = data[0][:0]
    assert model.predict_y(none)[1].shape == (0, 1)
    assert model.predict_f(none, full_cov=True)[1].shape == (1, 0, 0)
    assert model.predict_f_samples(none, 2).shape == (2, 0, 1)
    assert model.predict_log_density((none, data[1][:0])).shape == (0,)
    assert gs.predict_terms(model, none)[0].mean.shape == (0, 1)
    for cache in gpflow.posteriors.PrecomputeCacheType:
        assert "variance" in gpflow.utilities.tabulate_module_summary(model.posterior(cache))


SERVER = """
import sys, tensorflow as tf
loaded = tf.saved_model.load(sys.argv[1])
print(loaded.signatures["draws"](tf.random.uniform([3001, 2], dtype=tf.float64))["draws"].shape[1])
x = tf.constant([[0.3, 0.2]], tf.float64)
with tf.GradientTape() as tape:
    tape.watch(x)
    mean = loaded.signatures["mean"](x)["mean"]
print(float(tape.gradient(mean, x)[0, 0]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hilbert", "spherical", "default"])
def test_a_concrete_function_is_served_with_its_draws_and_gradients(name, data, tmp_path):
    case = MODEL_CASES[name]
    model = case.selector().build(data, case.kernel(2))

    functions = {
        "mean": lambda X: {"mean": model.predict_y(X)[0]},
        "draws": lambda X: {"draws": model.predict_f_samples(X, 2)},
    }
    rows = tf.TensorSpec([None, 2], tf.float64)
    signatures = {name: tf.function(f).get_concrete_function(rows) for name, f in functions.items()}
    tf.saved_model.save(model, str(tmp_path), signatures=signatures)
    num_rows, slope = map(float, run_python("-c", SERVER, tmp_path).split())
    ends = model.predict_f(np.array([[0.2999, 0.2], [0.3001, 0.2]]))[0].numpy()
    assert num_rows == 3001
    assert_close(slope, np.diff(ends[:, 0]).item() / 2e-4, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dims", [[1099], slice(1099, None), slice(1099, 1100)])
@pytest.mark.parametrize("name", ["hilbert", "fourier", "spherical"])
def test_a_kernel_may_use_the_last_of_many_columns(name, dims):
    kind = kernels.ArcCosine if name == "spherical" else kernels.Matern52
    bounds = []
    for own, inputs in (dims, np.c_[np.zeros((len(X), 1099)), X]), (None, X):
        kernel = kind(active_dims=own)
        features = MODEL_CASES[name].selector(8).select((inputs, Y), kernel)
        model = gpflow.models.SGPR((inputs, Y), gs.kernel_for(kernel, features), features)
        bounds.append(model.elbo())
    assert_close(*bounds)


DAYS = pd.date_range("2020", periods=40, freq="D")
DATES = {
    "arrow": lambda: pd.DataFrame({"day": DAYS}).convert_dtypes(dtype_backend="pyarrow"),
    "arrow days": lambda: pd.DataFrame({"day": DAYS.date}).astype("date32[pyarrow]"),
    "arrow, zoned": lambda: pd.DataFrame({"day": DAYS.tz_localize("UTC")}).convert_dtypes(
        dtype_backend="pyarrow"
    ),
    "arrow durations": lambda: pd.DataFrame({"day": DAYS - datetime.datetime(2019, 1, 1)}).astype(
        "duration[ns][pyarrow]"
    ),
    "objects": lambda: pd.DataFrame({"day": DAYS.date}),
    "a table": lambda: pytest.importorskip("pyarrow").table({"day": DAYS}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", DATES)
def test_the_regressor_reads_dates_whatever_holds_them(kind):
    y = np.sin(np.arange(40) / 6)
    regressor = SelectedGPRegressor(8, criterion="truncation")
    found = [
        regressor.fit(frame, y).predict(frame)
        for frame in (DATES[kind](), pd.DataFrame({"day": DAYS}))
    ]
    assert_close(*found, 1e-6)
