"""New units for X or Y change the answer only by those units."""

import numpy as np
from gpflow.utilities import leaf_components

from .table import assert_alike, holds_of


def is_stationary(row):
    kernel, X = row.kernel(), row.new_inputs()
    return np.allclose(kernel(X + row.measured, full_cov=True), kernel(X, full_cov=True))


@holds_of(lambda row: row.measured.any() or row.has_scale)
def test_units(row):
    X, Y, _ = data = row.data()
    x_scale = np.where(row.measured, [1e3, 1e-3], 1)
    x_shift = row.measured * is_stationary(row) * np.array([1e7, -0.3])
    y_scale = np.array([1e-3, 1e3])[: Y.shape[1]] if row.has_scale else 1
    # One parameter for all the outputs' noise ties their units together.
    if any(each.shape.num_elements() == 1 for each in _noises(row)):
        y_scale = np.max(y_scale)
    y_shift = 50 * y_scale * (row.has_mean and row.has_scale)

    model = row.fit(data._replace(X=X * x_scale + x_shift, Y=Y * y_scale + y_shift))
    mean, variance = model.predict_f(row.new_inputs() * x_scale + x_shift)
    expected = row.model().predict_f(row.new_inputs())
    assert_alike(((mean - y_shift) / y_scale, variance / y_scale**2), expected)


def _noises(row):
    return leaf_components(row.model().likelihood).values()
