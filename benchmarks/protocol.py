"""The splits, the peer and the scores that every accuracy figure uses."""

from typing import Any, TypeAlias

import gpflow
import numpy as np
from scipy.cluster.vq import kmeans2

from gpflow_select.backend import NumpyArray

Rows: TypeAlias = tuple[NumpyArray, NumpyArray]


def split(X: NumpyArray, Y: NumpyArray, seed: int) -> tuple[Rows, Rows]:
    """A 90:10 split, standardised by its training rows."""
    order = np.random.default_rng(seed).permutation(len(X))
    train, test = np.split(order, [int(0.9 * len(X))])
    X, Y = ((A - A[train].mean(axis=0)) / A[train].std(axis=0) for A in (X, Y))
    return (X[train], Y[train]), (X[test], Y[test])


def matern(num_inputs: int) -> gpflow.kernels.Kernel:
    return gpflow.kernels.Matern52(lengthscales=np.ones(num_inputs))


def fit_peer(train: Rows, num_inducing: int, seed: int) -> gpflow.models.SGPR:
    """Stock SGPR, its inducing points started by k-means and trained."""
    X = train[0]
    Z, _ = kmeans2(X, num_inducing, minit="++", seed=seed)
    model = gpflow.models.SGPR(train, matern(X.shape[1]), Z, noise_variance=0.1)
    model.optimizer_result = gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 500}
    )
    return model


def scores(model: Any, test: Rows) -> dict[str, float]:
    """Mean NLL of y, RMSE, and the share of rows inside the 95% interval."""
    mean, variance = map(np.asarray, model.predict_y(test[0]))
    squared = (test[1] - mean) ** 2
    return {
        "nll": float(np.mean(np.log(2 * np.pi * variance) + squared / variance) / 2),
        "rmse": float(np.sqrt(np.mean(squared))),
        "coverage": float(np.mean(squared <= 1.96**2 * variance)),
    }
