"""
The regret of Thompson sampling with drawn functions, beside that with the exact GP.

Both start from the same rows, and train for as many iterations. Stock GPR cannot draw a function,
so it takes the best of a joint draw at the random places where ours starts its descent.
"""

import warnings
from collections.abc import Callable

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf

import gpflow_select as gs

from .protocol import NumpyArray, fit_exact, matern

_FIRST_ROWS = 10
_STEPS = 20
_PLACES = 1000
_NOISE = 0.01


def branin(X: NumpyArray) -> NumpyArray:
    """Returns Branin's function on the unit square, less its minimum and over its deviation."""
    a, b = 15 * X[:, 0] - 5, 15 * X[:, 1]
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return (valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10 - 0.397887) / 51.95


def hartmann(X: NumpyArray) -> NumpyArray:
    """Returns Hartmann's function of three inputs, less its minimum."""
    rates = np.array([[3, 10, 30], [0.1, 10, 35]] * 2)
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    bumps = np.exp(-np.sum(rates * (X[:, None] - np.array(centres) / 1e4) ** 2, axis=2))
    return 3.86278 - bumps @ [1, 1.2, 3, 3.2]


def _lowest_of_a_function(model: gpflow.models.SGPR, places: NumpyArray, seed: int) -> NumpyArray:
    draw = gs.sample_functions(model, seed=seed)
    x = tf.Variable(places[[np.argmin(draw(places))]])
    bounds = [(0, 1)] * places.shape[1]
    gpflow.optimizers.Scipy().minimize(lambda: draw(x)[0, 0, 0], [x], bounds=bounds, compile=False)
    return x.numpy()


def regret(
    function: Callable[[NumpyArray], NumpyArray], width: int, seed: int, is_exact: bool
) -> float:
    """Returns the lowest true value among the rows that were tried."""
    rng = np.random.default_rng(seed)
    tf.random.set_seed(seed)

    def observed(X: NumpyArray) -> tuple[NumpyArray, NumpyArray]:
        return X, function(X)[:, None] + _NOISE * rng.normal(size=(len(X), 1))

    rows = observed(rng.random((_FIRST_ROWS, width)))
    if is_exact:
        model = fit_exact(rows)
        model.data = tuple(tf.Variable(a, False, shape=[None, a.shape[1]]) for a in rows)
    else:
        model = gs.Selector(gs.Hybrid(None), progress=False).fit(rows, matern(width))
    optimizer = gpflow.optimizers.Scipy()
    loss = model.training_loss_closure()
    for step in range(_STEPS):
        places = rng.random((_PLACES, width))
        if is_exact:
            new = observed(places[[np.argmin(model.predict_f_samples(places))]])
            for variable, more in zip(model.data, new, strict=True):
                variable.assign(np.r_[variable.numpy(), more])
        else:
            model.add_data(observed(_lowest_of_a_function(model, places, _STEPS * seed + step)))
        optimizer.minimize(loss, model.trainable_variables, options={"maxiter": 5})
    return float(function(np.asarray(model.data[0])).min())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = {
        (name, method): [regret(function, width, seed, method == "exact GP") for seed in range(5)]
        for name, function, width in (("Branin", branin, 2), ("Hartmann-3", hartmann, 3))
        for method in ("drawn functions", "exact GP")
    }
    print(pd.DataFrame(table).agg(["median", "min", "max"]).T.to_markdown(floatfmt=".4f"))
