"""Finding a module's parameters, and reading their values."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .arrays import NUMPY, TENSORFLOW, Array, double
from .internals import call_users, set_trainable


class Reader:
    """
    Where a formula gets its parameters' values. This one gives the present ones, as tensors.

    Formulas read through it, so a search can try other values without a copy of the user's modules.
    """

    xp: SimpleNamespace = TENSORFLOW

    def __call__(self, parameter: Any) -> Array:
        """[B, size] in float64. B is 1, unless several settings are being tried at once."""
        floor, positive = split_positive(getattr(parameter, "transform", None))
        # The commonest transform, without the bijector: that takes a fifth of a trace.
        is_stock = type(parameter) is gpflow.Parameter and parameter.dtype == tf.float64
        if is_stock and type(positive) is tfp.bijectors.Softplus:
            parameter = tf.nn.softplus(variable_of(parameter)) + floor
        return tf.reshape(double(parameter), [1, -1])

    def run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Array:
        """The result of TensorFlow code that reads the modules' variables itself, in float64."""
        return double(call_users(function, *args, **kwargs))


class NumpyReader(Reader):
    """The present values as arrays, each read once."""

    xp = NUMPY

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Array]] = {}

    def __call__(self, parameter: Any) -> Array:
        if id(parameter) not in self._known:
            self._known[id(parameter)] = parameter, super().__call__(parameter).numpy()
        return self._known[id(parameter)][1]

    def run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Array:
        return super().run(function, *args, **kwargs).numpy()

    def __reduce__(self) -> Any:
        return NumpyReader, ()  # The keys mean nothing in another process.


TENSORS = Reader()


def split_positive(transform: Any) -> tuple[float, Any]:
    """The floor and the bijector onto (0, ∞) of a `gpflow.utilities.positive()` transform."""
    floor = 0.0
    if isinstance(transform, tfp.bijectors.Chain) and len(transform.bijectors) == 2:
        shift, transform = transform.bijectors
        if type(shift) is not tfp.bijectors.Shift or np.ndim(shift.shift) > 0 or shift.variables:
            return 0.0, None
        floor = float(shift.shift)
    is_softplus = type(transform) is tfp.bijectors.Softplus and transform.low is None
    if type(transform) is tfp.bijectors.Exp or (is_softplus and transform.hinge_softness is None):
        return floor, transform
    return 0.0, None


def leaves(module: Any) -> list[Any]:
    """Every distinct parameter and plain variable, those inside priors and transforms too."""
    found = {id(each): each for each in gpflow.utilities.leaf_components(module).values()}
    for leaf in list(found.values()):
        for inner in (getattr(leaf, "prior", None), getattr(leaf, "transform", None)):
            if isinstance(inner, tf.Module):
                nested = [each for each in inner.submodules if isinstance(each, gpflow.Parameter)]
                owned = {id(variable_of(each)) for each in nested}
                nested += [each for each in inner.variables if id(each) not in owned]
                found |= {id(each): each for each in nested}
    return list(found.values())


def variable_of(leaf: Any) -> tf.Variable:
    return getattr(leaf, "unconstrained_variable", leaf)


def is_trainable(value: Any) -> bool:
    """False for a constant that stands in for a parameter, too."""
    return bool(getattr(value, "trainable", False))


def is_value(value: Any) -> bool:
    """A parameter, or anything that can stand in for one."""
    return tf.is_tensor(value) or isinstance(value, tfp.util.DeferredTensor)


def is_derived(value: Any) -> bool:
    """Whether it follows from other parameters, as a tied lengthscale does."""
    if not isinstance(value, gpflow.Parameter):
        return isinstance(value, tfp.util.DeferredTensor)
    is_stock = split_positive(value.transform)[1] is not None
    return not is_stock and bool(getattr(value.transform, "trainable_variables", ()))


def float_variables(parameters: Iterable[Any]) -> list[tf.Variable]:
    """The distinct variables behind some parameters or modules, frozen ones too."""
    found = (variable_of(leaf) for each in parameters for leaf in leaves(each))
    return list({id(each): each for each in found if each.dtype.is_floating}.values())


def log_prior(parameters: Iterable[Any]) -> tf.Tensor:
    """As a GPflow model's `log_prior_density`."""
    own = (each for each in parameters if each.trainable and has_prior(each))
    return sum((double(each.log_prior_density()) for each in own), double(0.0))


def has_prior(parameter: Any) -> bool:
    return getattr(parameter, "prior", None) is not None


def as_model_float(X: Array) -> tf.Tensor:
    return TENSORFLOW.cast(X, gpflow.default_float())


class Snapshot:
    """A module's values and trainable flags, to go back to."""

    def __init__(self, module: Any) -> None:
        variables = map(variable_of, leaves(module))
        self._saved = [(each, np.array(each.numpy()), each.trainable) for each in variables]

    def restore(self) -> None:
        for variable, value, trainable in self._saved:
            variable.assign(value)
            set_trainable(variable, trainable)


@contextmanager
def restored(module: Any, *, only_on_error: bool = False) -> Iterator[None]:
    snapshot = Snapshot(module)
    try:
        yield
    except BaseException:
        snapshot.restore()
        raise
    if not only_on_error:
        snapshot.restore()


@contextmanager
def frozen(parameters: Iterable[Any]) -> Iterator[None]:
    variables = [each for each in float_variables(parameters) if each.trainable]
    for each in variables:
        set_trainable(each, False)
    try:
        yield
    finally:
        for each in variables:
            set_trainable(each, True)
