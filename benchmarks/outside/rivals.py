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


def latent_vecchia(X, y, X_test, y_test, likelihood):
    """GPBoost's Laplace approximation with 20 neighbours, and a constant mean."""
    import gpboost
    import scipy.stats

    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=X,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood=likelihood,
    )
    model.fit(y=y, X=np.ones((len(X), 1)))
    found = model.predict(
        gp_coords_pred=X_test,
        X_pred=np.ones((len(X_test), 1)),
        predict_var=True,
        predict_response=False,
    )
    seconds = time.perf_counter() - start
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    f = found["mu"] + np.sqrt(found["var"]) * nodes[:, None]
    if likelihood == "poisson":
        densities = scipy.stats.poisson.pmf(y_test, np.exp(f))
    else:
        densities = scipy.stats.bernoulli.pmf(y_test, scipy.stats.norm.cdf(f))
    return {"seconds": seconds, "nll": -np.log(weights @ densities / weights.sum()).mean()}


def numpyro_hsgp(X, y, X_test, y_test, setting):
    """NumPyro's NUTS on its HSGP of a Matérn 3/2, with standard log-normal priors."""
    import jax
    import numpyro
    from numpyro.contrib.hsgp.approximation import hsgp_matern
    from numpyro.distributions import LogNormal, Normal

    numpyro.enable_x64()
    start = time.perf_counter()
    names = "variance", "lengthscales", "noise"

    def model(x, y):
        variance, length, noise = (numpyro.sample(name, LogNormal(0.0, 1.0)) for name in names)
        f = hsgp_matern(x, 1.5, variance, length, setting["half_width"], setting["size"])
        numpyro.sample("y", Normal(f, noise**0.5), obs=y)

    chains = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=setting["draws"],
        num_samples=setting["draws"],
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    chains.run(jax.random.PRNGKey(0), X[:, 0], y)
    values = chains.get_samples(group_by_chain=True)
    draws = [np.asarray(values[name]).tolist() for name in names]
    return {"seconds": time.perf_counter() - start, "draws": draws}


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


def _scores(rival, X, y, X_test, y_test, setting):
    if rival in (latent_vecchia, numpyro_hsgp):  # These score themselves.
        return rival(X, y, X_test, y_test, setting)
    mean, variance, started = rival(X, y, X_test, setting)
    squared = (mean - y_test) ** 2
    scores = {"seconds": time.perf_counter() - started, "rmse": np.sqrt(squared.mean())}
    if variance is not None:
        scores["nll"] = np.mean(np.log(2 * np.pi * variance) + squared / variance) / 2
        scores["coverage"] = np.mean(squared <= 1.96**2 * variance)
    return scores


if __name__ == "__main__":
    path, name, setting = sys.argv[1:]
    print(json.dumps(_scores(globals()[name], **np.load(path), setting=json.loads(setting))))
