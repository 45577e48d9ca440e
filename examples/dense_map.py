"""Maps a field that has detail at every scale, with a hole in the data."""

import sys

import gpflow
import numpy as np

import gpflow_select as gs

rng = np.random.default_rng(0)
X = rng.uniform(0, 10, (6000, 2))
waves = np.geomspace(0.3, 8, 60) * rng.normal(size=(2, 60))
F = np.sin(X @ waves + rng.uniform(0, 7, 60)) @ np.geomspace(0.4, 0.05, 60)[:, None]
Y = F + 0.05 * rng.normal(size=F.shape)
in_hole, at_random = np.linalg.norm(X - 6, axis=1) < 1, rng.random(len(X)) < 0.05
known = ~in_hole & ~at_random

model = gs.Selector().fit((X[known], Y[known]), gpflow.kernels.Matern32())

print(f"{model.inducing_variable.num_inducing} functions and {model.num_neighbours} neighbours")
for name, rows in ("Among the data", at_random & ~in_hole), ("In the hole", in_hole):
    mean, variance = model.predict_y(X[rows])
    covered = np.mean(np.abs(mean - Y[rows]) < 1.96 * np.sqrt(variance))
    print(f"{name}: RMSE {np.sqrt(np.mean((mean - Y[rows]) ** 2)):.3f}, {covered:.0%} in the band")
if len(sys.argv) > 1:
    gs.plot_fit(model).savefig(sys.argv[1], dpi=90)
