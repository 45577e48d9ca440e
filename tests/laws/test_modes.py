"""Eager, compiled, XLA and `posterior()` agree in value and slope, before and after a change."""

import functools

import tensorflow as tf

from ..cases import assert_close, with_slopes
from .table import holds_of


@holds_of()
def test_modes(row):
    model, X = row.model(), tf.constant(row.new_inputs()[:6])
    eager = functools.partial(with_slopes, model.predict_f)
    compiled = tf.function(eager, autograph=False)
    for _ in "before", "after":
        expected = eager(X)
        assert_close(compiled(X), expected, 1e-6)
        assert_close(with_slopes(model.posterior().predict_f, X), expected, 1e-6)
        for variable in model.kernel.trainable_variables:
            variable.assign(variable - 0.2)
    assert_close(tuple(tf.function(model.predict_f, jit_compile=True)(X)), model.predict_f(X), 1e-6)
