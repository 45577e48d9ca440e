"""Replaces the inducing points of an SGPR that you already have."""

import gpflow
import numpy as np

import gpflow_select as gs

rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, (1500, 3))
Y = np.sin(3 * X[:, :1]) * np.cos(2 * X[:, 1:2]) + 0.1 * rng.normal(size=(1500, 1))
train, test = (X[:1000], Y[:1000]), (X[1000:], Y[1000:])


def train_and_report(name, model):
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 200}
    )
    print(f"{name}: test NLL {-np.mean(model.predict_log_density(test)):.3f}")


kernel = gpflow.kernels.Matern52(lengthscales=np.ones(3))
existing = gpflow.models.SGPR(train, kernel, inducing_variable=X[:32].copy())
train_and_report("32 inducing points", existing)

# A new model with copies of the trained kernel, likelihood and mean. `existing` is untouched.
swapped = gs.Selector().swap(existing)
train_and_report(f"{swapped.inducing_variable.num_inducing} selected", swapped)
