"""
Fits the Mauna Loa CO₂ series with four years missing, and draws the error bands.

The data is Keeling and Whorf's (Scripps Institution of Oceanography), as statsmodels ships it.
"""

import sys
import time

import gpflow
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import gpflow_select as gs

series = co2.load_pandas().data["co2"].dropna()
X = (series.index.year + series.index.dayofyear / 365.25).to_numpy()[:, None]
Y = series.to_numpy()[:, None]
in_gap = np.abs(X[:, 0] - 1982) < 2
is_test = ~in_gap & (np.random.default_rng(0).random(len(X)) < 0.1)
train = X[~in_gap & ~is_test], Y[~in_gap & ~is_test]


def fit_selection(kernel, mean):
    return gs.Selector().fit(train, kernel, mean_function=mean)


def fit_inducing_points(kernel, mean):
    Z = np.linspace(X.min(), X.max(), 96)[:, None]
    model = gpflow.models.SGPR(train, kernel, Z, mean_function=mean)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 500}
    )
    return model


fits = {"gs.Selector()": fit_selection, "96 inducing points": fit_inducing_points}
figure, axes = plt.subplots(2, figsize=(10, 6), sharex=True, layout="constrained")
print(f"{'':<20}{'test RMSE':>12}{'in the gap':>12}{'in its 95% band':>17}{'time':>9}")
for axis, (name, fit) in zip(axes, fits.items(), strict=True):
    start = time.perf_counter()
    model = fit(gpflow.kernels.Matern52(Y.var(), X.std()), gpflow.functions.Constant(Y.mean()))
    seconds = time.perf_counter() - start
    mean, variance = map(np.asarray, model.predict_y(X))
    test, gap = (np.sqrt(np.mean((mean - Y)[rows] ** 2)) for rows in (is_test, in_gap))
    covered = np.mean((np.abs(mean - Y) < 1.96 * np.sqrt(variance))[in_gap])
    print(f"{name:<20}{test:>8.2f} ppm{gap:>8.2f} ppm{covered:>17.0%}{seconds:>7.1f} s")

    gs.plot_fit(model, limits=(1974, 1990), axes=axis)
    axis.plot(X[in_gap], Y[in_gap], ".", color="tab:red", markersize=2, label="held out")
    axis.set(xlim=(1974, 1990), ylim=(322, 360), xlabel="", ylabel="CO₂ (ppm)", title=name)
    axis.legend(ncols=5, loc="upper left")

path = sys.argv[1] if len(sys.argv) > 1 else "quickstart.png"
figure.savefig(path, dpi=100)
print(f"Saved {path}")
