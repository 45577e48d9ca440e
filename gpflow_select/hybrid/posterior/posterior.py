"""What `posterior()` returns for the default, whose cache is one form."""

from typing import cast

import numpy as np
import tensorflow as tf
from gpflow.posteriors import PrecomputeCacheType, PrecomputedValue

from ...sgpr.conditioned import Form
from ...sgpr.keeping import KeepsPosterior
from ...sgpr.posterior import SelectedPosterior
from ...sgpr.questions import Question
from ...utilities.internals import hiding, is_saving, without_autograph
from ...utilities.saving import stored
from .form import HybridForm
from .in_graphs import FormVariables, InGraphs, checked_answer, without_gradient_in


@stored
class HybridPosterior(hiding("_in_graphs", base=SelectedPosterior)):  # type: ignore[misc]
    """The posterior of the default. GPflow's `cache` is empty, since a form takes its place."""

    form: HybridForm | None = None
    """None if the posterior was made in a graph, where it follows the model."""

    @without_autograph
    def update_cache(self, precompute_cache: PrecomputeCacheType | None = None) -> None:
        kind = precompute_cache or self._precompute_cache
        if kind is PrecomputeCacheType.VARIABLE and not tf.executing_eagerly():
            raise NotImplementedError(
                "No graph can condition the default model. Call update_cache outside tf.function."
            )
        super().update_cache(precompute_cache)
        if kind is PrecomputeCacheType.VARIABLE:
            self._variables()

    def answer(self, question: Question, Xnew: tf.Tensor) -> list[tf.Tensor]:
        if self.form is None:
            return list(self._model.answer(question, Xnew))
        conditioned = self._conditioned()
        if tf.executing_eagerly() or self._precompute_cache is PrecomputeCacheType.TENSOR:
            found = conditioned.answer(question, Xnew)
        else:
            found = checked_answer(
                conditioned, self._variables(), _is_set, self.answer, question, Xnew
            )
        if is_saving() and self._kept is not None:  # It then needs none of the model's variables.
            return found
        return without_gradient_in(conditioned.parts, self.likelihood, Xnew, found)

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        form = None
        if tf.executing_eagerly():
            form = cast(HybridForm, cast(KeepsPosterior, self._model).conditioned().form)
        self.__dict__["form"] = form and form.for_predictions()  # TensorFlow would wrap a tuple.
        return ()

    def _form(self) -> Form:
        return cast(Form, self.form)

    def _variables(self) -> FormVariables:
        with tf.init_scope():
            self._in_graphs = vars(self).get("_in_graphs") or InGraphs()
            return self._in_graphs.write(cast(HybridForm, self.form), np.ones(1))


def _is_set(key: tf.Tensor) -> tf.Tensor:
    return tf.size(key) > 0
