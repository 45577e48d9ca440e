"""Swaps of trained SGPRs: on rows drawn from their own kernels, and on the paper's sets."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import pandas as pd
from gpflow import kernels as k

import gpflow_select as gs

from . import datasets
from .protocol import Rows, draw, fit_peer, scores, split, train


def _on(kind: Any, column: int, lengthscale: float) -> Any:
    return kind(lengthscales=lengthscale, active_dims=[column])


def _season() -> Any:
    return k.Periodic(_on(k.SquaredExponential, 0, 0.7), period=0.9)


def _coregion() -> Any:
    coregion = k.Coregion(3, 1, active_dims=[1])
    coregion.W.assign([[1.0], [0.8], [-0.5]])
    coregion.kappa.assign([0.1, 0.2, 0.3])
    return _on(k.Matern52, 0, 0.7) * coregion


# Each with the number of columns of X.
KERNELS: dict[str, tuple[int, Callable[[], Any]]] = {
    "Matern52 + White": (1, lambda: _on(k.Matern52, 0, 0.4) + k.White(0.02)),
    "Linear + Constant + Matern32": (
        2,
        lambda: k.Linear() + k.Constant() + _on(k.Matern32, 0, 1.0),
    ),
    "Linear": (3, k.Linear),
    "Periodic": (1, _season),
    "Periodic * SE + Matern52": (
        1,
        lambda: _season() * _on(k.RBF, 0, 3.0) + _on(k.Matern52, 0, 2.0),
    ),
    "RationalQuadratic": (2, lambda: k.RationalQuadratic(lengthscales=[1.0, 1.5])),
    "Exponential": (1, lambda: _on(k.Exponential, 0, 1.0)),
    "Cosine * SE": (1, lambda: _on(k.Cosine, 0, 0.5) * _on(k.RBF, 0, 1.0)),
    "Matern52 * Matern32": (2, lambda: _on(k.Matern52, 0, 1.0) * _on(k.Matern32, 1, 2.0)),
    "sum on three inputs": (3, lambda: gs.additive(k.Matern52, 3, lengthscales=0.7)),
    "Polynomial + Matern52": (2, lambda: k.Polynomial(2, 0.2) + _on(k.Matern52, 0, 0.7)),
    "Coregion": (2, _coregion),
    "ChangePoints": (
        1,
        lambda: k.ChangePoints([k.Matern52(1, 2.0), k.Matern32(1, 0.3)], [0.5], 8.0),
    ),
}


def _trained_on_a_draw(name: str, seed: int) -> tuple[Any, Rows]:
    (width, make), rng = KERNELS[name], np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (1500, width))
    if name == "Coregion":
        X[:, 1] = rng.integers(0, 3, len(X))
    Y = draw(make(), X, 0.15, rng)
    model = gpflow.models.SGPR((X[:1000], Y[:1000]), make(), X[:48].copy(), noise_variance=0.1)
    return train(model, 200), (X[1000:], Y[1000:])


def _swapped(selector: gs.Selector, old: Any, test: Rows) -> tuple[float, float]:
    """The change in the test NLL: at once, and after more training."""
    before = scores(old, test)["nll"]
    try:
        new = selector.swap(old)
    except TypeError:  # no rule
        return np.nan, np.nan
    return scores(new, test)["nll"] - before, scores(train(new, 200), test)["nll"] - before


def drawn(seed: int) -> pd.DataFrame:
    table = {}
    for name in KERNELS:
        old, test = _trained_on_a_draw(name, seed)
        hybrid, pure = (
            _swapped(s, old, test) for s in (gs.Selector(), gs.Selector(gs.HilbertSpace(), 96))
        )
        table[name] = scores(old, test)["nll"], *hybrid, pure[1]
        print(name, np.round(table[name], 3), flush=True)
    return pd.DataFrame(
        table, ["before", "hybrid, at once", "hybrid, trained", "Hilbert, trained"]
    ).T


def real(seed: int) -> pd.DataFrame:
    table = {}
    for name in datasets.DATASETS:
        rows, test = split(*datasets.load(name), seed)
        old = fit_peer(rows, 64, seed)
        table[name] = (
            scores(old, test)["nll"],
            *_swapped(gs.Selector(), old, test),
            *_swapped(gs.Selector(num_inducing=64), old, test),
        )
        print(name, np.round(table[name], 3), flush=True)
    return pd.DataFrame(
        table, ["before", "at once", "trained", "M = 64, at once", "M = 64, trained"]
    ).T


PARTS = {each.__name__: each for each in (drawn, real)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for each in arguments.parts:
        print(PARTS[each](arguments.seed).round(3).to_markdown())
