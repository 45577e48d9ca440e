"""What the hybrid's selection is given, and the models that it compares."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.optimize import OptimizeResult

from ...data.rows import Rows
from ...data.sources import Source
from ...features.basis import Basis
from ...features.score_table import ScoreTable
from ...sgpr.distinct import Distinct, Replicated, by_site, distinct_sample
from ...sgpr.left_out import LeavingOut, sgpr_errors
from ...sgpr.parts import ModelParts
from ...sgpr.selection import WarmStart
from ...training.unusual import crowded_rows, remote_for_a_smooth_kernel
from ...utilities.arrays import NumpyArray, row_blocks
from ...utilities.parameters import NumpyReader, Snapshot
from ...utilities.progress import Tick
from ..additions import Gain
from ..family import Hybrid
from ..inducing_variable import SelectedHybrid
from ..loss.objective import Objective, is_subset
from ..posterior.conditioning import MOST_EXACT_ROWS, Choices, condition
from ..posterior.exact import Exact
from ..posterior.form import HybridForm
from ..posterior.held_out import held_out_errors
from ..posterior.sparse import Sparse
from ..survey import functions_suffice

WORKING_ROWS = 50_000
"""Models are compared on at most this many rows. Only the winner reads the rest."""
MOST_LEVELS = 24
"""An input with fewer distinct values is a set of levels. This is two years of months."""
_HELD_OUT_ROWS = 1000
"""Enough rows to tell two models apart to about a hundredth of a nat."""


@dataclass(frozen=True, eq=False)
class Task:
    """A task is everything that one selection of a hybrid is given."""

    family: Hybrid
    budget: int | None
    source: Source
    parts: ModelParts
    """The user's own."""
    warm_start: WarmStart
    max_iterations: int
    tick: Tick

    @functools.cached_property
    def distinct(self) -> Distinct:
        return distinct_sample(self.source.summary, self.parts)

    @functools.cached_property
    def sites(self) -> Replicated:
        """Returns the distinct rows, with replicates averaged if the objective allows for that."""
        rows = self.distinct.rows
        return by_site(rows, self.parts) if self.has_objective else Replicated.single(rows)

    @functools.cached_property
    def remote(self) -> Rows:
        """The rows that a smooth kernel finds most remote, unless the loss reads every row."""
        if not is_subset(self.sites.rows.size):
            return self.rows.take(slice(0))
        remote = remote_for_a_smooth_kernel(self.parts, self.source, self.rows)
        return self.distinct.weighted_alike(remote)

    @functools.cached_property
    def crowded(self) -> Rows:
        """The rows of any dense burst, unless the loss reads every row."""
        rows = self.sites.rows
        return crowded_rows(self.parts, rows) if is_subset(rows.size) else rows.take(slice(0))

    @property
    def is_merged(self) -> bool:
        """Returns whether `sites` has fewer rows than the source's sample."""
        return self.sites.rows.size < self.source.summary.sample.size

    @functools.cached_property
    def rows(self) -> Rows:
        """Returns the rows that models are compared on, in a random order."""
        return self.sites.rows.take(slice(WORKING_ROWS))

    @property
    def num_rows(self) -> int:
        """Returns how many distinct rows the source has."""
        return (
            self.distinct.rows.size if self.distinct.is_merged else self.source.summary.inputs.count
        )

    @property
    def has_objective(self) -> bool:
        """Returns whether the model trains by `objective.py`, and not by its bound."""
        is_fixed = all(each is None for each in self.source.variables)
        return is_fixed and (self.budget is None or bool(self.family.neighbours))

    @functools.cached_property
    def candidates(self) -> Basis:
        """Returns the blocks that features could come from, with none in them."""
        return self.family.empty_basis(self.parts.kernel, self.source.summary.inputs)


@dataclass(frozen=True, eq=False)
class FeatureFit:
    """The features that a search found. With none, it stands for points alone."""

    basis: Basis
    log_weights: NumpyArray
    weights: NumpyArray
    """The posterior mean of their coefficients, as [M, P]."""
    degrees_of_freedom: float = 0.0
    """They take this many effective degrees of freedom from the targets."""
    selection_penalty: float = 0.0
    """They were chosen by looking at Y, so this many nats a target are added to their loss."""
    table: Callable[[], ScoreTable] | None = None
    """A function that makes the table of their search."""
    was_capped: bool = False

    @staticmethod
    def none(task: Task) -> "FeatureFit":
        return FeatureFit(task.candidates, np.empty(0), np.empty((0, task.rows.Y.shape[1])))

    def taken_from(self, rows: Rows) -> Rows:
        """Returns the rows with the features' fit subtracted from Y."""
        if len(self.basis) == 0 or rows.size == 0:
            return rows
        return rows._replace(Y=rows.Y - self.basis.combined(rows.X, self.weights))


@dataclass(frozen=True, eq=False)
class Contender:
    """A contender is a fitted kernel with its points and features."""

    task: Task
    parts: ModelParts
    """The parts with the model's kernel, which holds the inducing variable."""
    values: Snapshot
    features: FeatureFit
    objective: Objective
    result: OptimizeResult
    loss: float
    """An estimate of -log p(Y) for each target."""
    neighbours: int | None
    """The number that was asked for, or None to have the posterior's form chosen."""
    was_capped: bool = False

    outliers: tuple[int, ...] = ()
    """The numbers of the rows that the objective leaves out."""

    @property
    def inducing_variable(self) -> SelectedHybrid:
        return self.parts.kernel.inducing_variable

    def functions(self) -> Basis:
        """Assigns the parts, and returns the points and the features in NumPy."""
        self.values.restore()
        basis = self.inducing_variable.as_basis(self.parts.kernel, self.task.rows.X.shape[1])
        return basis.numpy().with_parameters(NumpyReader())

    @functools.cached_property
    def needs_neighbours(self) -> bool:
        """Whether its posterior is neither an SGPR nor the exact GP."""
        if self.neighbours is not None or self.task.rows.size <= MOST_EXACT_ROWS:
            return bool(self.neighbours)
        return not functions_suffice(self.functions(), self.parts, self.task.rows)

    @functools.cached_property
    def form(self) -> HybridForm:
        """The result of conditioning on the rows that contenders are compared on."""
        return condition(self.functions(), self.parts, self.task.rows, Choices(self.neighbours))

    @functools.cached_property
    def leave_one_out_losses(self) -> NumpyArray:
        """The NLL of each row, given the others, plus the penalty. It has no neighbours."""
        rows = self.task.rows
        form = cast(Sparse | Exact, self.form)
        functions = self.functions()
        if isinstance(form, Exact):
            of_sites = form.site_errors(functions, self.parts, rows)[1].left_out.losses
            losses = of_sites[form.sites.of_row]
        else:
            weights = LeavingOut(form.weights)
            blocks = (rows.take(own) for own in row_blocks(rows.size, len(functions), least=4096))
            errors = (sgpr_errors(functions, self.parts, own, weights) for own in blocks)
            losses = np.concatenate([each.losses for each in errors])
        return losses + self.features.selection_penalty

    @functools.cached_property
    def held_out_losses(self) -> NumpyArray:
        """The NLL of some rows, given only the rest, plus the selection penalty."""
        rows = self.task.rows
        count = min(_HELD_OUT_ROWS, max(rows.size // 5, 1))
        given = rows.take(slice(count, None))
        held = rows.take(slice(count))
        choices = Choices(self.neighbours)
        losses = held_out_errors(self.functions(), self.parts, given, choices, held).losses
        return losses + self.features.selection_penalty


def better_contender(simpler: Contender, with_features: Contender) -> Contender:
    """Returns the contender with features if they pay on unseen rows, and else the simpler one."""
    if simpler.needs_neighbours or with_features.needs_neighbours:
        gains = simpler.held_out_losses - with_features.held_out_losses
    else:
        gains = simpler.leave_one_out_losses - with_features.leave_one_out_losses
    return with_features if Gain.on_unseen_rows(gains).pays else simpler
