"""Two spellings of one place on the globe are one place."""

import numpy as np

import gpflow_select as gs

from ..cases import assert_close
from .table import assert_alike, holds_of


def respelt(X):
    return np.c_[X[:, 0], X[:, 1] % 360]


@holds_of(lambda row: row.structure == "globe")
def test_places(row):
    model, data = row.model(), row.data()
    X = np.r_[row.new_inputs(), [[10.0, -180.0], [90.0, 0.0]]]
    same = np.r_[respelt(X[:-1]), [[90.0, 77.0]]]
    draws = gs.sample_functions(model, 3, seed=0)
    assert_close((*model.predict_f(same), draws(same)), (*model.predict_f(X), draws(X)), 1e-6)
    assert_alike(row.fit(data._replace(X=respelt(data.X))).predict_f(X), model.predict_f(X))
