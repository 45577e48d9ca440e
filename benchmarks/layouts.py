"""
The default's posterior beside the exact GP's, on rows that lie in awkward ways.

Both have the kernel and the noise that made the data, so only the approximation differs.
"""

from collections.abc import Callable
from typing import NamedTuple

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow import kernels

import gpflow_select as gs

from .protocol import NumpyArray

NUM_TEST = 500
Random = np.random.Generator


class Layout(NamedTuple):
    X: NumpyArray
    test: NumpyArray
    kernel: kernels.Kernel
    noise: float
    reach: NumpyArray
    """A block, a line or a pair of places spans this much of each input."""


class OnTheGlobe(kernels.Kernel):
    """A Matérn 3/2 of the chord between places, as (longitude, latitude) in degrees."""

    def __init__(self, lengthscale: float) -> None:
        super().__init__()
        self.in_space = kernels.Matern32(lengthscales=lengthscale)

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        return self.in_space(_on_sphere(X), None if X2 is None else _on_sphere(X2))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        return self.in_space(_on_sphere(X), full_cov=False)


def _on_sphere(X: tf.Tensor) -> tf.Tensor:
    east, north = tf.unstack(X * (np.pi / 180), num=2, axis=1)
    return tf.stack([tf.cos(north) * tf.cos(east), tf.cos(north) * tf.sin(east), tf.sin(north)], 1)


def _in_square(X: NumpyArray, rng: Random, kernel: kernels.Kernel, noise: float) -> Layout:
    return Layout(X, rng.uniform(size=(NUM_TEST, 2)), kernel, noise, np.full(2, 0.1))


def even_scatter(rng: Random) -> Layout:
    return _in_square(rng.uniform(size=(4000, 2)), rng, kernels.Matern32(lengthscales=0.05), 0.01)


def grid_with_holes(rng: Random) -> Layout:
    X = np.indices((72, 72)).reshape(2, -1).T.astype(float)
    holes = rng.uniform(5, 67, (6, 1, 2))
    in_hole = np.any(np.linalg.norm(X - holes, axis=2) < 8, axis=0)
    test = rng.permutation(X[in_hole])[:NUM_TEST]
    return Layout(X[~in_hole], test, kernels.Matern12(lengthscales=12.0), 0.001, np.full(2, 7.0))


def tracks(rng: Random) -> Layout:
    ends = rng.uniform(size=(2, 20, 1))
    along = np.linspace(0, 1, 300)
    X = np.stack(np.broadcast_arrays(along, ends[0] + along * (ends[1] - ends[0])), axis=-1)
    X[::2] = X[::2, :, ::-1].copy()
    return _in_square(X.reshape(-1, 2), rng, kernels.Matern52(lengthscales=0.08), 0.0025)


def survey_lines(rng: Random) -> Layout:
    across = np.linspace(0.03, 0.97, 14)[:, None] + 0.01 * rng.normal(size=(14, 1))
    along = np.linspace(0, 1, 400)
    X = np.stack(np.broadcast_arrays(along, across + 0.01 * np.sin(20 * along)), axis=-1)
    return _in_square(X.reshape(-1, 2), rng, kernels.Matern32(lengthscales=0.15), 0.0025)


def winding_track(rng: Random) -> Layout:
    time = np.linspace(0, 1, 6000)[:, None]
    X = 0.5 + 0.5 * np.sin(rng.uniform(30, 60, 2) * time)
    return _in_square(X, rng, kernels.Matern52(lengthscales=0.06), 0.01)


def clumps(rng: Random) -> Layout:
    X = rng.uniform(size=(600, 1, 2)) + 0.001 * rng.normal(size=(600, 10, 2))
    layout = _in_square(X.reshape(-1, 2), rng, kernels.Matern32(lengthscales=0.08), 0.04)
    return layout._replace(test=np.r_[layout.test[:250], X[:250].mean(axis=1)])


def replicates(rng: Random) -> Layout:
    sites = rng.uniform(size=(800, 2))
    layout = _in_square(sites.repeat(8, axis=0), rng, kernels.Matern32(lengthscales=0.08), 0.09)
    return layout._replace(test=np.r_[layout.test[:250], sites[:250]])


def long_tail(rng: Random) -> Layout:
    X = rng.lognormal(0, 1.2, (4000, 1))
    test = np.quantile(X, 1 - np.geomspace(0.5, 2e-4, NUM_TEST))[:, None]
    return Layout(X, test, kernels.Matern52(lengthscales=0.5), 0.01, np.ones(1))


def two_outputs(rng: Random) -> Layout:
    X = np.c_[rng.uniform(size=(3300 + NUM_TEST, 2)), np.arange(3300 + NUM_TEST) >= 3000]
    coregion = kernels.Coregion(2, 1, active_dims=[2])
    coregion.W.assign([[1.0], [-0.8]])
    coregion.kappa.assign([0.05, 0.05])
    kernel = kernels.Matern32(lengthscales=0.05, active_dims=[0, 1]) * coregion
    return Layout(X[:3300], X[3300:], kernel, 0.01, np.array([0.1, 0.1, 0.0]))


def globe(rng: Random) -> Layout:
    X = np.c_[rng.uniform(-180, 180, 4000), np.degrees(np.arcsin(rng.uniform(-1, 1, 4000)))]
    # The test rows are near the date line, or near a pole.
    date_line = np.c_[(rng.uniform(172, 188, 300) + 180) % 360 - 180, rng.uniform(-70, 70, 300)]
    pole = np.c_[rng.uniform(-180, 180, 200), rng.uniform(70, 82, 200)]
    return Layout(X, np.r_[date_line, pole], OnTheGlobe(0.2), 0.0025, np.full(2, 15.0))


LAYOUTS: dict[str, Callable[[Random], Layout]] = {
    each.__name__.replace("_", " "): each
    for each in (
        even_scatter,
        grid_with_holes,
        tracks,
        survey_lines,
        winding_track,
        clumps,
        replicates,
        long_tail,
        two_outputs,
        globe,
    )
}


def compare(name: str, seed: int = 0) -> dict[str, float]:
    """Returns the default's figures relative to the exact GP's, for f at the test rows."""
    rng = np.random.default_rng(seed)
    layout = LAYOUTS[name](rng)
    rows, places = np.unique(np.r_[layout.X, layout.test], axis=0, return_inverse=True)
    root = np.linalg.cholesky(layout.kernel(rows) + 1e-9 * np.eye(len(rows)))
    f = (root @ rng.normal(size=(len(rows), 1)))[places]
    f, truth = np.split(f, [len(layout.X)])
    data = layout.X, f + np.sqrt(layout.noise) * rng.normal(size=f.shape)

    likelihood = gpflow.likelihoods.Gaussian(layout.noise)
    gpflow.set_trainable([layout.kernel, likelihood], False)
    ours = gs.Selector().fit(data, layout.kernel, likelihood=likelihood)
    exact = gpflow.models.GPR(data, layout.kernel, likelihood=likelihood).posterior()

    found, best = (_scores(model, layout.test, truth) for model in (ours, exact))
    figures = {
        "RMSE ratio": found[0] / best[0],
        "NLL excess": found[1] - best[1],
        "coverage difference": found[2] - best[2],
    }
    starts = layout.test[:: NUM_TEST // 5]
    for shape, (offsets, contrast) in _functionals(layout.reach).items():
        ratios = [
            _deviation(ours, start + offsets, contrast)
            / _deviation(exact, start + offsets, contrast)
            for start in starts
        ]
        figures[f"deviation ratio, {shape}"] = max(ratios, key=lambda ratio: abs(np.log(ratio)))
    return figures


def _scores(model: gpflow.Module, X: NumpyArray, truth: NumpyArray) -> tuple[float, float, float]:
    mean, variance = map(np.asarray, model.predict_f(X))
    squares = (mean - truth) ** 2
    nll = np.mean(np.log(2 * np.pi * variance) + squares / variance) / 2
    return np.sqrt(squares.mean()), nll, np.mean(squares < 1.96**2 * variance)


def _functionals(reach: NumpyArray) -> dict[str, tuple[NumpyArray, NumpyArray]]:
    """Returns the offsets and weights of an average over a block or a line, and a difference."""
    side = np.linspace(-0.5, 0.5, 10)
    block = np.zeros((100, len(reach)))
    block[:, 0] = side.repeat(10)
    block[:, 1:2] = np.tile(side, 10)[:, None]
    line = np.linspace(-1, 1, 80)[:, None] * np.ones(len(reach))
    pair = np.array([[0.0], [0.15]]) * np.ones(len(reach))
    return {
        "block": (block * reach, np.full(100, 1 / 100)),
        "line": (line * reach, np.full(80, 1 / 80)),
        "difference": (pair * reach, np.array([1.0, -1.0])),
    }


def _deviation(model: gpflow.Module, X: NumpyArray, contrast: NumpyArray) -> float:
    covariance = model.predict_f(X, full_cov=True)[1][0].numpy()
    return float(np.sqrt(contrast @ covariance @ contrast))


if __name__ == "__main__":
    table = pd.DataFrame({name: compare(name) for name in LAYOUTS}).T
    print(table.to_markdown(floatfmt=".3f"))
