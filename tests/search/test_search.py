import io
import sys

import gpflow
import numpy as np
import pytest
from gpflow.kernels import Matern52, SquaredExponential
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from benchmarks.protocol import draw, matern, scores
from gpflow_select.search.exchange import Backward, Forward, Problem
from gpflow_select.search.moves import Attempt, attempted
from gpflow_select.search.scan import scan_frequencies

from ..cases import assert_close, make_data, values


@given(seed=st.integers(0, 999), is_correlated=st.booleans(), has_trace=st.booleans())
def test_gains_and_losses_are_differences_of_the_dense_bound(seed, is_correlated, has_trace):
    rng = np.random.default_rng(seed)
    Psi, Y, edge = rng.normal(size=(7, 20)), rng.normal(size=(20, 2)), rng.normal(size=(7, 2))
    K = np.eye(7) + is_correlated * edge @ edge.T

    def bound(rows):
        Q = Psi[rows].T @ np.linalg.solve(K[np.ix_(rows, rows)], Psi[rows])
        C = Q + np.eye(20)
        return (
            has_trace * np.trace(Q)
            - np.linalg.slogdet(C)[1]
            - np.sum(Y * np.linalg.solve(C, Y)) / 2
        )

    problem = Problem(Psi @ Psi.T, Psi @ Y, K if is_correlated else None, has_trace)
    chosen, others = [4, 0, 2], [1, 3, 5, 6]
    forward = Forward(problem, 3, np.array(chosen[:2]))
    forward.add(chosen[2])
    assert_close(forward.gains()[others], [bound([*chosen, j]) - bound(chosen) for j in others])
    backward = Backward(problem, np.array([*chosen, 6]))
    backward.remove(3)
    without = [[each for each in chosen if each != j] for j in chosen]
    assert_close(backward.losses()[:3], [bound(chosen) - bound(rows) for rows in without])


@pytest.mark.slow
def test_it_is_the_default_and_deterministic_and_leaves_the_kernel(case, data):
    kernel, selector = case.kernel(2), gs.Selector(case.family(), 12)
    before = values(kernel)
    table = selector.score(data, kernel)
    assert table.criterion == "evidence" and np.isfinite(table.score).all()
    assert_close(selector.select(data, kernel).indices.numpy(), table.indices[table.selected], 0)
    assert values(kernel) == before


def test_it_reaches_a_higher_bound_than_no_data(case):
    data = make_data(300, 4)
    ours, theirs = (case.selector(16, c).fit(data, case.kernel(4)) for c in ("evidence", "no_data"))
    assert ours.elbo() > theirs.elbo()


def test_it_chooses_only_what_was_left_at_none(data):
    def select(**settings):
        return gs.Selector(gs.HilbertSpace(**settings), 8).select(data, matern(2))

    assert select(boundary="dirichlet").boundary == "dirichlet"
    assert_close(select(bounds=[(-2, 2), (-3, 4)]).bounds.numpy(), [(-2, 2), (-3, 4)], 0)
    half = 1.5 * np.abs(data[0] - data[0].mean(0)).max(0)
    assert_close(np.ptp(select(boundary_factor=1.5).bounds.numpy(), axis=1), 2 * half)


def held_out(X, signal, budget, kernel=None, noise=0.1):
    """Scores on the second half, where a perfect model has an RMSE of `noise`."""
    Y = (signal + noise * np.random.default_rng(1).normal(size=len(X)))[:, None]
    half = len(X) // 2
    model = gs.Selector(gs.HilbertSpace(), budget).fit(
        (X[:half], Y[:half]), kernel or matern(X.shape[1])
    )
    return scores(model, (X[half:], Y[half:]))


@pytest.mark.parametrize("kernel_class", [Matern52, SquaredExponential])
def test_it_finds_narrow_bands_far_above_a_trend(kernel_class):
    x = np.random.default_rng(0).uniform(-1, 1, 3000)
    signal = 2 * x**2 + 0.4 * np.sin(110 * x) + 0.3 * np.cos(390 * x + 1)
    assert held_out(x[:, None], signal, 32, kernel_class())["rmse"] < 0.115


@pytest.mark.slow
@pytest.mark.parametrize(
    "signal",
    [
        lambda X: 5 * X[:, 3] * X[:, 17] * X[:, 28],
        lambda X: 9 * X[:, 1] * X[:, 9] * X[:, 22] * X[:, 25],
        lambda X: np.sin(np.pi * (X[:, 4] + X[:, 11] + X[:, 20])),
    ],
    ids=["three-way product", "four-way product", "oscillation"],
)
def test_it_finds_a_few_of_thirty_inputs_with_no_main_effect(signal):
    X = np.random.default_rng(0).uniform(-1, 1, (2000, 30))
    assert held_out(X, signal(X), 32)["rmse"] < 0.2  # the signals' s.d. is 0.7 to 1


@pytest.mark.filterwarnings("ignore:Some inputs lie outside")
def test_it_copes_with_discrete_skewed_and_correlated_inputs():
    rng = np.random.default_rng(0)
    common = rng.normal(size=2000)
    X = np.c_[
        rng.integers(0, 2, 2000),
        rng.integers(0, 5, 2000),
        rng.exponential(size=2000),
        common,
        common + 0.1 * rng.normal(size=2000),
    ]
    result = held_out(
        X, X[:, 0] * np.sin(X[:, 1]) + np.log1p(X[:, 2]) + 5 * (X[:, 3] - X[:, 4]), 48
    )
    assert result["nll"] < -0.7 and 0.9 < result["coverage"] < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("num_inputs", [1, 6])
def test_on_pure_noise_it_predicts_the_mean_and_says_so(case, num_inputs):
    X, Y = make_data(2300, num_inputs)[0], np.random.default_rng(1).normal(size=(2300, 1))
    with pytest.warns(gs.SelectionWarning, match="explains nothing"):
        model = case.selector(48, "evidence").fit((X[:300], Y[:300]), case.kernel(num_inputs))
    mean, variance = model.predict_y(X[300:])
    assert np.std(mean) < 0.2
    assert np.mean(variance) == pytest.approx(Y[:300].var(), rel=0.07)


def test_the_prior_outside_the_box_stays_at_the_targets_scale():
    X, Y = make_data(300, 12)
    model = gs.Selector(gs.HilbertSpace(), 8).fit((X, Y), matern(12))
    assert 0.1 < model.kernel.variance.numpy() < 10


def test_a_frozen_lengthscale_stays(data):
    kernel = Matern52(lengthscales=[0.7, 2.0])
    gpflow.set_trainable(kernel.lengthscales, False)
    gs.Selector(gs.HilbertSpace(), 12).fit(data, kernel)
    assert_close(kernel.lengthscales.numpy(), [0.7, 2.0])


@pytest.mark.parametrize(("is_terminal", "enabled"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_on_a_terminal_and_when_asked(
    data, monkeypatch, override, is_terminal, enabled
):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    override("DELAY_SECONDS", 0)
    gs.Selector(gs.HilbertSpace(), 8, progress=enabled).fit(data, matern(2))
    for stage in ("Selecting", "Summing"):
        assert (stage in stream.getvalue()) == (is_terminal and enabled)


@pytest.mark.slow
def test_the_automatic_budget_grows_while_that_pays_and_says_so_at_its_cap(case, override):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (500, 1))
    smooth, rough = (draw(Matern52(lengthscales=length), X, 0.02, rng) for length in (2.0, 0.05))
    selector = case.selector(None, "evidence")
    assert selector.select((X, smooth), case.fixed_kernel(1)).num_inducing <= 64
    override("CAP", 48)
    with pytest.warns(gs.SelectionWarning, match="cap of 48"):
        assert selector.select((X, rough), case.fixed_kernel(1)).num_inducing == 48


def test_a_move_whose_algebra_breaks_down_leaves_the_attempt_as_it_was():
    attempt = Attempt(None, np.zeros(1), loss=3.0)
    assert attempted(lambda _: np.linalg.cholesky(-np.eye(2)), attempt) is attempt


def test_a_fast_product_of_three_inputs_among_thirty_is_nominated():
    """Each of the 4,060 triples gets only eight frequencies, so the inputs must be suspected."""
    angles = np.random.default_rng(0).uniform(0, np.pi, (30, 2000))
    wanted = np.zeros(30, dtype=int)
    wanted[[3, 11, 27]] = 12, 14, 13
    residual = np.cos(wanted[:, None] * angles).prod(axis=0)[:, None]
    assert wanted.tolist() in scan_frequencies(angles, 0, residual, 100).tolist()
