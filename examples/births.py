"""
Splits twenty years of daily births in the United States into a trend, a year, its days and a week.

The data is the National Vital Statistics System's, from Aki Vehtari's case study. Run this from the
checkout, where the benchmarks fetch it: ./run python -m examples.births
"""

import sys

import gpflow
import numpy as np
from gpflow.kernels import Matern52, Periodic, SquaredExponential

import gpflow_select as gs
from benchmarks.problems.series import births

days, counts = births()

trend = Matern52(500.0**2, lengthscales=1000.0)
year = Periodic(SquaredExponential(300.0**2, 0.3), period=365.25)
dates = Periodic(SquaredExponential(200.0**2, 0.005), period=365.25)
week = Periodic(SquaredExponential(500.0**2), period=7.0)
gpflow.set_trainable([trend.lengthscales, year.period, dates.period, week.period], False)
kernel = trend + year + dates + week * SquaredExponential(lengthscales=3000.0)

mean = gpflow.functions.Constant(counts.mean())
# The kernel is written out, so nothing needs adding, and every term has basis functions.
model = gs.Selector(gs.HilbertSpace()).fit((days, counts), kernel, 300.0**2, mean)

print(f"Residual deviation {np.std(model.predict_f(days)[0] - counts):.1f} births")
for term in gs.predict_terms(model, days):
    print(f"{term.name}: deviation {np.std(term.mean):.1f} births")
gs.plot_terms(model).savefig(sys.argv[1] if len(sys.argv) > 1 else "births.png", dpi=90)
