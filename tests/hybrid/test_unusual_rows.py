"""A few rows that alone inform a parameter are read, however many others there are."""

import gpflow
import numpy as np
import pytest
from gpflow import kernels

import gpflow_select as gs
from gpflow_select.data.reading import as_source
from gpflow_select.data.rows import Rows
from gpflow_select.sgpr.parts import ModelParts
from gpflow_select.training.unusual import crowded_rows, remote_rows

NUM_ORDINARY = 20_000


def parts_of(kernel):
    return ModelParts(kernel, gpflow.likelihoods.Gaussian(), gpflow.functions.Zero())


def rare_category(rng):
    X = np.c_[rng.uniform(size=(NUM_ORDINARY + 5, 3)), rng.choice([0, 2], NUM_ORDINARY + 5)]
    X[-5:, 3] = 1
    coregion = kernels.Coregion(3, 1, active_dims=[3])
    return X, kernels.Matern52(active_dims=[0, 1, 2]) * coregion, 5


def far_cluster(rng):
    X = np.r_[rng.uniform(size=(NUM_ORDINARY, 2)), 30 + rng.uniform(size=(6, 2))]
    return X, kernels.Matern52(), 6


@pytest.mark.parametrize("sample_size", [1000, 30_000])
@pytest.mark.parametrize("layout", [rare_category, far_cluster])
def test_remote_rows_are_found_in_the_sample_and_beyond_it(layout, sample_size, override):
    override("SAMPLE_ROWS", sample_size)
    X, kernel, count = layout(np.random.default_rng(0))
    found = remote_rows(parts_of(kernel), as_source((X, 0 * X[:, :1])))
    assert np.sum(found.numbers >= NUM_ORDINARY) >= count - 1  # The others may explain the last.


def test_a_dense_burst_is_found_and_even_rows_have_none():
    rng = np.random.default_rng(0)
    X = np.r_[rng.uniform(size=(NUM_ORDINARY, 1)), 0.5 + 1e-5 * rng.uniform(size=(70, 1))]
    rows = Rows.of(X, 0 * X)
    parts = parts_of(kernels.Matern52())
    assert np.sum(crowded_rows(parts, rows).numbers >= NUM_ORDINARY) >= 20
    assert crowded_rows(parts, rows.take(slice(NUM_ORDINARY))).size == 0


@pytest.mark.slow
@pytest.mark.parametrize("num_cheap", [2000, NUM_ORDINARY])
def test_six_accurate_runs_among_many_cheap_ones_are_learnt(num_cheap, override):
    override("SAMPLE_ROWS", 5000)
    rng = np.random.default_rng(1)

    def f(X):
        return np.sin(8 * X[:, :1]) + X[:, 1:] * (0.1 * np.sin(2 * X[:, :1]) + 0.2)

    places = np.r_[rng.uniform(0, 2, num_cheap), np.linspace(0, 2, 6)]
    X = np.c_[places, np.arange(len(places)) >= num_cheap]
    data = X, f(X) + 0.02 * rng.normal(size=(len(X), 1))
    difference = kernels.Matern52(active_dims=[0]) * kernels.Linear(active_dims=[1])
    model = gs.Selector(gs.Hybrid(None)).fit(data, kernels.Matern52(active_dims=[0]) + difference)

    Xnew = np.c_[np.linspace(0, 2, 50), np.ones(50)]
    mean, variance = model.predict_f(Xnew)
    assert np.max(variance) < 0.1**2
    assert np.max(np.abs(mean - f(Xnew))) < 0.1
    model.data = data
    assert np.sum(model._objective.numbers.numpy() >= num_cheap) == 6
