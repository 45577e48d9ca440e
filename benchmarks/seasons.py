"""Seasonal kernels on CO₂ and on births, beside the exact GP with the same kernel."""

import warnings
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np
import pandas as pd
from gpflow import kernels as k

import gpflow_select as gs

from .problems.series import births, co2
from .protocol import Rows, fit_exact, scores
from .timing import compiled_step, seconds

_EXACT_ROWS = 1200


def _season(period: float) -> Any:
    season = k.Periodic(k.SquaredExponential(0.3), period)
    gpflow.set_trainable(season.period, False)
    return season


def co2_kernel() -> Any:
    """In years."""
    return (
        k.SquaredExponential(1.0, 30.0)
        + _season(1.0) * k.SquaredExponential(0.1, 50.0)
        + k.Matern32(0.01, 1.0)
    )


def births_kernel() -> Any:
    """In days."""
    return (
        k.Matern32(0.5, 500.0) + _season(365.25) + _season(7.0) * k.SquaredExponential(1.0, 2000.0)
    )


def _apart(X: Any, Y: Any, is_train: Any, is_test: Any) -> tuple[Rows, Rows]:
    Y = (Y - Y[is_train].mean()) / Y[is_train].std()
    return (X[is_train], Y[is_train]), (X[is_test], Y[is_test])


def problems() -> Iterator[tuple[str, Any, Rows, Rows]]:
    X, Y = co2()
    for origin in (1985, 1992, 1999):
        ahead = X[:, 0] - origin
        yield (
            f"CO₂, two years from {origin}",
            co2_kernel,
            *_apart(X, Y, ahead < 0, (ahead >= 0) & (ahead < 2)),
        )
    X, Y = births()
    for year in range(1977, 1989):
        ahead = X[:, 0] - 365.25 * (year - 1969)
        yield (
            f"births in {year}",
            births_kernel,
            *_apart(X, np.log(Y), ahead < 0, (ahead >= 0) & (ahead < 365)),
        )
    is_test = np.random.default_rng(0).permutation(len(X)) < len(X) // 10
    yield "births, a random tenth", births_kernel, *_apart(X, np.log(Y), ~is_test, is_test)


def compare(with_exact: bool = True) -> pd.DataFrame:
    table = {}
    for name, kernel, train, test in problems():
        fitted: list[Any] = []
        duration = seconds(lambda: fitted.append(gs.Selector().fit(train, kernel())))  # noqa: B023
        bounds = train[0].min(), 1.05 * test[0].max() - 0.05 * train[0].min()
        fitted.append(gs.Selector(gs.HilbertSpace(bounds=bounds), 256).fit(train, kernel()))
        if with_exact:
            fitted.append(fit_exact(train, kernel(), slice(-_EXACT_ROWS, None), 100))
        row = table[name] = {"seconds": duration, "M": fitted[0].inducing_variable.num_inducing}
        for method, model in zip(("hybrid", "Hilbert, M = 256", "exact"), fitted, strict=False):
            measured = scores(model, test)
            row |= {method: measured["nll"], f"coverage, {method}": measured["coverage"]}
        if with_exact and "random" in name:
            row["seconds, one exact step"] = seconds(compiled_step(fitted[-1]))
        print(name, {key: round(value, 2) for key, value in row.items()}, flush=True)
    return pd.DataFrame(table).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(compare().round(2).to_markdown())
