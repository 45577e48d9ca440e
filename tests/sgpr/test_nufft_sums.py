"""Sums by FFT against the direct ones."""

from dataclasses import replace

import dask.array
import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from gpflow_select.data.rows import Rows
from gpflow_select.sgpr import nufft_sums, sums
from gpflow_select.sgpr.parts import ModelParts
from gpflow_select.sgpr.sums_layout import SumsLayout
from gpflow_select.utilities.parameters import NumpyReader

from ..cases import assert_close, make_data, stock_twin

KERNELS = {
    "one input": (gs.HilbertSpace("dirichlet"), lambda: k.Matern52(active_dims=[2])),
    "two": (gs.HilbertSpace("neumann"), lambda: k.Matern52(active_dims=[2, 0])),
    "three": (gs.HilbertSpace("dirichlet"), k.Matern52),
    "sum": (
        gs.HilbertSpace(),
        lambda: (
            k.Matern52(active_dims=[0, 1]) + k.Periodic(k.Matern32(active_dims=[2])) + k.Linear()
        ),
    ),
    "fourier": (gs.FourierFeatures(), lambda: gs.additive(k.Matern32, 3) + k.Constant()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_tables_give_the_direct_sums_and_correlations_of_any_functions(name):
    family, kernel = KERNELS[name][0], KERNELS[name][1]()
    X, Y = make_data(90, 3, 2)
    X, Y = X * [1, 1e3, 1] + [0, 1e9, 0], 1e-3 * Y
    with pytest.warns(gs.SelectionWarning):
        cover = (
            gs.Selector(replace(family, max_candidates=125), 60, "no_prior")
            .select((X, 1e-3 * Y), kernel)
            .as_basis(kernel, 3)
        )
    cover = cover.numpy().with_parameters(NumpyReader())
    parts = ModelParts(kernel, gpflow.likelihoods.Gaussian(), gpflow.functions.Zero())

    @given(seed=st.integers(0, 999))
    def check(seed):
        rng = np.random.default_rng(seed)
        rows = Rows.of(X, Y, rng.uniform(0, 2, 90))
        frame = SumsLayout.around(rows, cover, parts)
        plan = nufft_sums.NufftPlan.smallest(cover, frame)
        both = plan.transform(rows.take(slice(30))) + plan.transform(rows.take(slice(30, None)))
        everything = plan.everything()
        basis, others = (everything.take(rng.permutation(len(everything))[:25]) for _ in range(2))
        assert plan.covers(basis).all()

        extras, roots = frame.extras(basis, rows)
        direct = sums.sum_directly(basis, X, extras, roots)
        sizes = np.sqrt(direct.diagonal()) + 1e-300
        assert np.all(np.abs(both.sums(basis) - direct) <= 1e-9 * np.outer(sizes, sizes) + 1e-9)
        weights = rng.normal(size=(len(direct), 2)) / (1 + sizes[:, None])
        residual = roots[:, None] ** 2 * (np.r_[basis.features(X), extras].T @ weights)
        assert_close(both.correlations(basis, weights)(others), others.features(X) @ residual, 1e-7)

    check()


def ripple(num_rows, amplitude):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (num_rows, 2))
    fine = amplitude * np.sin(50 * X[:, :1]) * np.sin(40 * X[:, 1:])
    return X, np.sin(2 * X[:, :1]) * X[:, 1:] + fine + rng.normal(size=fine.shape), fine


def test_every_source_takes_the_fft_where_it_is_faster(monkeypatch, override):
    X, Y, _ = ripple(40_000, 0.0)
    selector = gs.Selector(gs.HilbertSpace(), 300, "no_data")
    with monkeypatch.context() as patch:
        patch.setattr(nufft_sums.NufftPlan, "if_faster", lambda *_: None)
        expected = selector.build((X, Y), k.Matern52()).elbo()
    override("sum_directly", None)
    stream = tf.data.Dataset.from_tensor_slices((X, Y)).batch(999)
    for source in (X, Y), stream, (dask.array.from_array(X, (20_000, 2)), Y):
        assert_close(selector.build(source, k.Matern52()).elbo(), expected, 1e-10)


@pytest.mark.slow
def test_many_rows_reveal_a_ripple_that_the_sample_cannot():
    X, Y, fine = ripple(400_000, 0.1)
    model = gs.Selector(gs.HilbertSpace(), 64).fit((X, Y), k.Matern52(lengthscales=[1.0, 1.0]))
    found = model.predict_f(X[:5000])[0] - np.sin(2 * X[:5000, :1]) * X[:5000, 1:]
    assert np.corrcoef(found[:, 0], fine[:5000, 0])[0, 1] > 0.8
    assert_close(model.elbo(), stock_twin(model).elbo(), 1e-8)


@pytest.mark.slow
def test_with_more_inputs_the_last_rounds_choose_on_more_rows():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (100_000, 5))
    fine = 0.06 * np.sin(25 * X[:, 3:4])
    model = gs.Selector(gs.HilbertSpace(), 24).fit(
        (X, X[:, :1] + fine + rng.normal(size=fine.shape)), k.Matern52(lengthscales=np.ones(5))
    )
    assert (
        np.corrcoef((model.predict_f(X[:2000])[0] - X[:2000, :1])[:, 0], fine[:2000, 0])[0, 1] > 0.7
    )
    assert_close(model.elbo(), stock_twin(model).elbo(), 1e-8)
