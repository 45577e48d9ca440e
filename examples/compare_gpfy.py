"""
Selected phases, gpfy's phase truncation and trained inducing points, side by side.

All three get the arc-cosine kernel and the same rows. Without a file the rows are made up. It needs
the gpfy and examples extras.
"""

import argparse
import csv
import time
from pathlib import Path

import gpflow
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

import gpflow_select as gs


def made_up_table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, 4))
    signal = np.abs(X[:, 0] + X[:, 1]) + np.tanh(X[:, 2]) * X[:, 0]
    return np.c_[X, signal + 0.2 * rng.normal(size=len(X))]


def read_cells(path, separator, header):
    """Returns a file's cells as text, by line number and by the columns' names or numbers."""
    cells = pd.read_csv(
        path,
        sep=separator,
        engine="python",
        header=None,
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    cells = cells.fillna("").map(str.strip).rename(index=lambda place: place + 1)
    cells = cells[(cells != "").any(axis=1)]
    first = cells.iloc[0]
    is_text = pd.to_numeric(first, errors="coerce").isna()
    # pandas names its columns 0, 1, 2, after any index.
    is_count = first == (first.index - int(first[0] == "")).astype(str)
    has_names = (is_text | is_count).all() if header is None else header
    if header is None and not has_names and (is_text & (first != "")).any():
        raise ValueError(
            f"line {first.name} mixes names and numbers. Pass --header or --no-header."
        )
    if not has_names:
        return cells.rename(columns=lambda place: str(place + 1))
    cells = cells[1:].set_axis(first, axis=1)
    if first[0] == "":  # pandas and R write their index under no name.
        cells = cells.iloc[:, 1:]
    return cells.loc[:, (cells.columns != "") | (cells != "").any().to_numpy()]


def read_table(arguments):
    """Returns the numbers in the inputs and then the target, or raises with the cause."""
    cells = read_cells(arguments.file, arguments.separator, arguments.header)
    names = list(cells.columns)
    target = arguments.target or names[-1]
    inputs = arguments.inputs or [each for each in names if each != target]
    if len(cells) < 20 or not inputs or target in inputs:
        raise ValueError("it needs 20 rows, a target and other inputs. Is --separator right?")
    for name in *inputs, target:
        if names.count(name) != 1:
            raise ValueError(f"{names.count(name)} of its columns {names} are called {name!r}.")
    table = cells[[*inputs, target]].apply(pd.to_numeric, errors="coerce").astype(float)
    for name, column in table.items():
        for line in column.index[~np.isfinite(column)][:1]:
            raise ValueError(
                f"line {line} has {cells.at[line, name]!r} in column {name!r}. It takes only "
                "numbers, with decimal points. Mend that, or choose --inputs and --target."
            )
        if not arguments.inputs and np.all(np.diff(np.sort(column)) == 1):
            raise ValueError(f"column {name!r} may only count the rows. Name the --inputs.")
    print(f"{len(table)} rows, {len(inputs)} inputs, and the target {target!r}")
    return table.to_numpy()


def split(table):
    """Returns the training rows, and a random fifth to test on, both standardised."""
    test, train = np.split(np.random.default_rng(0).permutation(table), [len(table) // 5])
    deviations = np.where(np.ptp(train, axis=0) > 0, train.std(axis=0), 1.0)
    scaled = [(each - train.mean(axis=0)) / deviations for each in (train, test)]
    return [(each[:, :-1], each[:, -1:]) for each in scaled]


def phase_truncation(data, kernel, budget):
    return gs.fit_phase_truncation(data, kernel, budget)


def selected_phases(data, kernel, budget):
    return gs.Selector(gs.SphericalHarmonics("phases"), budget).fit(data, kernel)


def inducing_points(data, kernel, budget):
    Z, _ = kmeans2(data[0], budget, minit="++", seed=0)
    model = gpflow.models.SGPR(data, kernel, Z, noise_variance=0.1)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 500}
    )
    return model


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", type=Path, help="a text table of numbers")
parser.add_argument("--target", help="its column's name, or number from 1; by default the last")
parser.add_argument("--inputs", nargs="+", help="by default all the other columns")
parser.add_argument("--header", action=argparse.BooleanOptionalAction, help="if line 1 has names")
parser.add_argument("--separator", help=r"such as ';', or '\s+' for any spaces")
parser.add_argument("--budgets", nargs="+", type=int, default=[16, 32, 64, 128])
parser.add_argument("--figure", default="compare_gpfy.png")
arguments = parser.parse_args()
try:
    train, test = split(read_table(arguments) if arguments.file else made_up_table())
except (OSError, ValueError, IndexError, csv.Error) as error:
    parser.error(f"Cannot use {arguments.file}: {error}")

figure, (losses, times) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
print(f"{'':<18}{'M':>5}{'test NLL':>10}{'time':>9}")
results = {fit: [] for fit in (phase_truncation, selected_phases, inducing_points)}
for budget in arguments.budgets:
    for fit, rows in results.items():
        kernel = gpflow.kernels.ArcCosine(order=1, weight_variances=np.ones(train[0].shape[1]))
        start = time.perf_counter()
        model = fit(train, kernel, budget)
        seconds = time.perf_counter() - start
        if fit is phase_truncation:
            budget = model.num_live  # The others get as many functions as have any weight.
        nll = -np.mean(model.predict_log_density(test))
        name = fit.__name__.replace("_", " ")
        print(f"{name:<18}{budget:>5}{nll:>10.3f}{seconds:>7.1f} s", flush=True)
        rows.append((budget, nll, seconds))

for fit, rows in results.items():
    sizes, *measured = np.transpose(rows)
    for axis, values in zip((losses, times), measured, strict=True):
        axis.plot(sizes, values, "o-", label=fit.__name__.replace("_", " "))

for axis, label in (losses, "test NLL (lower is better)"), (times, "seconds to fit"):
    axis.set(xscale="log", xlabel="M", ylabel=label)
    axis.set_xticks(sizes, sizes.astype(int))
    axis.minorticks_off()
losses.legend()
figure.savefig(arguments.figure, dpi=100)
print(f"Saved {arguments.figure}")
