"""
Fits the Mauna Loa CO₂ series with 32 functions, three ways.

The data is Keeling and Whorf's (Scripps Institution of Oceanography), as statsmodels ships it.
"""

import sys
import time

import gpflow
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import gpflow_select as gs

M = 32

series = co2.load_pandas().data["co2"].dropna()
years = (series.index.year + series.index.dayofyear / 365.25).to_numpy()[:, None]
ppm = series.to_numpy()[:, None]
train, test = np.split(np.random.default_rng(0).permutation(len(ppm)), [int(0.9 * len(ppm))])
X = (years - years[train].mean()) / years[train].std()
Y = (ppm - ppm[train].mean()) / ppm[train].std()
data = X[train], Y[train]


def fit_truncation():
    return gs.Selector(gs.HilbertSpace(), M, "truncation").fit(data, gpflow.kernels.Matern52())


def fit_inducing_points():
    Z = np.linspace(X.min(), X.max(), M)[:, None]
    model = gpflow.models.SGPR(data, gpflow.kernels.Matern52(), Z, noise_variance=0.1)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 500}
    )
    return model


def fit_selection():
    return gs.Selector(gs.HilbertSpace(), M).fit(data, gpflow.kernels.Matern52())


figure, axes = plt.subplot_mosaic(
    [["all", "zoom"], ["frequencies", "frequencies"]],
    figsize=(11, 6),
    height_ratios=[3, 1],
    layout="constrained",
)
for panel in ("all", "zoom"):
    axes[panel].plot(years[test], ppm[test], "k.", markersize=4, label="held out", zorder=3)

print(f"{'32 functions by':<18}{'held-out RMSE':>14}{'time':>9}")
for name, fit, style in [
    ("selection", fit_selection, {"color": "tab:red", "linewidth": 1}),
    ("truncation", fit_truncation, {"color": "tab:blue"}),
    ("inducing points", fit_inducing_points, {"color": "tab:green", "linestyle": "--"}),
]:
    start = time.perf_counter()
    model = fit()
    seconds = time.perf_counter() - start
    mean = model.predict_f(X)[0].numpy() * ppm[train].std() + ppm[train].mean()
    rmse = np.sqrt(np.mean((mean[test] - ppm[test]) ** 2))
    print(f"{name:<18}{rmse:>10.2f} ppm{seconds:>7.1f} s")

    for panel in ("all", "zoom"):
        axes[panel].plot(years, mean, label=f"{name}: {rmse:.2f} ppm", **style)
    if name != "inducing points":
        features = model.inducing_variable
        width = np.ptp(features.bounds.numpy()) * years[train].std()
        cycles = features.indices.numpy()[:, 0] / (2 * width)
        axes["frequencies"].plot(cycles, [name] * M, "|", markersize=16, color=style["color"])

axes["all"].set(xlabel="year", ylabel="CO₂ (ppm)", title="Mauna Loa CO₂ with 32 functions")
axes["all"].legend(title="held-out RMSE")
axes["zoom"].set(xlabel="year", xlim=(1990, 1996), ylim=(349, 365), title="Six years, close up")
axes["frequencies"].set(xlabel="frequencies kept (cycles a year)", ylim=(1.7, -0.7))
path = sys.argv[1] if len(sys.argv) > 1 else "quickstart.png"
figure.savefig(path, dpi=110)
print(f"Saved {path}")
