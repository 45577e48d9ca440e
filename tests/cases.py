"""Small problems, and the independent answers that they are checked against."""

import contextlib
import functools
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import ArcCosine, Matern52

import gpflow_select as gs
from gpflow_select.hybrid.posterior.scaled import unscaled

ROOT = Path(__file__).parents[1]

DEFAULTS = "default", "exact", "neighbours"
"""The default in each of its three forms."""


def make_data(num_rows=150, num_inputs=2, num_outputs=1, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.7, 1.7, (num_rows, num_inputs))
    signal = np.sin(2 * X[:, :1] + np.arange(num_outputs)) + 0.5 * X[:, -1:]
    return X, signal + 0.1 * rng.normal(size=signal.shape)


def with_ripple(num_rows=600):
    """A trend for points, and a narrow band for features."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (num_rows, 1))
    return X, 2 * X**2 + 0.5 * np.sin(90 * X) + 0.1 * rng.normal(size=X.shape)


@contextlib.contextmanager
def overridden(name, value):
    """Replaces a name in every module of the package that has it, so a move cannot disarm it."""
    modules = [each for path, each in sys.modules.items() if path.startswith("gpflow_select.")]
    readers = [each for each in modules if name in vars(each)]
    assert readers, f"The package has no {name}."
    originals = {id(vars(each)[name]) for each in readers}
    assert len(originals) == 1, f"The package has several things called {name}."
    with contextlib.ExitStack() as stack:
        for module in readers:
            stack.enter_context(mock.patch.object(module, name, value))
        yield


class Case(NamedTuple):
    name: str
    family: Callable
    kernel: Callable

    @property
    def is_default(self):
        """Whether this is `Selector()`, whose loss is no bound."""
        return self.name in DEFAULTS

    @contextlib.contextmanager
    def active(self):
        """A small problem needs neighbours only if it can afford few points."""
        with contextlib.ExitStack() as stack:
            if self.name == "neighbours":
                stack.enter_context(overridden("affordable", lambda num_rows: 10))
                stack.enter_context(overridden("MOST_EXACT_ROWS", 0))
            if self.name == "exact":
                stack.enter_context(overridden("affordable", lambda num_rows: 2))
            yield self

    def selector(self, budget=12, criterion="in_between", **settings):
        if self.is_default:
            return gs.Selector()
        if self.name == "hybrid":
            return gs.Selector(gs.Hybrid(gs.HilbertSpace(**settings)), budget)
        if self.name == "phases":
            return gs.Selector(gs.SphericalHarmonics("phases"), budget)
        return gs.Selector(self.family(**settings), budget, criterion)

    def fixed_kernel(self, num_inputs=2):
        """One whose features do not move in training."""
        kernel = self.kernel(num_inputs)
        if isinstance(kernel, ArcCosine):
            gpflow.set_trainable([kernel.weight_variances, kernel.bias_variance], False)
        return kernel

    def build(self, data, **options):
        model = self.selector().build(data, self.fixed_kernel(), **options)
        assert (model.num_neighbours > 0) == (self.name in ("exact", "neighbours"))
        return model

    def reference(self, model, data=None):
        """GPflow's own model that should give the same predictions."""
        return exact_twin(model, data) if self.is_default else stock_twin(model, data)

    @property
    def tolerance(self):
        return {"default": 2e-3, "exact": 1e-6, "neighbours": 2e-2}.get(self.name, 1e-8)

    def assert_equals_reference(self, model, data=None):
        """The default's loss on few rows is the exact GP's, plus its weak prior."""
        if not self.is_default:
            assert_equals_stock(model, data)
            return
        exact, Xnew = exact_twin(model, data), make_data(7, seed=5)[0] * 0.8
        loss = model.training_loss()
        assert_close(loss - model._objective.weak_prior(model.parts), exact.training_loss(), 1e-5)
        assert_close(model.predict_y(Xnew), exact.predict_y(Xnew), self.tolerance)

    def pair(self, data):
        """A kernel and an inducing variable for GPflow's own models."""
        kernel = self.kernel(2)
        features = self.selector().select(data, kernel)
        return gs.kernel_for(kernel, features), features


CASES = {
    "hilbert": Case("hilbert", gs.HilbertSpace, lambda D: Matern52(lengthscales=np.ones(D))),
    "fourier": Case("fourier", gs.FourierFeatures, lambda D: gs.additive(Matern52, D)),
    "spherical": Case(
        "spherical", gs.SphericalHarmonics, lambda D: ArcCosine(1, weight_variances=np.ones(D))
    ),
}
HYBRID = CASES["hilbert"]._replace(name="hybrid", family=gs.Hybrid)
EVERY_CASE = CASES | {"hybrid": HYBRID, "phases": CASES["spherical"]._replace(name="phases")}
MODEL_CASES = EVERY_CASE | {name: HYBRID._replace(name=name) for name in DEFAULTS}


def shared(make):
    """Makes each model once, and gives every caller a copy."""
    cached = functools.cache(make)
    return lambda *arguments: gpflow.utilities.deepcopy(cached(*arguments))


@shared
def usual_model(case, source):
    return case.build(source(make_data()))


def restore(saved, into, folder):
    path = tf.train.Checkpoint(model=saved).write(str(folder / "checkpoint"))
    tf.train.Checkpoint(model=into).read(path).assert_consumed()


def stock_twin(model, data=None):
    """GPflow's own SGPR on the same parameters."""
    return gpflow.models.SGPR(
        model.data if data is None else data,
        model.kernel,
        model.inducing_variable,
        mean_function=model.mean_function,
        likelihood=model.likelihood,
    )


def exact_twin(model, data=None):
    """GPflow's exact GP on the model's own prior."""
    data = model.data if data is None else data
    return gpflow.models.GPR(data, model.kernel, model.mean_function, likelihood=model.likelihood)


def spoil_rows(model):
    for variable in model._held.X, model._held.Y:
        variable.assign(variable * np.nan)


def loss_and_gradient(model):
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    gradients = tape.gradient(loss, model.trainable_variables)
    return np.concatenate([[loss], *(np.ravel(tf.convert_to_tensor(each)) for each in gradients)])


def with_slopes(predict, X):
    with tf.GradientTape() as tape:
        tape.watch(X)
        mean, variance = predict(X)
        bound = mean + variance
    return mean, variance, tape.gradient(bound, X)


def assert_close(actual, expected, tolerance=1e-8):
    for ours, theirs in zip(_tensors(actual), _tensors(expected), strict=True):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, equal_nan=False)


def _tensors(value):
    return value if isinstance(value, tuple) else (value,)


def assert_equals_stock(model, data=None):
    twin, Xnew = stock_twin(model, data), make_data(7, seed=5)[0] * 0.8
    assert_close(loss_and_gradient(model), loss_and_gradient(twin), 1e-7)
    assert_close(model.predict_y(Xnew), twin.predict_y(Xnew))


def nystrom(features, kernel, X):
    cross = Kuf(features, kernel, X).numpy()
    return cross.T @ np.linalg.solve(Kuu(features, kernel).numpy(), cross)


def values(module):
    return {name: v.tolist() for name, v in gpflow.utilities.read_values(module).items()}


def index_set(features):
    return set(map(tuple, features.indices.numpy().tolist()))


def run_python(*arguments, cwd=ROOT, python=sys.executable):
    result = subprocess.run([python, *map(str, arguments)], cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def sites_of(model):
    return unscaled(model.form()).sites.rows
