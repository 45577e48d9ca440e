"""How a model keeps its last posterior between calls."""

import dataclasses
import functools
from abc import abstractmethod
from typing import NamedTuple

import tensorflow as tf

from ..data.rows import Columns
from ..features.inducing_variables import SelectedFeatures
from ..kernels.compiled import CompiledKernels
from ..utilities.contents import is_stock
from ..utilities.saving import Transient, upgrade
from ..utilities.threads import lock_of
from .conditioned import Conditioned, Form
from .fingerprint import Fingerprint
from .parts import ModelParts

NOT_FINITE = "The posterior is not finite. Check the kernel's and the likelihood's values."


class Kept(NamedTuple):
    """A model's last posterior, and the fingerprint of what it was made from."""

    conditioned: Conditioned
    fingerprint: Fingerprint


class KeepsPosterior:
    """A model that holds one posterior and one fingerprint."""

    inducing_variable: SelectedFeatures
    columns: Columns
    shows_progress: bool

    @property
    @abstractmethod
    def parts(self) -> ModelParts:
        """Those of the regression whose posterior it is."""

    @abstractmethod
    def _fingerprint(self) -> Fingerprint:
        """Returns that of all that the posterior depends on."""

    @abstractmethod
    def _condition(self) -> Form:
        """Returns the posterior's arrays at the present values."""

    def conditioned(self) -> Conditioned:
        """Returns the posterior at the present values, which is made only if the last is stale."""
        with lock_of(self), tf.init_scope():
            upgrade(self)
            present = self._fingerprint()
            last = self._last.value
            if last is None or not present.matches(last.fingerprint.key):
                return self._keep(self._condition())
            if present.has_objects_of(last.fingerprint):
                return last.conditioned
            return self._keep(last.conditioned.form)

    @functools.cached_property
    def _last(self) -> Transient[Kept]:
        return Transient()

    def _keep(self, form: Form) -> Conditioned:
        """Keeps a form that was made at the present values."""
        conditioned = dataclasses.replace(self._with_parts(form), compiled=self._compiled_kernels())
        tf.debugging.check_numerics(conditioned.in_numpy.weights.columns, NOT_FINITE)
        self._last.value = Kept(conditioned, self._fingerprint())
        return conditioned

    @functools.cached_property
    def _compiled(self) -> Transient[tuple[CompiledKernels, Fingerprint]]:
        return Transient()

    def _compiled_kernels(self) -> CompiledKernels:
        """Returns those of the last call, if the kernels can have changed only in value."""
        if not is_stock(self.parts):
            return CompiledKernels()
        present, last = self._fingerprint(), self._compiled.value
        if last is None or not present.has_objects_of(last[1]):
            last = self._compiled.value = CompiledKernels(), present
        return last[0]

    def _with_parts(self, form: Form) -> Conditioned:
        width = self.columns.widths[0]
        return Conditioned(form, self.parts, self.inducing_variable, width, self.shows_progress)
