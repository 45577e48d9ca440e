"""No change goes unseen, no stream loses rows, and no export holds rows that it does not read."""

import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k

import gpflow_select as gs

from ..cases import MODEL_CASES, assert_close, exact_twin, make_data, restore, usual_model

SELECTORS = {
    "hilbert": gs.Selector(gs.HilbertSpace(), 24, "no_data"),
    "points": gs.Selector(gs.Hybrid(None), 24),
    "default": gs.Selector(gs.Hybrid(None, extend=False)),
}
OFFSETS = {}


class AtOneRow(gpflow.functions.MeanFunction):
    """Its size is in no attribute and no variable, and shows at a single row."""

    def __call__(self, X):
        return OFFSETS["size"] * tf.cast(X[..., :1] == OFFSETS["where"], X.dtype)


def polynomial():
    mean = gpflow.functions.Polynomial(2, 2, w=np.full((1, 6), 0.2))
    gpflow.set_trainable(mean, False)
    return mean


def batches(data):
    return tf.data.Dataset.from_tensor_slices(data).batch(400)


@pytest.mark.parametrize("name", SELECTORS)
def test_hidden_state_that_shows_at_one_row_is_seen(name, data):
    OFFSETS.update(size=0.0, where=data[0][77, 0])
    model = SELECTORS[name].build(data, k.Matern52(), mean_function=AtOneRow())
    before = model.predict_f(data[0][:9])[0]
    OFFSETS["size"] = 30.0
    fresh = gpflow.utilities.deepcopy(model)
    fresh.data = data
    assert np.abs(fresh.predict_f(data[0][:9])[0] - before).max() > 0.01
    assert_close(model.predict_f(data[0][:9]), fresh.predict_f(data[0][:9]))


@pytest.mark.parametrize("name", SELECTORS)
def test_a_stream_is_read_again_and_without_its_source_the_sums_stay(name, override, tmp_path):
    override("SAMPLE_ROWS", 300)
    data, Xnew = make_data(1200), make_data(5, seed=1)[0] / 2
    model = SELECTORS[name].build(batches(data), k.RBF(), mean_function=polynomial())
    compiled = tf.function(model.predict_f)
    before = compiled(Xnew)
    orphan, early = pickle.loads(pickle.dumps(model)), gpflow.utilities.deepcopy(model)
    for each in model, orphan:
        each.mean_function.w.assign(np.full((1, 6), -0.3))
    reference = exact_twin(model, data) if name == "default" else gpflow.utilities.deepcopy(model)
    if name != "default":
        reference.data = data
    for predict in compiled, model.predict_f:
        np.testing.assert_allclose(predict(Xnew), reference.predict_f(Xnew), 0.02, 1e-5)
    with pytest.raises(RuntimeError, match="needs the rows"):
        orphan.predict_f(Xnew)
    orphan.mean_function.w.assign(np.full((1, 6), 0.2))
    assert_close(orphan.predict_f(Xnew), before)

    # An earlier checkpoint of the same rows leaves it able to read them again.
    restore(early, model, tmp_path)
    model.mean_function.w.assign(np.full((1, 6), -0.3))
    np.testing.assert_allclose(model.predict_f(Xnew), reference.predict_f(Xnew), 0.02, 1e-5)


def test_a_checkpoint_of_another_stream_is_never_swapped_for_the_models_own(tmp_path):
    saved, model = (
        SELECTORS["hilbert"].build(batches(make_data(seed=n)), k.RBF(), mean_function=polynomial())
        for n in (0, 1)
    )
    restore(saved, model, tmp_path)
    model.mean_function.w.assign(np.zeros((1, 6)))
    with pytest.raises(RuntimeError, match="needs the rows"):
        model.elbo()


@pytest.mark.parametrize("name", ["hilbert", "hybrid", "default", "exact"])
@pytest.mark.parametrize("kind", ["tensor", "variable", "draws"])
def test_an_export_holds_no_rows_that_its_function_does_not_read(name, kind, data, tmp_path):
    with MODEL_CASES[name].active() as case:
        model = usual_model(case, tuple)
        exported = gs.sample_functions(model) if kind == "draws" else model.posterior(kind)
    if kind != "draws":
        exported.predict = tf.function(exported.predict_f, [tf.TensorSpec([None, 2], tf.float64)])
    tf.saved_model.save(exported, str(tmp_path))
    content = b"".join(each.read_bytes() for each in tmp_path.rglob("*") if each.is_file())
    inputs, targets = (sum(row.tobytes() in content for row in each) for each in data)
    points = len(getattr(model.inducing_variable, "Z", ()))
    assert targets == 0 and inputs <= (150 if name == "exact" else points)
