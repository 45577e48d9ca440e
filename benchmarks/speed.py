"""Speed and memory, each as a ratio within one run. Tracing is included."""

import argparse
import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import gpflow
import numpy as np
import tensorflow as tf

import gpflow_select as gs

from . import datasets, problems
from .protocol import NumpyArray, Rows, fit_peer, matern, scores
from .timing import compiled_step, report, seconds, synthetic_rows

_BATCH = 250_000
_RIPPLE = 0.03


def peer() -> None:
    """Whole fits at M = 64, on the first split of each of the paper's sets."""
    selectors = {
        "HilbertSpace": gs.Selector(gs.HilbertSpace(), 64),
        "hybrid": gs.Selector(num_inducing=64),
    }
    warm_up = synthetic_rows(100)  # TensorFlow's own start-up is neither's cost.
    fit_peer(warm_up, 4, 0), gs.Selector(num_inducing=4).fit(warm_up, matern(4))
    for name in datasets.DATASETS:
        train, _ = problems.rows(name, 0)
        theirs = seconds(lambda: fit_peer(train, 64, 0))  # noqa: B023
        targets = (8, 5) if len(train[0]) >= 5000 else (3, 1.5)
        for (family, selector), target in zip(selectors.items(), targets, strict=True):
            ours = seconds(lambda: selector.fit(train, matern(train[0].shape[1])))  # noqa: B023
            report(
                f"{name}: the peer's {theirs:.1f} s / {family}'s {ours:.1f} s",
                theirs / ours,
                f"at least {target}",
            )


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
    models.append(gs.Selector(num_inducing=256).build(synthetic_rows(10**5), matern(4)))
    steps = list(map(compiled_step, models))
    # In turn, so that a drift in the machine's speed hits all alike.
    small, medium, big, hybrid = np.median(
        [[seconds(s, 10) for s in steps] for _ in range(10)], axis=0
    )
    X, Y = synthetic_rows(10**5)
    stock = seconds(compiled_step(gpflow.models.SGPR((X, Y), matern(4), X[:256].copy())), 3)
    report(
        f"stock SGPR's step, {stock:.2f} s / ours, {1e3 * medium:.1f} ms",
        stock / medium,
        "at least 320",
    )
    report(f"the same / the hybrid's, {1e3 * hybrid:.1f} ms", stock / hybrid, "none")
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
    results = []
    for num_rows in (10**7, 10**8):  # A process each, since peak memory only rises.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            results.append(process.submit(_streamed, num_rows).result())
    (small, small_peak), (big, big_peak) = results
    report(
        f"a streamed fit of 1e8 rows, {big:.0f} s / of 1e7, {small:.0f} s",
        big / small,
        "at most 12",
    )
    report(f"its peak memory in MB, against {small_peak:.0f} at 1e7", big_peak, "under 2,000")


# The stream is first, because a new process starts from its parent's peak memory.
PARTS = {
    each.__name__: each for each in (stream, peer, large, budget, step, direct_pass, whole_fit)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        PARTS[part]()
