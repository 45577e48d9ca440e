"""
The speed of the default's predictions, as ratios in one run.

Beside stock GPR, both have the same kernel, and a time is the median of three calls. Beside the
last release, each runs in a process of its own, from the same benchmark code.
"""

import argparse
import resource
import warnings
from collections.abc import Callable

import gpflow
import numpy as np
import tensorflow as tf

import gpflow_select as gs

from . import problems
from .outside.calling import rival_scores
from .protocol import NumpyArray, Rows, matern
from .releases import LAST, run_on
from .timing import report, rough_map, seconds

_STRIP = 100_000
"""The slower methods are timed on so many pixels of the map, since their rate does not vary."""


def pixels(count: int) -> NumpyArray:
    side = np.linspace(-1, 1, 1000)
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)[:count]


def rough_table(count: int, seed: int) -> Rows:
    """Returns rows of a rough function of four inputs, which no affordable points hold."""
    rng = np.random.default_rng(0)
    waves, phases = 1.5 * rng.standard_t(3, (4, 200)), rng.uniform(0, 7, 200)
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 4))
    return X, np.sin(X @ waves + phases).sum(1, keepdims=True) / 10 + 0.05 * rng.normal(
        size=(count, 1)
    )


def _exact_twin(model: gpflow.models.SGPR, data: Rows) -> gpflow.models.GPR:
    """Returns stock GPR with the model's prior, made of stock kernels."""
    added = [getattr(model.kernel, name) for name in model.kernel.optional_names()]
    return gpflow.models.GPR(data, sum(added, model.kernel.kernel), likelihood=model.likelihood)


def _compare(label: str, theirs: float, ours: float, target: float) -> None:
    report(f"{label}: {theirs:.3g} s / {ours:.3g} s", theirs / ours, f"at least {target}")


def exact() -> None:
    """Predictions, added rows and draws, beside stock GPR."""
    test = rough_table(20_000, 2)[0]
    for count, target in (1000, 0.5), (3000, 3), (4000, None):
        rows = rough_table(count - 8, 1)
        model = gs.Selector(gs.Hybrid(None)).fit(rows, matern(4))
        gpr = _exact_twin(model, rows)
        label = f"{count:,} rows, GPR / the default with {model.num_neighbours} neighbours"
        print(label)
        for name, repeats in ("the first call", 1), ("later calls", 3):
            times = (
                seconds(lambda m=each: m.predict_f(test[:2000]), repeats) for each in (gpr, model)
            )
            _compare(f"  2,000 scattered rows, {name}", *times, 1)
        if target:
            _compare("  add a row and predict one", *_adding(model, rows, test[:1]), target)
    few, many = (seconds(lambda n=n: model.predict_f_samples(test[:n], 4)) for n in (5000, 20_000))
    theirs = seconds(lambda: gpr.predict_f_samples(test[:5000], 4))
    _compare("  four draws at 5,000 scattered rows", theirs, few, 1)
    report("  four draws at 20,000 rows / at 5,000", many / few, "at most 4")


def _adding(model: gpflow.models.SGPR, rows: Rows, X: NumpyArray) -> NumpyArray:
    """Returns the median times of a new GPR, and of `add_data`, each with one prediction."""
    times = []
    for seed in range(7):
        new = rough_table(1, 10 + seed)
        rows = tuple(np.r_[old, more] for old, more in zip(rows, new, strict=True))
        theirs = seconds(lambda rows=rows: _exact_twin(model, rows).predict_f(X))
        times.append([theirs, seconds(lambda new=new: (model.add_data(new), model.predict_f(X)))])
    return np.median(times, axis=0)


def _fitted(rows: Rows) -> tuple[gpflow.models.SGPR, float]:
    models = []
    duration = seconds(lambda: models.append(gs.Selector().fit(rows, matern(rows[0].shape[1]))))
    return models[0], duration


def table_times(name: str) -> dict[str, float]:
    """Returns the times of whichever release this process has imported."""
    train, test = problems.rows(name, 101)
    model, fit = _fitted(train)
    X = np.r_[test[0], test[0] + 0.01][:1500]
    first, later = (seconds(lambda: model.predict_y(X), repeats) for repeats in (1, 3))
    return {"the fit": fit, "1,500 scattered rows, the first call": first, "later calls": later}


def map_times(num_rows: int, num_pixels: int) -> dict[str, float]:
    """Returns the times on a rough map, and the peak memory."""
    model, fit = _fitted(rough_map(num_rows, 1))
    times = {"the fit": fit}
    if num_pixels:
        row = rough_map(1, 2)[0]
        times["a fine map"] = seconds(lambda: model.predict_f(pixels(num_pixels)))
        times["one row"] = seconds(lambda: model.predict_f(row), 41)
        signature = [tf.TensorSpec([None, 2], tf.float64)]
        compiled = tf.function(model.predict_f, input_signature=signature)
        times["one row, compiled"] = seconds(lambda: compiled(row), 101)
    return times | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def _beside_release(
    label: str, target: float, measure: Callable[..., dict], *given: object
) -> None:
    old, new = (run_on(commit, measure, *given) for commit in (LAST, None))
    print(f"{label}, the last release / now")
    if "MB" in new:
        report("  peak memory in MB", new.pop("MB"), "under 2,000")
    for name, ours in new.items():
        _compare(f"  {name}", old[name], ours, 1 if name == "the fit" else target)


def tables() -> None:
    for name, target in {"pol": 2.5, "protein": 2.5, "kin8nm": 15}.items():
        _beside_release(name, target, table_times, name)


def maps() -> None:
    _beside_release("1e5 rows of a rough map", 1, map_times, 10**5, 10**6)
    _beside_release("1e6 rows of a rough map", 1, map_times, 10**6, 0)


def gpboost(python: str) -> None:
    strip = pixels(_STRIP), np.zeros((_STRIP, 1))
    theirs = rival_scores(python, "vecchia_prediction", 60, rough_map(10**5, 1), strip)["seconds"]
    ours = run_on(None, map_times, 10**5, 10**6)["a fine map"]
    _compare(
        "a million pixels, GPBoost with 60 neighbours / ours", theirs * 10**6 / _STRIP, ours, 1
    )


PARTS = {each.__name__: each for each in (maps, tables, exact)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--gpboost", metavar="PYTHON", help="a Python that has gpboost")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        PARTS[part]()
    if arguments.gpboost:
        gpboost(arguments.gpboost)
