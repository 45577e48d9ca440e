"""The loss that a fit reports is the model's own, and GPflow's optimiser can gain little on it."""

import functools

import gpflow
import pytest

from .stock import own_loss
from .table import holds_of


# GPflow's loss for a softmax draws at random, so it has no one value.
@holds_of(lambda row: row.likelihood != "classes")
def test_one_loss(row):
    model = row.model()
    loss = functools.partial(own_loss, model, row.data())
    reported = model.optimizer_result.fun
    assert float(loss()) == pytest.approx(reported, abs=0.02)
    result = gpflow.optimizers.Scipy().minimize(
        loss, model.trainable_variables, options={"maxiter": 15}
    )
    assert reported - 1 < result.fun < reported + 0.02
