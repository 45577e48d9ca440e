"""What the hybrid's selection hands over: its functions, their table, and the model."""

from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..bases.hybrid import HybridKernel, SelectedHybrid
from ..bases.rules.scales import scale_is_free
from ..bases.rules.terms import parameters_of, signal_terms
from ..data.sources import Source
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..selection.outcome import Selection, warn_of_cap
from ..selection.table import ScoreTable, with_points
from ..support.arrays import solve_lower
from ..support.copying import independent_copy
from ..support.internals import set_trainable
from ..support.parameters import NumpyReader, restored, variable_of
from ..support.progress import progress_bar
from ..support.threads import single_threaded_blas
from . import selection
from .features import MOST_FEATURES
from .sgpr import HybridSGPR
from .task import Contender, Task


def select_hybrid(
    family: Any,
    budget: int | None,
    source: Source,
    parts: ModelParts,
    warm_start: Any,
    max_iterations: int,
) -> "HybridSelection":
    bar = progress_bar(source.progress, "Fitting the kernel", None, "step")
    with bar, restored(parts), single_threaded_blas():
        best = selection.select(
            Task(family, budget, source, parts, warm_start, max_iterations, bar.update)
        )
    # Where there may be neighbours, they take up what more features would.
    if best.was_capped or (best.features.was_capped and family.neighbours == 0):
        warn_of_cap(len(best.inducing_variable.Z) if best.was_capped else MOST_FEATURES)
    return HybridSelection(best)


class HybridSelection(Selection):
    def __init__(self, best: Contender) -> None:
        self.best = best

    def features(self) -> SelectedHybrid:
        features: SelectedHybrid = self.best.inducing_variable
        return features

    def model_kernel(self, kernel: Kernel, features: Any) -> Kernel:
        """For a model in which the kernel is held, so that a factor on it has to train instead."""
        wrapped = HybridKernel(kernel, features)
        wrapped.feature_scale.assign(self.best.parts.kernel.feature_scale)
        is_free = len(features.Z) > 0 and scale_is_free(self.best.task.parts.kernel)
        set_trainable(variable_of(wrapped.point_scale), is_free)
        return wrapped

    def counts_copies_once(self) -> bool:
        return self.best.task.distinct.is_lighter

    def assign(self) -> None:
        self.best.values.restore()

    def hand_over(self, keep_values: bool) -> None:
        """The points suit the search's values, so the model always starts at those."""
        self.assign()

    def sgpr(self) -> HybridSGPR:
        """With the objective it is trained already, and has its `optimizer_result`."""
        best, task = self.best, self.best.task
        self.assign()
        if not task.has_objective:
            parts = best.parts if task.source.rows is not None else self._for_a_stream()
            return HybridSGPR(task.source, parts, self.features(), (task.family, True))
        model = best.working_model if task.works_on_every_row else best.on(task.source)
        model.optimizer_result = best.result
        return model

    def _for_a_stream(self) -> ModelParts:
        """Its sums hold only while the points' kernel is fixed, so it gets a frozen copy."""
        parts = self.best.task.parts
        white = [each for term in parts.noise_terms for each in term.factors]
        copy = independent_copy(parts.kernel, shared=white)
        for leaf in parameters_of(signal_terms(copy)):
            set_trainable(variable_of(leaf), False)
        return parts._replace(kernel=self.model_kernel(copy, self.features()))

    def table(self) -> ScoreTable:
        """The points, by half the squared significance of their weights, and then any features."""
        best, rows = self.best, self.best.task.rows
        with restored(best.task.parts):
            self.assign()
            model = best.working_model
            LB, c = model.conditioning().weights_posterior(model.basis(), model.parts)
            points = model.basis().numpy().under(NumpyReader()).blocks[0]
            root = tf.linalg.triangular_solve(LB, np.eye(len(LB))[:, : len(points)]).numpy()
            root = solve_lower(points.factor, root.T, transpose=True)
            scores = np.sum((root @ c.numpy()) ** 2, axis=1) / np.sum(root**2, axis=1) / 2
            residual = rows.weights[:, None] * (rows.Y - mean_at(best.parts.mean, rows.X))
            projection = points.factor @ points.project(rows.X, residual)
            features = best.features.table and best.features.table()
        return with_points(features, points.Z, scores, projection)
