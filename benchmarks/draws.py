"""Draws as functions: their time beside `predict_f`'s, and their variance beside Trieste's."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

import gpflow_select as gs

from .protocol import NumpyArray, Rows, matern
from .timing import report, seconds, synthetic_rows

_BUDGET = 256
_NUM_DRAWS = 100
_MANY_DRAWS = 4000
"""So many leave 2% of chance in a variance."""


def _describe(name: str, model: Any, sampler: Callable[[int], Callable[[NumpyArray], Any]]) -> None:
    """Prints the time of the draws at 1e5 rows, and their variance over that of `predict_f`."""
    X = synthetic_rows(10**5, 1)[0]
    predicting = seconds(lambda: model.predict_f(X), 3)
    made = []
    making = seconds(lambda: made.append(sampler(_NUM_DRAWS)))
    drawing = seconds(lambda: made[0](X))
    print(f"{name}: making {_NUM_DRAWS} draws takes {making:.2f} s")
    label = f"  at 1e5 rows, the draws / predict_f: {drawing:.2f} s / {predicting:.2f} s"
    report(label, drawing / predicting, "at most 2 for HilbertSpace")
    ratios = np.var(sampler(_MANY_DRAWS)(X[:200]), axis=0) / model.predict_f(X[:200])[1]
    low, high = np.percentile(ratios, [1, 99])
    print(f"  their variance / predict_f's, 1st to 99th percentile: {low:.2f} to {high:.2f}")


def _on_points(rows: Rows) -> gpflow.models.SGPR:
    return gs.Selector(gs.Hybrid(None), _BUDGET).fit(rows, matern(4))


def ours() -> None:
    rows = synthetic_rows(2000)
    hilbert = gs.Selector(gs.HilbertSpace(), _BUDGET).fit(rows, matern(4))
    for name, model in {"HilbertSpace": hilbert, "points": _on_points(rows)}.items():
        _describe(name, model, lambda count, model=model: gs.sample_functions(model, count, seed=0))


def trieste() -> None:
    """Measures its decoupled sampler on the same points and kernel, with its 1,000 waves."""
    from trieste.models.gpflow import SparseGaussianProcessRegression

    tf.random.set_seed(0)
    rows = synthetic_rows(2000)
    fitted = _on_points(rows)
    Z = fitted.inducing_variable.Z.numpy()
    stock = gpflow.models.SGPR(rows, fitted.kernel.kernel, Z, likelihood=fitted.likelihood)

    def sampler(count: int) -> Callable[[NumpyArray], Any]:
        trajectory = SparseGaussianProcessRegression(stock).trajectory_sampler().get_trajectory()

        def at(X: NumpyArray) -> NumpyArray:
            # It takes rows for each draw, and holds all their features, so it needs small blocks.
            blocks = np.array_split(X, len(X) * count // 20_000 + 1)
            values = [trajectory(np.repeat(each[:, None], count, axis=1)) for each in blocks]
            return np.concatenate(values).swapaxes(0, 1)

        return at

    X = synthetic_rows(2000, 1)[0]
    draws = sampler(_NUM_DRAWS)
    draws(X)
    rate = seconds(lambda: draws(X)) / len(X)
    print(f"Trieste: {_NUM_DRAWS} draws at 1e5 rows would take {1e5 * rate:.0f} s, from 2,000 rows")
    ratios = np.var(sampler(_MANY_DRAWS)(X[:200]), axis=0) / stock.predict_f(X[:200])[1]
    print(
        "  their variance / predict_f's: {:.2f} to {:.2f}".format(*np.percentile(ratios, [1, 99]))
    )


PARTS = {each.__name__: each for each in (ours, trieste)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["ours"], help="ours, and trieste if installed")
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        PARTS[part]()
