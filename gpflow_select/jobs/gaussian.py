"""The steps to an SGPR."""

from typing import Any

from ..model.noise import noise_level
from ..model.sgpr import SelectedSGPR
from ..selection.choosing import choose
from ..selection.outcome import Selection
from ..selection.periods import tune_periods
from ..selection.units import warn_about_inputs, warn_about_targets
from ..support.checks import warn
from ..support.parameters import NumpyReader, Snapshot
from ..training.fitting import (
    ROWS_IN_A_STEP,
    features_train,
    train,
    train_on_sample,
    warn_about_fit,
)
from .base import Job

_COLLAPSE = 0.75
"""How far copies of rows may shrink the noise before their own optimum is passed over."""


class GaussianJob(Job):
    def choose(self, will_train: bool = False) -> Selection:
        settings, summary = self.settings, self.source.summary
        warn_about_inputs(self.parts, summary, starts_afresh=settings.searches)
        if not self.hints.is_on_sites:
            warn_about_targets(self.parts, summary, starts_afresh=settings.searches)
        if settings.searches or will_train:
            tune_periods(self.parts, summary.sample)
        return choose(
            settings.family,
            settings.criterion,
            settings.budget,
            self.source,
            self.parts,
            self.hints,
        )

    def build(self, keep_values: bool) -> SelectedSGPR:
        self._require_rows()
        selection = self.choose()
        selection.hand_over(keep_values)
        features, parts, basis = self._assembled(selection)
        if self.source.rows is None and features_train(basis) and not self.settings.searches:
            warn(
                "Training the kernel's weights or periods needs the rows, so they are now frozen "
                "at their present values. Selector.fit trains them on a sample first."
            )
        return self._model(selection, features, parts, is_current=not features_train(basis))

    def fit(self, max_iterations: int) -> SelectedSGPR:
        self._require_rows()
        selection, summary = self.choose(will_train=True), self.source.summary
        selection.assign()
        features, parts, basis = self._assembled(selection)
        is_sampled = features_train(basis) and (
            self.source.rows is None or summary.inputs.count > ROWS_IN_A_STEP
        )
        if is_sampled:
            train_on_sample(basis, parts, summary, max_iterations)
        model = self._model(selection, features, parts, is_current=not is_sampled)

        found, noise = Snapshot(parts), self._noise()
        model.optimizer_result = train(model, summary, max_iterations, self.settings.progress)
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
