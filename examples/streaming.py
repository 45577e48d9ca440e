"""Fits rows that are never in memory together, then adds more. Needs the dask extra."""

import dask.array
import gpflow
import numpy as np
import tensorflow as tf

import gpflow_select as gs


def signal(X):
    return np.sin(6 * X[:, :1]) * X[:, 1:2] + X[:, 2:] ** 2


def read_batches():
    """Stands in for reading files. It must yield the same rows on every call."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (25_000, 3))
        yield X, signal(X) + 0.3 * rng.normal(size=(len(X), 1))


def report(model):
    X = np.random.default_rng(99).uniform(-1, 1, (1000, 3))
    error = np.sqrt(np.mean((model.predict_f(X)[0] - signal(X)) ** 2))
    print(f"{model.num_data:,} rows: RMSE against the true function {error:.4f}")


signature = tf.TensorSpec([None, 3], tf.float64), tf.TensorSpec([None, 1], tf.float64)
dataset = tf.data.Dataset.from_generator(read_batches, output_signature=signature)
kernel = gpflow.kernels.Matern52(lengthscales=np.ones(3))
model = gs.Selector(gs.HilbertSpace(), 64).fit(dataset, kernel)
report(model)

# With a dask.distributed.Client open, these blocks are summed on its workers.
rng = dask.array.random.default_rng(0)
X = rng.uniform(-1, 1, (500_000, 3), chunks=(50_000, 3))
model.add_data((X, signal(X) + 0.3 * rng.normal(size=(len(X), 1), chunks=(50_000, 1))))
report(model)
