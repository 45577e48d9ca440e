"""The selection of degrees and directions, by turns with fitting the kernel and the noise."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.linalg
from scipy.optimize import OptimizeResult

from ...data.rows import Rows
from ...data.sources import Source
from ...features.basis import Basis
from ...features.family import Family
from ...features.score_table import Levels, ScoreTable
from ...features.selection import require_enough
from ...features.spherical.family import SphericalHarmonics
from ...features.spherical.phase_block import PhaseBlock
from ...features.spherical.phases import SelectedPhases, cross_covariance
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...sgpr.selection import Selection, warn_of_cap
from ...training.fitting import SETTLED, coordinates_of
from ...training.starts import start_at_scale
from ...utilities.arrays import NumpyArray
from ...utilities.parameters import NumpyReader, Snapshot, restored
from ...utilities.progress import progress_bar
from ...utilities.threads import single_threaded_blas
from .candidates import PhaseCandidates
from .loss import PhaseLoss
from .picking import picks_by_bound

_ROWS = 2000
"""Selection reads this many rows."""
_FEWEST_DIRECTIONS = 150
"""Each degree is tried in the directions of this many rows, or of as many as the budget."""
_ROUNDS = 3
"""The parameters are fitted up to this many times, each followed by a new selection."""
_WORTH_A_ROUND = 0.03
"""A round that gains fewer nats a target than this is the last."""
_ITERATIONS = 20
"""Each of those fits takes up to this many iterations."""
_ROUGHLY = 2e-3
"""It stops when three of them gain fewer nats a target than this."""
_MOST_IN_A_ROUND = 96
"""Those fits have at most this many functions, which settle the parameters well enough."""
_MOST_PHASES = 256
"""The cap on the automatic budget, since every step of training reads the rows."""
_WORTH_A_PHASE = 1.0
"""The automatic budget stops growing when a function gains fewer nats than this."""
_USED_UP = 0.5
"""When the picks explain this share of the last shell's variance, higher degrees are tried."""


def has_phases(family: Family) -> bool:
    """Returns whether the family is `SphericalHarmonics("phases")`."""
    return isinstance(family, SphericalHarmonics) and family.basis == "phases"


def select_phases(
    family: Family, budget: int | None, source: Source, parts: ModelParts, fits_parts: bool
) -> "PhaseSelection":
    """
    Returns the selection, and leaves the parts' values as they were.

    :param fits_parts: If false, it selects for the present values.
    """
    summary = source.summary
    require_enough(family, budget or 1, family.max_candidates)
    most = budget or _MOST_PHASES

    def selected(candidates: PhaseCandidates, count: int) -> PhaseSelection:
        X = summary.sample.X[: min(max(_FEWEST_DIRECTIONS, count), _ROWS)]
        return _selected(candidates.along(X), count, budget is None, source, parts)

    X = summary.sample.X[:_FEWEST_DIRECTIONS]
    candidates = PhaseCandidates.first(parts.kernel, X, family.max_candidates)
    bar = progress_bar(source.progress, "Selecting phases", None, "step")
    with bar, restored(parts), single_threaded_blas():
        if fits_parts:
            start_at_scale(coordinates_of(parts, summary), parts, summary.inputs, summary.sample)
        rows = summary.sample.take(slice(_ROWS))
        loss, reached = None, np.inf
        for _ in range(_ROUNDS if fits_parts else 0):
            trial = selected(candidates, min(most, _MOST_IN_A_ROUND))
            candidates = trial.candidates
            loss = loss or PhaseLoss(parts, summary, rows, trial.basis)
            _, result = loss.train(
                trial.basis, trial.directions, None, _ITERATIONS, _ROUGHLY, bar.update
            )
            if reached - result.fun < _WORTH_A_ROUND * rows.Y.size:
                if most <= _MOST_IN_A_ROUND:  # The trial is then a whole selection.
                    return trial
                break
            reached = result.fun
        selection = selected(candidates, most)
    if budget is None and len(selection.chosen) == _MOST_PHASES:
        warn_of_cap(_MOST_PHASES)
    return selection


@dataclass(frozen=True, eq=False)
class PhaseSelection(Selection):
    """A selection of phases, with the candidates and the values that it was made from."""

    candidates: PhaseCandidates
    chosen: NumpyArray
    """In rising order, so that the functions of each block are together."""
    gains: NumpyArray
    source: Source
    parts: ModelParts
    values: Snapshot
    basis: Basis
    """The chosen functions in NumPy, with every candidate's directions."""

    @property
    def directions(self) -> NumpyArray:
        every = self.candidates.features.directions.numpy().astype(np.float64)
        return np.asarray(every[self.chosen[self.chosen < len(every)]])

    def train(self, features: SelectedPhases, rows: Rows, max_iterations: int) -> OptimizeResult:
        """Trains the parts and the directions of `features` on these rows."""
        summary = self.source.summary
        ((_, steps),) = features.own_steps(summary.inputs, self.basis)
        directions = self.directions
        # The first steps are the same on fewer rows, where they are cheaper.
        stages = [(rows.take(slice(_ROWS)), 5 * SETTLED)] if rows.size > 2 * _ROWS else []
        with progress_bar(self.source.progress, "Training", None, "step") as bar:
            for own, enough in [*stages, (rows, SETTLED)]:
                directions, result = PhaseLoss(self.parts, summary, own, self.basis).train(
                    self.basis, directions, steps, max_iterations, enough, bar.update
                )
        features.directions.assign(directions)
        return result

    def features(self) -> SelectedPhases:
        listed = self.candidates.features
        blocks = listed.blocks
        return SelectedPhases(
            listed.indices.numpy()[self.chosen],
            self.directions,
            None if blocks is None else blocks.numpy()[self.chosen],
        )

    def table(self) -> ScoreTable:
        with restored(self.parts):
            self.assign()
            read = NumpyReader()
            rows = self.source.summary.sample.take(slice(_ROWS))
            basis = self.candidates.features.as_basis(self.parts.kernel, rows.X.shape[1]).numpy()
            residuals = rows.weights[:, None] * (rows.Y - mean_at(self.parts.mean, rows.X))
            return ScoreTable(
                indices=basis.multi_indices[:, 1:],
                prior_weight=np.exp(basis.log_weights(read)[0]),
                projection=cross_covariance(basis, read, rows.X) @ residuals,
                score=self.gains,
                selected=np.isin(np.arange(len(basis)), self.chosen),
                criterion="evidence",
                blocks=basis.multi_indices[:, 0],
                levels=Levels.of(basis),
            )

    def assign(self) -> None:
        self.values.restore()

    def hand_over(self, keep_values: bool) -> None:
        """Starts the parts at the values that the directions were selected for."""
        self.assign()


def _selected(
    candidates: PhaseCandidates, most: int, is_automatic: bool, source: Source, parts: ModelParts
) -> PhaseSelection:
    """
    Returns the functions that forward selection picks, at the parts' present values.

    Few inputs make the shells small, and so do weights that favour a few among many. The picks
    then use up the last shell, and the candidates grow.
    """
    rows = source.summary.sample.take(slice(_ROWS))
    basis = candidates.features.as_basis(parts.kernel, rows.X.shape[1]).numpy()
    read = NumpyReader()
    roots = np.sqrt(rows.weights / parts.noise_at(rows))
    phases = cast(PhaseBlock, basis.blocks[0]).on_sphere(read)
    Z, growth = phases.project_to_sphere(rows.X)
    correlations, features = phases.correlations(), phases.zonal(Z)
    features *= np.exp(phases.log_weights(read).T / 2)
    features *= growth * roots
    if len(basis) > len(phases):
        linear = [block.weighted_features(read, rows.X) * roots for block in basis.blocks[1:]]
        features = np.concatenate([features, *linear])
        correlations = scipy.linalg.block_diag(correlations, np.eye(len(basis) - len(phases)))
    last_shell = candidates.last_shell
    can_grow = candidates.can_grow

    def is_used_up(explained: NumpyArray) -> bool:
        return can_grow and bool(explained[last_shell].mean() > _USED_UP)

    picks = picks_by_bound(
        correlations,
        features,
        Y=(rows.Y - mean_at(parts.mean, rows.X)) * roots[:, None],
        most=most,
        least_gain=_WORTH_A_PHASE if is_automatic else -np.inf,
        stops=is_used_up,
    )
    if is_used_up(picks.explained):
        grown = candidates.grown(int(np.isin(picks.order, last_shell).sum()))
        return _selected(grown, most, is_automatic, source, parts)
    chosen = np.sort(picks.order)
    return PhaseSelection(
        candidates, chosen, picks.gains, source, parts, Snapshot(parts), basis.take(chosen)
    )
