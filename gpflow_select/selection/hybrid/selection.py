"""The schedule of the hybrid's search."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
from gpflow.kernels import Kernel

from ...bases.hilbert.block import HilbertBlock
from ...bases.hybrid import Hybrid, HybridKernel, SelectedHybrid
from ...bases.rules import matrices
from ...bases.rules.seasons import seasons_of
from ...bases.rules.terms import parameters_of, signal_terms
from ...data.sources import InMemorySource, Source
from ...data.sources.derived import Retargeted
from ...model.frame import Frame
from ...model.noise import noise_level
from ...model.parts import Parts
from ...support.arrays import NumpyArray
from ...support.copying import independent_copy
from ...support.internals import set_trainable
from ...support.parameters import NumpyReader, Snapshot, restored, variable_of
from ...support.progress import progress_bar
from ...support.threads import single_threaded_blas
from ...training.fitting import coordinates_of
from ..distinct import distinct_sample
from ..evidence.attempt import Attempt
from ..evidence.moves import Moves
from ..evidence.search import RACE_ROWS, Search
from ..evidence.selection import scored
from ..kernel_fit import KernelFit, telling_rows
from ..outcome import Hints, Selection, warn_of_cap
from ..table import ScoreTable, with_points
from .points import PointPicker
from .trial import Found, Trial, scale_can_train

MOST_POINTS, MOST_FEATURES = 1536, 512
"""The caps on the automatic budget."""

_EXACT_ROWS, _SAMPLED_ROWS = 1500, 1000
"""The exact GP has this many rows of up to twice as many, and otherwise the second number."""
_WORKING_ROWS = 50_000
_TRIAL_BUDGET, _CHANCE = 24, 15.0
"""Features for the residual are given up unless this many gain that many nats."""
_MARGIN_ADDED, _MARGIN_ALONE, _MARGIN_ON_FEW_ROWS = 0.005, 0.02, 0.2
"""
In nats for each target: how much better features must do, since they are trusted less. Few rows
flatter a selection, and say little of what lies between and beyond them.
"""


class HybridSelection(Selection):
    """Compares points alone, points with features for what they leave, and features alone."""

    def __init__(
        self, family: Hybrid, budget: int | None, source: Source, parts: Parts, hints: Hints
    ) -> None:
        self._family, self._source, self._parts, self._hints = family, source, parts, hints
        self._distinct, extent = distinct_sample(source.summary, parts), source.summary.inputs
        self._rows = self._distinct.rows.take(slice(_WORKING_ROWS))
        self._searched = InMemorySource(self._rows) if self._distinct.is_merged else source
        self._has_more_rows = extent.count > _WORKING_ROWS
        self._cheap_points = 48 if self._has_more_rows else 256
        self._none = Found(family.domains(parts.kernel, extent, explore=False)[0], np.empty(0))
        self._tries_features = hints.tries_features and bool(self._none.basis.blocks)
        self._bar = progress_bar(source.progress, "Fitting the kernel", None, "step")
        with self._bar, restored(parts), single_threaded_blas():
            self._start = Snapshot(parts)
            self._fit = KernelFit(
                coordinates_of(parts, source.summary), parts, extent, self._bar.update
            )
            self._best = self._automatic() if budget is None else self._within(budget)
        if self._best.found.was_capped:
            warn_of_cap(MOST_FEATURES)

    def _automatic(self) -> Trial:
        picker, most = (
            self._picker(_EXACT_ROWS),
            min(self._hints.most_points or MOST_POINTS, MOST_POINTS),
        )
        points = self._trial(picker.pick(most, True, self._cheap_points), self._none)
        best = self._with_features(points) if self._tries_features else points
        if picker.was_capped and len(best.Z):
            warn_of_cap(most)
        return best

    def _with_features(self, points: Trial) -> Trial:
        """The best of the points, those with features for what they leave, and features alone."""
        best = points
        if (found := self._for_residual(points, None)) is not None:
            both = self._trial(points.Z, found, points)
            # With very many rows, a gain can be certain that is too small for the trials to see.
            if both.score + _MARGIN_ADDED * (-1 if self._has_more_rows else 1) < points.score:
                best = both
        # Seasons and lines go on forever as points, so a kernel that has any keeps its points.
        is_plain = [type(block) for block in self._none.basis.blocks] == [HilbertBlock]
        if not is_plain or seasons_of(self._parts.kernel, self._rows.X.shape[1]):
            return best
        return self._or_features_alone(points, best, None)

    def _within(self, budget: int) -> Trial:
        picker = self._picker(max(4 * budget, 384))
        Z = picker.pick(budget, False, self._cheap_points)
        if not picker.is_exact:
            Z = self._fit.with_points(self._rows, Z)
        elif self._has_more_rows and self._tries_features and picker.num_needed < budget:
            # More points would add nothing, and each would cost a product with every row.
            points = self._trial(Z[: picker.num_needed], self._none)
            found = self._for_residual(points, budget - len(points.Z))
            if found is not None and len(points.Z) + len(found.basis) == budget:
                return self._trial(points.Z, found, points)
            points.values.restore()
        points = self._trial(Z, self._none)
        if not self._tries_features:
            return points
        return self._or_features_alone(points, points, budget)

    def _picker(self, num_rows: int) -> PointPicker:
        """Fits the kernel on up to this many rows first."""
        num_rows = min(
            num_rows, _EXACT_ROWS if self._rows.size <= 2 * _EXACT_ROWS else _SAMPLED_ROWS
        )
        rows, fit = telling_rows(self._parts.kernel, self._rows, num_rows), self._fit
        fit.coordinates.assign(
            fit.from_present(rows) if self._hints.is_warm else fit.from_scratch(rows)
        )
        self._bar.set_description("Picking points")
        return PointPicker(self._parts, self._rows, self._hints.Z, self._bar.update)

    def _trial(
        self, Z: NumpyArray, found: Found, beside: Trial | None = None, amplitude: float = 1.0
    ) -> Trial:
        self._bar.set_description("Trying a model")
        if beside is not None:
            beside.values.restore()
            amplitude = beside.amplitude
        return Trial(
            self._family, self._parts, self._source.summary, self._rows, Z, found, amplitude, beside
        )

    def _for_residual(self, points: Trial, budget: int | None) -> Found | None:
        """Features for what the points leave, if any stand well above chance."""

        def is_chance(attempt: Attempt, moves: Moves) -> bool:
            # The first rounds may have seen only some of the rows.
            is_decided = len(attempt.basis) >= _TRIAL_BUDGET * (
                1 if self._rows.size <= RACE_ROWS else 2
            )
            return (
                is_decided
                and not self._has_more_rows
                and _gain_over_noise(attempt, moves) < _CHANCE
            )

        residual = Retargeted(self._searched, points.residual_of_points())
        self._fit.shorten()
        parts = self._parts._replace(mean=gpflow.functions.Zero())
        found, gain = self._search(residual, parts, budget, is_chance)
        return found if budget or gain >= _CHANCE else None

    def _or_features_alone(self, points: Trial, best: Trial, budget: int | None) -> Trial:
        """Where the kernel suits the data badly, features alone can be the better model."""
        history, num_targets = list[float](), self._rows.Y.size
        margin = _MARGIN_ON_FEW_ROWS if self._rows.size <= _EXACT_ROWS else _MARGIN_ALONE
        bar = points.loss / num_targets - (points.score - best.score) - margin

        def is_hopeless(attempt: Attempt, moves: Moves) -> bool:
            history.append(attempt.rank / moves.num_targets)
            pace = history[-3] - history[-1] if len(history) > 2 else np.inf
            # On fewer rows than the points had, each feature weighs more.
            slack = 3 * len(attempt.basis) * max(1 / moves.num_targets - 1 / num_targets, 0)
            return bool(history[-1] - 2 * pace - slack > bar)

        self._start.restore()
        found, _ = self._search(self._searched, self._parts, budget, is_hopeless)
        if found is None or len(found.basis) < (budget or 0):
            return best
        points.values.restore()
        read, terms = NumpyReader(), signal_terms(self._parts.kernel)
        noise = noise_level(self._parts.likelihood, self._parts.noise_terms, read).item()
        prior = np.mean(matrices.diagonal(read, terms, self._rows.X[:512])[0]) + 1e-300
        alone = self._trial(points.Z[:0], found, amplitude=1e-6 * noise / prior)
        return alone if alone.score + margin < best.score else best

    def _search(
        self,
        source: Source,
        parts: Parts,
        budget: int | None,
        stops: Callable[[Attempt, Moves], bool],
    ) -> tuple[Found | None, float]:
        """Also the gain over no features at all."""
        with restored(parts):
            search = Search(self._family, source, parts)
            best = search.run(budget, MOST_FEATURES, stops)
            if search.has_stopped:
                return None, 0.0
            log_weights = search.moves.setting(best.point).log_weights(best.basis)
            found = Found(
                best.basis,
                log_weights,
                best.cost / search.last.num_targets,
                lambda: scored(search, best, source),
                search.was_capped,
            )
            return found, _gain_over_noise(search.last.judged(best), search.last)

    @property
    def score(self) -> float:
        """An estimate of the test NLL."""
        return self._best.score

    def features(self) -> SelectedHybrid:
        with restored(self._parts):
            self.assign()
            return self._best.features()

    def model_kernel(self, kernel: Kernel, features: Any) -> Kernel:
        """On a frozen copy, since the sums hold only while the points' kernel is fixed."""
        white = [each for term in self._parts.noise_terms for each in term.factors]
        copy = independent_copy(kernel, shared=white)
        for leaf in parameters_of(signal_terms(copy)):
            set_trainable(variable_of(leaf), False)
        wrapped = HybridKernel(copy, features)
        set_trainable(
            variable_of(wrapped.point_scale), len(self._best.Z) > 0 and scale_can_train(kernel)
        )
        return wrapped

    def summed(self) -> tuple[Frame, NumpyArray] | None:
        if self._rows.size < self._source.summary.inputs.count or self._parts.needs_rows():
            return None
        return self._best.frame, self._best.sums / self._distinct.scale

    def counts_copies_once(self) -> bool:
        return self._distinct.is_lighter

    def assign(self) -> None:
        self._best.values.restore()

    def hand_over(self, keep_values: bool) -> None:
        """The kernel cannot train further, so it always takes the search's values."""
        self.assign()

    def table(self) -> ScoreTable:
        """The points, and then the candidates of the search that gave the features."""
        best = self._best
        with restored(self._parts):
            self.assign()
            return with_points(
                best.found.table and best.found.table(), best.Z, *best.point_scores()
            )


def _gain_over_noise(attempt: Attempt, moves: Moves) -> float:
    """Net of the features' cost, but for the part that the best M by prior weight would pay too."""
    empty = moves.refit(Attempt(attempt.basis.take(slice(0)), attempt.point))
    return empty.loss - attempt.rank + 0.6 * len(attempt.basis)
