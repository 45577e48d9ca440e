"""Trieste's acquisition rule drives a `Selector` model, from 2,000 noisy rows. Needs `trieste`."""

import gpflow
import numpy as np
import tensorflow as tf
import trieste
from trieste.acquisition import EfficientGlobalOptimization, NegativeLowerConfidenceBound
from trieste.acquisition.optimizer import generate_continuous_optimizer
from trieste.models.gpflow import GPflowPredictor
from trieste.models.interfaces import TrainableProbabilisticModel
from trieste.objectives import Hartmann6

import gpflow_select as gs

tf.random.set_seed(0)


class SelectedModel(GPflowPredictor, TrainableProbabilisticModel):
    """Trieste's own wrapper for SGPR assumes inducing points, so this one stands in for it."""

    def __init__(self, sgpr):
        super().__init__()
        self._sgpr = sgpr
        self.create_posterior_cache()

    @property
    def model(self):
        return self._sgpr

    def update_encoded(self, dataset):
        known = self._sgpr.num_data
        if len(dataset) > known:
            self._sgpr.add_data((dataset.query_points[known:], dataset.observations[known:]))
            self.update_posterior_cache()

    def optimize_encoded(self, dataset):
        """A few rows among thousands hardly move the kernel, so it stays."""


def observe(X):
    noise = tf.random.normal([len(X), 1], stddev=0.02, dtype=tf.float64)
    return trieste.data.Dataset(X, Hartmann6.objective(X) + noise)


space = Hartmann6.search_space
start = observe(space.sample(2000))
kernel, mean = gpflow.kernels.Matern52(lengthscales=np.ones(6)), gpflow.functions.Constant()
# A fixed budget has no neighbours, so the mean is smooth and its gradient is cheap.
selector = gs.Selector(num_inducing=500)
model = SelectedModel(selector.fit(start.astuple(), kernel, mean_function=mean))

rule = EfficientGlobalOptimization(
    NegativeLowerConfidenceBound(), generate_continuous_optimizer(500, num_optimization_runs=5)
)
optimizer = trieste.bayesian_optimizer.BayesianOptimizer(observe, space)
found = optimizer.optimize(8, start, model, rule, track_state=False).try_get_final_dataset()

for name, rows in ("the first 2,000 rows", start), ("eight more rounds", found):
    print(f"Best after {name}: {np.min(Hartmann6.objective(rows.query_points)):.3f}")
print(f"The true minimum: {Hartmann6.minimum[0]:.3f}")
