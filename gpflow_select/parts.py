"""The three things in a model that have parameters."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import Function
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian

from .backend import TENSORFLOW, NumpyArray, as_float
from .means import is_trained_curve

T = TypeVar("T")


class Parts(NamedTuple):
    kernel: Kernel
    likelihood: Gaussian
    mean: Any


def leaves(module: Any) -> list[Any]:
    """Every distinct parameter and variable."""
    found = gpflow.utilities.leaf_components(module).values()
    return list({id(leaf): leaf for leaf in found}.values())


def variable_of(leaf: Any) -> tf.Variable:
    return getattr(leaf, "unconstrained_variable", leaf)


def with_values(module: T, value_of: Callable[[Any], tf.Tensor]) -> T:
    """A copy with a plain tensor in place of each parameter."""
    return copy.deepcopy(module, {id(leaf): value_of(leaf) for leaf in leaves(module)})


@contextmanager
def restored_on_error(parts: Parts) -> Iterator[None]:
    saved = [(v, v.numpy(), v.trainable) for v in map(variable_of, leaves(parts))]
    try:
        yield
    except BaseException:
        for variable, value, trainable in saved:
            variable.assign(value)
            variable._trainable = trainable
        raise


def has_constant_noise(likelihood: Gaussian) -> bool:
    return type(likelihood) is Gaussian and not any(
        isinstance(each, Function) for each in (likelihood.variance, likelihood.scale)
    )


def constant_noise(likelihood: Gaussian) -> tf.Tensor:
    if likelihood.variance is None:
        return tf.reshape(as_float(TENSORFLOW, likelihood.scale), []) ** 2
    return tf.reshape(as_float(TENSORFLOW, likelihood.variance), [])


def typical_noise(likelihood: Gaussian, X: NumpyArray) -> float:
    return float(np.mean(likelihood.variance_at(tf.cast(X, gpflow.default_float()))))


def needs_rows(parts: Parts) -> str | None:
    """Names what keeps sums from standing in for the rows, if anything does."""
    if not has_constant_noise(parts.likelihood):
        return "Input-dependent noise"
    if is_trained_curve(parts.mean):
        return "A trainable non-linear mean function"
    return None
