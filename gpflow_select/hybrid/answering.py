"""How a model whose posterior is one of the default's forms answers, eagerly and in a graph."""

from typing import cast

import tensorflow as tf

from ..sgpr.conditioned import Conditioned, Form
from ..sgpr.keeping import KeepsPosterior, Kept
from ..sgpr.questions import Question
from ..utilities.internals import SavesWithCare
from ..utilities.threads import lock_of
from .posterior.form import HybridForm
from .posterior.in_graphs import FormVariables, InGraphs, checked_answer, without_gradient_in


class AnswersByForm(SavesWithCare, KeepsPosterior):
    """A model that keeps any graph's copy of its form up to date."""

    @property
    def is_conditioned(self) -> bool:
        """Whether its posterior is the result of `condition`."""
        return True

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if isinstance(value, tf.Module) and "_in_graphs" in vars(self):  # A part was replaced.
            with tf.init_scope():
                self._in_graphs.forget()

    def form(self) -> HybridForm:
        """Returns the result of `condition` at the present values."""
        return cast(HybridForm, self.conditioned().form)

    def conditioned(self) -> Conditioned:
        with lock_of(self):
            conditioned = super().conditioned()
            self._update_graphs()
        return conditioned

    def answer(self, question: Question, Xnew: tf.Tensor, *more: tf.Tensor) -> list[tf.Tensor]:
        """Returns the answer to one of `sgpr/questions.py`, at checked rows."""
        conditioned = self.conditioned()
        if tf.executing_eagerly():
            found = conditioned.answer(question, Xnew, *more)
        else:
            variables = self._write_for_graphs()
            found = checked_answer(
                conditioned, variables, self._is_current, self.answer, question, Xnew, *more
            )
        return without_gradient_in(self.parts, self.likelihood, Xnew, found)

    def before_export(self) -> None:
        if self.is_conditioned:
            self.conditioned()
            self._write_for_graphs()

    def _is_current(self, key: tf.Tensor) -> tf.Tensor:
        return self._fingerprint().matches(key)

    def _keep(self, form: Form) -> Conditioned:
        conditioned = super()._keep(form)
        self._update_graphs()
        return conditioned

    def _write_for_graphs(self) -> FormVariables:
        with lock_of(self), tf.init_scope():
            if "_in_graphs" not in vars(self):
                self._in_graphs = InGraphs()
            conditioned, fingerprint = cast(Kept, self._last.value)
            return self._in_graphs.write(cast(HybridForm, conditioned.form), fingerprint.key)

    def _update_graphs(self) -> None:
        if "_in_graphs" in vars(self) and self.is_conditioned:
            self._write_for_graphs()
