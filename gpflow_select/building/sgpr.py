"""The steps to an SGPR."""

from typing import Any

from ..bases.hybrid import Hybrid
from ..default.outcome import HybridSelection, select_hybrid
from ..model.noise import noise_level
from ..model.sgpr import SelectedSGPR
from ..selection.evidence.selection import select_by_evidence
from ..selection.one_pass import select_by_score
from ..selection.outcome import Selection
from ..selection.periods import tune_periods
from ..selection.units import warn_about_inputs, warn_about_targets, warn_about_weights
from ..support.checks import warn
from ..support.parameters import NumpyReader, Snapshot
from ..training.fitting import (
    ROWS_IN_A_STEP,
    features_train,
    train_model,
    train_on_sample,
    warn_about_fit,
)
from ..training.mean_steps import start_mean
from ..training.optimizer import MAX_ITERATIONS
from .base import Builder

_COLLAPSE = 0.75
"""How far copies of rows may shrink the noise before their own optimum is passed over."""
_CHEAP_STEP = 3000 * 128**2
"""The N M² up to which a hybrid's kernel trains on every row: about 50 ms a step."""


class SGPRBuilder(Builder):
    def choose(self, max_iterations: int | None = None, keep_values: bool = False) -> Selection:
        """:param max_iterations: Of the training to follow, if there is any."""
        (family, budget, criterion, _), source, parts = self.settings, self.source, self.parts
        searches, is_hybrid = self.settings.searches, isinstance(family, Hybrid)
        if searches or max_iterations:
            if self.warm_start.starts_mean and (is_hybrid or not keep_values):
                start_mean(parts, source.summary)
            tune_periods(parts, source.summary.sample)
        warn_about_inputs(parts, source.summary, starts_afresh=searches)
        if not self.warm_start.is_on_sites:
            warn_about_targets(parts, source.summary, starts_afresh=searches)
            if parts.likelihood.trainable_variables:  # Otherwise weights are precisions.
                warn_about_weights(source.summary)
        if is_hybrid:
            iterations = max_iterations or MAX_ITERATIONS
            return select_hybrid(family, budget, source, parts, self.warm_start, iterations)
        if searches:
            return select_by_evidence(family, budget, source, parts)
        return select_by_score(family, criterion, budget, source, parts)  # type: ignore[arg-type]

    def build(self, keep_values: bool) -> SelectedSGPR:
        self._require_rows()
        selection = self.choose(keep_values=keep_values)
        selection.hand_over(keep_values)
        if isinstance(selection, HybridSelection):
            model = selection.sgpr()
            model.optimizer_result = None
            return model
        features, parts, basis = self._assembled(selection)
        if self.source.rows is None and features_train(basis) and not self.settings.searches:
            warn(
                "Training the kernel's weights or periods needs the rows, so they are now frozen "
                "at their present values. Selector.fit trains them on a sample first."
            )
        return self._model(selection, features, parts, is_current=not features_train(basis))

    def fit(self, max_iterations: int) -> SelectedSGPR:
        self._require_rows()
        selection, summary = self.choose(max_iterations), self.source.summary
        model, holds_features = self._ready_to_train(selection, max_iterations)
        if model.optimizer_result is not None:
            warn_about_fit(model, summary)
            return model

        found, noise, progress = Snapshot(model.parts), self._noise(), self.settings.progress
        model.optimizer_result = train_model(
            model, summary, max_iterations, progress, holds_features
        )
        if selection.counts_copies_once() and self._noise() < _COLLAPSE * noise:
            found.restore()
            model.optimizer_result.update(
                fun=float(model.training_loss()), message="Fitted to the distinct rows."
            )
            warn(
                "Many rows are exact copies, or have weights above one, and that passes for a lack "
                "of noise. So the parameters were fitted with each row counted once, and further "
                "training would make the intervals too narrow. Drop the copies, scale the weights "
                "to a mean of one, or freeze the noise."
            )
        else:
            warn_about_fit(model, summary)
        return model

    def _ready_to_train(
        self, selection: Selection, max_iterations: int
    ) -> tuple[SelectedSGPR, bool]:
        """Also whether what the features depend on was trained on a sample, and now has to stay."""
        selection.assign()
        count = self.source.summary.inputs.count
        if isinstance(selection, HybridSelection):
            num_points = len(selection.features().Z)
            is_cheap = count <= ROWS_IN_A_STEP and 0 < count * num_points**2 <= _CHEAP_STEP
            return selection.sgpr(), not is_cheap
        features, parts, basis = self._assembled(selection)
        is_sampled = features_train(basis) and (self.source.rows is None or count > ROWS_IN_A_STEP)
        if is_sampled:
            train_on_sample(basis, parts, self.source.summary, max_iterations)
        return self._model(selection, features, parts, is_current=not is_sampled), is_sampled

    def _noise(self) -> float:
        return float(
            noise_level(self.parts.likelihood, self.parts.noise_terms, NumpyReader()).item()
        )

    def _require_rows(self) -> None:
        if self.source.rows is None and (reason := self.parts.needs_rows()):
            raise ValueError(f"{reason} needs the rows in memory. Pass arrays, or do without it.")

    def _assembled(self, selection: Selection) -> tuple[Any, ...]:
        features = selection.features()
        parts = self.parts._replace(kernel=selection.model_kernel(self.parts.kernel, features))
        return (
            features,
            parts,
            features.as_basis(parts.kernel, self.source.columns.widths[0]).numpy(),
        )

    def _model(
        self, selection: Selection, features: Any, parts: Any, is_current: bool
    ) -> SelectedSGPR:
        """:param is_current: Whether the features are still those that selection summed."""
        origin = self.settings.family, self.settings.searches
        return SelectedSGPR(
            self.source, parts, features, origin, selection.summed() if is_current else None
        )
