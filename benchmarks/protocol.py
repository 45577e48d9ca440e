"""The splits, the peer and the scores that every accuracy figure uses."""

from typing import Any, TypeAlias

import gpflow
import numpy as np
from scipy.cluster.vq import kmeans2

NumpyArray: TypeAlias = np.ndarray[Any, Any]
Rows: TypeAlias = tuple[NumpyArray, NumpyArray]

EXACT_ROWS = 2000


def standardised(train: Rows, test: Rows) -> tuple[Rows, Rows]:
    """Both by the training rows."""
    units = [(A.mean(axis=0), np.where(np.ptp(A, axis=0) > 0, A.std(axis=0), 1.0)) for A in train]
    train, test = (
        tuple((A - mean) / std for A, (mean, std) in zip(rows, units, strict=True))
        for rows in (train, test)
    )
    return train, test


def split(X: NumpyArray, Y: NumpyArray, seed: int) -> tuple[Rows, Rows]:
    """A standardised 90:10 split."""
    order = np.random.default_rng(seed).permutation(len(X))
    train, test = np.split(order, [int(0.9 * len(X))])
    return standardised((X[train], Y[train]), (X[test], Y[test]))


def draw(kernel: Any, X: NumpyArray, noise: float, rng: np.random.Generator) -> NumpyArray:
    """Targets from the GP prior, with noise of this deviation."""
    return np.linalg.cholesky(kernel(X) + noise**2 * np.eye(len(X))) @ rng.normal(size=(len(X), 1))


def matern(num_inputs: int) -> gpflow.kernels.Kernel:
    return gpflow.kernels.Matern52(lengthscales=np.ones(num_inputs))


def train(model: Any, max_iterations: int = 500) -> Any:
    model.optimizer_result = gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": max_iterations}
    )
    return model


def fit_peer(data: Rows, num_inducing: int, seed: int, kernel: Any = None) -> gpflow.models.SGPR:
    """Stock SGPR, its inducing points started by k-means and trained."""
    Z, _ = kmeans2(data[0], num_inducing, minit="++", seed=seed)
    return train(gpflow.models.SGPR(data, kernel or matern(Z.shape[1]), Z, noise_variance=0.1))


def fit_exact(
    data: Rows, kernel: Any = None, rows: Any = None, max_iterations: int = 500
) -> gpflow.models.GPR:
    """Stock GPR on every row, its parameters trained on `rows`: by default 2,000 at random."""
    X, Y = data
    rows = np.random.default_rng(0).permutation(len(X))[:EXACT_ROWS] if rows is None else rows
    part = gpflow.models.GPR((X[rows], Y[rows]), kernel or matern(X.shape[1]), noise_variance=0.1)
    result = train(part, max_iterations).optimizer_result
    model = gpflow.models.GPR(data, part.kernel, likelihood=part.likelihood)
    model.optimizer_result = result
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
