"""Points and features together."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k
from gpflow.covariances import Kuf, Kuu

import gpflow_select as gs
from benchmarks.protocol import draw, matern, scores, train
from gpflow_select.data.rows import Rows
from gpflow_select.hybrid import points
from gpflow_select.hybrid.fading import DataRegion
from gpflow_select.sgpr import nufft_sums
from gpflow_select.sgpr.parts import ModelParts

from ..cases import (
    assert_close,
    assert_equals_stock,
    make_data,
    nystrom,
    spoil_rows,
    stock_twin,
    values,
    with_ripple,
)


def test_the_default_family_follows_the_criterion():
    assert gs.Selector().family == gs.Hybrid()
    assert gs.Selector(None, 8, "no_data").family == gs.HilbertSpace()
    with pytest.raises(ValueError, match="Hybrid needs criterion='evidence'"):
        gs.Selector(gs.Hybrid(), 8, "no_data")
    with pytest.raises(ValueError, match=r"positive integer.*unless the criterion"):
        gs.Selector(criterion="no_data")


def test_it_is_the_exact_gp_in_a_gap_and_beyond_the_edge_with_its_values():
    rng = np.random.default_rng(0)
    X = np.r_[rng.uniform(0, 8, (150, 1)), rng.uniform(11, 20, (150, 1))]
    data = (X, draw(k.Matern32(), X, 0.1, rng))
    kernel = k.Matern32()
    away = np.array([[9.5], [20.5], [60.0]])
    model, exact = gs.Selector().fit(data, kernel), train(gpflow.models.GPR(data, k.Matern32()))
    assert_close(model.predict_y(away), exact.predict_y(away), 0.02)
    for name in ("lengthscales", "variance"):
        assert getattr(kernel, name).numpy() == pytest.approx(
            getattr(exact.kernel, name).numpy(), rel=0.05
        )
        assert getattr(kernel, name).trainable and getattr(model.kernel, name) is getattr(
            kernel, name
        )


UNEXTENDED = gs.Selector(gs.Hybrid(extend=False))


@pytest.fixture(scope="module")
def both():
    model = UNEXTENDED.fit(with_ripple(), k.Matern52())
    assert len(model.inducing_variable.Z) and len(model.inducing_variable.indices)
    return model


@pytest.mark.slow
def test_points_and_features_make_a_stock_sgpr(both):
    own, X = both.inducing_variable, both.data[0][:9]
    assert isinstance(own, gs.SelectedHybrid) and own.boundary in ("neumann", "dirichlet")
    assert own.num_inducing == len(own.Z) + len(own.indices)
    assert Kuf(own, both.kernel, X).shape == (len(Kuu(own, both.kernel)), 9)
    with pytest.raises(TypeError, match="kernel_for"):
        gpflow.models.SGPR(both.data, both.kernel.kernel, own).elbo()
    twin, Xnew = stock_twin(both), np.linspace(-3, 3, 9)[:, None]
    assert_close(both.elbo(), twin.elbo(), 1e-7)
    assert_close(both.predict_f(Xnew, full_cov=True), twin.predict_f(Xnew, full_cov=True), 1e-6)
    assert np.linalg.eigvalsh(both.kernel(Xnew) - nystrom(own, both.kernel, Xnew)).min() > -1e-8


def test_beyond_the_data_the_mean_has_no_jump_and_the_points_gp_carries_on(both):
    X = np.linspace(0.9, 3.0, 50_001)[:, None]
    mean, variance = both.predict_f(X)
    assert np.abs(np.diff(mean[:, 0])).max() < 0.01
    ripple = 0.5**2 / 2
    assert variance[0] < 0.01 and variance[6000] > 0.8 * ripple
    assert abs(both.predict_f([[1e4]])[0]) < 1e-6


@pytest.mark.slow
def test_in_a_gap_features_are_doubted_and_with_bounds_they_carry_on():
    X, Y = with_ripple(900)
    in_gap, is_beyond = np.abs(X[:, 0]) < 0.1, X[:, 0] > 0.9
    model = UNEXTENDED.fit((X[~in_gap], Y[~in_gap]), k.Matern52())
    assert scores(model, (X[in_gap], Y[in_gap]))["coverage"] > 0.93
    family = gs.Hybrid(gs.HilbertSpace(bounds=(-3, 3)))
    model = gs.Selector(family).fit((X[~is_beyond], Y[~is_beyond]), k.Matern52())
    assert scores(model, (X[is_beyond], Y[is_beyond]))["rmse"] < 0.25


def test_in_a_gap_features_fade_at_their_rate():
    support = DataRegion(np.array([[-1.0, 1.0]]), np.array([[[-0.1, 0.1]]]), np.array([30.0]))
    assert_close(support.nearest(np.array([[0.0], [0.1], [0.5]]))[1], [np.exp(-3), 1.0, 1.0])


@pytest.mark.slow
def test_with_a_budget_a_step_is_free_of_the_rows_once_the_kernel_is_frozen(data):
    model = gs.Selector(num_inducing=10).build(data, matern(2))
    model.kernel.lengthscales.assign([0.8, 3.0])
    assert_equals_stock(model)
    gpflow.set_trainable(model.kernel.kernel, False)
    twin = stock_twin(model)
    spoil_rows(model)
    assert_close(tf.function(model.training_loss)(), twin.training_loss())


def test_another_kernel_with_the_same_values_is_noticed(data):
    model = gs.Selector(num_inducing=10).build(data, matern(2))
    other = k.Matern12(model.kernel.variance, model.kernel.lengthscales)
    gpflow.set_trainable(other, False)
    model.kernel.kernel = other
    assert_equals_stock(model)


def test_rows_can_be_added_anywhere(both):
    model, (X, Y) = gpflow.utilities.deepcopy(both), with_ripple(50)
    model.add_data((X + 1.5, Y))
    assert_close(model.elbo(), stock_twin(model).elbo(), 1e-7)


def test_a_checkpoint_brings_its_own_split_of_points_and_features(both, tmp_path):
    model, X = gs.Selector(num_inducing=5).build(make_data(30, 1), k.Matern52()), both.data[0][:5]
    stream = tf.data.Dataset.from_tensor_slices(both.data).batch(99)
    saved = gpflow.utilities.deepcopy(both)
    saved.data = stream
    tf.train.Checkpoint(model=model).read(
        tf.train.Checkpoint(model=saved).write(str(tmp_path / "c"))
    ).assert_consumed()
    assert_close(model.predict_y(X), both.predict_y(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        lambda: k.Matern52(active_dims=[0]) * k.Coregion(2, 1, active_dims=[1]),
        lambda: k.ChangePoints([k.Matern52(active_dims=[0]), k.Matern32(active_dims=[0])], [0.0]),
        lambda: k.Polynomial(2) + k.RationalQuadratic() + k.White(0.1),
    ],
    ids=["Coregion", "ChangePoints", "Polynomial"],
)
def test_any_kernel_runs_and_a_swap_does_no_harm(kernel, request):
    X, Y = make_data(260, 1)
    X = X if "Change" in request.node.name else np.c_[X, np.arange(260) % 2]
    rows, test = (X[:160], Y[:160]), (X[160:], Y[160:])
    old = train(gpflow.models.SGPR(rows, kernel(), X[:5].copy()), 20)
    before = values(old)
    assert scores(gs.Selector().swap(old), test)["nll"] < min(scores(old, test)["nll"], -0.7)
    assert values(old) == before


@pytest.mark.slow
def test_the_budget_is_exact_when_given_and_says_so_at_its_cap(data, override):
    for size in (1, 100):
        assert gs.Selector(num_inducing=size).select(data, matern(2)).num_inducing == size
    override("MOST_POINTS", 8)
    with pytest.warns(gs.SelectionWarning, match="cap of 8"):
        gs.Selector().select(data, k.ArcCosine())


@pytest.mark.slow
def test_on_very_many_rows_spare_points_become_features_and_are_summed_by_fft(
    monkeypatch, override
):
    override("WORKING_ROWS", 100)
    monkeypatch.setattr(
        nufft_sums.NufftPlan, "if_faster", lambda *a: nufft_sums.NufftPlan.smallest(*a[:2])
    )
    X, Y = make_data(200, 1)
    stream = tf.data.Dataset.from_tensors((X, Y))
    model = gs.Selector(num_inducing=40).fit(stream, k.SquaredExponential())
    assert 0 < len(model.inducing_variable.Z) < 40 == model.inducing_variable.num_inducing
    assert_close(model.elbo(), stock_twin(model, (X, Y)).elbo(), 1e-6)
    assert gs.diagnose(model, (X, Y), verbose=False).advice == []


def test_without_neighbours_points_stop_when_more_would_not_pay():
    rng, kernel = np.random.default_rng(0), k.Matern12(0.02, 0.01) + k.RBF()
    X = rng.uniform(-2, 2, (1200, 2))
    rows = Rows.of(X, np.sin(X[:, :1]) + 0.5 * rng.normal(size=(1200, 1)))
    parts = ModelParts(kernel, gpflow.likelihoods.Gaussian(0.25), gpflow.functions.Zero())
    Z, needed = points.points_without_neighbours(parts, rows, 600, is_budget=False)
    assert needed is None and 128 <= len(Z) < 600


def test_a_frozen_kernel_stays_as_it_is(data):
    kernel = k.Matern52(2.0, [1.0, 3.0])
    gpflow.set_trainable(kernel, False)
    model = gs.Selector().fit(data, kernel)
    exact = gpflow.models.GPR(data, k.Matern52(2.0, [1.0, 3.0]), likelihood=model.likelihood)
    assert_close(model.predict_f(2 * data[0]), exact.predict_f(2 * data[0]), 0.01)


X, Y = make_data(120)
AWKWARD = {
    "one row": (X[:1], Y[:1]),
    "one row, many times": (X[[0] * 20], Y[[0] * 20]),
    "a constant column": (X * [1, 0], Y - X[:, 1:] / 2),
    "constant targets": (X, 0 * Y + 3),
    "no noise": (X, np.sin(X[:, :1])),
    "raw units": (X * [1e7, 1e-3] + [1.7e9, 0], 1e5 + 2e4 * Y),
    "tiny targets": (X, 1e-6 * Y),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_select.SelectionWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_rows_give_a_sensible_model(name):
    X, Y = AWKWARD[name]
    mean, variance = gs.Selector().fit((X, Y), matern(2)).predict_y(X)
    assert np.all(variance > 0) and np.mean((mean - Y) ** 2 < 4 * variance) > 0.9
    assert (
        not np.ptp(X, axis=0).any()
        or np.sqrt(np.mean((mean - Y) ** 2)) < 0.2 * Y.std() + 1e-3 * np.abs(Y).max()
    )


def test_pure_noise_is_called_that():
    with pytest.warns(gs.SelectionWarning, match="explains nothing"):
        model = gs.Selector().fit((X, np.random.default_rng(1).normal(size=120)), matern(2))
    assert_close(model.predict_y(X + 0.01)[1], np.ones((120, 1)), 0.3)


@pytest.mark.slow
def test_its_table_has_the_points_and_the_features():
    import matplotlib.pyplot as plt

    table = gs.Selector().score(with_ripple(), k.Matern52())
    assert np.isfinite(table.score).all() and table.selected[table.blocks < 0].all()
    assert len(table.Z) == np.sum(table.blocks < 0) > 0
    assert "inducing points" in gs.plot_selection(table).axes[-1].get_title()
    plt.close("all")


@pytest.mark.slow
def test_a_stream_gives_the_model_that_its_rows_do(both):
    streamed = UNEXTENDED.fit(tf.data.Dataset.from_tensor_slices(both.data).batch(77), k.Matern52())
    assert_close(streamed.predict_y(both.data[0]), both.predict_y(both.data[0]), 1e-3)


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.slow
def test_both_parts_compile(both, jit_compile):
    X = tf.constant([[0.3], [1.2]], tf.float64)

    def everything():
        with tf.GradientTape() as tape:
            loss = both.training_loss()
        return (*both.predict_y(X), loss, *tape.gradient(loss, both.trainable_variables))

    assert_close(tf.function(everything, jit_compile=jit_compile)(), everything(), 1e-6)
