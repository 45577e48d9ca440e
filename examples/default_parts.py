"""Three things that a stock SGPR misses, and what the default does about each."""

import sys

import gpflow
import matplotlib.pyplot as plt
import numpy as np

import gpflow_select as gs

rng = np.random.default_rng(0)
X = rng.uniform(0, 10, (2500, 1))
noise = rng.normal(size=X.shape)
rates = np.geomspace(0.5, 300, 150)
rough = np.sin(X * rates + rng.uniform(0, 7, 150)) @ (0.15 * rates[:, None] ** -0.5)
seasonal = np.sin(X / 2) + 0.5 * np.sin(2 * np.pi * X) + 0.25 * np.cos(4 * np.pi * X)

at_random = rng.random(len(X)) < 0.2
problems = [
    ("detail at every scale", rough + 0.01 * noise, at_random, (4, 5.5)),
    ("a season", seasonal + 0.1 * noise, X[:, 0] > 8, (4, 10)),
    ("noise that grows", np.sin(X) + 0.02 * 1.4**X * noise, at_random, (0, 10)),
]


def stock(data):
    Z = np.linspace(data[0].min(), data[0].max(), 48)[:, None]
    model = gpflow.models.SGPR(data, gpflow.kernels.Matern52(), Z)
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    return model


def default(data):
    return gs.Selector().fit(data, gpflow.kernels.Matern52())


figure, axes = plt.subplots(2, 3, figsize=(13, 6), sharex="col", sharey="col", layout="constrained")
for column, (problem, Y, is_test, (low, high)) in zip(axes.T, problems, strict=True):
    line = np.linspace(low, high, 600)
    is_shown = (X[:, 0] > low) & (X[:, 0] < high)
    for axis, name, fit in zip(
        column, ("Stock SGPR", "The default"), (stock, default), strict=True
    ):
        model = fit((X[~is_test], Y[~is_test]))
        nll = -np.mean(model.predict_log_density((X[is_test], Y[is_test])))
        print(f"{name}, on {problem}: test NLL {nll:.2f}")

        mean, variance = (np.ravel(each) for each in model.predict_y(line[:, None]))
        reach = 1.96 * np.sqrt(variance)
        axis.fill_between(line, mean - reach, mean + reach, alpha=0.25, lw=0, label="95% band")
        for rows, colour, label in (~is_test, "0.3", "training"), (is_test, "tab:red", "held out"):
            axis.plot(X[rows & is_shown], Y[rows & is_shown], ".", c=colour, ms=2, label=label)
        axis.plot(line, mean, lw=1)
        axis.set_title(f"{name}, on {problem}: NLL {nll:.2f}", fontsize=11)
axes[0, 2].legend(loc="lower left")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "default_parts.png", dpi=90)
