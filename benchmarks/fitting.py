"""
The time of whole fits, beside the last release and stock GPflow, as ratios in one run.

Run it before a release. Tracing is included, and TensorFlow's own start-up is not.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

import gpflow_select as gs

from . import likelihoods, problems
from .problems.series import hourly_load
from .protocol import Rows, fit_exact, fit_peer, matern
from .releases import LAST, run_on
from .timing import report, rough_map, seconds, synthetic_rows


def _rows(name: str) -> Rows:
    made_up = {
        "1e6 rows": lambda: rough_map(10**6, 1),
        "1,000 rows": lambda: synthetic_rows(1000),
        "two seasons": hourly_load,
    }
    return made_up[name]() if name in made_up else problems.rows(name, 101)[0]


def _fit(selector: gs.Selector, rows: Rows) -> Any:
    return selector.fit(rows, matern(rows[0].shape[1]))


def _default(name: str) -> Callable[[], Any]:
    if name in likelihoods.PROBLEMS:
        rows, likelihood = likelihoods.rows(name, 0)[0], likelihoods.PROBLEMS[name][0]()
        return partial(likelihoods.fit_ours, rows, likelihood)
    return partial(_fit, gs.Selector(), _rows(name))


def _swap(name: str) -> Callable[[], Any]:
    X, Y = _rows(name)
    model = _fit(gs.Selector(), (X[10:], Y[10:]))
    model.add_data((X[:10], Y[:10]))
    return partial(gs.Selector().swap, model)


def _diagnose(name: str) -> Callable[[], Any]:
    return partial(gs.diagnose, _fit(gs.Selector(), _rows(name)), verbose=False)


def _stream(_: str) -> Callable[[], Any]:
    batches = [synthetic_rows(250_000, seed) for seed in range(20)]
    signature = tf.TensorSpec([None, 4], tf.float64), tf.TensorSpec([None, 1], tf.float64)
    stream = tf.data.Dataset.from_generator(lambda: iter(batches), output_signature=signature)
    return partial(gs.Selector(gs.HilbertSpace(), 128, "in_between").fit, stream, matern(4))


METHODS: dict[str, Callable[[str], Callable[[], Any]]] = {
    "default": _default,
    "swap": _swap,
    "diagnose": _diagnose,
    "in_between": _stream,
    "GPR": lambda name: partial(fit_exact, _rows(name)),
    "peer": lambda name: partial(fit_peer, _rows(name), 64, 0),
    "HilbertSpace": lambda name: partial(_fit, gs.Selector(gs.HilbertSpace(), 64), _rows(name)),
    "hybrid": lambda name: partial(_fit, gs.Selector(num_inducing=64), _rows(name)),
}


def times(fits: list[tuple[str, str]]) -> list[float]:
    """Returns the time of each method on its data, with whichever release is imported."""
    few = synthetic_rows(50)
    gs.Selector(gs.HilbertSpace(), 4, "no_data").fit(few, matern(4))
    gpflow.models.GPR(few, gpflow.kernels.Matern52()).training_loss()
    return [seconds(METHODS[method](name)) for method, name in fits]


def _compare(label: str, theirs: float, ours: float, target: float) -> None:
    report(f"{label}: {theirs:.1f} s / {ours:.1f} s", theirs / ours, f"at least {target}")


def _beside_release(names: list[str]) -> None:
    fits = [("default", name) for name in names]
    old, new = (run_on(commit, times, fits) for commit in (LAST, None))
    for name, theirs, ours in zip(names, old, new, strict=True):
        _compare(f"{name}, the last release / now", theirs, ours, 0.9)


def default() -> None:
    _beside_release(["concrete", "pol", "protein", "1e6 rows", "two seasons"])


def labels() -> None:
    _beside_release(["wavy boundary", "breast cancer", "oscillating counts"])


def exact() -> None:
    for name in "1,000 rows", "concrete":
        theirs, ours = run_on(None, times, [("GPR", name), ("default", name)])
        _compare(f"{name}, stock GPR / the default", theirs, ours, 2)


def swap() -> None:
    for name in "concrete", "pol":
        cold, warm = run_on(None, times, [("default", name), ("swap", name)])
        _compare(f"{name}, a cold fit / a swap after ten more rows", cold, warm, 4)


def diagnose() -> None:
    for name in "concrete", "protein":
        fit, judging = run_on(None, times, [("default", name), ("diagnose", name)])
        _compare(f"{name}, the default's fit / diagnose", fit, judging, 3)


def peer() -> None:
    small, large = (4, 1), (12, 4)
    for name, targets in {"energy": small, "concrete": small, "power": large}.items():
        methods = "HilbertSpace", "hybrid"
        theirs, *found = run_on(None, times, [(each, name) for each in ("peer", *methods)])
        for method, ours, target in zip(methods, found, targets, strict=True):
            _compare(f"{name}, the peer / {method} at M = 64", theirs, ours, target)


def stream() -> None:
    fits = [("in_between", "")]
    (old,), (new,) = (run_on(commit, times, fits) for commit in (LAST, None))
    _compare("in_between on a stream of 5e6 rows, the last release / now", old, new, 0.9)


def cores() -> None:
    one, two = np.ravel([run_on(None, times, [("default", "pol")], cores=n) for n in (1, 2)])
    _compare("pol, one core / two", one, two, 1.5)


PARTS = {
    each.__name__: each for each in (default, labels, exact, swap, diagnose, peer, stream, cores)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts:
        PARTS[part]()
