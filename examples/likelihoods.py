"""Labels, counts, outliers and known errors, each with its picture."""

import sys

import gpflow
import matplotlib.pyplot as plt
import numpy as np
from gpflow.likelihoods import Bernoulli, Gaussian, Poisson, StudentT

import gpflow_select as gs

rng = np.random.default_rng(0)
X = rng.uniform(0, 10, (400, 1))
F = np.sin(1.5 * X) + 0.15 * X - 0.5
errors = rng.choice([0.1, 1.5], F.shape, p=[0.2, 0.8])

kinds = {
    "labels": (1.0 * (F + rng.normal(size=F.shape) > 0), Bernoulli()),
    "counts": (rng.poisson(np.exp(F)), Poisson()),
    "outliers": (F + np.clip(0.1 * rng.standard_cauchy(F.shape), -5, 5), StudentT()),
    "known errors": (F + errors * rng.normal(size=F.shape), Gaussian(errors**2)),
}
figure, axes = plt.subplots(2, 2, figsize=(11, 6), layout="constrained")
for axis, (name, (Y, likelihood)) in zip(axes.flat, kinds.items(), strict=True):
    model = gs.Selector().fit((X, Y), gpflow.kernels.Matern52(), likelihood=likelihood)
    print(f"{name}: RMSE of f {np.sqrt(np.mean((model.predict_f(X)[0] - F) ** 2)):.3f}")
    gs.plot_fit(model, (X, Y), axes=axis)
    axis.set_title(name)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "likelihoods.png", dpi=90)
