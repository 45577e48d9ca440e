"""What `model.posterior()` returns."""

from typing import Any, Protocol, cast

import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.posteriors import (
    AbstractPosterior,
    PrecomputeCacheType,
    PrecomputedValue,
    SGPRPosterior,
)

from ..data.checking import as_new_values
from ..data.rows import Columns
from ..features.inducing_variables import SelectedFeatures
from ..utilities.copying import frozen_copy
from ..utilities.internals import (
    LeftOutOfCheckpoints,
    SavesWithCare,
    hiding,
    is_plain_call,
    without_autograph,
)
from ..utilities.saving import Transient, stored, upgrade
from ..utilities.threads import lock_of
from .conditioned import Collapsed, Conditioned, Form
from .parts import ModelParts
from .questions import Question, of_predict_f
from .weights import Factored


class HasPosterior(Protocol):
    """What a posterior asks of its model when its cache is made. Predictions ask nothing."""

    inducing_variable: SelectedFeatures
    num_latent_gps: int
    columns: Columns
    shows_progress: bool

    @property
    def parts(self) -> ModelParts: ...

    @property
    def is_selected(self) -> bool: ...

    def posterior_class(self) -> type["SelectedPosterior"]: ...

    def weights_posterior(self) -> Factored: ...

    def answer(self, question: Question, Xnew: tf.Tensor) -> list[tf.Tensor]: ...


@stored
class KeptValues(LeftOutOfCheckpoints):
    """The parts and the inducing variable that a posterior predicts with."""

    def __init__(self, parts: ModelParts, inducing_variable: SelectedFeatures) -> None:
        self.kernel, self.likelihood, self.mean_function = parts
        self.inducing_variable = inducing_variable


@stored
class SelectedPosterior(hiding("cache", "form", base=SGPRPosterior), SavesWithCare):  # type: ignore[misc]
    """
    GPflow's posterior, with its cache taken from the model's sums.

    `update_cache` takes on the model's present kernel, features and mean together. It never forms
    K - Q where that is zero, since two large prior variances would swamp a small posterior one.
    """

    inducing_variable: SelectedFeatures
    mean_function: MeanFunction

    _kept: KeptValues | None = None
    _not_for_export = ("_model",)  # It holds the rows.

    def __init__(
        self, model: HasPosterior, precompute_cache: PrecomputeCacheType | str | None
    ) -> None:
        if isinstance(precompute_cache, str):
            precompute_cache = PrecomputeCacheType(precompute_cache.lower())
        # SGPRPosterior's own constructor insists on rows.
        AbstractPosterior.__init__(self, model.parts.kernel, model.inducing_variable)
        self.num_latent_gps = model.num_latent_gps
        self._model = model
        self.update_cache(precompute_cache or PrecomputeCacheType.NOCACHE)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _snapshot=Transient())
        upgrade(self)

    @without_autograph
    def update_cache(self, precompute_cache: PrecomputeCacheType | None = None) -> None:
        model = self._model
        if not (model.is_selected and model.posterior_class() is type(self)):
            raise RuntimeError(
                "The model's kernel and features are no longer a pair from Selector. Call "
                "model.posterior() again."
            )
        with lock_of(model):  # Another thread may be adding rows.
            self.kernel, self.likelihood, self.mean_function = model.parts
            self.inducing_variable = self.X_data = model.inducing_variable
            super().update_cache(precompute_cache)
            self._kept = self._copy_of_values()
            self._snapshot: Transient[Conditioned] = Transient()

    @without_autograph
    def predict_f(
        self, Xnew: tf.Tensor, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        if self.cache is None:
            return super().predict_f(Xnew, full_cov, full_output_cov)  # It raises.
        question = of_predict_f(full_cov, full_output_cov)
        mean, variance = self.answer(question, as_new_values(Xnew, self._model.columns))
        return mean, variance

    @without_autograph
    def fused_predict_f(
        self, Xnew: tf.Tensor, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        question = of_predict_f(full_cov, full_output_cov)
        mean, variance = self._model.answer(question, as_new_values(Xnew, self._model.columns))
        return mean, variance

    def answer(self, question: Question, Xnew: tf.Tensor) -> list[tf.Tensor]:
        """Returns the cache's answer to one of `questions.py`, at checked rows."""
        return self._conditioned().answer(question, Xnew)

    def _precompute(self) -> tuple[PrecomputedValue, ...]:
        LB, c = self._model.weights_posterior()
        return PrecomputedValue(LB, (True, True)), PrecomputedValue(c, (True, False))

    def _form(self) -> Form:
        return Collapsed(Factored(*cast(tuple[tf.Tensor, ...], self.cache)))

    def _conditioned(self) -> Conditioned:
        """Returns the cache with its parts. It can be used again only if those are a copy."""
        holder = self._kept or self
        found = self._snapshot.value or Conditioned(
            self._form(),
            ModelParts(holder.kernel, holder.likelihood, holder.mean_function),
            holder.inducing_variable,
            self._model.columns.widths[0],
            self._model.shows_progress,
        )
        self._snapshot.value = self._kept and found
        return found

    def _copy_of_values(self) -> KeptValues | None:
        """Returns the present values, unless a gradient or a compiled function must follow them."""
        if not (self._precompute_cache is PrecomputeCacheType.TENSOR and is_plain_call()):
            return None
        try:
            return KeptValues(*frozen_copy((self._model.parts, self.inducing_variable)))
        except TypeError:  # What cannot be copied is shared, as it is in GPflow's own posteriors.
            return None
