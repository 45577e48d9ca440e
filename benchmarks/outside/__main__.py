"""Error and time beside what a user would pick instead. Each time includes predicting."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import sklearn.datasets

import gpflow_select as gs

from .. import problems
from ..protocol import Rows, fit_peer, matern, scores, split, standardised
from ..timing import seconds
from .calling import rival_scores


def _photograph(num_pixels: int) -> tuple[Any, Any]:
    brightness = sklearn.datasets.load_sample_image("china.jpg").mean(axis=2)
    order = np.random.default_rng(0).permutation(brightness.size)[:num_pixels]
    pixels = np.argwhere(brightness >= 0)[order]
    return 1.0 * pixels, brightness[tuple(pixels.T)][:, None]


def _with_patches_masked() -> tuple[Rows, Rows]:
    """Twenty squares of 30 pixels a side."""
    X, Y = _photograph(20_000)
    centres = np.random.default_rng(1).uniform(0, X.max(axis=0), (20, 2))
    is_test = np.any(np.abs(X[:, None] - centres).max(axis=2) < 15, axis=1)
    return standardised((X[~is_test], Y[~is_test]), (X[is_test], Y[is_test]))


OURS: dict[str, Callable[[Rows], Any]] = {
    "default": lambda rows: gs.Selector().fit(rows, matern(rows[0].shape[1])),
    "HilbertSpace, M = 256": lambda rows: gs.Selector(gs.HilbertSpace(), 256).fit(
        rows, matern(rows[0].shape[1])
    ),
    "stock SGPR, M = 64": lambda rows: fit_peer(rows, 64, 0),
}
RIVALS = {
    "gradient boosting": ("boosting", 1000),
    "GPyTorch SGPR": ("gpytorch_sgpr", 256),
    "GPBoost Vecchia": ("vecchia", 20),
}
_ON_TABLES = [*OURS, "gradient boosting", "GPyTorch SGPR"]
_ON_MAPS = ["default", "HilbertSpace, M = 256", "gradient boosting", "GPBoost Vecchia"]
PROBLEMS = {
    "kin8nm": (lambda: problems.rows("kin8nm", 0), _ON_TABLES),
    "pol": (lambda: problems.rows("pol", 101), _ON_TABLES),
    "protein": (lambda: problems.rows("protein", 101), [*list(OURS)[:2], "gradient boosting"]),
    "pixels": (lambda: split(*_photograph(20_000), 0), _ON_MAPS),
    "patches": (_with_patches_masked, _ON_MAPS),
    "many pixels": (lambda: split(*_photograph(200_000), 0), _ON_MAPS),
}


def measure(method: str, train: Rows, test: Rows, python: str) -> dict[str, float]:
    if method in RIVALS:
        return rival_scores(python, *RIVALS[method], train, test)
    measured: dict[str, float] = {}
    duration = seconds(lambda: measured.update(scores(OURS[method](train), test)))
    return measured | {"seconds": duration}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.outside", description=__doc__)
    parser.add_argument("python", help="one that has gpytorch, gpboost and scikit-learn")
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    arguments, table = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in arguments.problems:
        rows, methods = PROBLEMS[name][0](), PROBLEMS[name][1]
        for method in methods:
            table[name, method] = measure(method, *rows, arguments.python)
            print(name, method, pd.Series(table[name, method]).round(3).to_dict(), flush=True)
    print(pd.DataFrame(table).T.round(3).to_markdown())
