"""Custom loops, compilation and float32."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.covariances import Kuf
from gpflow.keras import tf_keras

import gpflow_select as gs

from ..cases import DEFAULTS, MODEL_CASES, assert_close, make_data, restore, shared, usual_model


@shared
def trainable_model(case):
    return case.selector().build(make_data(), case.kernel(2))


@pytest.mark.slow
@pytest.mark.parametrize("jit_compile", [False, True])
def test_adam_trains_the_model(model_case, jit_compile):
    model = trainable_model(model_case)
    optimizer = tf_keras.optimizers.Adam(0.05)

    @tf.function(jit_compile=jit_compile)
    def step():
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        gradients = tape.gradient(loss, model.trainable_variables)
        optimizer.apply_gradients(zip(gradients, model.trainable_variables, strict=True))
        return loss

    model.likelihood.variance.assign(0.1)
    losses = [step() for _ in range(30)]
    assert losses[-1] < losses[0] - 10
    model_case.assert_equals_reference(model)
    assert_close(model.training_loss(), step())


def assert_one_trace_serves(model, jit_compile, forms=(None,)):
    """For any number of rows, and after each step of `forms`."""
    twin = gpflow.utilities.deepcopy(model)  # An SVGP's number of functions cannot change.
    svgp = gpflow.models.SVGP(twin.kernel, twin.likelihood, twin.inducing_variable)

    def everything(X):
        with tf.GradientTape() as tape:
            tape.watch(X)
            mean, variance = model.predict_y(X)
        return mean, variance, tape.gradient(mean, X), svgp.elbo((X, mean))

    signature = [tf.TensorSpec([None, 2], tf.float64)]
    compiled = tf.function(everything, input_signature=signature, jit_compile=jit_compile)
    for _ in forms:
        for size in (3, 11):
            X = tf.constant(make_data()[0][:size])
            assert_close(compiled(X), everything(X))
    assert compiled.experimental_get_tracing_count() == 1


@pytest.mark.slow
@pytest.mark.shape_checks
def test_an_unknown_batch_size_is_traced_once(any_case):
    assert_one_trace_serves(usual_model(any_case, tuple), jit_compile=False)


@pytest.mark.slow
@pytest.mark.shape_checks
def test_an_unknown_batch_size_is_traced_once_for_xla(built):
    assert_one_trace_serves(built, jit_compile=True)


@pytest.mark.slow
@pytest.mark.shape_checks
def test_one_trace_serves_every_form_of_the_default(tmp_path):
    model = usual_model(MODEL_CASES["default"], tuple)
    counts = set()

    def forms():
        for name in DEFAULTS:
            with MODEL_CASES[name].active() as case:
                restore(usual_model(case, tuple), model, tmp_path)
                counts.add(model.num_neighbours)
                yield

    assert_one_trace_serves(model, jit_compile=False, forms=forms())
    assert len(counts) == len(DEFAULTS)


@pytest.mark.slow
def test_gradients_in_x_equal_finite_differences_also_at_the_origin(model_case, built):
    model, X = built, tf.constant([[0.0, 0.0], [0.4, -1.1]], tf.float64)
    for output in (0, 1):
        with tf.GradientTape() as tape:
            tape.watch(X)
            value = model.predict_f(X)[output]
        # The points' whitening has more round-off than the waves do.
        step = 1e-4 if model_case.family is gs.Hybrid else 1e-6
        steps = step * np.eye(2)
        differences = [
            model.predict_f(X + h)[output] - model.predict_f(X - h)[output] for h in steps
        ]
        assert_close(tape.gradient(value, X), np.hstack(differences) / (2 * step), 1e-6)


@pytest.mark.shape_checks
def test_kuf_and_the_kernel_take_batch_dimensions(any_case, data):
    kernel, features = any_case.pair(data)
    X, flat = data[0][:24].reshape(2, 3, 4, 2), data[0][:24]
    expected = Kuf(features, kernel, flat).numpy()
    assert_close(Kuf(features, kernel, X), expected.reshape(12, 2, 3, 4))
    assert_close(kernel(X)[1, 2], kernel(flat[20:]), 1e-7)
    assert_close(kernel(X, flat), kernel(flat).numpy().reshape(2, 3, 4, 24), 1e-7)
    unknown = tf.function(
        lambda X: Kuf(features, kernel, X),
        input_signature=[tf.TensorSpec([None, None], tf.float64)],
    )
    assert_close(unknown(flat), expected)


@pytest.mark.slow
def test_float32_follows_default_float_with_sums_in_float64(model_case, data):
    assert_follows_float32(model_case, model_case.selector(), data)


@pytest.mark.slow
def test_the_search_runs_under_float32(case, data):
    assert_follows_float32(case, case.selector(12, "evidence"), data)


def assert_follows_float32(case, selector, data):
    expected = selector.fit(data, case.kernel(2)).predict_f(data[0])[0]
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        model = selector.fit(data, case.kernel(2))
        mean, variance = model.predict_y(data[0])
        X = data[0].astype(np.float32)
        svgp = gpflow.models.SVGP(model.kernel, model.likelihood, model.inducing_variable)
        outputs = mean, variance, model.training_loss(), svgp.elbo((X, mean))
    assert {each.dtype for each in outputs} == {tf.float32}
    assert model._state.sums.dtype == tf.float64
    assert_close(mean, expected, 0.05)


@pytest.mark.slow
def test_xla_differentiates_a_full_covariance_of_more_rows_than_one_block():
    selector = gs.Selector(gs.SphericalHarmonics("axes"), 12)
    model = selector.build(make_data(), gpflow.kernels.ArcCosine(1))
    X = tf.constant(np.random.default_rng(0).uniform(-1, 1, (700, 2)))

    def slopes(X):
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(X)
            total = tf.reduce_sum(model.predict_f(X, full_cov=True)[1])
        return tape.gradient(total, X)

    assert_close(tf.function(slopes, jit_compile=True)(X), slopes(X), 1e-6)
