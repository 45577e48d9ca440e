"""
On the Mauna Loa CO₂ series: what selection gains at one budget, and then what the default does.

The data is Keeling and Whorf's (Scripps Institution of Oceanography), as statsmodels ships it.
"""

import sys
import time

import gpflow
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import gpflow_select as gs

M = 48

series = co2.load_pandas().data["co2"].dropna()["1976":]
X = (series.index.year + series.index.dayofyear / 365.25).to_numpy()[:, None]
Y = series.to_numpy()[:, None]
at_random = np.random.default_rng(0).random(len(X)) < 0.1
away = (np.abs(X[:, 0] - 1990) < 2) | (X[:, 0] > 1999)


def features(criterion):
    selector = gs.Selector(gs.HilbertSpace(), M, criterion)
    return lambda data, kernel, mean: selector.fit(data, kernel, mean_function=mean)


def inducing_points(data, kernel, mean):
    Z = np.linspace(data[0].min(), data[0].max(), 96)[:, None]
    model = gpflow.models.SGPR(data, kernel, Z, mean_function=mean)
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    return model


def default(data, kernel, mean):
    return gs.Selector().fit(data, kernel, mean_function=mean)


fits = [
    (f"The first {M} functions", features("truncation"), at_random),
    (f"The {M} that the paper's criterion selects", features("in_between"), at_random),
    ("Stock SGPR, 96 inducing points", inducing_points, away),
    ("The default, gs.Selector()", default, away),
]
figure, axes = plt.subplots(2, 2, figsize=(12, 6.5), sharex=True, sharey=True, layout="constrained")
print(f"{'':<43}{'held out':<18}{'RMSE, ppm':>9}{'NLL':>7}{'in 95% band':>13}{'time':>8}")
for axis, (name, fit, is_test) in zip(axes.flat, fits, strict=True):
    data, start = (X[~is_test], Y[~is_test]), time.perf_counter()
    slope, intercept = np.polyfit(data[0][:, 0], data[1][:, 0], 1)
    line = gpflow.functions.Linear([[slope]], [intercept])
    gpflow.set_trainable(line, False)
    model = fit(data, gpflow.kernels.Matern52(variance=4.0, lengthscales=0.3), line)
    seconds = time.perf_counter() - start

    mean, variance = map(np.asarray, model.predict_y(X))
    errors, reach = (mean - Y)[is_test], 1.96 * np.sqrt(variance)
    rmse, covered = np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < reach[is_test])
    nll = -np.mean(model.predict_log_density((X[is_test], Y[is_test])))
    held = "a gap, a forecast" if is_test is away else "a random tenth"
    print(f"{name:<43}{held:<18}{rmse:>9.2f}{nll:>7.2f}{covered:>13.0%}{seconds:>6.1f} s")

    axis.fill_between(X[:, 0], (mean - reach)[:, 0], (mean + reach)[:, 0], alpha=0.25, lw=0)
    axis.plot(*data, ".", color="0.3", markersize=2, label="training rows")
    axis.plot(X[is_test], Y[is_test], ".", color="tab:red", markersize=3, label="held out")
    axis.plot(X, mean, lw=1.2, label="mean, with its 95% band")
    axis.set(title=f"{name}: RMSE {rmse:.2f} ppm", xlim=(1986, 2002), ylim=(342, 378))
axes[0, 0].legend(loc="upper left")
figure.supylabel("CO₂ (ppm)")

path = sys.argv[1] if len(sys.argv) > 1 else "quickstart.png"
figure.savefig(path, dpi=100)
print(f"Saved {path}")
