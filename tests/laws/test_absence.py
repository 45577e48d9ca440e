"""A row with a weight of zero, or with every target missing, is a row that is not there."""

import numpy as np

from .table import Data, assert_alike, holds_of


@holds_of()
def test_absence(row):
    X, Y, weights = row.data()
    wild = np.full((20, Y.shape[1]), 1e4 if row.has_scale else np.nanmax(Y))
    counted = np.zeros(20)
    if row.has_outputs:
        wild[::2], counted[::2] = np.nan, 1.0
    places = np.where(row.measured, 5 * X[:20], X[:20])
    model = row.fit(Data(np.r_[places, X], np.r_[wild, Y], np.r_[counted, weights]))
    assert_alike(model.predict_f(row.new_inputs()), row.model().predict_f(row.new_inputs()))
