"""Products over many inputs are made in several ways, which must agree."""

import functools

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k
from gpflow.covariances import Kuf

import gpflow_select as gs

from ..cases import assert_close

WIDTH = 11
X = tf.constant(np.random.default_rng(0).uniform(-0.9, 0.9, (7, WIDTH)))


def indices_of_order(order, width=WIDTH):
    """Returns six indices, of which the last has `order` entries that are not zero."""
    rng = np.random.default_rng(order)
    indices = np.eye(6, width, 1, dtype=int)
    indices[-1, rng.permutation(np.arange(1, width))[-order:]] = rng.integers(2, 4)
    return indices


def with_slopes(features, kernel, X):
    with tf.GradientTape() as tape:
        tape.watch(X)
        covariance = Kuf(features, kernel, X)
        total = tf.reduce_sum(covariance * np.arange(1.0, covariance.shape[0] + 1)[:, None])
    return covariance, tape.gradient(total, X)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_xla_follows_hilbert_features_of_any_order(boundary):
    first = int(boundary == "dirichlet")
    bounds = np.tile([-1.0, 1.0], (WIDTH, 1))
    features = gs.SelectedHilbertSpace(indices_of_order(1) + first, bounds, boundary)
    eager = functools.partial(with_slopes, features, k.Matern52(lengthscales=0.5))
    compiled = tf.function(eager, jit_compile=True)
    for order in 1, 4, 5, 9:
        indices = indices_of_order(order) + first
        features.indices.assign(indices)
        found, expected = compiled(X), eager(X)
        for own, wanted in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, wanted, rtol=1e-8)
        angles = np.pi * indices[:, None] * (X.numpy() + 1) / 2
        ratios = found[0] / (np.sin if first else np.cos)(angles).prod(axis=2)
        assert_close(ratios / ratios[:, :1], np.ones(ratios.shape))


@pytest.mark.parametrize("kernel", [k.ArcCosine(0), k.ArcCosine(0) + k.Linear()])
def test_harmonics_on_many_inputs_are_the_same_in_every_mode(kernel):
    rows = np.random.default_rng(1).normal(size=(200, WIDTH))
    data = rows, rows[:, :1] * rows[:, 1:2] * rows[:, 9:10]
    selector = gs.Selector(gs.SphericalHarmonics("axes"), 30)
    features = selector.select(data, gpflow.utilities.deepcopy(kernel))
    assert features.indices.numpy().sum(axis=1).max() >= 3
    eager = functools.partial(with_slopes, features, kernel)
    for with_xla in False, True:
        assert_close(tf.function(eager, jit_compile=with_xla)(X), eager(X))
