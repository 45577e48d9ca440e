"""Replaces the inducing points of an SGPR that you already have, by as many selected features."""

import gpflow
import numpy as np

import gpflow_select as gs

M = 32

rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, (1500, 3))
Y = np.sin(3 * X[:, :1]) * np.cos(4 * X[:, 1:2]) + 0.1 * rng.normal(size=(1500, 1))
train, test = (X[:1000], Y[:1000]), (X[1000:], Y[1000:])


def train_and_report(name, model):
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 200}
    )
    print(f"{M} {name}: test NLL {-np.mean(model.predict_log_density(test)):.3f}")


kernel = gpflow.kernels.Matern52(lengthscales=np.ones(3))
existing = gpflow.models.SGPR(train, kernel, inducing_variable=X[:M].copy())
train_and_report("trained inducing points", existing)

# A new model with copies of the kernel, likelihood and mean. `existing` is untouched.
swapped = gs.Selector(gs.HilbertSpace(), M).swap(existing, keep_values=False)
train_and_report("selected features", swapped)
