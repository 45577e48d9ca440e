"""Timing for figures that are ratios within one run."""

import contextlib
import importlib
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import gpflow
import numpy as np
import tensorflow as tf

from .protocol import Rows

_COMPILERS = (
    ("tensorflow.python.framework.func_graph", "func_graph_from_py_func"),
    ("jax._src.interpreters.partial_eval", "trace_to_jaxpr_dynamic"),
    ("jax._src.interpreters.mlir", "lower_jaxpr_to_module"),
    ("jax._src.compiler", "compile_or_get_cached"),
)


def seconds(action: Callable[[], Any], repeats: int = 1) -> float:
    """The median wall-clock time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


@contextlib.contextmanager
def compiling() -> Iterator[list[float]]:
    """Collects the processor time of each of TensorFlow's traces and JAX's compilations."""
    durations: list[float] = []
    is_within = False

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            nonlocal is_within
            if is_within:
                return function(*args, **kwargs)
            is_within = True
            start = time.process_time()
            try:
                return function(*args, **kwargs)
            finally:
                durations.append(time.process_time() - start)
                is_within = False

        return wrapper

    with contextlib.ExitStack() as stack:
        for path, name in _COMPILERS:
            with contextlib.suppress(ImportError):  # JAX is optional.
                module = importlib.import_module(path)
                stack.enter_context(mock.patch.object(module, name, timed(getattr(module, name))))
        yield durations


def compiled_step(model: gpflow.models.SGPR) -> Callable[[], Any]:
    """The loss and its gradient, traced and warmed up."""

    @tf.function
    def step() -> Any:
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return loss, tape.gradient(loss, model.trainable_variables)

    step()
    return step


def synthetic_rows(count: int, seed: int = 0) -> Rows:
    """Four inputs, all of which matter."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1.7, 1.7, (count, 4))
    signal = np.sin(2 * X[:, :1]) * np.cos(X[:, 1:2]) + np.tanh(X[:, 2:3] * X[:, 3:])
    return X, signal + 0.1 * rng.normal(size=signal.shape)


def report(name: str, value: float, target: str) -> None:
    print(f"{name:<76}{value:>9.2f}   (target: {target})", flush=True)


def rough_map(count: int, seed: int) -> Rows:
    """Returns rows of a field with detail at every scale, so that no number of points holds it."""
    rng = np.random.default_rng(seed)
    (angles, phases) = np.random.default_rng(0).uniform(0, 7, (2, 200))
    X, rates = rng.uniform(-1, 1, (count, 2)), np.geomspace(2, 400, 200)
    waves = zip(
        rates * np.cos(angles), rates * np.sin(angles), phases, rates**-0.5 / 2, strict=True
    )
    signal = sum(size * np.sin(X @ [a, b] + phase) for a, b, phase, size in waves)
    return X, (signal + 0.1 * rng.normal(size=count))[:, None]
