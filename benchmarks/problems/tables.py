"""Small regression problems beyond the paper's. None is downloaded."""

from collections.abc import Callable
from types import ModuleType

import gpflow
import numpy as np
import sklearn.datasets as sk
from statsmodels import datasets as sm

from ..protocol import NumpyArray, Rows, split


def _table(module: ModuleType, inputs: list[str], target: str) -> Rows:
    frame = module.load_pandas().data
    return frame[inputs].to_numpy(), frame[target].to_numpy()


def _column_from_others(load: Callable[..., Rows], inputs: slice, target: int) -> Rows:
    X, _ = load(return_X_y=True)
    return X[:, inputs], X[:, target]


def _sunspot_lags() -> Rows:
    activity = sm.sunspots.load_pandas().data.SUNACTIVITY
    windows = np.lib.stride_tricks.sliding_window_view(activity, 10)
    return windows[:, :-1], windows[:, -1]


def _el_nino() -> Rows:
    table = sm.elnino.load_pandas().data.to_numpy()
    year, month = np.meshgrid(table[:, 0], np.arange(12), indexing="ij")
    return np.c_[year.ravel(), month.ravel()], table[:, 1:].ravel()


def _doctor_visits() -> Rows:
    frame = sm.randhie.load_pandas().data.sample(3000, random_state=0)
    return frame.drop(columns="mdvis").to_numpy(), np.log1p(frame.mdvis.to_numpy())


def _schools() -> Rows:
    frame = sm.star98.load_pandas().data
    return frame.to_numpy()[:, 2:13], (frame.NABOVE / (frame.NABOVE + frame.NBELOW)).to_numpy()


def _photograph() -> Rows:
    brightness = sk.load_sample_image("china.jpg").mean(axis=2)
    pixels = np.random.default_rng(0).integers(0, brightness.shape, (3000, 2))
    return pixels, brightness[tuple(pixels.T)]


def _digits() -> Rows:
    X, y = sk.load_digits(return_X_y=True)
    return X[:, X.std(axis=0) > 3], y


MEASURED: dict[str, Callable[[], Rows]] = {
    "diabetes": lambda: sk.load_diabetes(return_X_y=True),
    "tumour radius": lambda: _column_from_others(sk.load_breast_cancer, slice(1, None), 0),
    "tumour concavity": lambda: _column_from_others(sk.load_breast_cancer, slice(20), 27),
    "wine alcohol": lambda: _column_from_others(sk.load_wine, slice(1, None), 0),
    "digits": _digits,
    "photograph": _photograph,
    "sunspots by year": lambda: _table(sm.sunspots, ["YEAR"], "SUNACTIVITY"),
    "sunspots by lags": _sunspot_lags,
    "El Niño": _el_nino,
    "food spending": lambda: _table(sm.engel, ["income"], "foodexp"),
    "doctor visits": _doctor_visits,
    "schools": _schools,
    "travel cost": lambda: _table(
        sm.modechoice, ["mode", "ttme", "invc", "invt", "hinc", "psize"], "gc"
    ),
    "unemployment": lambda: _table(sm.macrodata, ["year", "infl", "tbilrate", "realinv"], "unemp"),
}


def _generated(
    law: str, shape: tuple[int, int], signal: Callable[[NumpyArray], NumpyArray], noise: float
) -> Callable[[], Rows]:
    """Inputs that are uniform on [0, 1], normal, heavy-tailed or in eight clusters."""

    def draw() -> Rows:
        rng = np.random.default_rng(0)
        X = {
            "uniform": lambda: rng.uniform(size=shape),
            "normal": lambda: rng.normal(size=shape),
            "heavy": lambda: rng.standard_t(3, shape),
            "clusters": lambda: rng.normal(
                rng.choice(rng.normal(0, 3, (8, shape[1])), shape[0]), 0.4
            ),
        }[law]()
        return X, signal(X.T) + noise * rng.normal(size=len(X))

    return draw


def _normals(count: int) -> NumpyArray:
    return np.random.default_rng(1).normal(size=count)


def _borehole(x: NumpyArray) -> NumpyArray:
    lowest = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    highest = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    rw, r, Tu, Hu, Tl, Hl, L, K = (lowest + x.T * (highest - lowest)).T
    return np.asarray(
        2 * np.pi * (Hu - Hl) / (np.log(r / rw) * (1 / Tu + 1 / Tl) + 2 * L / (rw**2 * K))
    )


def _robot_arm(x: NumpyArray) -> NumpyArray:
    return np.asarray(abs(np.sum(x[4:] * np.exp(2j * np.pi * np.cumsum(x[:4], axis=0)), axis=0)))


def _ishigami(x: NumpyArray) -> NumpyArray:
    a, b, c = np.pi * (2 * x - 1)
    return np.asarray(np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2)


def _doppler(x: NumpyArray) -> NumpyArray:
    return np.asarray(np.sqrt(x[0] * (1 - x[0])) * np.sin(2.1 * np.pi / (x[0] + 0.05)))


def _matern_draw(x: NumpyArray) -> NumpyArray:
    K = gpflow.kernels.Matern32(lengthscales=np.arange(1.0, len(x) + 1))(x.T).numpy()
    return np.asarray(np.linalg.cholesky(K + 1e-8 * np.eye(len(K))) @ _normals(len(K)))


GENERATED: dict[str, Callable[[], Rows]] = {
    "Friedman 2": lambda: sk.make_friedman2(1000, noise=20, random_state=0),
    "Friedman 3": lambda: sk.make_friedman3(1000, noise=0.05, random_state=0),
    "borehole": _generated("uniform", (1500, 8), _borehole, 0.5),
    "robot arm": _generated("uniform", (2000, 8), _robot_arm, 0.05),
    "Ishigami": _generated("uniform", (1500, 3), _ishigami, 0.2),
    "Doppler": _generated("uniform", (1000, 1), _doppler, 0.05),
    "step": _generated("uniform", (1500, 2), lambda x: 1.0 * (x[0] + x[1] ** 2 > 0.8), 0.1),
    "bump": _generated("uniform", (1500, 4), lambda x: np.exp(-15 * sum((x - 0.4) ** 2)), 0.01),
    "few rows": _generated("uniform", (100, 3), lambda x: np.sin(4 * x[0]) + x[1] * x[2], 0.05),
    "Matérn draw": _generated("normal", (1500, 5), _matern_draw, 0.1),
    "ridge": _generated("normal", (1500, 10), lambda x: np.sin(_normals(10) @ x / 2), 0.1),
    "linear": _generated("normal", (1500, 15), lambda x: _normals(15) @ x, 0.3),
    "heavy tails": _generated("heavy", (1500, 4), lambda x: np.tanh(x[0]) * x[1] + abs(x[2]), 0.2),
    "clusters": _generated(
        "clusters", (1500, 6), lambda x: np.sin(x[0] + x[1]) + np.cos(x[2]) * x[3] / 3, 0.1
    ),
}

PROBLEMS = MEASURED | GENERATED


def load(name: str) -> Rows:
    X, y = PROBLEMS[name]()
    return np.asarray(X, dtype=np.float64), np.asarray(y, dtype=np.float64)[:, None]


def rows(name: str, seed: int) -> tuple[Rows, Rows]:
    return split(*load(name), seed)
