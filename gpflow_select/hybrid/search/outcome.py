"""
What the hybrid's selection found: its functions, their table, the model.
"""

from typing import cast

import gpflow
import numpy as np
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian

from ...data.sources import Source
from ...features.inducing_variables import SelectedFeatures
from ...features.score_table import Levels, ScoreTable
from ...kernels.scales import is_free, scale_is_free
from ...kernels.terms import parameters_of, signal_terms
from ...sgpr.means import mean_at
from ...sgpr.noise import noise_parameter
from ...sgpr.parts import ModelParts
from ...sgpr.selection import Selection, WarmStart, warn_of_cap
from ...sgpr.summed_model import Origin
from ...sgpr.weights import Factored
from ...utilities.arrays import NumpyArray
from ...utilities.checks import warn
from ...utilities.copying import independent_copy
from ...utilities.indexing import distinct
from ...utilities.internals import set_trainable
from ...utilities.linear_algebra import solve_lower
from ...utilities.parameters import restored, variable_of
from ...utilities.progress import progress_bar
from ...utilities.threads import single_threaded_blas
from ..family import Hybrid
from ..inducing_variable import HybridKernel, SelectedHybrid
from ..loss.objective import spread_of
from ..model import HybridSGPR
from ..outliers import gross_outliers
from ..point_block import points_of
from ..posterior.conditioning import Choices
from ..survey import survey
from .features import MOST_FEATURES
from .selection import select_contender
from .task import Contender, Task


def select_hybrid(
    family: Hybrid,
    budget: int | None,
    source: Source,
    parts: ModelParts,
    warm_start: WarmStart,
    max_iterations: int,
) -> "HybridSelection":
    """Returns the hybrid's selection, and leaves the parts' values as they were."""
    bar = progress_bar(source.progress, "Fitting the kernel", None, "step")
    with bar, restored(parts), single_threaded_blas():
        best = select_contender(
            Task(family, budget, source, parts, warm_start, max_iterations, bar.update)
        )
    # Where there may be neighbours, they take up what more features would.
    if best.was_capped or (best.features.was_capped and family.neighbours == 0):
        warn_of_cap(
            len(best.inducing_variable.Z) if best.was_capped else MOST_FEATURES, best.was_capped
        )
    return HybridSelection(best)


class HybridSelection(Selection):
    """The selection of a hybrid, which is the best contender."""

    def __init__(self, best: Contender) -> None:
        self.best = best

    def features(self) -> SelectedHybrid:
        return self.best.inducing_variable

    def model_kernel(self, kernel: Kernel, features: SelectedFeatures) -> Kernel:
        """Returns the kernel for a model that holds the user's fixed, and trains a factor on it."""
        wrapped = HybridKernel(kernel, cast(SelectedHybrid, features))
        wrapped.feature_scale.assign(self.best.parts.kernel.feature_scale)
        has_points = len(wrapped.inducing_variable.Z) > 0
        trains = has_points and scale_is_free(self.best.task.parts.kernel)
        set_trainable(variable_of(wrapped.point_scale), trains)
        return wrapped

    def add_points_up_to(self, size: int) -> None:
        """Adds rows as further points, until there are this many functions or no rows are left."""
        features = self.features()
        Z = features.Z.numpy()
        num_points = len(Z) + size - features.num_inducing
        if num_points > len(Z):
            features.move_points(distinct(np.r_[Z, self.best.task.rows.X])[0][:num_points])

    def counts_copies_once(self) -> bool:
        return self.best.task.distinct.is_lighter

    def assign(self) -> None:
        self.best.values.restore()

    def hand_over(self, keep_values: bool) -> None:
        """Starts the parts at the search's values in any case, because the points suit those."""
        self.assign()

    def sgpr(self) -> HybridSGPR:
        """
        Returns the model. If it has the objective, it is trained and has its `optimizer_result`.
        """
        best = self.best
        task = self.best.task
        self.assign()
        if not task.has_objective:
            if best.outliers:
                warn(
                    f"Y has gross outliers, such as row {best.outliers[0]}. Drop them, leave out "
                    "num_inducing, or pass likelihood=gpflow.likelihoods.StudentT()."
                )
            parts = best.parts if task.source.rows is not None else self._for_a_stream()
            return HybridSGPR(
                task.source, parts, self.features(), Origin(task.family, was_searched=True)
            )
        model = self._conditioned_model()
        model.optimizer_result = best.result
        return model

    def _conditioned_model(self) -> HybridSGPR:
        """Returns the model, with a local scale if the left-out errors call for one."""
        best = self.best
        task = best.task
        rows = task.source.rows or task.source.summary.sample
        outliers = gross_outliers(rows, best.outliers, 1 / spread_of(task.source.summary.inputs))
        if len(outliers):
            number = rows.numbers[np.all(np.c_[rows.X, rows.Y] == outliers[0], axis=1)][0]
            warn(
                f"Y has gross outliers, such as row {number}. The fit and the predictions leave "
                "them out. To keep them in, pass likelihood=gpflow.likelihoods.StudentT()."
            )
        model = HybridSGPR(
            task.source,
            best.parts,
            best.inducing_variable,
            Origin(task.family, was_searched=True),
            objective=best.objective,
            choices=Choices(best.neighbours, counts_copies_once=task.distinct.is_merged),
            outliers=outliers,
            is_automatic=task.budget is None,
        )
        if best.neighbours is None:
            model.check_neighbours()
        may_extend = task.family.extend and task.budget is None
        if may_extend and _noise_is_free(best.parts.likelihood):
            model.try_local_scale()
        return model

    def _for_a_stream(self) -> ModelParts:
        """
        Returns parts with a frozen copy of the kernel, without which a stream's sums go stale.
        """
        parts = self.best.task.parts
        white = [each for term in parts.noise_terms for each in term.factors]
        copy = independent_copy(parts.kernel, shared=white)
        for leaf in parameters_of(signal_terms(copy)):
            set_trainable(variable_of(leaf), False)
        return parts._replace(kernel=self.model_kernel(copy, self.features()))

    def table(self) -> ScoreTable:
        """
        Returns the points, scored by half their weights' squared significance, and any features.
        """
        best = self.best
        rows = self.best.task.rows
        with restored(best.task.parts):
            functions = best.functions()
            points = points_of(functions)
            weights = Factored.of_sums(survey(functions, best.parts, rows).sums, len(functions))
            mean, root = (
                solve_lower(points.factor, each[: len(points)], transpose=True)
                for each in (weights.mean(), weights.root().T)
            )
            scores = np.sum(mean**2, axis=1) / np.sum(root**2, axis=1) / 2
            residual = rows.weights[:, None] * (rows.Y - mean_at(best.parts.mean, rows.X))
            projection = points.factor @ points.project(rows.X, residual)
            features = None if best.features.table is None else best.features.table()
        return _with_points(features, points.Z, scores, projection)


def _noise_is_free(likelihood: Gaussian) -> bool:
    """Returns whether the user has set no limit on the noise, which a local scale would evade."""
    has_floor = (
        likelihood.variance_lower_bound > gpflow.config.default_likelihood_positive_minimum()
    )
    return is_free(noise_parameter(likelihood)) and not has_floor


def _with_points(
    features: ScoreTable | None, Z: NumpyArray, score: NumpyArray, projection: NumpyArray
) -> ScoreTable:
    """Returns the features' table, if there is one, with a row for each point in front."""
    count = len(Z)
    width = 1 if features is None else features.indices.shape[1]
    points = {
        "indices": np.full((count, width), -1),
        "prior_weight": np.ones(count),
        "projection": projection,
        "score": score,
        "selected": np.ones(count, dtype=bool),
        "blocks": np.full(count, -1),
    }
    if features is None:
        return ScoreTable(
            **points,
            criterion="evidence",
            levels=Levels("frequency", np.empty(0), np.empty((0, 0)), ()),
            Z=Z,
        )
    joined = {name: np.concatenate([own, getattr(features, name)]) for name, own in points.items()}
    return ScoreTable(**joined, criterion="evidence", levels=features.levels, Z=Z)
