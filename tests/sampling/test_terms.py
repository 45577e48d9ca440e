"""The terms and the slopes of drawn functions."""

import gpflow
import numpy as np
import pytest
from gpflow import kernels

import gpflow_select as gs

from ..cases import assert_close, make_data

X, Y = make_data(60)
XNEW = make_data(5, seed=1)[0] * 0.8


def sum_of_two():
    return gs.additive(kernels.Matern52, 2)


MODELS = {
    "hilbert": (gs.Selector(gs.HilbertSpace(), 16), sum_of_two, None),
    "fourier": (gs.Selector(gs.FourierFeatures(), 14), sum_of_two, None),
    "harmonics": (
        gs.Selector(gs.SphericalHarmonics(), 16),
        lambda: kernels.ArcCosine(1) + kernels.Constant(),
        None,
    ),
    "default": (gs.Selector(), sum_of_two, None),
    "labels": (gs.Selector(gs.Hybrid(), 16), sum_of_two, gpflow.likelihoods.Bernoulli),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_terms_add_up_with_the_variances_of_predict_terms_and_slopes_are_differences(name):
    selector, kernel, likelihood = MODELS[name]
    model = selector.fit(
        (X, 1.0 * (0.3 * np.cos(40 * X[:, :1]) < Y) if likelihood else Y),
        kernel(),
        mean_function=gpflow.functions.Linear(np.zeros((2, 1))),
        likelihood=likelihood and likelihood(),
    )
    draws = gs.sample_functions(model, 2000, seed=0)
    terms = draws.terms(XNEW)
    assert_close(sum(terms) + model.mean_function(XNEW), draws(XNEW), 1e-7)
    for drawn, term in zip(terms, gs.predict_terms(model, XNEW), strict=True):
        mean, variance = term.mean, term.variance
        assert np.all(np.abs(np.mean(drawn, axis=0) - mean) <= 0.1 * np.sqrt(variance) + 1e-6)
        np.testing.assert_allclose(np.var(drawn, axis=0), variance, 0.2, 1e-8)

    slopes = [(draws(XNEW + step) - draws(XNEW - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_close(draws.gradient(XNEW), np.stack(slopes, axis=-1), 1e-3)
