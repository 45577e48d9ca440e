"""Problems whose test rows lie away from the training rows: in gaps, and beyond the edge."""

import functools
from collections.abc import Callable

import gpflow
import numpy as np
import scipy.stats

from .. import datasets
from ..protocol import NumpyArray, Rows, draw, standardised
from .series import co2

Problem = Callable[[int], tuple[Rows, Rows]]


def _apart(X: NumpyArray, Y: NumpyArray, is_test: NumpyArray) -> tuple[Rows, Rows]:
    return (X[~is_test], Y[~is_test]), (X[is_test], Y[is_test])


def _hole(seed: int) -> tuple[Rows, Rows]:
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 20, (800, 1))
    Y = draw(gpflow.kernels.Matern32(), X, 0.1, rng)
    return _apart(X, Y, np.abs(X[:, 0] - 10) < 1.5)


def _clusters(seed: int) -> tuple[Rows, Rows]:
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-2, 2, (6, 2))
    X = np.r_[rng.normal(rng.choice(centres, 600), 0.15), rng.uniform(-2, 2, (300, 2))]
    Y = draw(gpflow.kernels.Matern52(lengthscales=1.5), X, 0.1, rng)
    return _apart(X, Y, np.arange(900) >= 600)


def _copies(seed: int) -> tuple[Rows, Rows]:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (400, 3))
    Y = np.sin(2 * X[:, :1]) + X[:, 1:2] * X[:, 2:] / 2 + 0.3 * rng.normal(size=(400, 1))
    return (np.tile(X[:100], (5, 1)), np.tile(Y[:100], (5, 1))), (X[100:], Y[100:])


def _log_normal(seed: int) -> tuple[Rows, Rows]:
    rng = np.random.default_rng(seed)
    X = rng.lognormal(size=(1300, 3))
    Y = np.log1p(X[:, :1] * X[:, 1:2]) + np.sqrt(X[:, 2:]) + 0.1 * rng.normal(size=(1300, 1))
    return _apart(X, Y, np.arange(1300) >= 800)


def _trend(seed: int) -> tuple[Rows, Rows]:
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 13, (650, 1))
    return _apart(X, X + 0.3 * np.sin(2 * X) + 0.5 * rng.normal(size=X.shape), X[:, 0] > 10)


def _co2_forecast(seed: int) -> tuple[Rows, Rows]:
    X, Y = co2()
    origin = 2000 - 5 * seed
    known = X[:, 0] < origin + 2
    return _apart(X[known], Y[known], X[known, 0] >= origin)


def _co2_gap(seed: int) -> tuple[Rows, Rows]:
    X, Y = co2()
    return _apart(X, Y, np.abs(X[:, 0] - (1972 + 8 * seed)) < 2)


def _stretch(name: str, lowest: float, highest: float, seed: int) -> tuple[Rows, Rows]:
    """Holds out a range of ranks of a telling input: the most telling for seed 0, and so on."""
    X, Y = datasets.load(name)
    tells = [abs(scipy.stats.spearmanr(x, Y[:, 0])[0]) * (len(set(x)) > 6) for x in X.T]
    column = X[:, np.argsort(tells)[::-1][seed]]
    low, high = np.quantile(column, [lowest, highest])
    is_test = (column > low) & (column <= high)
    return _apart(X, Y, is_test if is_test.any() else column == high)


PROBLEMS: dict[str, Problem] = {
    "hole in a rough series": _hole,
    "between clusters": _clusters,
    "rows five times over": _copies,
    "log-normal inputs": _log_normal,
    "trend, continued": _trend,
    "CO₂, next two years": _co2_forecast,
    "CO₂, four-year gap": _co2_gap,
} | {
    f"{name}, {part}": functools.partial(_stretch, name, *ranks)
    for name in datasets.DATASETS
    for part, ranks in (("middle third", (1 / 3, 2 / 3)), ("top tenth", (0.9, 1.0)))
}


def rows(name: str, seed: int) -> tuple[Rows, Rows]:
    return standardised(*PROBLEMS[name](seed))
