"""A model's loss by GPflow's own code."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.models import SVGP


def own_loss(model, data):
    """Returns `training_loss`. An SVGP's knows no weights or missing targets, so they are added."""
    if not isinstance(model, SVGP):
        return model.training_loss()
    X, Y, weights = data
    mean, variance = model.predict_f(X)
    if np.isnan(Y).any():
        nodes, shares = np.polynomial.hermite_e.hermegauss(20)
        F = mean + tf.sqrt(variance) * nodes[:, None, None]
        densities = model.likelihood._scalar_log_prob(X, F, np.nan_to_num(Y)) * ~np.isnan(Y)
        expected = tf.einsum("k,knp->n", tf.constant(shares / shares.sum()), densities)
    else:
        expected = model.likelihood.variational_expectations(X, mean, variance, Y)
    return model.prior_kl() - tf.reduce_sum(weights * expected) - model.log_prior_density()


def exact_model(model, data):
    """Returns GPflow's `GPR` or its converged `VGP`, on the model's own parts."""
    parts = data[:2], model.kernel
    if type(model.likelihood) is gpflow.likelihoods.Gaussian:
        return gpflow.models.GPR(*parts, model.mean_function, likelihood=model.likelihood)
    exact = gpflow.models.VGP(*parts, model.likelihood, model.mean_function)
    q, optimizer = (exact.q_mu, exact.q_sqrt), gpflow.optimizers.NaturalGradient(0.3)
    step = tf.function(lambda: optimizer.minimize(exact.training_loss, [q]))
    for _ in range(60):
        step()
    return exact
