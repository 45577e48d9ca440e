"""Classification with GPflow's SVGP on selected features, in a TensorFlow loop of your own."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

import gpflow_select as gs

rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, (3000, 2))
Y = 1.0 * (np.sin(3 * X[:, :1]) + X[:, 1:] + 0.2 * rng.normal(size=(3000, 1)) > 0)
(X, X_test), (Y, Y_test) = np.split(X, [2000]), np.split(Y, [2000])

kernel = gpflow.kernels.Matern52(lengthscales=np.ones(2))
likelihood = gpflow.likelihoods.Bernoulli()
features = gs.Selector(num_inducing=32).select((X, Y), kernel, likelihood=likelihood)
model = gpflow.models.SVGP(gs.kernel_for(kernel, features), likelihood, features, num_data=len(X))
optimizer = tf_keras.optimizers.Adam(0.05)


@tf.function
def step(batch):
    with tf.GradientTape() as tape:
        loss = model.training_loss(batch)
    gradients = tape.gradient(loss, model.trainable_variables)
    optimizer.apply_gradients(zip(gradients, model.trainable_variables, strict=True))


for batch in tf.data.Dataset.from_tensor_slices((X, Y)).shuffle(2000, seed=0).repeat(30).batch(200):
    step(batch)

probabilities = model.predict_y(X_test)[0].numpy()
print(f"test accuracy {np.mean((probabilities > 0.5) == Y_test):.3f}")
