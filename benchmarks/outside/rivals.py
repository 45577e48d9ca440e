"""Fits one rival to the rows in a file, and prints its scores. It does not import this project."""

import json
import sys
import time

import numpy as np


def boosting(X, y, X_test, size):
    from sklearn.ensemble import HistGradientBoostingRegressor

    start = time.perf_counter()
    model = HistGradientBoostingRegressor(max_iter=size, early_stopping=False, random_state=0)
    return model.fit(X, y).predict(X_test), start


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
    return model.predict(gp_coords_pred=X_test)["mu"], start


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
        return model.eval()(X_test).mean.numpy(), start


if __name__ == "__main__":
    rows, rival = np.load(sys.argv[1]), globals()[sys.argv[2]]
    mean, started = rival(rows["X"], rows["y"], rows["X_test"], int(sys.argv[3]))
    seconds = time.perf_counter() - started
    print(json.dumps({"seconds": seconds, "rmse": np.sqrt(np.mean((mean - rows["y_test"]) ** 2))}))
