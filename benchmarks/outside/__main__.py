"""Error against time, beside GPyTorch, GPBoost and gradient boosting. Each fits and predicts."""

import argparse
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn.datasets
from matplotlib.figure import Figure

import gpflow_select as gs

from .. import problems
from ..protocol import Rows, matern, scores, split
from ..timing import seconds

OURS = {"hybrid": (None, (64, None)), "HilbertSpace": (gs.HilbertSpace(), (64, 256))}
RIVALS = {
    "gradient boosting": ("boosting", (100, 1000)),
    "GPyTorch SGPR": ("gpytorch_sgpr", (64, 256)),
    "GPBoost Vecchia": ("vecchia", (10, 20)),
}


def _photograph() -> tuple[Rows, Rows]:
    brightness = sklearn.datasets.load_sample_image("china.jpg").mean(axis=2)
    pixels = np.argwhere(brightness >= 0)[
        np.random.default_rng(0).permutation(brightness.size)[:20_000]
    ]
    return split(1.0 * pixels, brightness[tuple(pixels.T)][:, None], 0)


PROBLEMS = {
    "kin8nm": lambda: problems.rows("kin8nm", 0),
    "pol": lambda: problems.rows("pol", 101),
    "20,000 pixels": _photograph,
}


def _ours(family: object, size: int | None, train: Rows, test: Rows) -> dict[str, float]:
    measured: dict[str, float] = {}
    selector, kernel = gs.Selector(family, size), matern(train[0].shape[1])
    duration = seconds(lambda: measured.update(scores(selector.fit(train, kernel), test)))
    return {"seconds": duration, "rmse": measured["rmse"]}


def measure(name: str, python: str, folder: Path) -> list[dict[str, object]]:
    (train, test), records = PROBLEMS[name](), []
    np.savez(
        folder / "rows.npz", X=train[0], y=train[1][:, 0], X_test=test[0], y_test=test[1][:, 0]
    )
    for method, (family, sizes) in OURS.items():
        records += [
            {"method": method, "size": s or "auto"} | _ours(family, s, train, test) for s in sizes
        ]
    for method, (function, sizes) in RIVALS.items():
        for size in sizes if function != "vecchia" or train[0].shape[1] == 2 else ():
            command = [
                python,
                Path(__file__).with_name("rivals.py"),
                folder / "rows.npz",
                function,
                str(size),
            ]
            printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
            records.append({"method": method, "size": size} | json.loads(printed.splitlines()[-1]))
    return [{"problem": name} | each for each in records]


def draw(frame: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axis, (name, own) in zip(
        figure.subplots(1, len(PROBLEMS)), frame.groupby("problem", sort=False), strict=True
    ):
        for method, runs in own.groupby("method", sort=False):
            axis.plot(runs.seconds, runs.rmse, "o-" if method in OURS else "s--", label=method)
        axis.set(title=name, xscale="log", xlabel="seconds", ylabel="test RMSE")
    axis.legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.outside", description=__doc__)
    parser.add_argument("python", help="one that has gpytorch, gpboost and scikit-learn")
    parser.add_argument("--figure", type=Path, default=Path("rivals.png"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        results = pd.DataFrame(
            [r for name in PROBLEMS for r in measure(name, arguments.python, Path(scratch))]
        )
    draw(results, arguments.figure)
    print(results.round(3).to_markdown(index=False))
