"""A module's parameters: finding them, reading their values, and putting them back."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import TypeAlias

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .arrays import NUMPY, TENSORFLOW, Array, double
from .contents import is_stock
from .eager_calls import call_with_any_shapes
from .internals import StateVariable, set_trainable

Leaf: TypeAlias = gpflow.Parameter | tf.Variable
"""A leaf of a module is a GPflow parameter, or a plain variable that it holds."""

Modules: TypeAlias = tf.Module | Sequence[object]
"""Wherever parameters are looked for, one module will do, or any nested sequence of them."""


class ParameterReader:
    """
    A reader gives a formula the values of parameters. This one gives the present ones as tensors.

    Formulas read through it, as `read(kernel.variance)`, so that a search can try other values
    without a copy of the user's modules. `read.xp` is the namespace of the arrays that it gives.
    """

    xp: SimpleNamespace = TENSORFLOW
    is_differentiated = True
    """Whether a gradient may be asked of what is computed from the values."""

    def __call__(self, parameter: Leaf | tf.Tensor | float) -> Array:
        """Returns the value as float64 [B, size], where B is 1 unless several are tried at once."""
        return self.xp.reshape(self.xp.cast(self._value(parameter), np.float64), [1, -1])

    def _value(self, parameter: Leaf | tf.Tensor | float) -> Array:
        # The commonest transforms, without the bijector: that takes a fifth of a trace.
        if type(parameter) is gpflow.Parameter and parameter.dtype == tf.float64:
            floor, positive = split_positive(parameter.transform)
            if type(positive) is tfp.bijectors.Softplus:
                return self.xp.cast(tf.nn.softplus(variable_of(parameter)), np.float64) + floor
            if type(parameter.transform) is tfp.bijectors.Identity:
                return variable_of(parameter)
        return double(parameter)

    def run(self, function: Callable[..., tf.Tensor], *args: object, **kwargs: object) -> Array:
        """
        Returns the result of TensorFlow code that reads the modules' variables itself, in float64.
        """
        return double(call_with_any_shapes(function, *args, **kwargs))

    def evaluate(
        self, key: Hashable, function: Callable[..., Array], *arrays: Array, num_calls: int = 1
    ) -> Array:
        """
        Returns `function(self, *arrays)`. A reader may compile it, and keep it by `key`.

        :param num_calls: How many times it would call a kernel, if it were not compiled.
        """
        return function(self, *arrays)


class NumpyReader(ParameterReader):
    """A reader of the present values as NumPy arrays, which reads each only once."""

    xp = NUMPY
    is_differentiated = False

    def __init__(self) -> None:
        self._known: dict[int, tuple[object, Array]] = {}

    def __call__(self, parameter: Leaf | tf.Tensor | float) -> Array:
        if id(parameter) not in self._known:
            self._known[id(parameter)] = parameter, np.array(super().__call__(parameter))
        return self._known[id(parameter)][1]

    def run(self, function: Callable[..., tf.Tensor], *args: object, **kwargs: object) -> Array:
        return np.array(super().run(function, *args, **kwargs))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return NumpyReader, ()  # The keys mean nothing in another process.


TENSOR_READER = ParameterReader()


def split_positive(
    transform: tfp.bijectors.Bijector,
) -> tuple[float, tfp.bijectors.Bijector | None]:
    """Returns the floor and the bijector of a `gpflow.utilities.positive()`, or else (0, None)."""
    floor = 0.0
    if isinstance(transform, tfp.bijectors.Chain) and len(transform.bijectors) == 2:
        shift, transform = transform.bijectors
        if type(shift) is not tfp.bijectors.Shift or not _is_one_number(shift.shift):
            return 0.0, None
        floor = float(shift.shift)
    is_softplus = type(transform) is tfp.bijectors.Softplus and transform.low is None
    if type(transform) is tfp.bijectors.Exp or (is_softplus and transform.hinge_softness is None):
        return floor, transform
    return 0.0, None


def _is_one_number(value: Array) -> bool:
    return not isinstance(value, tf.Variable | tf.Module) and np.ndim(value) == 0


def leaves(module: Modules) -> list[Leaf]:
    """
    Returns every distinct parameter and plain variable, those inside priors and transforms too.
    """
    listed = gpflow.utilities.leaf_components(module).values()
    found = {id(each): each for each in listed if not isinstance(each, StateVariable)}
    for leaf in list(found.values()):
        for inner in (getattr(leaf, "prior", None), getattr(leaf, "transform", None)):
            # The usual transform holds no variable, and a bijector is slow to search.
            if isinstance(inner, tf.Module) and split_positive(inner)[1] is None:
                nested = [each for each in inner.submodules if isinstance(each, gpflow.Parameter)]
                owned = {id(variable_of(each)) for each in nested}
                nested += [each for each in inner.variables if id(each) not in owned]
                found |= {id(each): each for each in nested}
    return list(found.values())


def variable_of(leaf: Leaf) -> tf.Variable:
    """Returns the variable that holds a leaf's unconstrained value."""
    return getattr(leaf, "unconstrained_variable", leaf)


def is_trainable(value: object) -> bool:
    """Returns whether `value` trains. A constant that stands in for a parameter does not."""
    return bool(getattr(value, "trainable", False))


def is_derived(value: object) -> bool:
    """Returns whether `value` follows from other parameters, as a tied lengthscale does."""
    if not isinstance(value, gpflow.Parameter):
        return isinstance(value, tfp.util.DeferredTensor)
    is_positive = split_positive(value.transform)[1] is not None
    return not is_positive and bool(getattr(value.transform, "trainable_variables", ()))


def float_variables(parameters: Iterable[Leaf | Modules]) -> list[tf.Variable]:
    """Returns the distinct variables behind some parameters or modules, frozen ones too."""
    found = (variable_of(leaf) for each in parameters for leaf in leaves(each))
    return list({id(each): each for each in found if each.dtype.is_floating}.values())


def variables_read_by(modules: Sequence[tf.Module], call: Callable[[], object]) -> list[Leaf]:
    """
    Returns the modules' leaves, and the other trainable variables that `call` reads through them.

    Those are in a Keras layer, or are closed over. Stock modules have none, and are not called.
    """
    found = leaves(modules)
    if is_stock(modules):
        return found
    with tf.GradientTape() as tape:
        call()
    known = {id(variable_of(leaf)) for leaf in found}
    return found + [each for each in tape.watched_variables() if id(each) not in known]


def log_prior(parameters: Iterable[Leaf]) -> tf.Tensor:
    """Returns the log prior density of those that train, as GPflow's `log_prior_density` does."""
    own = (each for each in parameters if each.trainable and has_prior(each))
    return sum((double(each.log_prior_density()) for each in own), double(0.0))


def has_prior(parameter: object) -> bool:
    """Returns whether the user has given `parameter` a prior."""
    return getattr(parameter, "prior", None) is not None


def as_model_float(X: Array) -> tf.Tensor:
    """Returns X as a tensor in `gpflow.default_float()`, which the user's modules take."""
    return TENSORFLOW.cast(X, gpflow.default_float())


class Snapshot:
    """A snapshot keeps a module's values and trainable flags, so that they can be put back."""

    def __init__(self, module: Modules) -> None:
        variables = map(variable_of, leaves(module))
        self._saved = [(each, np.array(each.numpy()), each.trainable) for each in variables]

    def restore(self) -> None:
        for variable, value, trainable in self._saved:
            variable.assign(value)
            set_trainable(variable, trainable)


@contextmanager
def restored(module: Modules, *, only_on_error: bool = False) -> Iterator[None]:
    """Puts the module's values back at the end of the block, or only if the block raises."""
    snapshot = Snapshot(module)
    try:
        yield
    except BaseException:
        snapshot.restore()
        raise
    if not only_on_error:
        snapshot.restore()


@contextmanager
def frozen(parameters: Iterable[Leaf]) -> Iterator[None]:
    """Freezes these parameters for the length of the block."""
    variables = [each for each in float_variables(parameters) if each.trainable]
    for each in variables:
        set_trainable(each, False)
    try:
        yield
    finally:
        for each in variables:
            set_trainable(each, True)
