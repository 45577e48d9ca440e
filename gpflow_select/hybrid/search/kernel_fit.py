"""The training of the kernel, the noise and the mean on the objective, by GPflow's optimiser."""

import operator
from collections.abc import Callable, Sequence

import gpflow
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ...data.rows import Rows
from ...kernels import matrices
from ...kernels.scales import is_without_limits
from ...kernels.terms import Term, columns_of, parameters_of, terms_of
from ...sgpr.noise import is_constant
from ...sgpr.parts import ModelParts
from ...training.coordinates import Coordinates
from ...training.fitting import coordinates_of
from ...training.optimizer import require_finite, train
from ...training.starts import start_at_scale
from ...utilities.arrays import NumpyArray
from ...utilities.parameters import Leaf, NumpyReader, Snapshot, leaves, log_prior, split_positive
from ..additions import Gain
from ..inducing_variable import HybridKernel
from ..loss.objective import CROWDED_AT, FULL, REMOTE_AT, Objective, Size, spread_of
from ..nearness import input_multipliers
from .task import Contender, FeatureFit, Task

SMALL = Size(num_exact=256)
"""Starts race on an exact GP of this size, at a fifth of the cost of the exact subset."""
_TRIAL = Size(num_exact=512, num_conditionals=833, num_earlier=15)
"""Terms are tried at this size, for a fifth of the cost. A smaller exact part misleads them."""
_RACE_ITERATIONS = 15
"""Enough iterations to tell which start leads to the better optimum."""
FEW_ITERATIONS = 6
"""The starts for an added term race for this many iterations. By then the better is ahead."""
SHORT = 0.03
"""One start has this fraction of the smooth lengthscales, to which a rough function is noise."""
_MATTERS = 0.1
"""A white term with less than this fraction of the noise's variance hardly moves f."""
_ROUGHLY = 5e-4
"""A trial stops when three iterations gain less than this many nats a target."""
_CLOSELY = 0.03
"""The last round stops at this many nats a parameter. Chance alone gains half a nat for each."""


class KernelFit:
    """A fit in progress. Each method leaves the parts at the values that it reached."""

    def __init__(self, task: Task, parts: ModelParts, features: FeatureFit) -> None:
        self.task = task
        self.parts = parts
        self.features = features
        self.kernel: HybridKernel = parts.kernel
        self.objective = Objective(task.source.columns.widths)
        self.objective.assign(spread=spread_of(task.source.summary.inputs))
        self.multipliers = np.ones(task.rows.X.shape[1])
        self.result = OptimizeResult()
        self.outliers: list[int] = []
        sites = task.sites.with_rows_at(CROWDED_AT, task.crowded)
        self.sites = sites._replace(rows=features.taken_from(sites.rows))
        """The distinct rows in the order that they are read, less the features' fit."""
        self._optimizer = gpflow.optimizers.Scipy()
        self._arrange_exactly(SMALL)
        self._start = Snapshot(task.parts)

    @property
    def rows(self) -> Rows:
        return self.sites.rows

    def read_remote_rows(self) -> None:
        """Has the loss read those too. Earlier they could lead it to an optimum for the tails."""
        self.sites = self.sites.with_rows_at(REMOTE_AT, self.features.taken_from(self.task.remote))

    def find_start(self) -> None:
        """Races the user's values against smooth and short ones, unless they are warm."""
        if not self.task.warm_start.is_warm:
            starts = [self._start.restore, self.start_smooth, lambda: self.start_smooth(SHORT)]
            self.race(starts, _RACE_ITERATIONS)

    def train_on_exact_subset(self, num_rows: int = FULL.num_exact) -> None:
        """Trains the exact GP on the first rows, without any conditionals."""
        self._arrange_exactly(Size(num_rows))
        require_finite(self.train())

    def train_roughly(self) -> None:
        """Trains on a small objective, which is enough to compare kernels on."""
        self._arrange(_TRIAL)
        require_finite(self.train())

    def train_closely(self) -> None:
        """Trains on the model's own objective."""
        self.read_remote_rows()
        self._arrange(FULL)
        require_finite(self.train(is_last=True))

    @property
    def has_sets(self) -> bool:
        """Returns whether the objective has conditionals beside its exact part."""
        return self.rows.size > FULL.num_exact

    def _arrange(self, size: Size) -> None:
        """Finds each conditional's neighbours at the present values."""
        error = self.objective.innovations(self.parts).mean_square_error
        self.multipliers = input_multipliers(self.parts, self.rows.X, max(error, 1e-300))
        self.outliers = self.objective.prepare(self.parts, self.sites, self.multipliers, size)
        self._weigh_features()

    def _arrange_exactly(self, size: Size) -> None:
        self.objective.arrange(self.rows, self.multipliers, size, self.sites.scatter)
        self._weigh_features()

    def _weigh_features(self) -> None:
        """Gives the objective the part of the features' cost that falls on its own rows."""
        found = self.features
        num_rows = self.rows.size if self.task.is_merged else self.task.num_rows
        num_targets = num_rows * self.rows.Y.shape[1]
        squares = np.sum(found.weights**2 / np.exp(np.maximum(found.log_weights, -600))[:, None])
        share = self.objective.num_targets / num_targets

        self.objective.assign(feature_fit=share * np.array([found.degrees_of_freedom, squares]))

    def with_points(
        self,
        Z: NumpyArray,
        neighbours: int | None = 0,
        was_capped: bool = False,
        loss: float | None = None,
    ) -> Contender:
        """
        Returns the contender that has this fit and the points Z.

        :param loss: The loss a target, if it is known better than the objective estimates it.
        """
        self.kernel.inducing_variable.move_points(Z)
        if loss is None:
            loss = self.objective.innovations(self.parts).loss_of_all(self.rows.size)
        return Contender(
            task=self.task,
            parts=self.parts,
            values=Snapshot(self.parts),
            features=self.features,
            objective=self.objective,
            result=self.result,
            loss=loss + self.features.selection_penalty,
            neighbours=neighbours,
            was_capped=was_capped,
            outliers=tuple(self.outliers),
        )

    def act_as_noise(self, terms: Sequence[Term]) -> bool:
        """
        Returns whether these terms matter, and yet gain nothing by correlating rows.

        Where weights or a frozen noise do not suit the data, a term can gain as noise inside f.
        """
        if self.task.sites.scatter.any():  # Replicates tell the noise apart from f.
            return False
        variance = np.mean(matrices.diagonal(NumpyReader(), terms, self.rows.X[:256]))
        if variance < _MATTERS * np.median(self.parts.noise_at(self.rows)):
            return False
        white, correlated = (self.objective.innovations(self.parts, each) for each in (terms, ()))
        gain = np.sum(white.losses - correlated.losses) * self.rows.Y.shape[1]
        return not Gain.in_training(gain, Coordinates(parameters_of(terms)).size).pays

    def take_out(self, names: list[str], values: Snapshot, result: OptimizeResult) -> None:
        """Goes back to before these terms were added."""
        for name in names:
            delattr(self.kernel, name)
        values.restore()
        self.result = result

    def race(self, starts: Sequence[Callable[[], None]], iterations: int) -> None:
        """Trains a little from each start, and keeps the values that reached the lowest loss."""
        raced = []
        for start in starts:
            start()
            self.result = OptimizeResult()
            result = self.train(iterations)
            raced.append((np.nan_to_num(result.fun, nan=np.inf), result, Snapshot(self.parts)))
        _, self.result, winner = min(raced, key=operator.itemgetter(0))
        winner.restore()

    def train(self, iterations: float = np.inf, is_last: bool = False) -> OptimizeResult:
        """Trains from the present values, and closely only in the last round."""
        coordinates = coordinates_of(self.parts, self.task.source.summary)
        enough = _CLOSELY * coordinates.size if is_last else _ROUGHLY * self.objective.num_targets
        self.result = train(
            self.loss,
            coordinates,
            int(min(iterations, self.task.max_iterations)),
            self._optimizer,
            self.result.get("axes"),
            enough=enough,
            tick=self.task.tick,
            maxcor=30,
        )
        return self.result

    def loss(self) -> tf.Tensor:
        """Returns what the model's `training_loss` will be."""
        return self.objective(self.parts) - log_prior(leaves(self.parts))

    def start_smooth(self, factor: float = 1.0) -> None:
        """Starts the user's parameters at the scale of the data."""
        self._start.restore()
        parts = self.task.parts
        summary = self.task.source.summary
        start_at_scale(coordinates_of(parts, summary), parts, summary.inputs, self.rows, factor)

    def smooth_kernel(self) -> None:
        """Does what `start_smooth` does, to the user's kernel alone."""
        others = Snapshot([self.parts.likelihood, self.parts.mean])
        self.start_smooth()
        others.restore()

    def scale_noise(self, factor: float) -> None:
        """Multiplies the noise variance by `factor`, if it is one trainable number."""
        likelihood = self.parts.likelihood
        if is_constant(likelihood):
            coordinates = Coordinates(likelihood)
            point = coordinates.scaled(coordinates.start, likelihood.variance, np.log(factor))
            coordinates.assign(coordinates.scaled(point, likelihood.scale, np.log(factor) / 2))


def assign_within_limits(parameter: Leaf, value: ArrayLike) -> None:
    """Assigns the value or, under a `positive_minimum`, the nearest that is allowed."""
    floor, _ = split_positive(parameter.transform)
    tiny = np.finfo(parameter.dtype.as_numpy_dtype).tiny ** 0.5
    parameter.assign(np.maximum(value, 2 * floor + tiny))


def extendable_terms(kernel: HybridKernel, width: int) -> dict[int, Term]:
    """Returns, by number, one stationary term without limits for each set of inputs."""
    found: dict[tuple[int, ...], tuple[int, Term]] = {}
    for number, term in enumerate(terms_of(kernel.kernel)):
        is_stationary = [isinstance(f, gpflow.kernels.IsotropicStationary) for f in term.factors]
        if is_stationary and all(is_stationary) and is_without_limits(term):
            found.setdefault(tuple(columns_of([term], width)), (number, term))
    return dict(found.values())
