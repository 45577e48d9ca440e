"""This module has what the hybrid's selection is given, and the models that it compares."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from gpflow.posteriors import PrecomputeCacheType
from scipy.optimize import OptimizeResult

from ...core.basis import Basis
from ...core.score_table import ScoreTable
from ...data.rows import Rows
from ...data.sources import InMemorySource, Source
from ...model.distinct import Distinct, Replicated, by_site, distinct_sample
from ...model.parts import ModelParts
from ...model.selection import WarmStart
from ...model.summed_model import Origin
from ...utilities.arrays import NumpyArray
from ...utilities.parameters import Snapshot
from ...utilities.progress import Tick
from ..family import Hybrid
from ..inducing_variable import SelectedHybrid
from ..loss.objective import Objective
from ..loss.vecchia import Innovations
from ..model import HybridSGPR
from ..posterior.conditioning import Conditioning
from ..posterior.posterior import NeighbourPosterior

WORKING_ROWS = 50_000
"""Models are compared on at most this many rows. Only the winner reads the rest."""
_LEAVE_ONE_OUT_ROWS = 1000
"""This many rows tell two models apart to about a hundredth of a nat."""

_COMPARED_NEIGHBOURS = 60
"""Contenders are compared with at most this many neighbours, which is cheaper than all of them."""


@dataclass(frozen=True, eq=False)
class Task:
    """A task is everything that one selection of a hybrid is given."""

    family: Hybrid
    budget: int | None
    source: Source
    parts: ModelParts
    """These are the user's own."""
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
        return (
            by_site(rows, self.parts)
            if self.has_objective
            else Replicated(rows, np.zeros(rows.size))
        )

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
    """These are the features that a search found. With none, it stands for points alone."""

    basis: Basis
    log_weights: NumpyArray
    weights: NumpyArray
    """This is the posterior mean of their coefficients, as [M, P]."""
    degrees_of_freedom: float = 0.0
    """They take this many effective degrees of freedom from the targets."""
    selection_penalty: float = 0.0
    """They were chosen by looking at Y, so this many nats a target are added to their loss."""
    table: Callable[[], ScoreTable] | None = None
    """This makes the table of their search."""
    was_capped: bool = False

    @staticmethod
    def none(task: Task) -> "FeatureFit":
        return FeatureFit(task.candidates, np.empty(0), np.empty((0, task.rows.Y.shape[1])))

    def taken_from(self, rows: Rows) -> Rows:
        """Returns the rows with the features' fit subtracted from Y."""
        if len(self.basis) == 0:
            return rows
        return rows._replace(Y=rows.Y - self.basis.combined(rows.X, self.weights))


@dataclass(frozen=True, eq=False)
class Contender:
    """A contender is a fitted kernel with its points and features."""

    task: Task
    parts: ModelParts
    """These have the model's kernel, which holds the inducing variable."""
    values: Snapshot
    features: FeatureFit
    objective: Objective
    scale: NumpyArray
    """The inputs are multiplied by this to find neighbours."""
    result: OptimizeResult
    loss: float
    """This is an estimate of -log p(Y) for each target."""
    num_neighbours: int
    """If this is 0, the pass over every row may still find that some are needed."""
    was_capped: bool = False

    outliers: tuple[int, ...] = ()
    """These are the numbers of the rows that the objective leaves out."""

    innovations: Innovations | None = None
    """These are the objective's terms at the fitted values, unless the loss is the bound."""

    is_scaled: bool = False
    """This says whether the model's variances get a local scale."""

    @property
    def inducing_variable(self) -> SelectedHybrid:
        return self.parts.kernel.inducing_variable

    def on(self, source: Source, is_plain: bool = False) -> HybridSGPR:
        """
        Returns the model of the source. It assigns the parts.

        :param is_plain: Whether to keep each row by itself, so that it can be left out.
        """
        self.values.restore()
        count = min(self.num_neighbours, _COMPARED_NEIGHBOURS) if is_plain else self.num_neighbours
        conditioning = Conditioning(source.columns.widths, is_plain)
        conditioning.assign(scale=self.scale, num_neighbours=count)
        if self.is_scaled and not is_plain:
            conditioning.use_local_scale()
        return HybridSGPR(
            source,
            self.parts,
            self.inducing_variable,
            Origin(self.task.family, was_searched=True),
            objective=self.objective,
            conditioning=conditioning,
            is_automatic=self.task.budget is None,
        )

    @functools.cached_property
    def working_model(self) -> HybridSGPR:
        """Returns the model of the rows that contenders are compared on."""
        return self.on(InMemorySource(self.task.rows), is_plain=True)

    @functools.cached_property
    def leave_one_out_losses(self) -> NumpyArray:
        """Returns the NLL of some rows, each given the others, plus the selection penalty."""
        self.values.restore()
        posterior = NeighbourPosterior(self.working_model, PrecomputeCacheType.TENSOR)
        rows = np.random.default_rng(0).permutation(self.task.rows.size)[:_LEAVE_ONE_OUT_ROWS]
        return posterior.leave_one_out_losses(rows) + self.features.selection_penalty


def better_contender(favourite: Contender, challenger: Contender) -> Contender:
    """
    Returns the favourite, unless the challenger leads on left-out rows by two standard errors.
    """
    gains = favourite.leave_one_out_losses - challenger.leave_one_out_losses
    return challenger if gains.mean() > 2 * gains.std() / np.sqrt(len(gains)) else favourite
