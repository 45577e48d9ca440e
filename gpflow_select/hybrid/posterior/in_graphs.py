"""
How compiled functions predict with the default, whose conditioning no graph can do.

A graph holds the one form that it was traced with, and reads that form's arrays from variables. If
those are stale, or the form is now another, it calls the eager prediction. So its answer is always
the eager one. XLA cannot call Python, and gives NaN then. A SavedModel is a snapshot.
"""

import dataclasses
import functools
import typing
import weakref
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

from ...kernels.matrices import variables_read
from ...kernels.terms import signal_terms
from ...sgpr.conditioned import Conditioned, Form, mapped
from ...sgpr.parts import ModelParts
from ...sgpr.questions import Question
from ...utilities.arrays import Array, flattened
from ...utilities.eager_calls import after_reading, called_eagerly
from ...utilities.internals import (
    LeftOutOfCheckpoints,
    is_asked_of_a_tape,
    is_compiling_with_xla,
    is_plain_call,
    is_saving,
)
from ...utilities.loops import when
from ...utilities.parameters import float_variables
from ...utilities.saving import resizable, stored, tensor_value
from .form import HybridForm

_NO_GRADIENT = (
    "The default model's predictions have gradients in X, but not in its parameters. Differentiate "
    "training_loss or elbo, or fit with a fixed budget, as in Selector(num_inducing=256)."
)


class FormVariables(LeftOutOfCheckpoints):
    """
    The arrays of one form. `key` says what they were made from, and is empty once they are stale.

    A graph writes `turn` where Python may write the others, so that TensorFlow orders later reads.
    """

    def __init__(self, form: Form) -> None:
        self.key = resizable(np.zeros(0), "key")
        self.turn = resizable(True, "turn", 0)
        self.arrays = [resizable(array, "array", free) for array, free in _arrays_in(form)]

    def write(self, form: Form, key: Array) -> None:
        self.forget()
        for variable, (array, _) in zip(self.arrays, _arrays_in(form), strict=True):
            variable.assign(array, read_value=False)
        self.key.assign(key, read_value=False)

    def forget(self) -> None:
        self.key.assign(np.zeros(0), read_value=False)

    def read(self, like: Form) -> Form:
        variables = iter(self.arrays)
        return mapped(lambda _: tensor_value(next(variables)), like)


@stored
class InGraphs(LeftOutOfCheckpoints):
    """The variables of each form that a graph may read. Only the present one is exported."""

    def __init__(self) -> None:
        self.present: FormVariables | None = None
        self.__dict__.update(_by_kind={}, _written=None)  # TensorFlow must not track these.

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return InGraphs, ()

    def write(self, form: HybridForm, key: Array) -> FormVariables:
        """Makes this the form that graphs see."""
        if self._written is form and self.present is not None:
            self.present.key.assign(key, read_value=False)
            return self.present
        self.forget()
        arrays = form.for_predictions()
        kind = repr(mapped(lambda _: None, arrays))
        if kind not in self._by_kind:
            self._by_kind[kind] = FormVariables(arrays)
        self.present = variables = self._by_kind[kind]
        variables.write(arrays, key)
        self.__dict__["_written"] = form
        return typing.cast(FormVariables, variables)

    def forget(self) -> None:
        """Makes every graph ask the eager prediction next time."""
        self.__dict__["_written"] = None
        if self.present is not None:
            self.present.forget()


def checked_answer(
    conditioned: Conditioned,
    variables: FormVariables,
    is_current: Callable[[tf.Tensor], tf.Tensor],
    eagerly: typing.Any,
    question: Question,
    *given: tf.Tensor,
) -> list[tf.Tensor]:
    """
    Returns the answer in a graph.

    :param is_current: Says whether the variables serve, given their key.
    :param eagerly: The method of a model or a posterior that answers eagerly.
    """
    like = typing.cast(HybridForm, conditioned.form).for_predictions()
    with after_reading([variables.turn]):
        key = variables.key.read_value()
        predictor = dataclasses.replace(conditioned, form=variables.read(like)).in_tensors()
    specs: list[tf.TensorSpec] = []

    def as_traced() -> list[tf.Tensor]:
        found = conditioned.answer_by(predictor, question, *given)
        specs[:] = map(tf.TensorSpec.from_tensor, found)
        return found

    def by_python() -> list[tf.Tensor]:
        method = weakref.WeakMethod(eagerly)  # TensorFlow keeps a traced gradient for ever.
        with after_reading(float_variables([conditioned.parts, eagerly.__self__.likelihood])):
            found = called_eagerly(functools.partial(_answer_of, method, question), given, specs)
        with tf.control_dependencies(found):
            variables.turn.assign(True, read_value=False)
        return found

    if is_saving():
        return as_traced()
    if is_compiling_with_xla():
        factor = tf.where(is_current(key), np.float64(1.0), np.nan)
        return [tf.cast(factor, each.dtype) * each for each in as_traced()]
    return when(is_current(key), as_traced, by_python)


def without_gradient_in(
    parts: ModelParts, likelihood: tf.Module, X: tf.Tensor, found: list[tf.Tensor]
) -> list[tf.Tensor]:
    """Returns an answer at X whose gradient in the parts raises, or is NaN in a graph."""
    if is_plain_call():
        return found
    some = tf.stop_gradient(flattened(X))
    hidden = variables_read(signal_terms(parts.kernel), some) + parts.summed_leaves(some)
    variables = float_variables([parts, likelihood, *hidden])
    if not variables:
        return found

    @tf.custom_gradient
    def zero(*_: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
            if is_asked_of_a_tape(variables):
                raise NotImplementedError(_NO_GRADIENT)
            return [tf.constant(np.nan, each.dtype, each.shape) for each in variables]

        return tf.zeros([], found[0].dtype), gradient

    nothing = zero(*map(tf.convert_to_tensor, variables))
    return [each + nothing for each in found]


def _answer_of(
    method: weakref.WeakMethod, question: Question, *given: tf.Tensor
) -> list[tf.Tensor]:
    answer = method()
    if answer is None:
        raise RuntimeError("This function's model was deleted. Keep the model too.")
    return list(answer(question, *given))


def _arrays_in(value: object, free_axes: int = 1) -> Iterator[tuple[Array, int]]:
    """Yields a form's arrays in the order of `mapped`, with how many axes of each can change."""
    if isinstance(value, tuple):
        for kind, field in zip(type(value).__annotations__.values(), value, strict=True):
            yield from _arrays_in(field, *getattr(kind, "__metadata__", ()))
    elif isinstance(value, np.ndarray):
        yield value, free_axes
