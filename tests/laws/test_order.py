"""The order of the rows, the outputs and the classes does not matter."""

import numpy as np

from .table import Data, assert_alike, holds_of


@holds_of()
def test_order(row):
    X, Y, weights = (each[::-1] for each in row.data())
    expected = row.model().predict_f(row.new_inputs())
    is_labelled = expected[0].shape[1] > Y.shape[1]
    turned = Y.max() - Y if is_labelled else Y[:, ::-1]
    found = row.fit(Data(X, turned, weights)).predict_f(row.new_inputs())
    assert_alike([np.fliplr(each) for each in found], expected)
