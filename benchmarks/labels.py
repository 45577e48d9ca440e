"""Labels and counts of maps and tables: with neighbours, with points alone, and by other means."""

import argparse
import subprocess
import warnings
from collections.abc import Callable
from typing import NamedTuple

import gpflow
import numpy as np
import pandas as pd
import scipy.stats
import sklearn.datasets
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.neighbors import KNeighborsRegressor

import gpflow_select as gs

from . import datasets
from .outside.calling import rival_scores
from .protocol import NumpyArray, Rows, standardised
from .timing import rough_map, seconds

NUM_TRAIN, NUM_TEST = 20_000, 4000
RIVAL_SECONDS = 240
"""GPBoost is stopped after this long."""


class Problem(NamedTuple):
    rows: Callable[[int], Rows]
    is_count: bool = False


def _some(X: NumpyArray, Y: NumpyArray, count: int) -> Rows:
    order = np.random.default_rng(0).permutation(len(X))[:count]
    return 1.0 * X[order], 1.0 * Y[order].reshape(-1, 1)


def coast(count: int) -> Rows:
    heights = np.loadtxt(datasets.fetch("etopo"))[250:480, :400]
    return _some(np.argwhere(np.isfinite(heights)), heights.ravel() > 0, count)


def rough_labels(count: int) -> Rows:
    X, f = rough_map(count, 1)
    return X, 1.0 * (np.random.default_rng(0).normal(size=f.shape) < 3 * f)


def rough_counts(count: int) -> Rows:
    X, f = rough_map(count, 1)
    return X, 1.0 * np.random.default_rng(0).poisson(np.exp(0.5 + f / 1.5))


def bright_pixels(count: int) -> Rows:
    brightness = sklearn.datasets.load_sample_image("china.jpg").mean(axis=2)
    return _some(np.argwhere(brightness >= 0), brightness.ravel() > 100, count)


def photons(count: int) -> Rows:
    brightness = sklearn.datasets.load_sample_image("flower.jpg").mean(axis=2)
    counts = np.random.default_rng(0).poisson(brightness.ravel() / 5)
    return _some(np.argwhere(brightness >= 0), counts, count)


def wide_table(count: int) -> Rows:
    X, Y = datasets.load("pol")
    return _some(X, Y.mean() < Y, count)


PROBLEMS = {
    "coast": Problem(coast),
    "rough labels": Problem(rough_labels),
    "rough counts": Problem(rough_counts, is_count=True),
    "bright pixels": Problem(bright_pixels),
    "photons": Problem(photons, is_count=True),
    "pol": Problem(wide_table),
}


def split(problem: Problem, num_train: int = NUM_TRAIN) -> tuple[Rows, Rows]:
    X, Y = problem.rows(num_train + NUM_TEST)
    (train, _), (test, _) = standardised((X[NUM_TEST:], Y[NUM_TEST:]), (X[:NUM_TEST], Y[:NUM_TEST]))
    return (train, Y[NUM_TEST:]), (test, Y[:NUM_TEST])


def ours(family: gs.Hybrid, problem: Problem, train: Rows, test: Rows) -> float:
    likelihood = (
        gpflow.likelihoods.Poisson() if problem.is_count else gpflow.likelihoods.Bernoulli()
    )
    kernel = gpflow.kernels.Matern32(lengthscales=np.ones(train[0].shape[1]))
    model = gs.Selector(family).fit(
        train, kernel, likelihood=likelihood, mean_function=gpflow.functions.Constant()
    )
    return -float(np.mean(model.predict_log_density(test)))


def loss_of_means(problem: Problem, means: NumpyArray, Y: NumpyArray) -> float:
    law = scipy.stats.poisson if problem.is_count else scipy.stats.bernoulli
    return -float(law.logpmf(Y[:, 0], means).mean())


def boosting(problem: Problem, train: Rows, test: Rows) -> float:
    X, y = train[0], train[1][:, 0]
    if problem.is_count:
        model = HistGradientBoostingRegressor(loss="poisson", max_iter=1000, random_state=0)
        return loss_of_means(problem, model.fit(X, y).predict(test[0]), test[1])
    model = HistGradientBoostingClassifier(max_iter=1000, random_state=0)
    return loss_of_means(problem, model.fit(X, y).predict_proba(test[0])[:, 1], test[1])


def nearest(problem: Problem, train: Rows, test: Rows) -> float:
    """The best number of neighbours on the test rows, with a tenth of a row at the overall mean."""
    X, y = train[0], train[1][:, 0]
    totals = {k: k * KNeighborsRegressor(k).fit(X, y).predict(test[0]) for k in (3, 5, 10, 20, 40)}
    means = ((total + 0.1 * y.mean()) / (k + 0.1) for k, total in totals.items())
    return min(loss_of_means(problem, each, test[1]) for each in means)


METHODS = {
    "neighbours": lambda *given: ours(gs.Hybrid(neighbours=128), *given),
    "points alone": lambda *given: ours(gs.Hybrid(None), *given),
    "default": lambda *given: ours(gs.Hybrid(), *given),
    "boosting": boosting,
    "nearest neighbours": nearest,
}


def measure(name: str, python: str | None = None) -> dict[str, str]:
    """Returns each method's test NLL, and its seconds with the predictions."""
    problem = PROBLEMS[name]
    rows = split(problem)
    cells = {}
    for label, method in METHODS.items():
        found: list[float] = []
        duration = seconds(lambda m=method, into=found: into.append(m(problem, *rows)))
        cells[label] = f"{found[0]:.3f} ({duration:.0f} s)"
    if python:
        likelihood = "poisson" if problem.is_count else "bernoulli_probit"
        try:
            scores = rival_scores(python, "latent_vecchia", likelihood, *rows, RIVAL_SECONDS)
            cells["GPBoost"] = f"{scores['nll']:.3f} ({scores['seconds']:.0f} s)"
        except subprocess.TimeoutExpired:
            cells["GPBoost"] = f"stopped at {RIVAL_SECONDS} s"
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--python", help="one that has gpboost")
    arguments, table = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in arguments.problems:
        table[name] = measure(name, arguments.python)
        print(name, table[name], flush=True)
    print(pd.DataFrame(table).T.to_markdown())
