"""
Each family through each interface, beside a stock SGPR with as many points.

A cell is stock's time over ours: eager, compiled and under XLA, after the first call. A fit has
its tracing, and 20 iterations on both sides. Stock's `predict_f` stands in for `predict_terms`,
and its `predict_f_samples` for `sample_functions`.
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf

import gpflow_select as gs

from .cells import family_and_kernel
from .protocol import Rows, matern, train
from .timing import seconds

SIZE, ITERATIONS, NUM_NEW = 128, 20, 1000
FAMILIES = {"hilbert": "hsgp", "fourier": "vff", "harmonics": "vish_axes", "default": "hybrid"}
MODES: dict[str, Callable[..., Any]] = {
    "eager": lambda function: function,
    "compiled": tf.function,
    "xla": functools.partial(tf.function, jit_compile=True),
}


def rows_of(count: int, width: int, seed: int = 0) -> Rows:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.7, 1.7, (count, width)) * (0.95 if seed else 1)
    return X, np.sin(2 * X[:, :1]) + np.tanh(X[:, 1:2]) + 0.2 * rng.normal(size=(count, 1))


def fitted(name: str, rows: Rows) -> Any:
    width = rows[0].shape[1]
    if name == "stock":
        kernel = gpflow.kernels.Matern52(lengthscales=np.sqrt(width) * matern(width).lengthscales)
        return train(gpflow.models.SGPR(rows, kernel, rows[0][:SIZE].copy()), ITERATIONS)
    family, kernel = family_and_kernel(FAMILIES[name], width)
    selector = gs.Selector(family, None if name == "default" else SIZE, progress=False)
    return selector.fit(rows, kernel, max_iterations=ITERATIONS)


def jobs_of(model: Any, is_stock: bool) -> dict[str, Callable[[tf.Tensor], Any]]:
    def step(unused: tf.Tensor) -> Any:
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return tape.gradient(loss, model.trainable_variables)

    def slopes(X: tf.Tensor) -> Any:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(X)
            total = sum(model.predict_f(X))
        return tape.gradient(total, X)

    jobs = {
        "step": step,
        "one row": lambda X: model.predict_f(X[:1]),
        "1,000 rows": model.predict_f,
        "gradient in X": lambda X: slopes(X[:10]),
    }
    if is_stock:
        return jobs | {"terms": model.predict_f, "draws": lambda X: model.predict_f_samples(X, 10)}
    jobs["terms"] = lambda X: [each[2:] for each in gs.predict_terms(model, X)]
    try:
        return jobs | {"draws": gs.sample_functions(model, 10, seed=0)}
    except ValueError:  # It refuses neighbours.
        return jobs


def times_of(name: str, count: int, width: int, modes: list[str]) -> dict[tuple[str, str], float]:
    rows, X = rows_of(count, width), tf.constant(rows_of(NUM_NEW, width, 1)[0])
    models: list[Any] = []
    found = {("fit", "eager"): seconds(lambda: models.append(fitted(name, rows)))}
    for (job, function), mode in itertools.product(
        jobs_of(models[0], name == "stock").items(), modes
    ):
        call = functools.partial(MODES[mode](function), X)
        call()
        once = seconds(call)
        found[job, mode] = once if once > 0.2 else seconds(call, 5)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--rows", nargs="+", type=int, default=[1000, 100_000])
    parser.add_argument("--inputs", nargs="+", type=int, default=[2, 100])
    parser.add_argument("--modes", nargs="+", default=list(MODES))
    arguments, table = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for size in itertools.product(arguments.rows, arguments.inputs):
        stock, column = times_of("stock", *size, arguments.modes), "{:,} × {}".format(*size)
        for name in arguments.families:
            ratios = pd.Series(stock) / pd.Series(times_of(name, *size, arguments.modes))
            for job in dict.fromkeys(job for job, _ in stock):
                own = ratios[job].reindex(arguments.modes).dropna()
                cell = " / ".join(f"{each:.{int(each < 10) + int(each < 0.1)}f}" for each in own)
                table.setdefault(column, {})[f"{name}: {job}"] = cell
                print(column, name, job, cell, f"(stock {stock[job, 'eager']:.3f} s)", flush=True)
    print(pd.DataFrame(table).to_markdown())
