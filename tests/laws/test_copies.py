"""Every way to copy a model gives the same answers."""

import pickle

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.utilities import multiple_assign, parameter_dict

from ..cases import assert_close, restore
from .table import assert_alike, holds_of

TOLERANCE = 1e-6


def spoilt(model, X):
    copy = gpflow.utilities.deepcopy(model)
    for variable in copy.trainable_variables:
        variable.assign(variable + 0.3)
    assert np.abs(copy.predict_f(X)[0] - model.predict_f(X)[0]).max() > 1e-3
    return copy


@holds_of()
def test_copies(row, tmp_path):
    model, X = row.model(), row.new_inputs()
    expected = model.predict_f(X)
    assert "variance" in gpflow.utilities.tabulate_module_summary(model)
    restored, assigned = spoilt(model, X), spoilt(model, X)
    restore(model, restored, tmp_path)
    multiple_assign(assigned, parameter_dict(model))
    pickled, frozen = pickle.loads(pickle.dumps(model)), gpflow.utilities.freeze(model)
    # Sites are no parameters, so where a model has some they settle again.
    assert_alike(assigned.predict_f(X), expected, 0.1)
    for copy in restored, pickled, frozen:
        assert_close(copy.predict_f(X), expected, TOLERANCE)

    model.predict = tf.function(model.predict_f, [tf.TensorSpec([None, 2], tf.float64)])
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(model, str(tmp_path / "exported"), options=options)
    loaded = tf.saved_model.load(str(tmp_path / "exported"))
    assert_close(tuple(loaded.predict(X)), expected, TOLERANCE)
