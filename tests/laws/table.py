"""The small models that every law runs on. A new kind of model or part gets a row here."""

import dataclasses
import functools
from typing import NamedTuple

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels, likelihoods

import gpflow_select as gs

NUM_ROWS = 120

FAMILIES = {
    "hilbert": (gs.HilbertSpace(), lambda: kernels.Matern52(lengthscales=np.ones(2))),
    "fourier": (gs.FourierFeatures(), lambda: gs.additive(kernels.Matern52, 2)),
    "harmonics": (gs.SphericalHarmonics(), lambda: kernels.ArcCosine(1, 1.0, np.ones(2))),
    "default": (gs.Hybrid(), lambda: kernels.Matern52(lengthscales=np.ones(2))),
}
OTHER_FAMILIES = {
    "phases": (gs.SphericalHarmonics("phases"), FAMILIES["harmonics"][1]),
    "neighbours": (gs.Hybrid(neighbours=32), FAMILIES["default"][1]),
}
LIKELIHOODS = {
    "gaussian": lambda: None,
    "student": lambda: likelihoods.StudentT(df=5.0),
    "poisson": likelihoods.Poisson,
    "bernoulli": likelihoods.Bernoulli,
    "classes": lambda: likelihoods.Softmax(3),
}


class Data(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    weights: np.ndarray


class Row(NamedTuple):
    family: str
    structure: str
    likelihood: str
    has_mean: bool = False
    has_weights: bool = False
    is_stream: bool = False
    has_missing: bool = False

    def __str__(self):
        flags = (name for name, flag in zip(self._fields[3:], self[3:], strict=True) if flag)
        return "-".join([*self[:3], *(name.split("_")[1] for name in flags)])

    @property
    def measured(self):
        """Which columns of X have units. Angles and a group's number have none."""
        return np.array({"groups": [1, 0], "globe": [0, 0]}.get(self.structure, [1, 1]), bool)

    @property
    def has_scale(self):
        """Whether Y has units. Counts and labels have none."""
        return self.likelihood in ("gaussian", "student")

    @property
    def has_outputs(self):
        return self.structure == "outputs"

    def kernel(self):
        own = (FAMILIES | OTHER_FAMILIES)[self.family][1]
        curve = functools.partial(kernels.Matern52, active_dims=[0])
        return {
            "plain": own,
            "sum": lambda: own() + kernels.Constant(),
            "outputs": lambda: kernels.SeparateIndependent([own(), own()]),
            "groups": lambda: curve() + curve() * kernels.Coregion(3, 1, active_dims=[1]),
            "globe": lambda: gs.OnGlobe(kernels.Matern52()),
        }[self.structure]()

    def mean(self):
        return gpflow.functions.Constant(np.zeros(1 + self.has_outputs)) if self.has_mean else None

    def _inputs(self, unit):
        if self.structure == "groups":
            return np.c_[unit[:, 0], np.digitize(unit[:, 1], [-0.3, 0.3])]
        return unit * ([80, 180] if self.structure == "globe" else 1)

    def new_inputs(self):
        return self._inputs(np.random.default_rng(1).uniform(-0.85, 0.85, (25, 2)))

    def data(self):
        rng = np.random.default_rng(0)
        unit = rng.uniform(-1, 1, (NUM_ROWS, 2))
        X = self._inputs(unit)
        second = X[:, 1:] / 1.5 + X[:, :1] if self.structure == "groups" else unit[:, 1:]
        shifts = np.arange(3 if self.likelihood == "classes" else 1 + self.has_outputs)
        f = np.sin(2.5 * unit[:, :1] + 2 * shifts) + 0.6 * np.cos(np.pi * second + shifts)
        Y = {
            "gaussian": lambda: f + 0.15 * rng.normal(size=f.shape),
            "student": lambda: f + 0.15 * rng.standard_t(5, f.shape),
            "poisson": lambda: rng.poisson(np.exp(1 + f)),
            "bernoulli": lambda: rng.normal(size=f.shape) < 1.5 * f,
            "classes": lambda: np.argmax(2 * f + rng.gumbel(size=f.shape), axis=1)[:, None],
        }[self.likelihood]().astype(float)
        if self.has_missing:
            Y[::5, 0] = Y[1::4, 1] = np.nan
        return Data(X, Y, np.resize([0.5, 1.0, 1.5] if self.has_weights else 1.0, NUM_ROWS))

    def fit(self, data=None, adds_terms=True, **parts):
        """Returns the model of the row's own data and parts, or of those that are given."""
        data = data or self.data()
        given = tuple(data) if np.ptp(data.weights) else data[:2]
        if self.is_stream:
            given = tf.data.Dataset.from_tensor_slices(given).batch(50)
        own = {
            "kernel": self.kernel(),
            "mean_function": self.mean(),
            "likelihood": LIKELIHOODS[self.likelihood](),
        }
        family = (FAMILIES | OTHER_FAMILIES)[self.family][0]
        if isinstance(family, gs.Hybrid):
            family = dataclasses.replace(family, extend=adds_terms)
        return gs.Selector(family).fit(given, **own | parts)

    def model(self):
        """Returns a law's own copy of `fit()`."""
        return gpflow.utilities.deepcopy(_fitted(self))


_fitted = functools.cache(Row.fit)

PAIRWISE = [
    Row("hilbert", "plain", "gaussian"),
    Row("hilbert", "sum", "student", has_mean=True, has_weights=True, is_stream=True),
    Row("hilbert", "outputs", "poisson", is_stream=True, has_missing=True),
    Row("fourier", "plain", "student", has_mean=True, has_weights=True),
    Row("fourier", "sum", "poisson", is_stream=True),
    Row("fourier", "outputs", "gaussian", has_mean=True, has_missing=True),
    Row("harmonics", "plain", "poisson", has_mean=True, is_stream=True),
    Row("harmonics", "sum", "gaussian", has_weights=True),
    Row("harmonics", "outputs", "student", has_missing=True),
    Row("default", "plain", "gaussian", has_mean=True),
    Row("default", "sum", "poisson", has_mean=True, has_weights=True),
    Row("default", "outputs", "student", True, True, True, True),
    Row("default", "outputs", "gaussian", has_weights=True, is_stream=True),
]
"""Each pair of these choices meets at least once."""

ROWS = [
    *PAIRWISE,
    Row("phases", "plain", "gaussian", has_mean=True),
    Row("hilbert", "groups", "gaussian"),
    Row("hilbert", "plain", "classes"),
    Row("neighbours", "plain", "gaussian"),
    Row("neighbours", "plain", "bernoulli"),
    Row("neighbours", "sum", "student", has_mean=True, has_weights=True),
    Row("harmonics", "globe", "gaussian"),
    Row("default", "globe", "gaussian"),
]


def holds_of(applies=lambda row: True):
    """Runs a law on each row to which it applies."""
    rows = [pytest.param(row, id=str(row), marks=pytest.mark.slow) for row in filter(applies, ROWS)]
    assert rows
    return pytest.mark.parametrize("row", rows)


def assert_alike(found, expected, deviations=0.3):
    """Two fits of one problem end a little apart, since each stops when its gains are small."""
    (mean, variance), (own_mean, own_variance) = (
        map(np.asarray, each) for each in (found, expected)
    )
    shift = np.sqrt(np.mean((mean - own_mean) ** 2 / own_variance))
    stretch = np.sqrt(np.mean(np.log(variance / own_variance) ** 2))
    assert max(shift, stretch) < deviations, (shift, stretch)
