import importlib.util

import gpflow
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import tensorflow as tf
from gpflow.covariances import Kuf
from gpflow.kernels import ArcCosine
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from gpflow_select.features.spherical import gpfy_tables
from gpflow_select.features.spherical.family import block_class
from gpflow_select.kernels.funk_hecke import shell_size
from gpflow_select.kernels.spheres import arc_cosine_log_eigenvalues as log_eigenvalues

from ..cases import assert_close, index_set, make_data, nystrom

needs_gpfy = pytest.mark.skipif(
    not importlib.util.find_spec("gpfy"), reason="gpfy is not installed"
)
BASES = ["axes", pytest.param("gpfy", marks=needs_gpfy)]


def shells(name, dimension, degrees):
    domain = block_class(name).bare(dimension)
    return domain.replace(indices=np.array([j for degree in degrees for j in domain.shell(degree)]))


def unit_vectors(dimension, count, seed=0):
    Z = np.c_[np.random.default_rng(seed).normal(size=(dimension, count)), np.eye(dimension)]
    return Z / np.linalg.norm(Z, axis=0)


def assert_addition_theorem(name, dimension, degree):
    basis, Z = shells(name, dimension, [degree]), unit_vectors(dimension, 5)
    cosines, alpha = np.clip(Z.T @ Z, -1, 1), (dimension - 2) / 2
    if dimension == 2:
        zonal = scipy.special.eval_chebyt(degree, cosines)
    else:
        zonal = scipy.special.eval_gegenbauer(degree, alpha, cosines)
    assert len(basis) == shell_size(dimension, degree)
    for harmonics in (
        basis.harmonics(Z),
        basis.mapped(tf.constant).harmonics(tf.constant(Z)).numpy(),
    ):
        assert_close(harmonics.T @ harmonics / len(basis), zonal / zonal[0, 0], 1e-7)


@pytest.mark.parametrize("name", BASES)
@given(dimension=st.integers(3, 9), degree=st.integers(0, 5))
def test_a_shell_satisfies_the_addition_theorem(name, dimension, degree):
    assert_addition_theorem(name, dimension, degree)


@pytest.mark.parametrize(("dimension", "degree"), [(2, 0), (2, 3), (2, 1200), (3, 80), (31, 2)])
def test_the_axes_basis_holds_at_any_size(dimension, degree):
    assert_addition_theorem("axes", dimension, degree)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("dimension", [3, 6])
def test_eigenvalues_equal_funk_hecke_quadrature_and_zero_shells_are_exact(order, dimension):
    angles, alpha = np.linspace(0, np.pi, 2001), (dimension - 2) / 2
    shape, measure = ArcCosine(order)._J(angles) / np.pi, np.sin(angles) ** (dimension - 2)
    zonal = scipy.special.eval_gegenbauer(np.arange(9)[:, None], alpha, np.cos(angles))
    expected = scipy.integrate.simpson(zonal / zonal[:, :1] * np.asarray(shape) * measure, x=angles)
    expected /= scipy.integrate.simpson(measure, x=angles)
    actual = np.exp(log_eigenvalues(order, dimension, np.arange(9)))
    assert_close(actual, expected, 1e-10)
    assert np.flatnonzero(actual == 0).tolist() == list(range(order + 2, 9, 2))


@pytest.mark.slow
@needs_gpfy
@pytest.mark.parametrize(("num_inputs", "num_shells"), [(2, 12), (5, 5)])
def test_harmonics_and_eigenvalues_are_gpfys(num_inputs, num_shells):
    import jax
    from gpfy.spherical import ArcCosine as TheirArcCosine
    from gpfy.spherical_harmonics import SphericalHarmonics

    key, theirs = jax.random.PRNGKey(0), SphericalHarmonics(num_shells)
    Z = unit_vectors(num_inputs + 1, 6)
    expected = theirs.polynomial_expansion(theirs.init(key, num_inputs), Z.T)
    assert_close(shells("gpfy", num_inputs + 1, range(num_shells)).harmonics(Z), expected, 1e-7)
    for order in (0, 1):  # gpfy's kernel of order 2 is not GPflow's
        kernel = TheirArcCosine(order=order)
        expected = kernel.eigenvalues(kernel.init(key, num_inputs), np.arange(num_shells))
        assert_close(
            np.exp(log_eigenvalues(order, num_inputs + 1, np.arange(num_shells))), expected
        )


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_residual_is_positive_and_the_bound_rises_toward_the_exact_gps(name, order):
    X, Y = make_data(40, 3)
    kernel = ArcCosine(order, 1.3, [0.5, 2.0], 0.7, active_dims=[2, 0])
    exact = gpflow.models.GPR((X, Y), kernel, noise_variance=0.5).log_marginal_likelihood()
    gaps = []
    for budget in (6, 40, 400):
        model = gs.Selector(gs.SphericalHarmonics(name), budget, "no_data").build(
            (X, Y), kernel, 0.5
        )
        residual = kernel(X) - nystrom(model.inducing_variable, kernel, X)
        assert np.linalg.eigvalsh(residual).min() > -1e-6
        gaps.append(exact - model.elbo())
    assert gaps[0] > gaps[1] > gaps[2] > 0
    assert gaps[2] < [0.7, 0.01, 0.01][order]


@pytest.mark.parametrize(
    "criterion", ["no_prior", "information_gain", lambda c: -c.prior_weight, "evidence"]
)
def test_no_score_picks_a_zero_shell(data, criterion):
    selector = gs.Selector(gs.SphericalHarmonics(max_candidates=100), 30, criterion)
    degrees = selector.select(data, ArcCosine(1)).indices.numpy().sum(axis=1)
    assert not np.any((degrees >= 3) & (degrees % 2 == 1))


def test_truncation_keeps_whole_shells_and_equals_no_data_on_an_even_one(data):
    def select(budget, criterion):
        return gs.Selector(gs.SphericalHarmonics(), budget, criterion).select(data, ArcCosine(1))

    assert index_set(select(15, "truncation")) == index_set(select(9, "no_data"))
    with_zero_shell = Kuf(select(16, "truncation"), ArcCosine(1), data[0]).numpy()
    assert np.sum(~with_zero_shell.any(axis=1)) == 7


def test_without_gpfy_the_error_names_the_install_command(data, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install"):
        gpfy_tables._directions.__wrapped__(3)
    with pytest.raises(ImportError, match="pip install"):
        gs.fit_phase_truncation(data, ArcCosine(1), 8)


@needs_gpfy
@pytest.mark.parametrize(
    ("num_inputs", "budget", "criterion"),
    [(1, 4, "no_data"), (20, 4, "no_data"), (8, 600, "no_data"), (15, 4000, "no_data")],
)
def test_beyond_gpfys_tables_the_error_names_axes(num_inputs, budget, criterion):
    with pytest.raises(ValueError, match='"axes"'):
        selector = gs.Selector(gs.SphericalHarmonics("gpfy"), budget, criterion)
        selector.select(make_data(30, num_inputs), ArcCosine(1))


@pytest.mark.slow
@needs_gpfy
def test_the_gpfy_basis_compiles_with_xla(data):
    model = gs.Selector(gs.SphericalHarmonics("gpfy"), 12, "in_between").build(data, ArcCosine(1))

    def gradient():
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return tuple(tape.gradient(loss, model.trainable_variables))

    assert_close(tf.function(gradient, jit_compile=True)(), gradient())
