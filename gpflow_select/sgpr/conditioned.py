"""A posterior's arrays with the parts that they were made from, which together answer questions."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import tensorflow as tf

from ..features.basis import Basis, warn_if_outside
from ..features.inducing_variables import SelectedFeatures
from ..kernels.compiled import CompiledKernels, CompilingReader
from ..kernels.terms import check_inputs
from ..utilities.arrays import Array, as_float, double
from ..utilities.internals import is_plain_call, without_autograph
from ..utilities.parameters import TENSOR_READER, NumpyReader, ParameterReader
from ..utilities.progress import progress_bar
from ..utilities.saving import stored
from .parts import ModelParts
from .predictor import Predictor
from .questions import Question
from .weights import Factored, Weights

_QUICK_ROWS = 1000
"""A prediction at this many rows is over before a progress bar could show."""


class Form(Protocol):
    """A posterior's arrays, in nested `NamedTuple`s. The default's are in `hybrid/posterior/`."""

    def predictor(self, read: ParameterReader, functions: Basis, parts: ModelParts) -> Predictor:
        """Returns the predictor. The arrays and the selected functions are of the reader's kind."""


F = TypeVar("F", bound=Form)


def mapped(function: Callable[[Array], Array], form: F) -> F:
    """Returns the form with `function` applied to each of its arrays."""

    def apply(value: object) -> object:
        return function(value) if isinstance(value, np.ndarray) or tf.is_tensor(value) else value

    return tf.nest.map_structure(apply, form)


class Collapsed(NamedTuple):
    """The form of a plain SGPR, which is the posterior of its weights."""

    weights: Factored

    def predictor(self, read: ParameterReader, functions: Basis, parts: ModelParts) -> Predictor:
        return Predictor(functions.with_parameters(read), Weights.of(*self.weights), read)


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Conditioned:
    """A form and its parts. A call that no graph or tape follows runs in NumPy."""

    form: Form
    parts: ModelParts
    inducing_variable: SelectedFeatures
    width: int
    shows_progress: bool = False
    compiled: CompiledKernels = dataclasses.field(default_factory=CompiledKernels)

    @without_autograph
    def answer(self, question: Question, Xnew: tf.Tensor, *more: tf.Tensor) -> list[tf.Tensor]:
        """Returns the answer at checked rows, in their type."""
        if tf.executing_eagerly():
            check_inputs(self.parts.kernel, Xnew)
            warn_if_outside(self.in_numpy.basis, np.asarray(Xnew, np.float64))
        if not is_plain_call():
            return self.answer_by(self.in_tensors(), question, Xnew, *more)
        count = math.prod(Xnew.shape[:-1])
        is_shown = self.shows_progress and count > _QUICK_ROWS
        with progress_bar(is_shown, "Predicting", count, "row") as bar:
            predictor = dataclasses.replace(self.in_numpy, advance=bar.update)
            return self.answer_by(predictor, question, Xnew, *more)

    def answer_by(
        self, predictor: Predictor, question: Question, Xnew: tf.Tensor, *more: tf.Tensor
    ) -> list[tf.Tensor]:
        found = question(predictor, self.parts, as_float(predictor.read.xp, Xnew), *more)
        return [tf.cast(double(each), Xnew.dtype) for each in found]

    @functools.cached_property
    def in_numpy(self) -> Predictor:
        with tf.init_scope():
            form = mapped(np.asarray, self.form)
            # A plain SGPR calls its kernel too seldom to gain by a change of round-off.
            read = NumpyReader() if isinstance(form, Collapsed) else CompilingReader(self.compiled)
            return form.predictor(read, self._functions().numpy(), self.parts)

    def in_tensors(self) -> Predictor:
        return self._tensors.predictor(TENSOR_READER, self._functions(), self.parts)

    @functools.cached_property
    def _tensors(self) -> Form:
        """The form in eager tensors, which a graph refers to and does not copy."""

        def tensor(array: Array) -> tf.Tensor:
            return array if tf.is_tensor(array) else tf.constant(array)

        with tf.init_scope():
            return mapped(tensor, self.form)

    def _functions(self) -> Basis:
        return self.inducing_variable.as_basis(self.parts.kernel, self.width)

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)[:-1]}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, compiled=CompiledKernels())
