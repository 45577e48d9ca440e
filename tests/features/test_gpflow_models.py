"""The inducing variables inside GPflow's own models."""

import gpflow
import numpy as np
import pytest
import scipy.stats
from gpflow.inducing_variables import SharedIndependentInducingVariables
from gpflow.models import GPRFITC, SGPR, SVGP

import gpflow_select as gs

from ..cases import assert_close, make_data, nystrom, stock_twin


def test_stock_sgpr_trains_and_brackets_the_marginal_likelihood(any_case, data):
    model = SGPR(data, *any_case.pair(data), noise_variance=0.1)
    before = model.elbo()
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 5}
    )
    exact = gpflow.models.GPR(
        data, model.kernel, likelihood=model.likelihood
    ).log_marginal_likelihood()
    assert before < model.elbo() <= exact + 1e-6 <= model.upper_bound() + 2e-6
    assert_close(model.posterior().predict_f(data[0]), model.predict_f(data[0]))
    assert np.isfinite(model.predict_f_samples(data[0][:9], 2)).all()


def test_fitc_equals_its_dense_formula(any_case, data):
    (X, Y), (kernel, features) = data, any_case.pair(data)
    Q = nystrom(features, kernel, X)
    covariance = Q + np.diag(kernel(X, full_cov=False) - np.diag(Q) + 0.1)
    model = GPRFITC(data, kernel, features, noise_variance=0.1)
    assert_close(
        model.fitc_log_marginal_likelihood(),
        scipy.stats.multivariate_normal.logpdf(Y[:, 0], cov=covariance),
    )


@pytest.mark.parametrize("whiten", [True, False])
def test_one_natural_gradient_step_takes_svgp_to_sgpr(any_case, data, whiten):
    (X, Y), (kernel, features) = data, any_case.pair(data)
    model = SVGP(kernel, gpflow.likelihoods.Gaussian(0.1), features, whiten=whiten, num_data=150)
    gpflow.optimizers.NaturalGradient(1.0).minimize(
        model.training_loss_closure(data, compile=False), [(model.q_mu, model.q_sqrt)]
    )
    collapsed = stock_twin(model, data)
    assert_close(model.elbo(data), collapsed.elbo(), 1e-6)
    assert_close(
        np.mean([model.elbo((X[i::3], Y[i::3])) for i in range(3)]), collapsed.elbo(), 1e-6
    )
    assert_close(model.posterior().predict_f(X), collapsed.predict_f(X), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [gpflow.likelihoods.Bernoulli, gpflow.likelihoods.Poisson])
def test_svgp_learns_labels_and_counts(case, data, likelihood):
    X, F = data
    Y = 1.0 * (
        F > 0
        if likelihood is gpflow.likelihoods.Bernoulli
        else np.random.default_rng(0).poisson(np.exp(F))
    )
    kernel, features = case.pair((X, Y - Y.mean()))
    model = SVGP(kernel, likelihood(), features)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss_closure((X, Y)), model.trainable_variables, options={"maxiter": 40}
    )
    assert np.corrcoef(model.predict_f(X)[0][:, 0], F[:, 0])[0, 1] > 0.7


def test_shared_independent_outputs_equal_separate_latent_functions(any_case):
    data = make_data(num_outputs=2)
    kernel, features = any_case.pair(data)
    options = {"num_latent_gps": 2, "q_mu": np.random.default_rng(0).normal(size=(12, 2))}
    likelihood = gpflow.likelihoods.Gaussian()
    shared = SVGP(
        gpflow.kernels.SharedIndependent(kernel, 2),
        likelihood,
        SharedIndependentInducingVariables(features),
        **options,
    )
    plain = SVGP(kernel, likelihood, features, **options)
    assert_close(shared.elbo(data), plain.elbo(data), 1e-5)  # GPflow adds its own jitter here
    assert_close(shared.posterior().predict_f(data[0]), plain.predict_f(data[0]), 1e-4)


def test_the_summary_lists_the_parameters_and_nothing_trains_the_selection(case, data, capsys):
    model = case.selector().build(data, case.kernel(2))
    gpflow.set_trainable(model, True)
    gpflow.utilities.print_summary(model)
    assert "likelihood.variance" in capsys.readouterr().out
    assert len(model.trainable_variables) == len(case.kernel(2).trainable_variables) + 1
    assert not model.inducing_variable.indices.trainable


def test_a_users_own_indices_rebuild_a_selection(case, data):
    kernel, features = case.pair(data)
    arguments = [features.indices] + ([] if case.name == "spherical" else [features.bounds])
    own = type(features)(*arguments)
    assert isinstance(own, gpflow.inducing_variables.InducingVariables)
    assert_close(gs.FiniteRankKernel(kernel, own)(data[0]), nystrom(features, kernel, data[0]))
