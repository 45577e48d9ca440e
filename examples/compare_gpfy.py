"""
Selected phases, gpfy's phase truncation and trained inducing points, side by side.

All three get the arc-cosine kernel and the same rows. Without a file the rows are made up. It needs
the gpfy and examples extras.
"""

import argparse
import time
from pathlib import Path

import gpflow
import matplotlib.pyplot as plt
import numpy as np
from scipy.cluster.vq import kmeans2

import gpflow_select as gs


def made_up_table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, 4))
    signal = np.abs(X[:, 0] + X[:, 1]) + np.tanh(X[:, 2]) * X[:, 0]
    return np.c_[X, signal + 0.2 * rng.normal(size=len(X))]


def read_table(path):
    """Returns the numbers in a file. Its first line may hold the columns' names."""
    lines = [line.rstrip(" ,;\t") for line in path.read_text("utf-8-sig").splitlines()]
    lines = [line for line in lines if line]
    delimiter = next((each for each in ";\t," if lines and each in lines[-1]), None)
    has_names = (
        bool(lines) and np.isnan(np.genfromtxt(lines[:1], comments=None, delimiter=delimiter)).all()
    )
    table = np.loadtxt(
        lines[int(has_names) :], delimiter=delimiter, comments=None, quotechar='"', ndmin=2
    )
    if len(table) < 20 or table.shape[1] < 2 or not np.isfinite(table).all():
        raise ValueError("it has under 20 rows or 2 columns, or a missing value")
    return table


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
parser.add_argument("file", nargs="?", type=Path, help="a table whose last column is the target")
parser.add_argument("--budgets", nargs="+", type=int, default=[16, 32, 64, 128])
parser.add_argument("--figure", default="compare_gpfy.png")
arguments = parser.parse_args()
try:
    train, test = split(read_table(arguments.file) if arguments.file else made_up_table())
except (OSError, ValueError) as error:
    parser.error(
        f"Cannot use {arguments.file}: {error}\nSave it as UTF-8 text, with at most one line of "
        "names, and then only numbers that have decimal points, with the target last."
    )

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
