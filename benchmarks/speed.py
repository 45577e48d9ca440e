"""A training step against stock SGPR's, and what passes over many rows cost. D = 4, M = 256."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import gpflow
import numpy as np
import tensorflow as tf

import gpflow_select as gs
from gpflow_select.loss import forget_graphs
from gpflow_select.sources import as_source
from gpflow_select.sums import Frame, sum_source

from .protocol import matern
from .timing import compiled_step, report, seconds, synthetic_rows

M = 256
BATCH = 50_000
SELECTOR = gs.Selector(gs.HilbertSpace(), M, "in_between", progress=False)


def training_step() -> float:
    """Returns the time of a stock step on 1e5 rows."""
    sizes = 10**4, 10**5, 10**6
    steps = [compiled_step(SELECTOR.build(synthetic_rows(size), matern(4))) for size in sizes]
    # In turn, so that a drift in the machine's speed hits all alike.
    small, medium, large = np.median([[seconds(s, 10) for s in steps] for _ in range(10)], axis=0)
    X, Y = synthetic_rows(10**5)
    stock = seconds(compiled_step(gpflow.models.SGPR((X, Y), matern(4), X[:M].copy())), 3)
    print(f"a step on 1e5 rows: {1e3 * medium:.1f} ms, and {stock:.2f} s for stock SGPR")
    report("stock SGPR's step / ours, at 1e5 rows", stock / medium, "at least 100")
    report("our step at 1e6 rows / at 1e4", large / small, "under 1.5")
    return stock


def summing_pass() -> None:
    X, Y = synthetic_rows(10**6)
    basis = SELECTOR.select((X, Y), matern(4))._basis().numpy()
    frame, source = Frame.around(X, Y, (0, 1, 2, 3), gpflow.functions.Zero()), as_source((X, Y))
    ours = seconds(lambda: sum_source(basis, frame, source), 3)
    P = np.random.default_rng(0).random((len(X), M))
    bare = seconds(lambda: P.T @ P, 3)
    print(f"features and sums of 1e6 rows: {ours:.2f} s, and {bare:.2f} s for a bare P.T @ P")
    report("that pass / the bare product", ours / bare, "at most 3, aim 1.5")


def whole_fit(stock_step: float) -> None:
    rows = synthetic_rows(10**6)
    forget_graphs()
    ours = seconds(lambda: gs.Selector(gs.HilbertSpace(), M, progress=False).fit(rows, matern(4)))
    print(f"a default fit on 1e6 rows: {ours:.1f} s")
    report(
        "that fit, in stock steps on 1e6 rows (10 x the step at 1e5)",
        ours / (10 * stock_step),
        "under 5",
    )


def streamed(num_rows: int) -> tuple[float, float, float]:
    """The time of a streamed fit, and the peak memory in MB after it and after predicting."""
    signature = tf.TensorSpec([None, 4], tf.float64), tf.TensorSpec([None, 1], tf.float64)
    dataset = tf.data.Dataset.from_generator(
        lambda: (synthetic_rows(BATCH, seed) for seed in range(num_rows // BATCH)),
        output_signature=signature,
    )
    models = []
    duration = seconds(lambda: models.append(SELECTOR.fit(dataset, matern(4))))
    after_fit = _peak_megabytes()
    models[0].predict_y(synthetic_rows(num_rows // 10)[0])
    return duration, after_fit, _peak_megabytes()


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def streaming() -> None:
    results = []
    for num_rows in (10**6, 10**7):  # A process each, since peak memory only rises.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            results.append(process.submit(streamed, num_rows).result())
    small, large = results
    print(f"a streamed fit: {small[0]:.1f} s on 1e6 rows, and {large[0]:.1f} s on 1e7")
    report("its time at 1e7 rows / at 1e6", large[0] / small[0], "at most 11")
    report("its rise in peak memory, MB", large[1] - small[1], "under 300")
    report("the further rise from predicting at 1e6 rows, MB", large[2] - large[1], "bounded")


if __name__ == "__main__":
    streaming()  # first: a new process starts from its parent's peak memory
    stock_step = training_step()
    summing_pass()
    whole_fit(stock_step)
