"""Labels, counts and outliers, beside stock SVGP with 64 k-means points."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import sklearn.datasets
import statsmodels.datasets.randhie
from gpflow.likelihoods import Bernoulli, Poisson, StudentT
from scipy.cluster.vq import kmeans2

import gpflow_select as gs

from .protocol import Rows, matern, split
from .timing import seconds


def _digits() -> Rows:
    X, y = sklearn.datasets.load_digits(return_X_y=True)
    return X, y % 2


def _visits() -> Rows:
    frame = statsmodels.datasets.randhie.load_pandas().data
    return frame.drop(columns="mdvis").to_numpy(), frame.mdvis.to_numpy()


def _oscillation() -> Rows:
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 6000)
    return x[:, None], rng.poisson(np.exp(1 + x + 0.7 * np.sin(150 * x)))


def _heavy_tails() -> Rows:
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (6000, 3))
    return X, np.sin(2 * X[:, 0]) * X[:, 1] + X[:, 2] ** 2 / 2 + 0.2 * rng.standard_t(2, len(X))


def _wavy_boundary() -> Rows:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 4))
    return X, 1.0 * (
        2 * np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + rng.logistic(size=len(X)) / 2 > 0
    )


PROBLEMS: dict[str, tuple[Any, Callable[[], Rows]]] = {
    "breast cancer": (Bernoulli, lambda: sklearn.datasets.load_breast_cancer(return_X_y=True)),
    "digits, odd or even": (Bernoulli, _digits),
    "doctor visits": (Poisson, _visits),
    "oscillating counts": (Poisson, _oscillation),
    "heavy tails": (StudentT, _heavy_tails),
    "wavy boundary": (Bernoulli, _wavy_boundary),
}


def rows(name: str, seed: int) -> tuple[Rows, Rows]:
    """Only the inputs are standardised."""
    X, y = PROBLEMS[name][1]()
    Y = np.asarray(y, dtype=float)[:, None]
    parts = np.split(np.random.default_rng(seed).permutation(len(X)), [int(0.9 * len(X))])
    train, test = (
        (scaled[0], Y[own]) for scaled, own in zip(split(X, Y, seed), parts, strict=True)
    )
    return train, test


def fit_stock(train: Rows, likelihood: Any) -> gpflow.models.SVGP:
    Z, _ = kmeans2(train[0], 64, minit="++", seed=0)
    model = gpflow.models.SVGP(matern(Z.shape[1]), likelihood, Z, num_data=len(train[0]))
    loss = model.training_loss_closure(train)
    gpflow.optimizers.Scipy().minimize(loss, model.trainable_variables, options={"maxiter": 500})
    return model


def fit_ours(train: Rows, likelihood: Any) -> gpflow.models.SVGP:
    return gs.Selector().fit(
        train, matern(train[0].shape[1]), likelihood=likelihood, max_iterations=500
    )


def measure(fit: Any, name: str, seed: int) -> dict[str, float]:
    (train, test), fitted = rows(name, seed), []
    duration = seconds(lambda: fitted.append(fit(train, PROBLEMS[name][0]())))
    nll = -float(np.mean(fitted[0].predict_log_density(test)))
    return {"NLL": nll, "seconds": duration, "M": int(fitted[0].inducing_variable.num_inducing)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=3)
    splits = range(parser.parse_args().splits)
    warnings.simplefilter("ignore")
    records = [
        {"problem": name, "method": fit.__name__[4:]} | measure(fit, name, seed)
        for name in PROBLEMS
        for seed in splits
        for fit in (fit_stock, fit_ours)
    ]
    table = pd.DataFrame(records).groupby(["problem", "method"], sort=False).median().unstack()
    print(table.round(3).to_markdown())
