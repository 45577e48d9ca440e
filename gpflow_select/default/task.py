"""What the hybrid's selection is given, and the models that it compares."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..bases.basis import Basis
from ..bases.hybrid import Hybrid
from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..model.distinct import Distinct, distinct_sample
from ..model.parts import ModelParts
from ..selection.outcome import WarmStart
from ..support.arrays import NumpyArray
from ..support.parameters import Snapshot
from .conditioning import Conditioning
from .objective import Objective
from .sgpr import HybridSGPR

WORKING_ROWS = 50_000
"""Models are compared on so many rows at most. Only the winner reads the rest."""
_LEFT_OUT_ROWS = 1000
"""They tell two models apart to about a hundredth of a nat. Half do for one model's choices."""
_WORTH_MORE_NEIGHBOURS = 0.005
"""In nats. Twice as many cost about four times as much."""


@dataclass(frozen=True, eq=False)
class Task:
    family: Hybrid
    budget: int | None
    source: Source
    parts: ModelParts
    """The user's own."""
    warm_start: WarmStart
    max_iterations: int
    tick: Callable[[], Any]

    @functools.cached_property
    def distinct(self) -> Distinct:
        return distinct_sample(self.source.summary, self.parts)

    @functools.cached_property
    def rows(self) -> Rows:
        return self.distinct.rows.take(slice(WORKING_ROWS))

    @property
    def num_rows(self) -> int:
        return (
            self.distinct.rows.size if self.distinct.is_merged else self.source.summary.inputs.count
        )

    @property
    def has_objective(self) -> bool:
        """Whether the model trains by `objective.py`. Otherwise it does by its bound."""
        is_fixed = all(each is None for each in self.source.variables)
        return is_fixed and (self.budget is None or bool(self.family.neighbours))

    @property
    def works_on_every_row(self) -> bool:
        is_whole = self.source.rows is not None and self.rows.size == self.source.rows.size
        return is_whole and self.distinct.scale == 1 and self.has_objective

    @functools.cached_property
    def candidates(self) -> Basis:
        """The blocks that features could come from, with none in them."""
        return self.family.domains(self.parts.kernel, self.source.summary.inputs, explore=False)[0]


@dataclass(frozen=True, eq=False)
class Features:
    """What a search found. With no functions in `basis` it stands for points alone."""

    basis: Basis
    log_weights: NumpyArray
    weights: NumpyArray
    """[M, P]: the mean of their coefficients."""
    freedom: float = 0.0
    """How many degrees of freedom they take from the targets."""
    cost: float = 0.0
    """Of having picked them on Y, in nats for each target."""
    table: Any = None
    """Makes the `ScoreTable` of their search."""
    was_capped: bool = False

    @staticmethod
    def none(task: Task) -> "Features":
        return Features(task.candidates, np.empty(0), np.empty((0, task.rows.Y.shape[1])))

    def taken_from(self, rows: Rows) -> Rows:
        if len(self.basis) == 0:
            return rows
        return rows._replace(Y=rows.Y - self.basis.combined(rows.X, self.weights))


@dataclass(frozen=True, eq=False)
class Contender:
    """A fitted kernel with its points and features. It is judged on the working rows."""

    task: Task
    parts: ModelParts
    """With the model's kernel, which holds the inducing variable."""
    values: Snapshot
    features: Features
    objective: Objective
    scale: NumpyArray
    """Of the inputs, for finding neighbours."""
    result: OptimizeResult
    loss: float
    """An estimate of -log p(Y) for each target."""
    choices: tuple[int, ...]
    """The numbers of neighbours to choose among, in rising order."""
    was_capped: bool = False

    @property
    def inducing_variable(self) -> Any:
        return self.parts.kernel.inducing_variable

    def on(self, source: Source) -> HybridSGPR:
        """The model, with more neighbours for as long as they pay. It assigns the parts."""
        self.values.restore()
        conditioning = Conditioning(source.columns.widths)
        conditioning.assign(scale=self.scale, num_neighbours=self.choices[0])
        model = HybridSGPR(
            *(source, self.parts, self.inducing_variable, (self.task.family, True)),
            objective=self.objective,
            conditioning=conditioning,
            is_automatic=self.task.budget is None,
        )
        loss = functools.cache(lambda count: _left_out(model, _LEFT_OUT_ROWS // 2, count).mean())
        for fewer, more in itertools.pairwise(self.choices):
            if loss(fewer) - loss(more) < _WORTH_MORE_NEIGHBOURS:
                break
            conditioning.assign(num_neighbours=more)
        return model

    @functools.cached_property
    def working_model(self) -> HybridSGPR:
        task = self.task
        return self.on(task.source if task.works_on_every_row else InMemorySource(task.rows))

    @functools.cached_property
    def left_out(self) -> NumpyArray:
        """The NLL of each of some rows, given the others, and the cost of the features."""
        self.values.restore()
        model = self.working_model
        return _left_out(model, _LEFT_OUT_ROWS, model.num_neighbours) + self.features.cost


def better(favourite: Contender, challenger: Contender) -> Contender:
    """The challenger must be ahead on left-out rows by two standard errors."""
    gains = favourite.left_out - challenger.left_out
    return challenger if gains.mean() > 2 * gains.std() / np.sqrt(len(gains)) else favourite


def _left_out(model: HybridSGPR, num_rows: int, num_neighbours: int) -> NumpyArray:
    rows = np.random.default_rng(0).permutation(model.conditioning().rows().size)[:num_rows]
    return np.asarray(model.posterior().left_out_losses(rows, num_neighbours))
