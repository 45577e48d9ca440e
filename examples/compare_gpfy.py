"""Selected spherical harmonics beside gpfy's phase truncation. Needs the gpfy extra."""

import time

import gpflow
import numpy as np

import gpflow_select as gs

M = 40

rng = np.random.default_rng(0)
X = rng.normal(size=(1200, 4))
Y = np.abs(X[:, :1] + X[:, 1:2]) + np.tanh(X[:, 2:3]) * X[:, :1] + 0.2 * rng.normal(size=(1200, 1))
Y = (Y - Y.mean()) / Y.std()
train, test = (X[:800], Y[:800]), (X[800:], Y[800:])

fits = {
    "phase truncation": lambda data, kernel: gs.fit_phase_truncation(data, kernel, M),
    "no_data, gpfy basis": gs.Selector(gs.SphericalHarmonics("gpfy"), M, "no_data").fit,
    "evidence, axes basis": gs.Selector(gs.SphericalHarmonics(), M).fit,
}
print(f"{'':<22}{'test NLL':>9}{'iterations':>12}{'time':>9}")
for name, fit in fits.items():
    start = time.perf_counter()
    model = fit(train, gpflow.kernels.ArcCosine(order=1, weight_variances=np.ones(4)))
    seconds, nll = time.perf_counter() - start, -np.mean(model.predict_log_density(test))
    print(f"{name:<22}{nll:>9.3f}{model.optimizer_result.nit:>12}{seconds:>7.1f} s")
