"""Local terms and seasons, on data whose truth is known."""

import gpflow
import numpy as np
import pytest
import scipy.sparse
import tensorflow as tf
from gpflow import kernels as k

import gpflow_select as gs
from benchmarks import problems
from benchmarks.protocol import draw, scores
from gpflow_select.hybrid.loss.vecchia import Innovations
from gpflow_select.hybrid.search.seasons import _best_peak
from gpflow_select.sklearn import SelectedGPRegressor

from ..cases import assert_close

POINTS = gs.Selector(gs.Hybrid(None))
DAY = 86_400.0


def periods(model):
    names = [each.name for each in gs.predict_terms(model, model.data[0][:1], added=True)]
    return [float(name.split()[-1]) for name in names if name.startswith("season")]


def load(hours, rng):
    """With a day that is no single wave, and a week."""
    day = np.sin(2 * np.pi * hours / 24) + 0.8 * np.cos(4 * np.pi * hours / 24)
    return (
        day
        + 0.7 * np.cos(2 * np.pi * hours / 168)
        + hours / 900
        + 0.1 * rng.normal(size=hours.shape)
    )


@pytest.fixture(scope="module")
def hourly():
    """In Unix seconds, unevenly, and with a gap."""
    rng = np.random.default_rng(0)
    hours = rng.uniform(0, 1500, (520, 1))
    hours = hours[np.abs(hours[:, 0] - 700) > 80]
    return POINTS.fit((1.7e9 + 3600 * hours, load(hours, rng)), k.Matern52())


def test_it_finds_the_day_and_the_week_and_carries_them_across_a_gap_and_beyond(hourly):
    assert sorted(periods(hourly)) == pytest.approx([DAY, 7 * DAY], rel=0.01)
    for hours in np.arange(620.0, 780)[:, None], np.arange(1500.0, 1668)[:, None]:
        measured = scores(hourly, (1.7e9 + 3600 * hours, load(hours, np.random.default_rng(1))))
        assert measured["rmse"] < 0.2 and measured["coverage"] > 0.85


def test_added_terms_are_shown_by_name_and_count_in_the_users_term(hourly):
    import matplotlib.pyplot as plt

    X = hourly.data[0][:5]
    (whole,), apart = gs.predict_terms(hourly, X), gs.predict_terms(hourly, X, added=True)
    assert_close(whole.mean, hourly.predict_f(X)[0], 1e-6)
    assert_close(sum(each.mean for each in apart), whole.mean, 1e-6)
    assert type(hourly.kernel.kernel) is k.Matern52 and apart[0].kernel is hourly.kernel.kernel
    assert "term0_x0_season1.kernels[0].period" in gpflow.utilities.tabulate_module_summary(hourly)
    assert [a.get_title() for a in gs.plot_terms(hourly, added=True).axes] == [
        t.name for t in apart
    ]
    plt.close("all")


@pytest.mark.slow
def test_a_checkpoint_brings_its_added_terms(hourly, tmp_path):
    model = gs.Selector(gs.Hybrid(None, extend=False)).build(hourly.data, k.Matern52())
    assert periods(model) == []
    path = tf.train.Checkpoint(model=hourly).write(str(tmp_path / "c"))
    tf.train.Checkpoint(model=model).read(path).assert_consumed()
    assert_close(model.predict_y(hourly.data[0] + DAY), hourly.predict_y(hourly.data[0] + DAY))


@pytest.mark.slow
def test_the_regressor_finds_a_season_along_one_input_of_several_in_its_units():
    rng = np.random.default_rng(0)
    X = rng.uniform([0, 1000], [1, 1400], (250, 2))
    y = X[:, 0] ** 2 + np.sin(2 * np.pi * X[:, 1] / 12.5) + 0.1 * rng.normal(size=250)
    ((column, period),) = SelectedGPRegressor(family=gs.Hybrid(None)).fit(X, y).periods_
    assert column == 1 and period == pytest.approx(12.5, rel=0.01)


@pytest.mark.slow
def test_a_season_of_the_users_is_not_added_again():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 20, (200, 1))
    Y = np.sin(2 * np.pi * X) + 0.1 * rng.normal(size=X.shape)
    assert periods(POINTS.fit((X, Y), k.Matern52() + k.Periodic(k.RBF(), 1.01))) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Matérn", "walk"])
def test_it_finds_no_season_where_there_is_none(name):
    rng, X = np.random.default_rng(0), np.linspace(0, 40, 400)[:, None]
    Y = draw(k.Matern52(), X, 0.1, rng) if name == "Matérn" else rng.normal(size=X.shape).cumsum(0)
    assert periods(POINTS.fit((X, Y), k.Matern52())) == []


@pytest.mark.slow
def test_a_passing_ripple_does_not_carry_on():
    rng, X = np.random.default_rng(0), np.linspace(0, 100, 400)[:, None]
    Y = np.exp(-(((X - 40) / 10) ** 2)) * np.sin(2 * X) + 0.1 * rng.normal(size=X.shape)
    assert np.abs(POINTS.fit((X, Y), k.Matern52()).predict_f(100 + X / 5)[0]).max() < 0.15


@pytest.mark.slow
def test_a_local_term_takes_up_a_second_scale_on_its_own_terms_inputs():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (400, 3))
    truth = k.RBF(4.0, 3.0, active_dims=[0]) + k.Matern32(0.1, 0.1, active_dims=[0])
    kernel = k.RBF(active_dims=[0]) + k.Linear(active_dims=[1])
    model = POINTS.fit((X, draw(truth, X, 0.05, rng) + X[:, 1:2] / 3), kernel)
    local = model.kernel.term0_local
    assert model.kernel.optional_names() == ["term0_local"] and list(local.active_dims) == [0]
    assert local.lengthscales.numpy() == pytest.approx(0.1, rel=0.4)
    assert_close(model.predict_f(X + np.array([0, 0, 5])), model.predict_f(X))


@pytest.mark.slow
def test_a_local_term_finds_rows_in_groups():
    rng = np.random.default_rng(0)
    X = np.c_[np.repeat(np.arange(100.0), 4), rng.uniform(0, 1, 400)]
    truth = k.RBF(4.0, [1e3, 0.2]) + k.Matern32(0.25, [0.1, 3.0])
    Y, held = draw(truth, X, 0.1, rng), np.arange(400) % 5 == 0
    train, test = (X[~held], Y[~held]), (X[held], Y[held])
    exact = gpflow.models.GPR(train, truth, noise_variance=0.01)
    model = POINTS.fit(train, k.Matern52(lengthscales=[1.0, 1.0]))
    assert np.mean(model.predict_log_density(test) - exact.predict_log_density(test)) > -0.15


def test_a_kernel_for_other_features_shares_the_added_terms(hourly):
    other = gs.Selector(gs.Hybrid(None), 5).select(hourly.data, hourly.kernel.kernel)
    kernel = gs.kernel_for(hourly.kernel, other)
    assert kernel.inducing_variable is other and other.num_inducing == 5
    assert kernel.term0_x0_season0 is hourly.kernel.term0_x0_season0
    assert_close(kernel(hourly.data[0][:5]), hourly.kernel(hourly.data[0][:5]))


@pytest.mark.slow
def test_a_swap_after_a_few_more_rows_keeps_the_terms_and_after_many_searches_again(override):
    rng = np.random.default_rng(0)
    hours = np.arange(400.0)[:, None]
    Y = np.sin(2 * np.pi * hours / 24) + hours / 300 + 0.1 * rng.normal(size=hours.shape)
    model = POINTS.fit((hours[:300], Y[:300]), k.Matern52())
    fitted_periods = periods(model)
    assert_close(fitted_periods, [24], 0.01)

    override("try_season", lambda fit: False)
    model.add_data((hours[300:320], Y[300:320]))
    warm = POINTS.swap(model)
    assert_close(periods(warm), [24], 0.01)
    assert np.std(warm.predict_f(hours[320:370])[0] - Y[320:370]) < 0.2
    assert periods(model) == fitted_periods

    model.add_data((hours[320:], Y[320:]))
    assert periods(POINTS.swap(model)) == []


@pytest.mark.parametrize("seed", range(3))
def test_the_scan_finds_a_year_of_holidays_beside_a_known_week(seed):
    """Each lasts three days. No single harmonic tells the year, only their comb."""
    rng = np.random.default_rng(seed)
    days = np.arange(6 * 365)
    is_holiday = np.isin(days % 365 // 3, rng.choice(121, 8, replace=False))
    errors = rng.normal(size=len(days)) - 1.5 * (is_holiday - is_holiday.mean())
    ones = np.ones(len(days))
    whitener = scipy.sparse.csr_array(scipy.sparse.diags(ones))
    found = Innovations(1.0 * days[:, None], errors[:, None], whitener, ones, days, 0)
    assert _best_peak(found, 0, 1.0 * days, [7.0]).period == pytest.approx(365, rel=0.01)


@pytest.mark.slow
def test_the_fit_finds_a_long_cycle_of_holidays_beside_a_week():
    """Without the comb, it finds the week alone."""
    rng = np.random.default_rng(1)
    days = np.arange(500.0)[:, None]
    is_holiday = np.isin(days % 100 // 2, rng.choice(50, 6, replace=False))
    Y = np.sin(2 * np.pi * days / 7) - 0.6 * is_holiday + 0.3 * rng.normal(size=days.shape)
    assert periods(POINTS.fit((days, Y), k.Matern52())) == pytest.approx([7, 100], rel=0.01)


@pytest.mark.slow
def test_the_local_term_takes_the_short_scale_over_from_the_users_kernel():
    train, test = problems.rows("hole in a rough series", 0)
    assert scores(gs.Selector().fit(train, k.Matern52()), test)["nll"] < 1.22
