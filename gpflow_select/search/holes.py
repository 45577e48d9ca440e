"""
The growth of an automatic budget of Hilbert-space features, for the places where there are no rows.

The search stops when the evidence does, and that is judged at the rows. In a hole, most of the
variance comes from functions that hardly matter there. So functions are added by their prior
weight, until the largest variances are nearly those of the largest model that the budget allows.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..features.basis import Basis, distinct_rows
from ..features.hilbert.groups import for_unseen_groups
from ..utilities.arrays import NumpyArray, best_first
from ..utilities.linear_algebra import solve_lower
from .moves import Attempt, Moves, attempted, num_inputs

_MOST_INPUTS = 3
"""With more, nearly all of the box is a hole, and no budget fills it."""

_NUM_PROBES = 512
_BEYOND = 0.05
"""Some probes lie this fraction of an input's range beyond the data."""

_MOST_RISE = 0.1
"""The largest tenth of the log variances may be this far below the largest model's."""

_MOST_REFITS = 3
"""More functions change the best lengthscales, and those the number that is needed."""


def grown_for_holes(best: Attempt, moves: Moves, cap: int, is_on_sites: bool) -> Attempt:
    """
    Returns the attempt with as many more functions as its variances need.

    :param is_on_sites: Whether the noise is a pseudo-target's, so that only f's variance counts.
    """
    is_finite_rank = not all(block.keeps_residual for block in best.basis.blocks)
    if not is_finite_rank or num_inputs(best.basis) > _MOST_INPUTS:
        return best
    growth = _Growth(moves, cap, is_on_sites)
    everywhere = growth.grown(best, is_only_for_holes=False)
    # Where the kernel suits the data badly, as for a narrow band, the evidence shows the harm.
    if everywhere is best or everywhere.loss < moves.judged(best).penalised_loss:
        return everywhere
    return growth.grown(best, is_only_for_holes=True)


def with_unseen_groups(best: Attempt, moves: Moves) -> Attempt:
    """Returns the attempt with functions for the groups without rows. No evidence picks those."""
    basis = best.basis
    added = [for_unseen_groups(each, moves.seen.rows.X) for each in basis.blocks]
    if not any(map(len, added)):
        return best
    every = distinct_rows(np.concatenate([basis.multi_indices, basis.multi_indices_of(added)]))
    return replace(best, basis=basis.with_multi_indices(every), summed=None)


@dataclass(frozen=True, eq=False)
class _Growth:
    moves: Moves
    cap: int
    is_on_sites: bool

    def grown(self, attempt: Attempt, is_only_for_holes: bool) -> Attempt:
        for _ in range(_MOST_REFITS):
            largest = self._largest(attempt)
            size = self._size_needed(attempt, largest, is_only_for_holes)
            if size <= 1.1 * len(attempt.basis):
                break
            trial = replace(attempt, basis=largest.take(slice(size)), summed=None, loss=np.inf)
            trial = attempted(self.moves.refit, trial)
            if not np.isfinite(trial.loss):
                break
            attempt = trial
        return attempt

    def _largest(self, attempt: Attempt) -> Basis:
        """Returns the selection, followed by the other functions in the order of their weights."""
        selected, near = attempt.basis, self.moves.near
        setting = self.moves.setting(attempt.point)
        listed = [
            each.candidates(setting.read, near.extent, near.limit) for each in selected.selectable
        ]
        found = (
            selected.multi_indices,
            selected.multi_indices_of(listed),
            near.pool(selected, setting.read, self.cap),
        )
        basis = selected.with_multi_indices(distinct_rows(np.concatenate(found)))
        weights = setting.log_weights(basis)
        weights[: len(selected)] = np.inf
        order = best_first(weights)[: max(self.cap, len(selected))]
        return basis.take(order[weights[order] > -np.inf])

    def _size_needed(self, attempt: Attempt, largest: Basis, is_only_for_holes: bool) -> int:
        """Returns how many of the first functions give nearly the variances of them all."""
        setting = self.moves.setting(attempt.point)
        rows = self.moves.seen.rows
        functions = largest.with_parameters(setting.read)
        sums = self.moves.sums(Attempt(largest, attempt.point))
        problem = setting.problem(largest, sums, setting.log_weights(largest))
        factor = problem.precision_factor(np.arange(len(largest)))
        noise = 0.0 if self.is_on_sites else np.median(setting.parts.noise_at(rows, setting.read))

        def rises_at(X: NumpyArray) -> NumpyArray:
            # The first rows of a Cholesky factor are those of the first functions alone.
            features = functions.scaled_features(setting.read, X[~functions.outside(X)])
            logs = np.log(np.cumsum(solve_lower(factor, features) ** 2, axis=0) + noise + 1e-300)
            highest = np.sort(logs, axis=1)[:, -max(logs.shape[1] // 10, 1) :].mean(axis=1)
            return np.asarray(highest[-1] - highest)

        rises = rises_at(self._probes(0.0 if is_only_for_holes else _BEYOND))
        if is_only_for_holes:
            rises -= rises_at(rows.X[:_NUM_PROBES])
        start = len(attempt.basis) - 1
        return int(start + np.argmax(rises[start:] < _MOST_RISE) + 1)

    def _probes(self, beyond: float) -> NumpyArray:
        """Returns places in the data's range. A column of few whole numbers keeps to those."""
        extent = self.moves.near.extent
        X = self.moves.seen.rows.X
        rng = np.random.default_rng(0)
        shares = rng.uniform(-beyond, 1 + beyond, (_NUM_PROBES, X.shape[1]))
        probes = extent.lowest + shares * (extent.highest - extent.lowest)
        is_category = np.all(np.round(X) == X, axis=0) & (
            extent.highest - extent.lowest < len(X) / 4
        )
        return np.where(
            is_category, np.clip(np.round(probes), extent.lowest, extent.highest), probes
        )
