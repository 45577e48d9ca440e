"""Where a model has a simpler one as its limit, it gives that one's answers."""

import numpy as np
import tensorflow as tf
from gpflow.kernels import SharedIndependent

from ..cases import assert_close
from .stock import exact_model
from .table import assert_alike, holds_of


def has_one_function(row):
    return not row.has_outputs and row.likelihood != "classes"


# GPflow's exact models have no weights.
@holds_of(lambda row: has_one_function(row) and not row.has_weights)
def test_with_enough_functions_it_is_the_exact_model(row):
    model = row.model()
    expected = exact_model(model, row.data()).predict_f(row.new_inputs())
    assert_alike(model.predict_f(row.new_inputs()), expected, 0.5)


# Neighbours refuse a multi-output kernel.
@holds_of(lambda row: has_one_function(row) and row.family != "neighbours")
def test_one_output_in_a_multioutput_kernel_is_the_plain_kernel(row):
    model = row.fit(kernel=SharedIndependent(row.kernel(), 1))
    assert_alike(model.predict_f(row.new_inputs()), row.model().predict_f(row.new_inputs()), 0.5)


@holds_of()
def test_the_diagonal_of_a_covariance_is_the_variance(row):
    model, X = row.model(), row.new_inputs()
    mean, covariance = model.predict_f(X, full_cov=True)
    assert_close((mean, tf.transpose(tf.linalg.diag_part(covariance))), model.predict_f(X), 1e-6)
    for kernel in getattr(model.kernel, "latent_kernels", [model.kernel]):
        assert_close(np.diag(kernel(X)), kernel(X, full_cov=False), 1e-6)
