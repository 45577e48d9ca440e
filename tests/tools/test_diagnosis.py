import matplotlib.pyplot as plt
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Linear, Matern32

import gpflow_select as gs
from benchmarks.protocol import draw

from ..cases import CASES, make_data, values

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


def test_a_steady_trend_is_named_unless_a_linear_term_carries_it():
    X, Y = make_data(200, 2)
    selector, data = gs.Selector(gs.HilbertSpace(), 16), (X, Y + 4 * X[:, 1:])
    plain, linear = (
        gs.diagnose(selector.fit(data, kernel), verbose=False)
        for kernel in (Matern32(), Matern32() + Linear(active_dims=[1]))
    )
    assert plain.trending_inputs == (1,) and "steady trend" in plain.advice[-1]
    assert linear.trending_inputs == ()
