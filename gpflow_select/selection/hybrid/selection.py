"""The schedule of the hybrid's search."""

import os
from dataclasses import replace
from typing import Any

import gpflow
import numpy as np
from gpflow.kernels import Kernel

from ...bases.hilbert.block import HilbertBlock
from ...bases.hybrid import Hybrid, HybridKernel, SelectedHybrid
from ...bases.rules import matrices
from ...bases.rules.terms import parameters_of, signal_terms
from ...data.rows import Rows
from ...data.sources import InMemorySource, Source
from ...model.frame import Frame
from ...model.means import mean_at
from ...model.noise import is_constant, noise_level
from ...model.parts import Parts
from ...support.arrays import NumpyArray
from ...support.copying import independent_copy
from ...support.internals import set_trainable
from ...support.parameters import NumpyReader, Snapshot, leaves, restored, variable_of
from ...support.progress import progress_bar
from ...support.threads import single_threaded_blas
from ...training.dense_losses import points_loss
from ...training.fitting import coordinates_of
from ...training.optimizer import minimize
from ..distinct import distinct_sample
from ..evidence.attempt import Attempt
from ..evidence.exchange import Backward
from ..evidence.moves import Moves
from ..evidence.search import Search
from ..evidence.selection import scored
from ..outcome import Selection, warn_of_cap
from ..table import ScoreTable, with_points
from ..kernel_fit import KernelFit
from .points import PointPicker
from .trial import Found, Trial, scale_can_train

_TRIAL_BUDGET, _CHANCE = 24, 15.0
"""Features for the residual are given up unless this many gain that many nats."""
MOST_POINTS, MOST_FEATURES = 1536, 512

_EXACT_ROWS, _SAMPLED_ROWS = 1500, 1000
"""The exact GP is fitted on all the rows up to the first number, and beyond it on the second."""
_WORKING_ROWS = 50_000
_MOVING_ROWS = 3000
_MARGIN = 0.02
"""In nats for each target: how much better features must be, since they are trusted less."""

import time
T=[0.0]
def log(*a):
    if os.environ.get("DBG"):
        print(f"  +{time.perf_counter()-T[0]:.2f}", *a, flush=True); T[0]=time.perf_counter()


class HybridSelection(Selection):
    def __init__(
        self, family: Hybrid, budget: int | None, source: Source, parts: Parts, Z: Any = None
    ) -> None:
        self._family, self._source, self._parts, self._budget = family, source, parts, budget
        self._summary, self._given = source.summary, Z
        self._distinct = distinct_sample(self._summary, parts)
        self._rows = self._distinct.rows.take(slice(_WORKING_ROWS))
        domain = family.domains(parts.kernel, self._summary.inputs, explore=False)[0]
        self._none = Found(domain, np.empty(0))
        self._was_capped = False
        self._bar = progress_bar(source.progress, "Fitting the kernel", None, "step")
        T[0]=time.perf_counter()
        with self._bar, restored(parts), single_threaded_blas():
            self._start = Snapshot(parts)
            self._fit = KernelFit(coordinates_of(parts, self._summary), parts, self._summary.inputs, self._bar.update)
            self._best = self._automatic() if budget is None else self._within(budget)
        if self._was_capped and len(self._best.Z):
            warn_of_cap(MOST_POINTS)
        elif self._best.found.was_capped:
            warn_of_cap(MOST_FEATURES)

    def _automatic(self) -> Trial:
        rows, blocks = self._rows, self._none.basis.blocks
        point = self._fit.from_scratch(rows.take(slice(_EXACT_ROWS if rows.size <= 2 * _EXACT_ROWS else _SAMPLED_ROWS)))
        log("kernel")
        points = self._with_points(point, MOST_POINTS)
        log("P", len(points.Z), points.score, points.amplitude)
        found, gain = self._for_residual(points) if blocks else (None, 0.0)
        # Seasons and lines go on forever as points, so such kernels keep theirs.
        if [type(block) for block in blocks] == [HilbertBlock]:
            alone = self._features_alone(points, points.score - gain, None)
            if alone is not None and alone.score < points.score - 2 * gain - _MARGIN:
                return alone
        else:
            alone = None
        trials = [(points.score, points)] + [(alone.score + _MARGIN, alone) for _ in range(alone is not None)]
        if found is not None and gain > _MARGIN / 4:
            points.values.restore()
            both = self._trial(points.Z, found, points.amplitude, points)
            log("PF", len(found.basis), both.score, both.amplitude, gain)
            trials.append((both.score + _MARGIN / 4, both))
        return min(trials, key=lambda each: each[0])[1]

    def _within(self, budget: int) -> Trial:
        point = self._fit.from_scratch(self._rows.take(slice(min(max(4 * budget, 384), _EXACT_ROWS))))
        log("kernel")
        points = self._with_points(point, budget)
        log("P", len(points.Z), points.score)
        alone = self._features_alone(points, points.score, budget) if self._none.basis.blocks else None
        return alone if alone is not None and alone.score < points.score - _MARGIN else points

    def _trial(self, Z: NumpyArray, found: Found, amplitude: float = 1.0, alone: Trial | None = None) -> Trial:
        self._bar.set_description("Trying a model")
        return Trial(self._family, self._parts, self._summary, self._rows, Z, found, amplitude, alone)

    def _with_points(self, point: NumpyArray, most: int) -> Trial:
        self._bar.set_description("Picking points")
        self._fit.coordinates.assign(point)
        picker = PointPicker(self._parts, self._rows, self._given)
        Z = picker.pick(most, stops_early=self._budget is None)
        log("pick", len(Z), picker.is_exact)
        self._was_capped = picker.was_capped and self._budget is None
        if self._budget is not None and not picker.is_exact:
            Z = self._moved(point, Z)
            log("moved")
        return self._trial(Z, self._none)

    def _moved(self, point: NumpyArray, Z: NumpyArray) -> NumpyArray:
        """Trains the points and the kernel together on SGPR's bound, for about a fixed cost."""
        rows, coordinates = self._rows.take(slice(_MOVING_ROWS)), self._fit.coordinates
        iterations = min(int(float(os.environ.get("ITS",120)) * (_MOVING_ROWS / rows.size) * (64 / len(Z))), 300)
        unit = float(os.environ.get("UNIT",1)) * np.sqrt(self._summary.inputs.variance) + (self._summary.inputs.variance == 0)
        loss = self._fit.prior.added_to(points_loss(coordinates, self._parts, rows, unit), coordinates)
        result = minimize(loss, np.r_[point, np.ravel(Z / unit)], max(iterations, 5), enough=2e-5 * rows.Y.size, tick=self._bar.update, maxcor=20)
        coordinates.assign(result.x[: len(point)])
        return np.asarray(result.x[len(point) :].reshape(Z.shape) * unit)

    def _for_residual(self, trial: Trial) -> tuple[Found | None, float]:
        """Features for what the points leave, if any stand well above chance, and their gain."""
        trial.values.restore()
        rows, gains = self._rows, [0.0]
        residual = rows.Y - mean_at(self._parts.mean, rows.X) - trial.points_mean(rows.X)

        def is_chance(attempt: Attempt, moves: Moves) -> bool:
            gains.append(_gain_over_noise(attempt, moves) / moves.num_targets)
            return len(attempt.basis) >= _TRIAL_BUDGET and gains[-1] * moves.num_targets < _CHANCE

        found, has_stopped = self._search(rows._replace(Y=residual), gpflow.functions.Zero(), None, is_chance)
        log("resid")
        return (None, 0.0) if has_stopped else (found, gains[-1])

    def _features_alone(self, points: Trial, to_beat: float, budget: int | None) -> Trial | None:
        """Where the kernel suits the data badly, features alone can be the better model."""
        history: list[float] = []

        def is_hopeless(attempt: Attempt, moves: Moves) -> bool:
            history.append(attempt.loss / moves.num_targets)
            pace = history[-3] - history[-1] if len(history) > 2 else np.inf
            return len(attempt.basis) >= 32 and history[-1] - 2 * pace > to_beat + 0.15

        self._start.restore()
        found, has_stopped = self._search(self._rows, self._parts.mean, budget, is_hopeless)
        log("alone", found and len(found.basis), np.round(history,2))
        if has_stopped or len(found.basis) < (budget or 0):
            return None
        points.values.restore()
        noise = noise_level(self._parts.likelihood, self._parts.noise_terms, NumpyReader()).item()
        alone = self._trial(points.Z[:0], found, 1e-6 * noise / _prior_variance(self._parts, self._rows))
        log("F", alone.score, found.cost/self._rows.size)
        return alone

    def _search(self, rows: Rows, mean: Any, budget: int | None, stops: Any) -> tuple[Found, bool]:
        parts = self._parts._replace(mean=mean)
        with restored(parts):
            source = InMemorySource(rows, progress=self._source.progress)
            search = Search(self._family, source, parts)
            best = search.run(budget, MOST_FEATURES, stops)
            log_weights = search.moves.setting(best.point).log_weights(best.basis)
        return Found(best.basis, log_weights, best.cost, lambda: scored(search, best, source), search.was_capped), search.has_stopped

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
        set_trainable(variable_of(wrapped.point_scale), len(self._best.Z) > 0 and scale_can_train(kernel))
        return wrapped

    def summed(self) -> tuple[Frame, NumpyArray] | None:
        is_everything = self._rows.size == self._summary.inputs.count and not self._parts.needs_rows()
        return (self._best.frame, self._best.sums / self._distinct.scale) if is_everything else None

    def counts_copies_once(self) -> bool:
        return self._distinct.scale < 0.95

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
            features = best.found.table() if best.found.table else None
            return with_points(features, best.Z, *best.point_scores())


def _prior_variance(parts: Parts, rows: Rows) -> float:
    return max(float(np.mean(matrices.diagonal(NumpyReader(), signal_terms(parts.kernel), rows.X[:512])[0])), 1e-300)


def _gain_over_noise(attempt: Attempt, moves: Moves) -> float:
    empty = moves.refit(Attempt(attempt.basis.take(slice(0)), attempt.point))
    return empty.loss - attempt.rank + 0.6 * len(attempt.basis)
