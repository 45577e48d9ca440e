import gpflow
import numpy as np
import pytest
import scipy.special
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Matern12, Matern32, Matern52
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs

from ..cases import assert_close, make_data, nystrom

MATERNS = [Matern12, Matern32, Matern52]
INDICES = np.array([[0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 2, 1], [0, 3, 0], [0, 6, 1], [0, 7, 0]])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_kuu_is_the_rkhs_inner_product_by_quadrature(order):
    """|f|² = ∫ ((κ + d/dx)^order f)² / q + sᵀP⁻¹s, for the state s at the edge."""
    variance, lengthscale, a, b = 1.4, 0.6, -1.0, 2.0
    kappa = np.sqrt(2 * order - 1) / lengthscale
    nodes, weights = np.polynomial.legendre.leggauss(200)
    omega = 2 * np.pi * INDICES[:, 1:2] / (b - a)

    def derivative(n, x):
        return omega**n * np.cos(omega * (x - a) + (n - INDICES[:, 2:]) * np.pi / 2)

    x = a + (nodes + 1) * (b - a) / 2
    driven = sum(
        scipy.special.comb(order, n) * kappa ** (order - n) * derivative(n, x)
        for n in range(order + 1)
    )
    intensity = variance * kappa ** (2 * order - 1) * [2, 4, 16 / 3][order - 1]
    third = kappa**2 / 3
    stationary = [
        [[1]],
        np.diag([1, kappa**2]),
        [[1, 0, -third], [0, third, 0], [-third, 0, kappa**4]],
    ]
    state = np.hstack([derivative(n, a) for n in range(order)])
    expected = (driven * weights * (b - a) / 2) @ driven.T / intensity
    expected += state @ np.linalg.solve(variance * np.array(stationary[order - 1]), state.T)

    features = gs.SelectedFourierFeatures(INDICES, (a, b))
    kernel = MATERNS[order - 1](variance, lengthscale)
    assert_close(Kuu(features, kernel), expected)
    assert_close(Kuf(features, kernel, x[:, None]), derivative(0, x))


@given(kernel_class=st.sampled_from(MATERNS), lengthscale=st.floats(0.1, 10))
def test_the_residual_is_positive_semi_definite_inside_and_outside(kernel_class, lengthscale):
    kernel, X = kernel_class(1.0, lengthscale), np.linspace(-4, 5, 80)[:, None]
    residual = kernel(X) - nystrom(gs.SelectedFourierFeatures(INDICES, (-1, 2)), kernel, X)
    assert np.linalg.eigvalsh(residual).min() > -1e-7


@pytest.mark.parametrize("kernel_class", MATERNS)
def test_outside_a_feature_is_the_gps_extrapolation_from_inside(kernel_class):
    """The reproducing property: Kuf(x) = k(x, Z) k(Z, Z)⁻¹ φ(Z) once Z pins down the edge."""
    kernel, features = kernel_class(1.0, 0.9), gs.SelectedFourierFeatures(INDICES[:3], (-1, 2))
    for edge, outward in ((2, 1), (-1, -1)):
        Z = edge - outward * np.array([[0], [0.004], [0.008]])
        X = edge + outward * np.array([[0.1], [0.7], [2.0]])
        expected = Kuf(features, kernel, Z) @ np.linalg.solve(kernel(Z), kernel(Z, X))
        np.testing.assert_allclose(Kuf(features, kernel, X), expected, atol=0.02)


def test_the_bound_rises_toward_the_exact_gps():
    data = make_data(60, 3)
    kernel = Matern52(0.7, 0.8, active_dims=[2]) + Matern32(1.2, 1.5, active_dims=[0])
    exact = gpflow.models.GPR(data, kernel, noise_variance=0.1).log_marginal_likelihood()
    family = gs.FourierFeatures(boundary_factor=4.0)
    gaps = [
        exact - gs.Selector(family, M, "no_data").build(data, kernel).elbo() for M in (10, 40, 240)
    ]
    assert gaps[0] > gaps[1] > gaps[2] > 0
    assert gaps[2] < 0.1


@pytest.mark.parametrize(("budget", "reached"), [(20, 20), (19, 20), (64, 60), (256, 252), (1, 4)])
def test_truncation_takes_the_nearest_reachable_budget(budget, reached):
    selector = gs.Selector(gs.FourierFeatures(), budget, "truncation")
    indices = selector.select(make_data(50, 4), gs.additive(Matern52, 4)).indices.numpy()
    assert np.bincount(indices[:, 0]).tolist() == [reached // 4] * 4
    assert indices[:, 1].max() == reached // 8


def test_scores_use_orthonormal_features_and_the_density_over_the_length(data):
    X, Y = data
    selector = gs.Selector(gs.FourierFeatures(bounds=(-2, 3), max_candidates=30), 4, "in_between")
    table = selector.score(data, gs.additive(Matern12, 2))
    axis, frequency, is_sine = table.indices.T
    omega = 2 * np.pi * frequency / 5
    Phi = np.cos(omega * (X[:, axis] + 2) - is_sine * np.pi / 2) * np.where(frequency, 2**0.5, 1)
    assert_close(table.projection, Phi.T @ Y)
    assert_close(table.prior_weight, 2 / (1 + omega**2) / 5)
