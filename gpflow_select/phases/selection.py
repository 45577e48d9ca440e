"""This module selects degrees and directions, by turns with fitting the kernel and the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..core.linear import LinearBlock
from ..core.score_table import Levels, ScoreTable
from ..core.spherical.block import shell_size
from ..core.spherical.family import spherical_blocks
from ..data.rows import Rows
from ..data.sources import Source
from ..model import bound
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..model.selection import Selection, warn_of_cap
from ..training.fitting import coordinates_of
from ..training.optimizer import require_finite, train
from ..training.starts import start_at_scale
from ..utilities.arrays import NumpyArray
from ..utilities.checks import require_memory
from ..utilities.parameters import NumpyReader, Snapshot, leaves, log_prior, restored
from ..utilities.progress import Tick, progress_bar
from .block import candidate_degrees
from .forward import forward_by_bound
from .inducing_variable import SelectedPhases, cross_covariance, inducing_covariance

_ROWS = 2000
"""Selection reads this many rows."""
_FEWEST_DIRECTIONS = 150
"""Each degree is tried in the directions of this many rows, or of as many as the budget."""
_ROUNDS = 3
"""The parameters are fitted this many times, each followed by a new selection."""
_ITERATIONS = 20
"""Each of those fits takes this many iterations."""
_MOST_PHASES = 256
"""This caps the automatic budget, since every step of training reads the rows."""
_WORTH_A_PHASE = 1.0
"""The automatic budget stops growing when a function gains fewer nats than this."""


def select_phases(
    budget: int | None, source: Source, parts: ModelParts, fits_parts: bool
) -> "PhaseSelection":
    """
    Returns the selection, and leaves the parts' values as they were.

    :param fits_parts: If false, it selects for the present values.
    """
    summary = source.summary
    candidates = _candidates(parts.kernel, summary.sample.X[:_ROWS], budget or _MOST_PHASES)
    bar = progress_bar(source.progress, "Selecting phases", None, "step")
    with bar, restored(parts):
        if fits_parts:
            start_at_scale(coordinates_of(parts, summary), parts, summary.inputs, summary.sample)
        selection = _selected(candidates, budget, source, parts)
        fit_parts = _trainer(candidates, source, parts, bar.update)
        for _ in range(_ROUNDS if fits_parts else 0):
            fit_parts(selection.chosen)
            selection = _selected(candidates, budget, source, parts)
    if budget is None and len(selection.chosen) == _MOST_PHASES:
        warn_of_cap(_MOST_PHASES)
    return selection


@dataclass(frozen=True, eq=False)
class PhaseSelection(Selection):
    """This is a selection of phases, with the candidates and the values that it was made from."""

    candidates: SelectedPhases
    chosen: NumpyArray
    """These are in rising order, so that the functions of each block are together."""
    gains: NumpyArray
    source: Source
    parts: ModelParts
    values: Snapshot

    def features(self) -> SelectedPhases:
        directions = self.candidates.directions.numpy()
        blocks = self.candidates.blocks
        return SelectedPhases(
            self.candidates.indices.numpy()[self.chosen],
            directions[self.chosen[self.chosen < len(directions)]],
            None if blocks is None else blocks.numpy()[self.chosen],
        )

    def table(self) -> ScoreTable:
        with restored(self.parts):
            self.assign()
            read = NumpyReader()
            basis = self.candidates.as_basis(self.parts.kernel, self.source.columns.widths[0])
            basis = basis.numpy()
            rows = self.source.summary.sample.take(slice(_ROWS))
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
    candidates: SelectedPhases, budget: int | None, source: Source, parts: ModelParts
) -> PhaseSelection:
    """Returns the functions that forward selection picks, at the parts' present values."""
    rows = source.summary.sample.take(slice(_ROWS))

    basis = candidates.as_basis(parts.kernel, rows.X.shape[1]).numpy()
    read = NumpyReader()
    roots = np.sqrt(rows.weights / parts.noise_at(rows))
    picks = forward_by_bound(
        Kuu=inducing_covariance(basis, read),
        Kuf=cross_covariance(basis, read, rows.X) * roots,
        Y=(rows.Y - mean_at(parts.mean, rows.X)) * roots[:, None],
        most=budget or _MOST_PHASES,
        least_gain=-np.inf if budget else _WORTH_A_PHASE,
    )
    chosen = np.sort(picks.order)
    return PhaseSelection(candidates, chosen, picks.gains, source, parts, Snapshot(parts))


def _candidates(kernel: Kernel, X: NumpyArray, budget: int) -> SelectedPhases:
    """Returns each degree in the directions of the first rows, and any linear terms' functions."""
    axes, *linear = spherical_blocks(kernel, X.shape[1], "axes")
    first = X[: max(_FEWEST_DIRECTIONS, budget), axes.columns]
    pool = np.c_[first, np.ones(len(first))]
    dimension = pool.shape[1]
    multi_indices = []
    for degree in candidate_degrees(dimension, axes.terms[0].factors[0].order, budget):
        # A few rows for each of its harmonics span a small shell.
        count = min(len(pool), 4 * shell_size(dimension, degree))
        multi_indices += [(0, degree, row) for row in range(count)]
    directions = pool[[row for _, _, row in multi_indices]]
    for number, block in enumerate(cast(list[LinearBlock], linear), 1):
        multi_indices += [(number, index, 0) for index in range(block.capacity)]
    table = np.array(multi_indices)
    require_memory(32 * len(table) ** 2, f"num_inducing={budget:,}", "Lower num_inducing.")
    return SelectedPhases(table[:, 1:], directions, table[:, 0] if linear else None)


def _trainer(
    candidates: SelectedPhases, source: Source, parts: ModelParts, tick: Tick
) -> Callable[[NumpyArray], None]:
    """
    Returns a function that trains the parts for a few iterations, on the chosen candidates.

    The choice is a variable, so the loss is traced once for all the rounds.
    """
    rows = Rows(*map(tf.constant, source.summary.sample.take(slice(_ROWS))))
    is_chosen = tf.Variable(np.zeros(candidates.num_inducing, bool), trainable=False)
    optimizer = gpflow.optimizers.Scipy()

    def loss() -> tf.Tensor:
        basis = candidates.as_basis(parts.kernel, rows.X.shape[1])
        masks = tf.split(is_chosen, [tf.shape(block.indices)[0] for block in basis.blocks])
        phases, *linear = (
            block.replace(indices=block.indices[mask])
            for block, mask in zip(basis.blocks, masks, strict=True)
        )
        phases = phases.replace(directions=candidates.directions[masks[0]])
        basis = basis.with_blocks([phases, *linear])
        lower = bound.lower_bound(basis, bound.from_rows(basis, parts, rows))
        return -lower - log_prior(leaves(parts))

    def fit_parts(chosen: NumpyArray) -> None:
        is_chosen.assign(np.isin(np.arange(candidates.num_inducing), chosen))
        coordinates = coordinates_of(parts, source.summary)
        require_finite(train(loss, coordinates, _ITERATIONS, optimizer, tick=tick))

    return fit_parts
