"""Speed and memory, each as a ratio within one run. Tracing is included."""

import argparse
import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import gpflow
import numpy as np
import tensorflow as tf

import gpflow_select as gs
from gpflow_select.hybrid.search import selection

from . import problems
from .problems.series import hourly_load
from .protocol import NumpyArray, Rows, draw, matern, scores
from .timing import compiled_step, report, rough_map, seconds, synthetic_rows

_BATCH = 250_000
_RIPPLE = 0.03


def large() -> None:
    """The default fit, in steps of stock SGPR with 512 points."""
    for name in ("pol", "protein"):
        (train, test), fitted = problems.rows(name, 101), []
        kernel = matern(train[0].shape[1])
        stock = seconds(compiled_step(gpflow.models.SGPR(train, kernel, train[0][:512].copy())), 3)
        ours = seconds(lambda: fitted.append(gs.Selector().fit(train, kernel)))  # noqa: B023
        measured = {key: round(value, 3) for key, value in scores(fitted[0], test).items()}
        print(name, measured, f"M = {fitted[0].inducing_variable.num_inducing}")
        report(f"{name}: our fit's {ours:.1f} s / a stock step", ours / stock, "at most 25")


def budget() -> None:
    """How a whole fit's time grows with M, as a power of it."""
    (train, _), sizes = problems.rows("kin8nm", 0), (128, 1024)
    small, big = (
        seconds(lambda: gs.Selector(gs.HilbertSpace(), size).fit(train, matern(8)))  # noqa: B023
        for size in sizes
    )
    power = np.log(big / small) / np.log(sizes[1] / sizes[0])
    report(f"the power of M, from {small:.1f} s at 128 and {big:.1f} s at 1,024", power, "about 2")


def step() -> None:
    selector, sizes = gs.Selector(gs.HilbertSpace(), 256, "in_between"), (10**4, 10**5, 10**6)
    models = [selector.build(synthetic_rows(size), matern(4)) for size in sizes]
    models += [gs.Selector().build(synthetic_rows(size), matern(4)) for size in sizes[:2]]
    steps = list(map(compiled_step, models))
    # In turn, so that a drift in the machine's speed hits all alike.
    small, medium, big, default_small, default = np.median(
        [[seconds(s, 5) for s in steps] for _ in range(5)], axis=0
    )
    X, Y = synthetic_rows(10**5)
    stock = seconds(compiled_step(gpflow.models.SGPR((X, Y), matern(4), X[:256].copy())), 3)
    report(
        f"stock SGPR's step, {stock:.2f} s / ours, {1e3 * medium:.1f} ms",
        stock / medium,
        "at least 320",
    )
    report(f"the same / the default's, {1e3 * default:.0f} ms", stock / default, "none")
    report("the default's step at 1e5 rows / at 1e4", default / default_small, "about 1")
    report("our step at 1e6 rows / at 1e4", big / small, "about 1")


def _bare(num_rows: int, width: int) -> float:
    """The time of ΦᵀΦ alone, a block at a time."""
    block = np.random.default_rng(0).random((50_000, width))
    return seconds(lambda: [block.T @ block for _ in range(num_rows // len(block))])


def direct_pass() -> None:
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (10**6, 8))
    Y = (
        np.sin(X @ rng.normal(size=(8, 1)))
        + X[:, :1] * X[:, 1:2]
        + 0.1 * rng.normal(size=(len(X), 1))
    )
    model = gs.Selector(gs.HilbertSpace(bounds=(-2, 2)), 256).build((X[:2000], Y[:2000]), matern(8))
    # In turn, as in `step`, and on copies, so that the rows that a model holds do not pile up.
    copies = (gpflow.utilities.deepcopy(model) for _ in range(5))
    ours, bare = np.median(
        [(seconds(partial(each.add_data, (X, Y))), _bare(len(X), 256)) for each in copies], axis=0
    )
    report(
        f"a pass over 1e6 rows of 8 inputs, {ours:.1f} s / a bare product",
        ours / bare,
        "at most 1.8",
    )


def _ripple(X: NumpyArray) -> NumpyArray:
    return np.asarray(_RIPPLE * np.sin(60 * X[:, :1] + 45 * X[:, 1:]))


def _surface(X: NumpyArray) -> NumpyArray:
    return np.asarray(np.sin(3 * X[:, :1]) * np.cos(2 * X[:, 1:]))


def _rippled_rows(count: int, seed: int = 0) -> Rows:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 2))
    return X, _surface(X) + _ripple(X) + rng.normal(size=(count, 1))


def _share_of_ripple(model: gpflow.models.SGPR) -> float:
    X = _rippled_rows(20_000, 1)[0]
    return float(np.vdot(model.predict_f(X)[0] - _surface(X), _ripple(X)) / np.sum(_ripple(X) ** 2))


def whole_fit() -> None:
    rows, bare = _rippled_rows(3 * 10**6), _bare(3 * 10**6, 1024)
    for family in (gs.HilbertSpace(), gs.Hybrid()):
        fitted = []
        ours = seconds(lambda: fitted.append(gs.Selector(family, 1024).fit(rows, matern(2))))  # noqa: B023
        report(
            f"{type(family).__name__}: 3e6 rows at M = 1,024, {ours:.1f} s / a bare product",
            ours / bare,
            "at most 1",
        )
        report("the share of the ripple that it found", _share_of_ripple(fitted[0]), "most")


def _streamed(num_rows: int) -> tuple[float, float]:
    """The time of a streamed fit, and the peak memory in MB."""
    signature = tf.TensorSpec([None, 2], tf.float64), tf.TensorSpec([None, 1], tf.float64)
    dataset = tf.data.Dataset.from_generator(
        lambda: (_rippled_rows(_BATCH, seed) for seed in range(num_rows // _BATCH)),
        output_signature=signature,
    )
    duration = seconds(lambda: gs.Selector(gs.HilbertSpace(), 1024).fit(dataset, matern(2)))
    return duration, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def stream() -> None:
    (small, small_peak), (big, big_peak) = (_in_a_process(_streamed, n) for n in (10**7, 10**8))
    report(
        f"a streamed fit of 1e8 rows, {big:.0f} s / of 1e7, {small:.0f} s",
        big / small,
        "at most 12",
    )
    report(f"its peak memory in MB, against {small_peak:.0f} at 1e7", big_peak, "under 2,000")


def _default_fit(num_rows: int) -> tuple[float, ...]:
    """The times of the fit and of 20,000 predictions, their RMSE, and the peak memory in MB."""
    train, test, fitted = rough_map(num_rows, 1), rough_map(20_000, 2), []
    fitting = seconds(lambda: fitted.append(gs.Selector().fit(train, matern(2))))
    predicting = seconds(lambda: fitted.append(scores(fitted[0], test)["rmse"]))
    return fitting, predicting, fitted[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def million() -> None:
    small, big = (_in_a_process(_default_fit, num_rows) for num_rows in (10**5, 10**6))
    report(
        f"the default on 1e6 rows, {big[0]:.1f} s / on 1e5, {small[0]:.1f} s",
        big[0] / small[0],
        "under 5",
    )
    report(
        f"20,000 predictions of RMSE {big[2]:.3f}, {big[1]:.1f} s / the fit",
        big[1] / big[0],
        "under 1",
    )
    report("its peak memory in MB", big[3], "under 3,000")


def looking() -> None:
    """What the search for seasons costs: fits with it over fits without."""
    rng, hours = np.random.default_rng(0), hourly_load()[0]
    series = {"none": (hours, draw(matern(1), hours / 50, 0.1, rng)), "two": hourly_load()}
    gs.Selector().fit(synthetic_rows(100), matern(4))
    for (name, rows), target in zip(series.items(), (1.1, 3), strict=True):
        ours = seconds(lambda: gs.Selector().fit(rows, matern(1)))  # noqa: B023
        with mock.patch.object(selection, "try_season", return_value=False):
            blind = seconds(lambda: gs.Selector().fit(rows, matern(1)))  # noqa: B023
        report(f"seasons: {name}. {ours:.1f} s / {blind:.1f} s", ours / blind, f"at most {target}")


def _in_a_process(function: Any, *arguments: Any) -> Any:
    """Peak memory only rises."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


# These two are first, because a new process starts from its parent's peak memory.
PARTS = {
    each.__name__: each
    for each in (stream, million, large, looking, budget, step, direct_pass, whole_fit)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        PARTS[part]()
