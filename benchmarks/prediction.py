"""
The speed of the default's predictions, beside the last release and GPBoost, in one run.

Each release runs in a process of its own, from the same benchmark code. Tracing is included,
except for a single row, which is called again and again.
"""

import argparse
import resource
import warnings

import numpy as np
import tensorflow as tf

import gpflow_select as gs

from .outside.calling import rival_scores
from .protocol import NumpyArray, matern
from .releases import LAST, run_on
from .timing import report, rough_map, seconds

_STRIP = 100_000
"""The slower methods are timed on so many pixels of the map, since their rate does not vary."""


def pixels(count: int) -> NumpyArray:
    side = np.linspace(-1, 1, 1000)
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)[:count]


def measure(num_rows: int, num_pixels: int) -> dict[str, float]:
    """Returns the figures of whichever release this process has imported."""
    train, fitted = rough_map(num_rows, 1), []
    figures = {"fit": seconds(lambda: fitted.append(gs.Selector().fit(train, matern(2))))}
    (model,) = fitted
    figures["neighbours"] = model.num_neighbours
    if num_pixels:
        scattered = rough_map(3000, 2)[0]
        figures["scattered, first"] = 3000 / seconds(lambda: model.predict_f(scattered))
        figures["scattered, again"] = 3000 / seconds(lambda: model.predict_f(scattered), 3)
        figures["map"] = num_pixels / seconds(lambda: model.predict_f(pixels(num_pixels)))
        figures["eager row"] = seconds(lambda: model.predict_f(scattered[:1]), 41)
        rows = tf.TensorSpec([None, 2], tf.float64)
        compiled = tf.function(model.predict_f, input_signature=[rows])
        figures["compiled row"] = seconds(lambda: compiled(scattered[:1]), 101)
    figures["MB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return figures


def main(python: str) -> None:
    old, new = run_on(LAST, measure, 10**5, _STRIP), run_on(None, measure, 10**5, 10**6)
    old_large, new_large = (run_on(commit, measure, 10**6, 0) for commit in (LAST, None))
    strip = pixels(_STRIP), np.zeros((_STRIP, 1))
    rival = (
        _STRIP
        / rival_scores(python, "vecchia_prediction", 60, rough_map(10**5, 1), strip)["seconds"]
    )

    print(f"The release uses {old['neighbours']} neighbours, and this code {new['neighbours']}.")
    for name, target in ("map", 8), ("scattered, first", 0.8), ("scattered, again", 0.8):
        label = f"{name}: {new[name]:,.0f} rows a second / the release's {old[name]:,.0f}"
        report(label, new[name] / old[name], f"at least {target}")
    report(f"map / GPBoost's {rival:,.0f}, with 60 neighbours", new["map"] / rival, "at least 6")
    report("peak memory in MB", new["MB"], "under 2,000")
    for name, target in ("eager row", 5), ("compiled row", 1):
        label = f"{name}: the release's {1e3 * old[name]:.1f} ms / {1e3 * new[name]:.1f} ms"
        report(label, old[name] / new[name], f"at least {target}")
    for size, before, after in ("1e5", old, new), ("1e6", old_large, new_large):
        label = f"a fit of {size} rows: the release's {before['fit']:.1f} s / {after['fit']:.1f} s"
        report(label, before["fit"] / after["fit"], "at least 1")
    report("peak memory of that fit in MB", new_large["MB"], "under 3,000")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="one that has gpboost")
    warnings.simplefilter("ignore")
    main(parser.parse_args().python)
