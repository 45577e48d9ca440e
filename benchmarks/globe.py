"""Harmonics on the globe: their accuracy on the Earth's heights, and the speed of their sums."""

import argparse
import resource

import gpflow
import numpy as np
import pandas as pd

import gpflow_select as gs

from . import datasets
from .protocol import NumpyArray, Rows, scores
from .timing import report, seconds

_BUDGETS = 64, 144, 256, 576


def places(count: int, rng: np.random.Generator) -> NumpyArray:
    """Returns latitudes and longitudes that are uniform on the sphere."""
    return np.c_[np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)]


def heights(count: int, seed: int) -> Rows:
    """Returns the relief in metres, from the cell that each of some random places is in."""
    grid = np.loadtxt(datasets.fetch("etopo"))[:, :-1]
    X = places(count, np.random.default_rng(seed))
    rows = np.minimum(3 * (X[:, 0] + 90), 539).astype(int)
    columns = (3 * ((X[:, 1] - 20) % 360)).astype(int)
    return X, grid[rows, columns][:, None]


def _fit(data: Rows, budget: int, criterion: str) -> gpflow.models.SGPR:
    kernel = gs.OnGlobe(gpflow.kernels.Matern32(lengthscales=0.3))
    return gs.Selector(gs.SphericalHarmonics(), budget, criterion).fit(data, kernel)


def accuracy() -> None:
    X, Y = heights(24_000, 0)
    Y = (Y - Y[:12_000].mean()) / Y[:12_000].std()
    train, test = (X[:12_000], Y[:12_000]), (X[12_000:], Y[12_000:])
    table = {
        criterion: {size: scores(_fit(train, size, criterion), test)["rmse"] for size in _BUDGETS}
        for criterion in ("truncation", "in_between", "evidence")
    }
    print(pd.DataFrame(table).T.to_markdown(floatfmt=".3f"))


def sums() -> None:
    """Times the sums of 1,024 harmonics up to degree 60, beside BLAS's product of as many."""
    rng = np.random.default_rng(0)
    X = places(10**7, rng)
    data = X, np.sin(X[:, :1] / 9) + rng.normal(size=(len(X), 1))
    kernel = gs.OnGlobe(gpflow.kernels.Matern32(lengthscales=0.3))
    selector = gs.Selector(
        gs.SphericalHarmonics(),
        1024,
        lambda each: rng.uniform(size=len(each)) * (each.indices.sum(axis=1) <= 60),
        progress=False,
    )
    model = selector.build(tuple(each[:100] for each in data), kernel)
    ours = seconds(lambda: setattr(model, "data", data))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    block = rng.normal(size=(1024, 20_000))
    product = seconds(lambda: block @ block.T, 3) * len(X) / block.shape[1]
    label = f"1e7 rows, BLAS's product alone / our sums: {product:.0f} s / {ours:.1f} s"
    report(label, product / ours, "at least 10")
    report("peak memory in MB, with the rows", peak, "under 2,000")


PARTS = {each.__name__: each for each in (sums, accuracy)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts:
        PARTS[part]()
