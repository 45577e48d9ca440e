"""Draws of the parameters beside NumPyro's HSGP, and a curve for each group beside the exact GP."""

import argparse
import subprocess
import time
import warnings
from typing import Any

import gpflow
import numpy as np
import tensorflow_probability as tfp
from gpflow.kernels import Coregion, Matern32, Matern52

import gpflow_select as gs
from gpflow_select.sampling.parameters.chains import r_hat_and_ess

from .outside.calling import rival_scores
from .protocol import NumpyArray, Rows, scores

SIZE, HALF_WIDTH = 128, 1.5
RIVAL_SECONDS = 180
"""NumPyro is stopped after this long."""

NUM_GROUPS = 40
PATIENCE = 6
"""The exact GP is stopped after this many times our time."""


def curve(count: int) -> Rows:
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (count, 1))
    return X, np.sin(7 * X) + 0.4 * np.abs(np.sin(13 * X)) + 0.3 * rng.normal(size=X.shape)


def our_draws(rows: Rows) -> tuple[list[NumpyArray], float]:
    """Returns draws of the variance, lengthscale and noise, and the seconds with the fit."""
    start = time.perf_counter()
    kernel, noise = Matern32(), gpflow.likelihoods.Gaussian()
    for each in kernel.variance, kernel.lengthscales, noise.variance:
        each.prior = tfp.distributions.LogNormal(np.float64(0), 1.0)
    family = gs.HilbertSpace("dirichlet", bounds=(-HALF_WIDTH, HALF_WIDTH))
    model = gs.Selector(family, SIZE, "truncation").fit(rows, kernel, likelihood=noise)
    return list(gs.sample_parameters(model, seed=0).values.values()), time.perf_counter() - start


def described(draws: list[NumpyArray], seconds: float) -> str:
    least = min(float(r_hat_and_ess(np.asarray(each))[1]) for each in draws)
    moments = ", ".join(f"{np.mean(each):.3f} ± {np.std(each):.3f}" for each in draws)
    return f"{least / seconds:.1f} effective draws a second, in {seconds:.1f} s: {moments}"


def sampling(python: str | None) -> None:
    for count, num_draws in (1000, 500), (100_000, 50), (1_000_000, None):
        rows = curve(count)
        print(f"{count:,} rows, ours:", described(*our_draws(rows)), flush=True)
        if python and num_draws:
            setting = {"size": SIZE, "half_width": HALF_WIDTH, "draws": num_draws}
            try:
                found = rival_scores(python, "numpyro_hsgp", setting, rows, rows, RIVAL_SECONDS)
                print("  NumPyro:", described(found["draws"], found["seconds"]))
            except subprocess.TimeoutExpired:
                print(f"  NumPyro had not made {2 * num_draws} draws in {RIVAL_SECONDS} s")


def grouped(count: int, seed: int) -> Rows:
    rng = np.random.default_rng(seed)
    x, groups = rng.uniform(size=count), rng.integers(NUM_GROUPS, size=count)
    rates, phases = np.random.default_rng(9).uniform([3, 0], [8, 7], (NUM_GROUPS, 2))[groups].T
    y = np.sin(6 * x) + 0.5 * np.sin(rates * x + phases) + 0.2 * rng.normal(size=count)
    return np.c_[x, groups], y[:, None]


def groups(_: object) -> None:
    def kernel() -> Any:
        own = Matern52(active_dims=[0]) * Coregion(NUM_GROUPS, 1, active_dims=[1])
        return Matern52(active_dims=[0]) + own

    train, test, start = grouped(4000, 0), grouped(4000, 1), time.perf_counter()
    ours = gs.Selector(gs.HilbertSpace()).fit(train, kernel())
    seconds = time.perf_counter() - start
    print(
        f"ours, M = {ours.inducing_variable.num_inducing}, in {seconds:.0f} s:", scores(ours, test)
    )
    at_ours = gpflow.models.GPR(train, ours.kernel.kernel, likelihood=ours.likelihood)
    print("the exact GP at our values:", scores(at_ours, test), flush=True)

    def stop_in_time(_: object) -> None:
        if time.perf_counter() - start > PATIENCE * seconds:
            raise StopIteration

    exact, start = gpflow.models.GPR(train, kernel(), noise_variance=0.1), time.perf_counter()
    result = gpflow.optimizers.Scipy().minimize(
        exact.training_loss, exact.trainable_variables, callback=stop_in_time
    )
    outcome = "converged" if result.success else "was stopped"
    print(f"the exact GP {outcome} after {time.perf_counter() - start:.0f} s:", scores(exact, test))


if __name__ == "__main__":
    PARTS = {"sampling": sampling, "groups": groups}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--python", help="one that has numpyro")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        PARTS[part](arguments.python)
