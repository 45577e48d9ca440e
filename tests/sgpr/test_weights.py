"""Weights on rows, and noise that is known for each."""

import dask.array
import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern52, White
from gpflow.likelihoods import Gaussian

import gpflow_select as gs

from ..cases import (
    CASES,
    assert_close,
    index_set,
    loss_and_gradient,
    make_data,
    spoil_rows,
    stock_twin,
)

WEIGHTS = np.arange(150) % 4


def copies(data):
    return tuple(part.repeat(WEIGHTS, axis=0) for part in data)


@pytest.mark.slow
def test_a_weight_is_that_many_copies_in_every_source(case, data, tmp_path):
    (X, Y), box = data, {} if case.name == "spherical" else {"bounds": (-2, 2)}
    selector = case.selector(max_candidates=100, **box)
    expected = selector.build(copies(data), case.fixed_kernel())
    X = np.where(WEIGHTS[:, None], X, 99.0)  # Rows of no weight may be anywhere.
    np.save(tmp_path / "X", X)
    for source in (
        (X, Y, WEIGHTS),
        (np.load(tmp_path / "X.npy", mmap_mode="r"), Y, WEIGHTS[:, None]),
        tf.data.Dataset.from_tensor_slices((X, Y, WEIGHTS)).batch(41),
        (X, Y, dask.array.from_array(WEIGHTS, 33)),
    ):
        model = selector.build(source, case.fixed_kernel())
        assert index_set(model.inducing_variable) == index_set(expected.inducing_variable)
        assert_close(model.elbo(), expected.elbo())
    assert_close(model.predict_y(data[0]), expected.predict_y(data[0]))


def test_added_weights_reach_a_compiled_step_that_reads_the_rows(data):
    case = CASES["spherical"]
    model = case.selector().build(data, case.kernel(2))
    loss = model.training_loss_closure()
    loss()
    model.add_data((*data, WEIGHTS))
    twin = stock_twin(model, tuple(map(np.concatenate, zip(data, copies(data), strict=True))))
    assert_close(loss(), twin.training_loss())
    assert_close(loss_and_gradient(model), loss_and_gradient(twin), 1e-7)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (-1.0, "negative value -1 at row 17"),
        (np.nan, "NaN at row 17"),
        (np.inf, "infinite value at row 17"),
    ],
)
def test_a_bad_weight_is_named_by_its_row(data, bad, message):
    weights = np.where(np.arange(150) == 17, bad, 1.0)
    for source in (*data, weights), tf.data.Dataset.from_tensor_slices((*data, weights)).batch(10):
        with pytest.raises(ValueError, match=message):
            gs.Selector().fit(source, Matern52())
    for wrong, message in (np.ones(3), "one weight for each row"), (np.zeros(150), "zero weight"):
        with pytest.raises(ValueError, match=message):
            gs.Selector().fit((*data, wrong), Matern52())


def uneven(num_rows=300):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (num_rows, 1))
    variances = np.where(np.arange(num_rows)[:, None] % 3, 25.0, 0.01)
    return X, np.sin(3 * X) + np.sqrt(variances) * rng.normal(size=X.shape), variances


@pytest.mark.slow
@pytest.mark.parametrize("family", [gs.HilbertSpace(), gs.Hybrid()])
def test_an_array_of_noise_is_known_and_enters_the_selection_and_the_sums(family):
    X, Y, variances = uneven()
    likelihood = Gaussian(variances)
    model = gs.Selector(family, 16).fit((X, Y), Matern52(), likelihood=likelihood)
    assert np.std(model.predict_f(X)[0] - np.sin(3 * X)) < 0.05
    assert likelihood.variance.trainable
    assert_close(model.likelihood.variance.numpy(), variances)
    twin = stock_twin(model)
    assert_close(loss_and_gradient(model), loss_and_gradient(twin), 1e-6)
    with pytest.raises(ValueError, match=r"noise.*new rows is unknown"):
        model.predict_y(X[:5])
    with pytest.raises(ValueError, match="1 / variances"):
        model.add_data((X, Y))

    loss = model.training_loss_closure()
    loss()
    model.likelihood.variance.assign(variances[::-1])
    assert_close(loss(), twin.training_loss(), 1e-7)
    model.elbo(), spoil_rows(model)
    assert_close(loss(), twin.training_loss(), 1e-7)


def test_a_frozen_function_of_noise_serves_a_stream(case, data):
    likelihood = Gaussian(scale=gpflow.functions.Linear([[0.1], [0.0]], [0.3]))
    gpflow.set_trainable(likelihood, False)
    model = case.build(tf.data.Dataset.from_tensor_slices(data).batch(50), likelihood=likelihood)
    assert model.num_data == 150
    assert_close(loss_and_gradient(model), loss_and_gradient(stock_twin(model, data)), 1e-7)


def test_white_trains_on_top_of_known_noise():
    X, Y, variances = uneven()
    white = White(0.01)
    extra = 0.5 * np.random.default_rng(1).normal(size=Y.shape)
    gs.Selector(gs.HilbertSpace(), 16).fit(
        (X, Y + extra), Matern52() + white, likelihood=Gaussian(variances)
    )
    assert white.variance.numpy() == pytest.approx(0.25, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("family", [gs.HilbertSpace(), gs.Hybrid()])
def test_copies_of_rows_do_not_pass_for_a_lack_of_noise(family):
    X, Y = make_data(500, 3)
    Y = Y + 0.3 * np.random.default_rng(1).normal(size=Y.shape)
    for data in (
        (X[:80].repeat(5, axis=0), Y[:80].repeat(5, axis=0)),
        (X[:80], Y[:80], np.full(80, 5)),
    ):
        with pytest.warns(gs.SelectionWarning, match="exact copies"):
            model = gs.Selector(family, 48).fit(
                data, gpflow.kernels.Matern32(lengthscales=np.ones(3))
            )
        assert -np.mean(model.predict_log_density((X[80:] * 0.9, Y[80:]))) < 0.8
