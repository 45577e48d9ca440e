"""The paper's two illustrations."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpflow_select as gs
from gpflow_select.diagnostics.score_plots import draw_grid

from .. import datasets
from ..cells import CRITERIA
from ..protocol import Rows, matern, scores, split
from .figures import STYLES


def _grid_problem(criterion: str, seed: int) -> tuple[gs.Selector, Rows, Rows]:
    X, Y = datasets.load("power")
    return gs.Selector(gs.HilbertSpace(max_candidates=25), 10, criterion), *split(X[:, :2], Y, seed)


def selection_grid_nll(criterion: str, splits: int = 10) -> float:
    """Ten of 25 candidates on the power data's first two inputs: the median test NLL."""
    problems = (_grid_problem(criterion, seed) for seed in range(splits))
    return float(
        np.median([scores(s.fit(train, matern(2)), test)["nll"] for s, train, test in problems])
    )


def draw_selection_grid(path: Path, splits: int) -> None:
    figure = Figure(figsize=(14, 3.4), layout="constrained")
    for axis, criterion in zip(figure.subplots(1, 4), CRITERIA[:4], strict=True):
        selector, train, _ = _grid_problem(criterion, 0)
        draw_grid(axis, selector.score(train, matern(2)))
        axis.set_title(f"{criterion}: NLL {selection_grid_nll(criterion, splits):.3f}")
    figure.savefig(path, dpi=80)


def draw_band_pass(path: Path) -> None:
    """A pulse with angular frequencies from 30 to 100, on 512 points, in noise of s.d. 0.3."""
    t = np.linspace(-0.5, 0.5, 512)[:, None]
    signal = 100 * np.sinc(100 * t / np.pi) - 30 * np.sinc(30 * t / np.pi)
    signal /= signal.std()
    Y = signal + 0.3 * np.random.default_rng(0).normal(size=t.shape)
    data = t / t.std(), Y

    figure = Figure(figsize=(14, 3.8), layout="constrained")
    observed, spectrum, fits = figure.subplots(1, 3)
    observed.plot(t, Y, ".", color="0.6", markersize=3)
    for axis in (observed, fits):
        axis.plot(t, signal, color="black", linewidth=1, label="signal")
    for criterion in ("no_data", "in_between", "no_prior", "evidence"):
        selector = gs.Selector(gs.HilbertSpace(max_candidates=512), 10, criterion)
        style = STYLES[criterion]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gs.SelectionWarning)  # no_data explains nothing here
            mean = selector.fit(data, matern(1)).predict_f(data[0])[0].numpy()
        error = np.sqrt(np.mean((mean - signal) ** 2))
        fits.plot(
            t, mean, color=style["color"], linewidth=1, label=f"{criterion}: RMSE {error:.2f}"
        )
        if criterion != "evidence":
            table = selector.score(data, matern(1))
            omega, relative = np.pi * table.indices[:, 0] / 1.2, table.score / table.score.max()
            spectrum.semilogy(omega, relative, color=style["color"], linewidth=0.6, alpha=0.6)
            spectrum.plot(
                omega[table.selected], relative[table.selected], ls="", label=criterion, **style
            )
    spectrum.axvspan(30, 100, color="0.92", zorder=0)
    spectrum.set(
        xlim=(0, 140),
        ylim=(1e-10, 5),
        xlabel="angular frequency",
        title="Scores, and the ten selected",
    )
    observed.set(xlabel="t", title="Signal and data")
    fits.set(xlabel="t", xlim=(-0.25, 0.25), title="Fits with M = 10")
    spectrum.legend(loc="lower left")
    fits.legend(loc="upper right", fontsize=8)
    figure.savefig(path, dpi=80)
