import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf

from .cases import CASES, ROOT, assert_close, assert_equals_stock, make_data, run_python

STORED = ROOT / "tests" / "stored"
XNEW = make_data(6, seed=3)[0] / 2


def batches(data):
    return tf.data.Dataset.from_tensor_slices(data).batch(64)


def saved_model_of(case, source):
    model = case.build(source(make_data()))
    model.likelihood.variance.assign(0.03)
    return model


def other_selection(case, source):
    """The same size, with other indices and another box."""
    settings = {"max_candidates": 40} | (
        {} if case.name == "spherical" else {"boundary_factor": 2.0}
    )
    return case.selector(12, "no_prior", **settings).build(source(make_data()), case.fixed_kernel())


def each_model():
    for case in CASES.values():
        for source in (tuple, batches):
            yield f"{case.name}-{source.__name__}", case, source


def restore_everything(folder):
    """Runs in a new process."""
    for name, case, source in each_model():
        expected = tuple(np.load(f"{folder}/{name}.npy"))
        with open(f"{folder}/{name}.pickle", "rb") as file:
            models = [*pickle.load(file), other_selection(case, source)]
        tf.train.Checkpoint(model=models[-1]).read(f"{folder}/{name}").assert_consumed()
        for model in models:
            assert_close(model.predict_y(XNEW), expected)
        loaded = tf.saved_model.load(f"{folder}/{name}.saved")
        assert_close(tuple(loaded.predict(XNEW)), expected)
        print(name)


def test_every_format_is_restored_in_a_new_process(tmp_path):
    for name, case, source in each_model():
        model = saved_model_of(case, source)
        np.save(tmp_path / name, model.predict_y(XNEW))
        tf.train.Checkpoint(model=model).write(str(tmp_path / name))
        (tmp_path / f"{name}.pickle").write_bytes(
            pickle.dumps([model, gpflow.utilities.deepcopy(model)])
        )
        model.predict = tf.function(
            model.predict_y, input_signature=[tf.TensorSpec([None, 2], tf.float64)]
        )
        tf.saved_model.save(model, str(tmp_path / f"{name}.saved"))
    script = f"from tests.test_saving import *; restore_everything({str(tmp_path)!r})"
    assert len(run_python("-c", script).split()) == 6


def restore(saved, into, folder):
    path = tf.train.Checkpoint(model=saved).write(str(folder / "checkpoint"))
    tf.train.Checkpoint(model=into).read(path).assert_consumed()


def test_a_function_that_was_compiled_before_restoring_gives_the_saved_predictions(case, tmp_path):
    saved, model = saved_model_of(case, tuple), other_selection(case, tuple)
    predict = tf.function(model.predict_y)
    predict(XNEW)
    restore(saved, model, tmp_path)
    assert_close(predict(XNEW), saved.predict_y(XNEW))


def test_a_model_on_other_rows_keeps_answering_for_its_own(case, tmp_path):
    model = case.build(make_data(80, seed=4))
    restore(saved_model_of(case, tuple), model, tmp_path)
    assert_equals_stock(model)


def test_a_streamed_checkpoint_brings_its_sums_to_a_model_built_on_a_few_rows(case, tmp_path):
    saved, model = saved_model_of(case, batches), case.build(make_data(30, seed=4))
    restore(saved, model, tmp_path)
    assert_close(model.predict_y(XNEW), saved.predict_y(XNEW))
    assert model.num_data == 150


def test_a_fitted_model_pickles_whatever_its_criterion_and_copies_are_independent(case, data):
    model = case.selector(12, lambda c: c.prior_weight).fit(data, case.fixed_kernel())
    expected = model.elbo()
    for copy in (pickle.loads(pickle.dumps(model)), gpflow.utilities.deepcopy(model)):
        assert copy.optimizer_result.nit == model.optimizer_result.nit
        copy.data = make_data(40, seed=2)
        assert_equals_stock(copy)
    assert_close(model.elbo(), expected, 0)


@pytest.mark.parametrize("version", sorted(path.name for path in STORED.glob("format_*")))
def test_files_from_every_released_format_still_open(case, version):
    folder = STORED / version
    expected = tuple(np.load(folder / f"{case.name}.npy"))
    model = other_selection(case, batches)
    tf.train.Checkpoint(model=model).read(str(folder / case.name)).assert_consumed()
    assert_close(model.predict_y(XNEW), expected)
    assert_close(
        pickle.loads((folder / f"{case.name}.pickle").read_bytes()).predict_y(XNEW), expected
    )
