"""Forecasts CO₂ (Keeling and Whorf's, from statsmodels) from a plain kernel."""

import sys

import gpflow
import numpy as np
from statsmodels.datasets import co2

import gpflow_select as gs

series = co2.load_pandas().data["co2"].dropna()["1985":]
X = (series.index.year + series.index.dayofyear / 365.25).to_numpy()[:, None]
Y = series.to_numpy()[:, None]
is_past = X[:, 0] < 1999

kernel, mean = gpflow.kernels.Matern52(), gpflow.functions.Linear()
model = gs.Selector().fit((X[is_past], Y[is_past]), kernel, mean_function=mean)

error = np.sqrt(np.mean((model.predict_f(X[~is_past])[0] - Y[~is_past]) ** 2))
print(f"It found a {gs.predict_terms(model, X[:1], added=True)[-1].name} years")
print(f"Forecast RMSE {error:.2f} ppm")
figure = gs.plot_fit(model, limits=(X.min(), 2004))
figure.axes[0].plot(X[~is_past], Y[~is_past], ".", color="tab:red", markersize=2)
figure.axes[0].set(xlabel="year", ylabel="CO₂ (ppm)", title="A forecast from 1999")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "co2_forecast.png", dpi=90)
