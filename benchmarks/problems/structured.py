"""Problems that suit selected features: narrow bands, and few inputs that matter among many."""

from collections.abc import Callable

import numpy as np

from ..protocol import NumpyArray, Rows, split
from .series import co2


def _generated(shape: tuple[int, int], signal: Callable[[NumpyArray], NumpyArray]) -> Rows:
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, shape)
    return X, (signal(X.T) + 0.1 * rng.normal(size=len(X)))[:, None]


PROBLEMS: dict[str, Callable[[], Rows]] = {
    "CO₂": co2,
    "narrow bands": lambda: _generated(
        (2000, 1), lambda x: 2 * x[0] ** 2 + 0.4 * np.sin(110 * x[0]) + 0.3 * np.cos(390 * x[0] + 1)
    ),
    "a band in two inputs": lambda: _generated(
        (3000, 2), lambda x: x[0] * x[1] + 0.5 * np.sin(30 * x[0] + 20 * x[1])
    ),
    "3 of 50 inputs, a product": lambda: _generated((2500, 50), lambda x: 5 * x[3] * x[17] * x[41]),
    "4 of 50 inputs, smooth": lambda: _generated(
        (2500, 50), lambda x: np.sin(3 * x[5]) * x[11] + np.cos(2 * x[30] + x[44])
    ),
}


def rows(name: str, seed: int) -> tuple[Rows, Rows]:
    return split(*PROBLEMS[name](), seed)
