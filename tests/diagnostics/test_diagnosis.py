import gpflow
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Linear, Matern32

import gpflow_select as gs
from benchmarks.protocol import draw
from gpflow_select.diagnostics.calibration import left_out_errors

from ..cases import CASES, assert_close, make_data, stock_twin, values

FLAGS = ("box_too_tight", "budget_too_small", "candidates_ran_out")


def diagnosed(name, signal, budget, criterion="no_data", **settings):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (600, 1))
    data, case = (X, signal(X) + 0.05 * rng.normal(size=X.shape)), CASES[name]
    report = gs.diagnose(
        case.selector(budget, criterion, **settings).fit(data, case.fixed_kernel(1))
    )
    return [flag for flag in FLAGS if getattr(report, flag)]


def wiggly(X):
    return sum(np.sin(3 * k * X + k) / k**0.5 for k in range(1, 8))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hilbert", "fourier"])
def test_a_tight_box(name, capsys):
    assert diagnosed(name, lambda X: 1 + 2 * X, 24, boundary_factor=1.0) == ["box_too_tight"]
    assert "boundary_factor" in capsys.readouterr().out


@pytest.mark.parametrize("criterion", ["no_data", "evidence"])
@pytest.mark.slow
def test_a_small_budget(case, criterion, capsys):
    assert diagnosed(case.name, wiggly, 8, criterion) == ["budget_too_small"]
    assert "Raise num_inducing" in capsys.readouterr().out


@pytest.mark.slow
def test_too_few_candidates(case, capsys):
    def signal(X):
        return np.sin(3 * X) + 0.5 * np.sin(40 * X)

    count = {"spherical": 50}.get(case.name, 25)
    assert diagnosed(case.name, signal, 24, "in_between", max_candidates=count) == [
        "candidates_ran_out"
    ]
    assert "max_candidates" in capsys.readouterr().out


@pytest.mark.slow
def test_a_healthy_model(case):
    assert diagnosed(case.name, lambda X: np.sin(3 * X), 32, "evidence") == []


def test_the_inputs_used_are_listed_and_the_model_is_left_alone():
    X, Y = make_data(400, 5)
    stream = tf.data.Dataset.from_tensor_slices((X, Y)).batch(100)
    model = gs.Selector(gs.HilbertSpace(), 8).fit(
        stream, gs.HilbertSpace().default_kernel([0, 2, 4])
    )
    before = values(model)
    with pytest.raises(ValueError, match="needs rows"):
        gs.diagnose(model)
    assert list(gs.diagnose(model, stream).inputs_used) == [0, 4]
    assert values(model) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("num_inputs", "criterion"), [(1, "truncation"), (2, "evidence"), (8, "in_between")]
)
def test_the_plot_marks_the_chosen_features(case, num_inputs, criterion):
    table = case.selector(16, criterion).score(make_data(100, num_inputs), case.kernel(num_inputs))
    figure = gs.plot_selection(table)
    figure.canvas.draw()
    assert len(figure.axes[0].collections[1].get_offsets()) == table.selected.sum()
    plt.close(figure)


@pytest.mark.slow
def test_narrow_intervals_in_gaps_are_reported_for_features_and_not_for_the_hybrid():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 40, (500, 1))
    data = X, draw(Matern32(), X, 0.1, rng)
    pure, hybrid = (
        gs.diagnose(s.fit(data, Matern32()))
        for s in (gs.Selector(gs.HilbertSpace(), 48), gs.Selector())
    )
    assert pure.blocks_poorly_covered and "too narrow" in str(pure)
    assert (
        hybrid.advice == []
        and hybrid.num_points == hybrid.num_inducing
        and hybrid.block_coverage > 0.85
    )


@pytest.mark.slow
def test_residuals_that_neighbours_share_are_reported():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (1000, 2))
    model = gs.Selector(num_inducing=8).fit(
        (X, draw(Matern32(lengthscales=0.1), X, 0.05, rng)), Matern32()
    )
    report = gs.diagnose(model)
    assert report.residuals_correlated and report.intervals_too_narrow and report.budget_too_small


def test_with_too_few_rows_it_gives_no_figure_for_gaps():
    model = gs.Selector(gs.HilbertSpace(), 1, "no_data").build(make_data(2, 1), Matern32())
    assert np.isnan(gs.diagnose(model, verbose=False).block_coverage)


@pytest.mark.slow
def test_a_steady_trend_is_named_unless_a_linear_term_carries_it():
    X, Y = make_data(200, 2)
    selector, data = gs.Selector(gs.HilbertSpace(), 16), (X, Y + 4 * X[:, 1:])
    plain, linear = (
        gs.diagnose(selector.fit(data, kernel), verbose=False)
        for kernel in (Matern32(), Matern32() + Linear(active_dims=[1]))
    )
    assert plain.trending_inputs == (1,) and "steady trend" in plain.advice[-1]
    assert linear.trending_inputs == ()


def findings(model):
    report = gs.diagnose(model, verbose=False)
    names = "rows_poorly_covered", "missed_ranges", "outliers", "patterned_inputs"
    found = {name: getattr(report, name) for name in names if getattr(report, name)}
    assert ("Nothing to change" in str(report)) == (not report.advice)
    assert len(report.advice) >= len(found)
    return found


@pytest.fixture(params=["hilbert", "default", pytest.param("neighbours", marks=pytest.mark.slow)])
def selector(request):
    return {
        "hilbert": gs.Selector(gs.HilbertSpace(), 24, "in_between"),
        "default": gs.Selector(gs.Hybrid(None, extend=False)),
        "neighbours": gs.Selector(gs.Hybrid(None, neighbours=30, extend=False)),
    }[request.param]


def curve(count=1500, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 2))
    return X, np.sin(4 * X[:, :1]), 0.1 * rng.normal(size=(count, 1))


def first_input():
    return Matern32(active_dims=[0])


class Step(gpflow.functions.Function):
    def __init__(self):
        self.levels = gpflow.Parameter([0.3, 0.3], transform=gpflow.utilities.positive())

    def __call__(self, X):
        return tf.where(X[..., :1] > 0.6, self.levels[1], self.levels[0])


def test_a_sound_model_has_no_findings_and_a_noise_that_is_too_small_has_one(selector):
    X, f, noise = curve()
    model = selector.fit((X, f + noise), first_input())
    assert findings(model) == {}
    model.likelihood.variance.assign(0.003)
    assert list(findings(model)) == ["rows_poorly_covered"]


@pytest.mark.slow
def test_a_noisier_range_is_named_and_both_remedies_mend_it(selector):
    X, f, noise = curve()
    data = X, f + noise * np.where(X[:, :1] > 0.6, 5, 1)
    ((column, low, high),) = findings(selector.fit(data, first_input()))["missed_ranges"]
    assert column == 0 and 0.5 < low < high
    if selector.num_inducing:
        scale = Step()
        varying = gpflow.likelihoods.Gaussian(scale=scale)
        for model in (
            selector.fit(data, first_input(), likelihood=varying),
            gs.Selector().fit(data, first_input()),
        ):
            assert "missed_ranges" not in findings(model)


@pytest.mark.slow
def test_outliers_are_named_and_dropping_them_mends_it(selector):
    X, f, noise = curve()
    Y = f + noise + 1.5 * (np.arange(len(X)) % 75 == 0)[:, None]
    outliers = findings(selector.fit((X, Y), first_input()))["outliers"]
    assert all(row % 75 == 0 for row in outliers)
    is_kept = np.arange(len(X)) % 75 > 0
    assert findings(selector.fit((X[is_kept], Y[is_kept]), first_input())) == {}


@pytest.mark.slow
def test_an_input_that_the_kernel_ignores_is_named_and_reading_it_mends_that(selector):
    X, f, noise = curve()
    data = X, f + noise + 0.15 * X[:, 1:]
    assert findings(selector.fit(data, first_input()))["patterned_inputs"] == (1,)
    both = first_input() + Linear(active_dims=[1])
    assert findings(selector.fit(data, both)) == {}


def test_left_out_errors_are_those_of_a_model_without_the_row(case, data):
    model = case.build(data)
    found = left_out_errors(model, model.rows()).of_rows[0]
    mean, variance = stock_twin(model, (data[0][1:], data[1][1:])).predict_y(data[0][:1])
    assert_close(found, ((data[1][0] - mean) / variance**0.5)[0], 1e-6)
