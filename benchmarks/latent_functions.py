"""Several latent functions and outputs, beside stock SVGP with as many k-means points."""

import argparse
import resource
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gpflow
import numpy as np
import pandas as pd
import sklearn.datasets
import sklearn.decomposition
from gpflow import inducing_variables as iv
from gpflow import kernels, likelihoods
from scipy.cluster.vq import kmeans2

import gpflow_select as gs

from . import datasets
from .protocol import Rows, matern, split, standardised
from .timing import report, seconds

_TEST_ROWS = 1000


def mixed_outputs(count: int, seed: int) -> Rows:
    """Returns four outputs that each mix a fast and a slow function."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.7, 1.7, (count, 1))
    latent = np.c_[np.sin(25 * X), np.cos(2 * X) + X / 2]
    W = np.array([[1.0, 0.3], [0.2, 1.0], [-0.8, 0.6], [0.5, -0.9]])
    return X, latent @ W.T + 0.2 * rng.normal(size=(count, 4))


def varying_noise(count: int, seed: int) -> Rows:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.7, 1.7, (count, 1))
    return X, np.sin(25 * X) + 0.12 * np.exp(np.sin(2 * X)) * rng.normal(size=X.shape)


def spirals(count: int, seed: int, num_classes: int = 3) -> Rows:
    rng = np.random.default_rng(seed)
    labels = rng.integers(num_classes, size=count)
    radii = rng.uniform(0.2, 2, count)
    angles = 3 * radii + (2 * np.pi * labels + 0.9 * rng.normal(size=count)) / num_classes
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)], 1.0 * labels[:, None]


def _made_up(make: Callable[[int, int], Rows], count: int = 1500) -> tuple[Rows, Rows]:
    return make(count, 0), make(_TEST_ROWS, 1)


def _labelled(X: np.ndarray, labels: np.ndarray) -> tuple[Rows, Rows]:
    test, train = np.split(np.random.default_rng(0).permutation(len(X)), [len(X) // 4])
    Y = 1.0 * labels[:, None]
    scaled = standardised((X[train], Y[train]), (X[test], Y[test]))
    return (scaled[0][0], Y[train]), (scaled[1][0], Y[test])


def _digits() -> tuple[Rows, Rows]:
    X, labels = sklearn.datasets.load_digits(n_class=4, return_X_y=True)
    return _labelled(sklearn.decomposition.PCA(8, svd_solver="full").fit_transform(X), labels)


def _mixing(width: int) -> kernels.Kernel:
    W = np.random.default_rng(0).normal(size=(4, 2))
    return kernels.LinearCoregionalization([matern(width), matern(width)], W)


def _separate(width: int) -> kernels.Kernel:
    return kernels.SeparateIndependent([matern(width), matern(width)])


class Problem(NamedTuple):
    rows: Callable[[], tuple[Rows, Rows]]
    kernel: Callable[[int], kernels.Kernel]
    likelihood: Callable[[], likelihoods.Likelihood]


_VARYING = likelihoods.HeteroskedasticTFPConditional
PROBLEMS = {
    "four mixed outputs": Problem(lambda: _made_up(mixed_outputs), _mixing, likelihoods.Gaussian),
    "a wave with varying noise": Problem(lambda: _made_up(varying_noise), _separate, _VARYING),
    "spirals, Softmax": Problem(lambda: _made_up(spirals), matern, lambda: likelihoods.Softmax(3)),
    "spirals, MultiClass": Problem(
        lambda: _made_up(spirals), matern, lambda: likelihoods.MultiClass(3)
    ),
    "four digits": Problem(_digits, matern, lambda: likelihoods.Softmax(4)),
    "wine": Problem(
        lambda: _labelled(*sklearn.datasets.load_wine(return_X_y=True)),
        matern,
        lambda: likelihoods.Softmax(3),
    ),
    "concrete": Problem(lambda: split(*datasets.load("concrete"), 0), _separate, _VARYING),
    "10,000 rows of varying noise": Problem(
        lambda: _made_up(varying_noise, 10_000), _separate, _VARYING
    ),
}


def _for_gpflow(rows: Rows, likelihood: likelihoods.Likelihood) -> Rows:
    is_softmax = isinstance(likelihood, likelihoods.Softmax)
    return rows[0], rows[1].astype(np.int64) if is_softmax else rows[1]


def fit_stock(train: Rows, kernel: kernels.Kernel, likelihood: Any, budget: int) -> Any:
    Z, _ = kmeans2(train[0], budget, minit="++", seed=0)
    count = likelihood.latent_dim
    if isinstance(kernel, kernels.MultioutputKernel):
        count = kernel.num_latent_gps
        points = [iv.InducingPoints(Z.copy()) for _ in range(count)]
        Z = iv.SeparateIndependentInducingVariables(points)
    model = gpflow.models.SVGP(kernel, likelihood, Z, num_latent_gps=count)
    loss = model.training_loss_closure(_for_gpflow(train, likelihood))
    gpflow.optimizers.Scipy().minimize(loss, model.trainable_variables, options={"maxiter": 500})
    return model


def _ours(family: Callable[[], Any]) -> Callable[..., Any]:
    def fit(train: Rows, kernel: kernels.Kernel, likelihood: Any, budget: int) -> Any:
        selector = gs.Selector(family(), budget, progress=False)
        return selector.fit(train, kernel, likelihood=likelihood, max_iterations=500)

    return fit


METHODS = {"stock": fit_stock, "HilbertSpace": _ours(gs.HilbertSpace), "hybrid": _ours(gs.Hybrid)}


def measure(name: str, method: str, budget: int | None) -> dict[str, float]:
    problem = PROBLEMS[name]
    train, test = problem.rows()
    parts = problem.kernel(train[0].shape[1]), problem.likelihood()
    fitted = []
    duration = seconds(lambda: fitted.append(METHODS[method](train, *parts, budget)))
    nll = -float(np.mean(fitted[0].predict_log_density(_for_gpflow(test, parts[1]))))
    return {"NLL": nll, "seconds": duration, "M": int(fitted[0].inducing_variable.num_inducing)}


def table() -> None:
    records = []
    for name in PROBLEMS:
        runs = [(method, budget) for budget in (16, 48) for method in ("stock", "HilbertSpace")]
        for method, budget in [*runs, ("hybrid", None)]:
            records.append({"problem": name, "method": method} | measure(name, method, budget))
            print(records[-1], flush=True)
    print(pd.DataFrame(records).to_markdown(index=False, floatfmt=".2f"))


def many_rows() -> None:
    selector = gs.Selector(gs.HilbertSpace(), 48, progress=False)

    def fit(count: int) -> float:
        rows = spirals(count, 0, 10)
        return seconds(lambda: selector.fit(rows, matern(2), likelihood=likelihoods.Softmax(10)))

    few, many = fit(25_000), fit(100_000)
    report(f"ten classes, 1e5 rows / 25,000: {many:.0f} s / {few:.0f} s", many / few, "at most 4")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    report("peak memory in MB", peak, "under 3,000")


PARTS = {each.__name__: each for each in (many_rows, table)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        PARTS[part]()
