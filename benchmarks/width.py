"""
Each family through each interface, beside a stock SGPR with as many points.

A cell is stock's time over ours: eager, compiled and under XLA, after the first call. A fit has
its tracing, and 20 iterations on both sides. Stock's `predict_f` stands in for `predict_terms`,
and its `predict_f_samples` for `sample_functions`. Stock has the family's own kernel, or one Matérn
where a matrix for each of that kernel's terms would not fit in memory. A kernel of very many terms
takes minutes to compile under XLA, on both sides, as its `predict_terms` takes to trace. Those
cells are left out.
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
from gpflow_select.kernels.terms import terms_of

from .cells import family_and_kernel
from .protocol import Rows, train
from .timing import seconds

SIZE, ITERATIONS, NUM_NEW = 128, 20, 1000
MOST_ENTRIES, MOST_TERMS = 10**8, 10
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
    family, kernel = family_and_kernel(FAMILIES[name], rows[0].shape[1])
    selector = gs.Selector(family, None if name == "default" else SIZE, progress=False)
    return selector.fit(rows, kernel, max_iterations=ITERATIONS)


def fitted_stock(name: str, rows: Rows) -> Any:
    width = rows[0].shape[1]
    _, kernel = family_and_kernel(FAMILIES[name], width)
    # From values of one it would stop at once on a wide table, or fail.
    if name == "hilbert":
        kernel.lengthscales.assign(np.full(width, np.sqrt(width)))
    if name == "harmonics":
        kernel.weight_variances.assign(np.full(width, 1 / width))
    return train(gpflow.models.SGPR(rows, kernel, rows[0][:SIZE].copy()), ITERATIONS)


@functools.cache
def _stock_times(name: str, count: int, width: int) -> pd.Series:
    return times_of(functools.partial(fitted_stock, name), count, width)


def ratios_of(name: str, count: int, width: int) -> pd.Series:
    is_too_large = name == "fourier" and count * width * SIZE > MOST_ENTRIES
    try:
        stock = _stock_times("hilbert" if name == "default" or is_too_large else name, count, width)
    except tf.errors.InvalidArgumentError:  # Round-off gives GPflow's ArcCosine a NaN.
        print(f"Stock SGPR fails with the kernel of {name}, so it has a Matérn.")
        stock = _stock_times("hilbert", count, width)
    ours = times_of(functools.partial(fitted, name), count, width)
    return stock[ours.index] / ours


def jobs_of(model: Any) -> dict[str, Callable[[tf.Tensor], Any]]:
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
    if type(model) is gpflow.models.SGPR:
        return jobs | {"terms": model.predict_f, "draws": lambda X: model.predict_f_samples(X, 10)}
    jobs["terms"] = lambda X: [each[2:] for each in gs.predict_terms(model, X)]
    try:
        return jobs | {"draws": gs.sample_functions(model, 10, seed=0)}
    except ValueError:  # It refuses neighbours.
        return jobs


def times_of(fit: Callable[[Rows], Any], count: int, width: int) -> pd.Series:
    rows, X = rows_of(count, width), tf.constant(rows_of(NUM_NEW, width, 1)[0])
    models: list[Any] = []
    found = {("fit", "eager"): seconds(lambda: models.append(fit(rows)))}
    has_many_terms = len(terms_of(models[0].kernel)) > MOST_TERMS
    for (job, function), mode in itertools.product(jobs_of(models[0]).items(), MODES):
        if has_many_terms and (mode == "xla" or (job, mode) == ("terms", "compiled")):
            continue
        call = functools.partial(MODES[mode](function), X)
        try:
            call()
        except tf.errors.ResourceExhaustedError:  # XLA takes all the rows at once.
            found[job, mode] = np.nan
            continue
        once = seconds(call)
        found[job, mode] = once if once > 0.2 else seconds(call, 5)
    return pd.Series(found)


def formatted(ratio: float) -> str:
    if np.isnan(ratio):
        return "no memory"
    return f"{ratio:.{int(ratio < 10) + int(ratio < 0.1)}f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--rows", nargs="+", type=int, default=[1000, 100_000])
    parser.add_argument("--inputs", nargs="+", type=int, default=[2, 100])
    arguments, table = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for count, width, name in itertools.product(
        arguments.rows, arguments.inputs, arguments.families
    ):
        by_job = ratios_of(name, count, width).groupby(level=0, sort=False)
        row = {job: " / ".join(map(formatted, ratios)) for job, ratios in by_job}
        table[f"{name}, {count:,} × {width}"] = row
        print(name, count, width, row, flush=True)
    print(pd.DataFrame(table).T.to_markdown())
