"""Forecasts from a plain Matérn, beside hand-written seasonal kernels and the usual forecasters."""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gpflow
import numpy as np
import pandas as pd
from gpflow import kernels as k

import gpflow_select as gs

from .outside.calling import rival_scores
from .problems.series import births, co2, el_nino, hourly_load
from .protocol import Rows, fit_exact, scores
from .timing import seconds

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


class Forecast(NamedTuple):
    series: str
    origin: float
    train: Rows
    test: Rows
    kernel: Any
    """Makes the hand-written one, if there is one."""
    told: dict[str, Any]
    """To the rivals: the periods, and how many days a unit of X is."""


def forecasts() -> Iterator[Forecast]:
    days, counts = births()
    yearly = {"periods": [1.0], "days": 365.25}
    series = {
        "CO₂": (co2(), (1985, 1992, 1999), 2, co2_kernel, yearly),
        "CO₂, four years": (co2(), (1975, 1983, 1990, 1995, 1997), 4, None, yearly),
        "births": (
            (days, np.log(counts)),
            365.25 * (np.array([1977, 1980, 1982, 1983, 1986, 1988]) - 1969),
            365,
            births_kernel,
            {"periods": [7.0, 365.25], "days": 1},
        ),
        "El Niño": (el_nino(), (1980, 1990, 2000), 10, None, yearly),
        "hourly": (
            hourly_load(),
            (1512, 1680, 1848),
            168,
            None,
            {"periods": [168, 24], "days": 1 / 24},
        ),
    }
    for name, ((X, Y), origins, horizon, *rest) in series.items():
        for origin in origins:
            past, future = X[:, 0] < origin, (X[:, 0] >= origin) & (X[:, 0] < origin + horizon)
            own = (Y - Y[past].mean()) / Y[past].std()
            yield Forecast(
                name, float(origin), (X[past], own[past]), (X[future], own[future]), *rest
            )


OURS = {
    "default": lambda each: gs.Selector().fit(each.train, k.Matern52()),
    "default, hand-written": lambda each: gs.Selector().fit(each.train, each.kernel()),
    "exact, hand-written": lambda each: fit_exact(
        each.train, each.kernel(), slice(-_EXACT_ROWS, None), 100
    ),
}
METHODS = [*OURS, "ets", "stl", "prophet"]


def measure(method: str, each: Forecast, python: str) -> dict[str, float]:
    if method not in OURS:
        return rival_scores(python, method, each.told, each.train, each.test)
    fitted: list[Any] = []
    duration = seconds(lambda: fitted.append(OURS[method](each)))
    return scores(fitted[0], each.test) | {"seconds": duration}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="one that has prophet and statsmodels")
    parser.add_argument("methods", nargs="*", default=METHODS)
    parser.add_argument("--records", type=Path, default=Path("results/seasons.jsonl"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    arguments.records.parent.mkdir(exist_ok=True)
    arguments.records.touch()
    records = list(map(json.loads, arguments.records.read_text().splitlines()))
    done = {(each["series"], each["origin"], each["method"]) for each in records}
    for each in forecasts():
        for method in arguments.methods:
            if (*each[:2], method) not in done and (each.kernel or "hand" not in method):
                records.append({"series": each.series, "origin": each.origin, "method": method})
                records[-1] |= measure(method, each, arguments.python)
                with arguments.records.open("a") as file:
                    print(json.dumps(records[-1]), file=file)
    medians = pd.DataFrame(records).groupby(["series", "method"], sort=False).median()
    print(medians.drop(columns="origin").round(2).to_markdown())
