"""Fits one rival to the rows in a file, and prints its scores. It does not import this project."""

import json
import sys
import time

import numpy as np


def boosting(X, y, X_test, size):
    from sklearn.ensemble import HistGradientBoostingRegressor

    start = time.perf_counter()
    model = HistGradientBoostingRegressor(max_iter=size, early_stopping=False, random_state=0)
    return model.fit(X, y).predict(X_test), None, start


def vecchia(X, y, X_test, size):
    import gpboost

    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=X,
        cov_function="matern",
        cov_fct_shape=2.5,
        gp_approx="vecchia",
        num_neighbors=size,
    )
    model.fit(y=y)
    found = model.predict(gp_coords_pred=X_test, predict_var=True)
    return found["mu"], found["var"], start


def vecchia_prediction(X, y, X_test, size):
    """The mean and the variance at fixed parameters. Only the prediction is timed."""
    import gpboost

    model = gpboost.GPModel(
        gp_coords=X, cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia", num_neighbors=5
    )
    model.set_prediction_data("order_obs_first_cond_obs_only", num_neighbors_pred=size)
    start = time.perf_counter()
    found = model.predict(y=y, gp_coords_pred=X_test, predict_var=True, cov_pars=[0.01, 1.0, 0.05])
    return found["mu"], found["var"], start


def gpytorch_sgpr(X, y, X_test, size):
    """40 steps of Adam, on the kernel, the noise and the points."""
    import gpytorch
    import torch

    start = time.perf_counter()
    X, y, X_test = map(torch.from_numpy, (X, y, X_test))
    likelihood = gpytorch.likelihoods.GaussianLikelihood()

    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(X, y, likelihood)
            base = gpytorch.kernels.ScaleKernel(
                gpytorch.kernels.MaternKernel(ard_num_dims=X.shape[1])
            )
            base.base_kernel.lengthscale, likelihood.noise = X.shape[1] ** 0.5, 0.1
            self.kernel = gpytorch.kernels.InducingPointKernel(base, X[:size].clone(), likelihood)

        def forward(self, rows):
            return gpytorch.distributions.MultivariateNormal(0 * rows[:, 0], self.kernel(rows))

    model = Model().double()
    bound = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(40):
        optimizer.zero_grad()
        (-bound(model(X), y)).backward()
        optimizer.step()
    with torch.no_grad():
        return model.eval()(X_test).mean.numpy(), None, start


def prophet(X, y, X_test, setting):
    """It is told the periods. X is in units of `days` days."""
    import pandas as pd
    from prophet import Prophet

    start, days = time.perf_counter(), setting["days"]
    past, future = (
        pd.DataFrame(
            {"ds": pd.Timestamp("1950") + pd.to_timedelta((A - X.min())[:, 0] * days, "D")}
        )
        for A in (X, X_test)
    )
    model = Prophet(
        yearly_seasonality=False,
        weekly_seasonality=False,
        daily_seasonality=False,
        interval_width=0.95,
    )
    for number, period in enumerate(setting["periods"]):
        steps = period / np.median(np.diff(X[:, 0]))
        model.add_seasonality(f"season {number}", period * days, int(min(steps / 2, 10)))
    found = model.fit(past.assign(y=y)).predict(future)
    return (
        found.yhat.to_numpy(),
        ((found.yhat_upper - found.yhat_lower) / 3.92).to_numpy() ** 2,
        start,
    )


def _on_a_grid(forecast, X, y, X_test, setting):
    """statsmodels needs even steps, a whole number of them to a period, and takes one period."""
    import pandas as pd

    start, x, period = time.perf_counter(), X[:, 0], setting["periods"][0]
    count = round(period / np.median(np.diff(x)))
    grid = np.arange(x[-1], x[0], -period / count)[::-1]
    ahead = np.arange(1, int((X_test.max() - x[-1]) * count / period) + 2)
    found = forecast(pd.Series(np.interp(grid, x, y)), count, len(grid), len(grid) + len(ahead) - 1)
    moments = found.predicted_mean, found.var_pred_mean
    return *(np.interp(X_test[:, 0], x[-1] + ahead * period / count, m) for m in moments), start


def ets(*arguments):
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    def forecast(series, count, first, last):
        model = ETSModel(
            series, trend="add", damped_trend=True, seasonal="add", seasonal_periods=count
        )
        return model.fit(disp=False).get_prediction(first, last)

    return _on_a_grid(forecast, *arguments)


def stl(*arguments):
    from statsmodels.tsa.arima.model import ARIMA
    from statsmodels.tsa.forecasting.stl import STLForecast

    def forecast(series, count, first, last):
        model = STLForecast(
            series, ARIMA, model_kwargs={"order": (1, 1, 1), "trend": "t"}, period=count
        )
        return model.fit().get_prediction(first, last)

    return _on_a_grid(forecast, *arguments)


if __name__ == "__main__":
    rows, rival = np.load(sys.argv[1]), globals()[sys.argv[2]]
    mean, variance, started = rival(rows["X"], rows["y"], rows["X_test"], json.loads(sys.argv[3]))
    squared = (mean - rows["y_test"]) ** 2
    scores = {"seconds": time.perf_counter() - started, "rmse": np.sqrt(squared.mean())}
    if variance is not None:
        scores["nll"] = np.mean(np.log(2 * np.pi * variance) + squared / variance) / 2
        scores["coverage"] = np.mean(squared <= 1.96**2 * variance)
    print(json.dumps(scores))
