"""Trains the model's kernel, noise and mean on the objective, with GPflow's optimiser."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from scipy.optimize import OptimizeResult

from ..bases.hybrid import HybridKernel
from ..bases.rules import matrices
from ..bases.rules.terms import Term, columns_of, signal_terms, terms_of
from ..data.rows import Rows
from ..model.noise import is_constant
from ..model.parts import ModelParts
from ..selection.starts import amplified, mean_square, smooth_start
from ..support.arrays import NumpyArray
from ..support.parameters import Snapshot, is_trainable, leaves, log_prior
from ..training.coordinates import Coordinates
from ..training.fitting import coordinates_of
from ..training.optimizer import require_finite, train
from .nearness import input_scale
from .objective import HEAD_ROWS, NUM_CONDITIONALS, Objective
from .task import Contender, Features, Task

RACE_ROWS, _RACE_ITERATIONS = 256, 15
"""Enough to tell which start leads to the better optimum, at a fifth of the head's cost."""
FEW_ITERATIONS = 6
"""Of a race between starts for an added term. By then the better one is ahead."""
SHORT = 0.03
"""A start of this share of the smooth lengthscales. A rough function looks like noise to those."""
_NOISE_FLOOR = 0.02
"""Of the conditionals' mean square error. It binds only where rows are near copies."""
_ROUGHLY = 5e-4
"""In nats a target: the gain of three iterations at which a trial stops."""
_CLOSELY = 0.01
"""The same for the last round, in nats a parameter. Chance alone gains half a nat for each."""


class KernelFit:
    """Each method leaves the parts at the values that it reached."""

    def __init__(
        self, task: Task, parts: ModelParts, features: Features, head_only: bool = False
    ) -> None:
        self.task, self.parts, self.features = task, parts, features
        self.kernel: HybridKernel = parts.kernel
        self.objective = Objective(task.source.columns.widths)
        self.scale = np.ones(task.rows.X.shape[1])
        self.result = OptimizeResult()
        self._optimizer = gpflow.optimizers.Scipy()
        self.has_sets = not head_only and task.distinct.rows.size > HEAD_ROWS
        self._start = Snapshot(task.parts)

    @functools.cached_property
    def rows(self) -> Rows:
        """Less the features' fit."""
        return self.features.taken_from(self.task.distinct.rows)

    def find_start(self) -> None:
        """Races the user's values against smooth and short ones, unless they are warm."""
        if not self.task.warm_start.is_warm:
            self._arrange(0, RACE_ROWS)
            starts = [self._start.restore, self.start_smooth, lambda: self.start_smooth(SHORT)]
            self.race(starts, _RACE_ITERATIONS)

    def on_head(self) -> None:
        self._arrange(0)
        require_finite(self.train())

    def on_conditionals(self, share: float = 1 / 3) -> None:
        """Finds the sets at the present values first. A third is enough until the last round."""
        if not self.has_sets and share < 1:
            return
        error = self.objective.innovations(self.parts).mean_square_error
        self.scale = input_scale(self.parts, self.rows.X, max(error, 1e-300))
        self._arrange(int(share * NUM_CONDITIONALS))
        if self.has_sets:
            error = self.objective.innovations(self.parts).mean_square_error
            self.objective.assign(noise_floor=_NOISE_FLOOR * error)
        require_finite(self.train(is_last=share == 1))

    def _arrange(self, count: int, head: int = HEAD_ROWS) -> None:
        self.objective.arrange(self.rows, self.scale, count, head)
        found, num_targets = self.features, self.task.num_rows * self.rows.Y.shape[1]
        squares = np.sum(found.weights**2 / np.exp(np.maximum(found.log_weights, -600))[:, None])
        share = self.objective.num_targets / num_targets
        variance = self.task.source.summary.inputs.variance
        self.objective.assign(
            feature_fit=share * np.array([found.freedom, squares]),
            spread=np.where(variance > 0, np.sqrt(variance), 1.0),
        )

    def with_points(
        self,
        Z: NumpyArray,
        choices: tuple[int, ...] = (0,),
        was_capped: bool = False,
        loss: float | None = None,
    ) -> Contender:
        """:param loss: For each target, if it is known better than the objective estimates it."""
        self.kernel.inducing_variable.move_points(Z)
        if loss is None:
            loss = self.objective.innovations(self.parts).loss_of_all(self.rows.size)
        model = self.task, self.parts, Snapshot(self.parts), self.features, self.objective
        fitted = self.scale, self.result, loss + self.features.cost
        return Contender(*model, *fitted, choices, was_capped)

    def take_out(self, names: list[str], values: Snapshot, result: OptimizeResult) -> None:
        """Goes back to before these terms were added."""
        for name in names:
            delattr(self.kernel, name)
        values.restore()
        self.result = result

    def race(self, starts: Sequence[Callable[[], Any]], iterations: int) -> None:
        raced = []
        for start in starts:
            start()
            loss = np.nan_to_num(self.train(iterations).fun, nan=np.inf)
            raced.append((loss, Snapshot(self.parts)))
        min(raced, key=lambda each: each[0])[1].restore()

    def train(self, iterations: float = np.inf, is_last: bool = False) -> OptimizeResult:
        coordinates = coordinates_of(self.parts, self.task.source.summary)
        self.result = train(
            self.loss,
            coordinates,
            int(min(iterations, self.task.max_iterations)),
            self._optimizer,
            enough=_CLOSELY * coordinates.size
            if is_last
            else _ROUGHLY * self.objective.num_targets,
            tick=self.task.tick,
            maxcor=30,
        )
        return self.result

    def loss(self) -> tf.Tensor:
        """What the model's `training_loss` will be."""
        return self.objective(self.parts) - log_prior(leaves(self.parts))

    def start_smooth(self, factor: float = 1.0) -> None:
        """The user's parameters at the scale of the data, with each term an equal share of Y."""
        self._start.restore()
        parts, summary, rows = self.task.parts, self.task.source.summary, self.rows
        coordinates, terms = coordinates_of(parts, summary), signal_terms(parts.kernel)
        point = smooth_start(coordinates, parts, summary.inputs, rows, factor=factor)
        wanted = np.log(mean_square(parts, coordinates.at(point), rows) / len(terms))
        for term in terms:
            prior = np.mean(matrices.diagonal(coordinates.at(point), [term], rows.X[:RACE_ROWS]))
            point = amplified(coordinates, point, [term], wanted - np.log(prior + 1e-300))
        coordinates.assign(point)

    def smooth_kernel(self) -> None:
        """As `start_smooth`, for the user's kernel alone."""
        others = Snapshot([self.parts.likelihood, self.parts.mean])
        self.start_smooth()
        others.restore()

    def scale_noise(self, factor: float) -> None:
        likelihood = self.parts.likelihood
        if is_constant(likelihood):
            coordinates = Coordinates(likelihood)
            point = coordinates.scaled(coordinates.start, likelihood.variance, np.log(factor))
            coordinates.assign(coordinates.scaled(point, likelihood.scale, np.log(factor) / 2))


def extendable_terms(kernel: HybridKernel, width: int) -> dict[int, Term]:
    """The user's stationary terms whose lengthscales train, by number: one to a set of inputs."""
    found: dict[Any, tuple[int, Term]] = {}
    for number, term in enumerate(terms_of(kernel.kernel)):
        factors: Any = term.factors
        is_stationary = all(isinstance(f, gpflow.kernels.IsotropicStationary) for f in factors)
        if is_stationary and any(is_trainable(each.lengthscales) for each in factors):
            found.setdefault(tuple(columns_of([term], width)), (number, term))
    return dict(found.values())
