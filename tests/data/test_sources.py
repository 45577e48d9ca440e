import pickle

import dask.array
import gpflow
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from benchmarks.protocol import scores
from gpflow_select.data.reading import as_source

from ..cases import CASES, assert_close, assert_equals_stock, index_set, make_data, stock_twin

SIGNATURE = (tf.TensorSpec([None, None], tf.float64),) * 2


def batches(data, size=37):
    return tf.data.Dataset.from_tensor_slices(data).batch(size)


def generated(make_batches):
    return tf.data.Dataset.from_generator(make_batches, output_signature=SIGNATURE)


def memory_mapped(data, folder):
    for name, part in zip("XY", data, strict=True):
        np.save(folder / name, part)
    return tuple(np.load(folder / f"{name}.npy", mmap_mode="r") for name in "XY")


@pytest.mark.parametrize(
    "criterion", ["truncation", "no_data", "no_prior", "in_between", "information_gain"]
)
def test_every_source_gives_the_in_memory_selection_and_loss(
    case, data, criterion, tmp_path, override
):
    selector = case.selector(12, criterion, max_candidates=100)
    expected = selector.build(data, case.fixed_kernel())
    override("CHUNK_ROWS", 32)
    X, Y = dask.array.from_array(data[0], (41, 1)), dask.array.from_array(data[1][:, 0], 60)
    for source in (batches(data), memory_mapped(data, tmp_path), (X, Y)):
        model = selector.build(source, case.fixed_kernel())
        assert index_set(model.inducing_variable) == index_set(expected.inducing_variable)
        assert_close(model.elbo(), expected.elbo(), 1e-10)


@given(cuts=st.lists(st.integers(0, 150), max_size=6))
def test_any_chunking_gives_the_same_scores(cuts):
    data, case = make_data(), CASES["hilbert"]
    sizes = tuple(np.diff([0, *sorted(cuts), 150]).tolist())
    chunked = tuple(dask.array.from_array(part, (sizes, -1)) for part in data)
    selector = case.selector(max_candidates=100)
    ours, expected = (selector.score(each, case.kernel(2)) for each in (chunked, data))
    assert_close(ours.projection, expected.projection)
    assert_close(ours.selected * 1, expected.selected * 1, 0)


def test_the_sample_covers_a_sorted_source_whatever_its_chunks():
    X = np.arange(500_000.0)[:, None]
    whole, chunked = (as_source(each).summary for each in ((X, X), batches((X, X), 7001)))
    assert_close(chunked.sample.X, whole.sample.X, 0)
    assert np.histogram(whole.sample.X[:2000], 10, (0, len(X)))[0].min() > 150
    assert_close((chunked.inputs.mean, chunked.inputs.variance), (X.mean(0), X.var(0)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "passes"), [("no_data", 2), ("in_between", 3), ("evidence", 3)]
)
def test_a_fit_on_a_sorted_stream_uses_every_row_in_few_passes(case, criterion, passes, override):
    override("SAMPLE_ROWS", 600)
    override("_SEARCH_ROWS", 300)
    override("ROWS_IN_A_STEP", 300)
    X, Y = make_data(3000)
    X, Y, starts = X[np.argsort(X[:, 0])], Y[np.argsort(X[:, 0])], []

    def make_batches():
        starts.append(1)
        return zip(np.split(X, 10), np.split(Y, 10), strict=True)

    model = case.selector(32, criterion).fit(generated(make_batches), case.kernel(2))
    assert len(starts) <= passes
    assert model.num_data == 3000
    assert_close(model.elbo(), stock_twin(model, (X, Y)).elbo(), 1e-6)
    assert_close(model.optimizer_result.fun, model.training_loss(), 1e-6)
    assert scores(model, (X, Y))["rmse"] < 0.2


@pytest.mark.slow
def test_a_streamed_model_trains_and_predicts_without_rows(case):
    data = make_data(20_000)
    model = case.build(batches(data, 5000), mean_function=gpflow.functions.Constant())
    assert len(pickle.dumps(model)) < 40_000
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 3}
    )
    assert_equals_stock(model, data)
    with pytest.raises(RuntimeError, match="needs the training rows"):
        case.selector().swap(model)
    model.mean_function = gpflow.functions.Polynomial(2, 2)
    with pytest.raises(RuntimeError, match="needs the training rows"):
        model.elbo()


def test_on_a_stream_spherical_weights_are_frozen_and_a_change_reads_it_again(data):
    case = CASES["spherical"]
    with pytest.warns(gs.SelectionWarning, match="frozen"):
        model = case.selector().build(batches(data), case.kernel(2))
    loss = model.training_loss_closure()
    loss()
    model.kernel.bias_variance.assign(2.0)
    expected = stock_twin(model, data).training_loss()
    assert_close((loss(), model.training_loss()), (expected, expected))


@pytest.mark.slow
def test_predicting_in_blocks_changes_nothing(built, data, override):
    model = built
    expected = model.predict_y(data[0])
    override("BLOCK_FLOATS", 12 * 41)
    assert_close(model.predict_y(data[0]), expected)
    assert_close(tf.function(model.predict_y)(data[0]), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "then"), [(tuple, tuple), (tuple, batches), (batches, tuple)])
def test_adding_rows_equals_a_model_on_all_of_them(model_case, data, first, then):
    model = model_case.build(
        first(tuple(part[:100] for part in data)),
        mean_function=gpflow.functions.Linear(np.ones((2, 1))),
    )
    if model_case.name == "phases":  # Its directions cannot train on a stream's sums.
        gpflow.set_trainable(model.inducing_variable, False)
    loss = model.training_loss_closure()
    loss()
    model.add_data(then(tuple(part[100:] for part in data)))
    assert model.num_data == 150
    assert_close(loss(), model.training_loss())
    model_case.assert_equals_reference(model, data)


def bad_sources():
    X, Y = make_data(40)

    def failing():
        yield X, Y
        raise OSError("disk gone")

    return [
        (generated(lambda: [(X, Y), (X, Y), (X, Y * np.nan)]), "batch 2.*NaN at row 80"),
        (generated(lambda: [(X, Y), (X, Y[:5])]), "batch 1.*40 rows but Y has 5"),
        (generated(lambda: [(X, Y), (X[:, :1], Y)]), "batch 1.*same columns"),
        (generated(failing), "(?s)batch 1.*disk gone"),
        (generated(lambda: []), "empty.*batch 0"),
        (iter([(X, Y)]), "only once"),
        (batches((X, Y)).repeat(), "never ends"),
        (tf.data.Dataset.from_tensor_slices((X, Y[:, 0])), r"\.batch"),
        ((dask.array.from_array(np.r_[X, X * np.inf], 40), np.r_[Y, Y]), "batch 1.*row 40"),
    ]


def test_a_bad_source_is_named_and_leaves_the_model_unchanged(case, data):
    model = case.build(data)
    before = model.elbo()
    for source, message in bad_sources():
        for action in (model.add_data, case.build):
            with pytest.raises((TypeError, ValueError), match=message):
                action(source)
    assert model.elbo() == before and model.num_data == 150


def test_a_dataset_that_can_be_read_once_is_refused(case, data):
    once = iter([data])
    with pytest.raises(ValueError, match=r"batch 0.*only once"):
        case.build(generated(lambda: once))


@pytest.mark.parametrize("name", ["hilbert", "fourier"])
def test_adding_rows_outside_the_box_is_refused(name, data):
    model = CASES[name].build(data)
    with pytest.raises(ValueError, match=r"outside the box.*bounds"):
        model.add_data((data[0] + 9, data[1]))
    assert_equals_stock(model, data)
