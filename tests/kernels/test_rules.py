"""Each kernel rule against the GPflow kernel itself."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as k

import gpflow_select as gs
from gpflow_select.data.rows import Rows
from gpflow_select.kernels import matrices
from gpflow_select.kernels.terms import terms_of
from gpflow_select.sgpr.parts import ModelParts
from gpflow_select.training.starts import tune_periods
from gpflow_select.utilities.parameters import TENSOR_READER, NumpyReader

from ..cases import assert_close, assert_equals_stock, make_data, nystrom, values


def season(period=0.7, column=0, base=k.SquaredExponential):
    return k.Periodic(base(0.9, 0.8, active_dims=[column]), period)


def on(kind, column=0, lengthscale=0.8):
    return kind(1.2, lengthscale, active_dims=[column])


RULES = {
    "exponential": lambda: on(k.Exponential),
    "rational quadratic": lambda: k.RationalQuadratic(1.2, [0.5, 0.7], 2.5),
    "heavy rational quadratic": lambda: k.RationalQuadratic(1.2, 0.3, 1.0, active_dims=[1]),
    "scaled": lambda: k.Constant(2.0) * on(k.Matern52),
    "separable": lambda: on(k.Matern52) * on(k.Matern32, 1, 1.5),
    "gaussians": lambda: k.SquaredExponential(1.1, [0.9, 2.0]) * on(k.SquaredExponential),
    "shifted": lambda: on(k.Cosine, 0, 0.4) * on(k.Matern52),
    "changing season": lambda: season() * on(k.SquaredExponential, 0, 1.5),
    "season": lambda: season(),
    "rough season": lambda: season(base=k.Matern32),
    "cosine": lambda: on(k.Cosine),
    "lines": lambda: k.Linear([0.5, 2.0]) + k.Bias(0.3),
    "white": lambda: on(k.Matern52) + k.White(0.2),
    "additive": lambda: on(k.Matern52) + on(k.SquaredExponential, 1),
    "season by another input": lambda: season() * on(k.SquaredExponential, 1),
    "nested": lambda: (
        k.Constant(0.5) * (on(k.Matern52) + k.Linear(active_dims=[1]) * season()) + k.Constant()
    ),
}
X = np.random.default_rng(0).uniform(-0.6, 0.6, (7, 2))


def large_basis(kernel, boundary="dirichlet", size=2500):
    data = make_data(size)
    family = gs.HilbertSpace(boundary, bounds=(-6, 6), max_candidates=size)
    return gs.Selector(family, size, "no_data").select(data, kernel)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_a_large_basis_has_the_kernels_covariance(name):
    kernel = RULES[name]()
    for boundary in ("dirichlet", "neumann"):
        finite = gs.kernel_for(kernel, large_basis(kernel, boundary))
        assert np.abs(finite(X) - kernel(X)).max() < 0.01 * np.max(kernel(X))


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_numpy_and_tensorflow_agree_on_every_rule(name):
    kernel = RULES[name]()
    basis = large_basis(kernel, size=36).as_basis(kernel, 2)
    assert_close(
        basis.numpy().weighted_features(NumpyReader(), X),
        basis.weighted_features(TENSOR_READER, tf.constant(X)),
        1e-6,
    )
    for read, rows in (NumpyReader(), X), (TENSOR_READER, tf.constant(X)):
        assert_close(matrices.matrix(read, terms_of(kernel), rows), kernel(X), 1e-7)
        assert_close(
            matrices.matrix(read, terms_of(kernel), rows[:3], rows), kernel(X[:3], X), 1e-7
        )
        assert_close(matrices.diagonal(read, terms_of(kernel), rows), kernel(X, full_cov=False))


@pytest.mark.parametrize("name", ["rational quadratic", "changing season", "nested"])
def test_a_model_on_a_rule_has_stock_sgprs_gradients(name, data):
    assert_equals_stock(gs.Selector(gs.HilbertSpace(), 20, "in_between").build(data, RULES[name]()))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["truncation", "no_data", "in_between", "evidence"])
def test_added_terms_share_the_budget_and_white_is_noise(case, data, criterion):
    (X, Y), kernel = data, case.fixed_kernel() + k.Linear() + k.Constant() + k.White(0.05)
    data = X, Y + 3 + 2 * X[:, :1]
    model = case.selector(14, criterion).build(data, kernel)
    features, noise = model.inducing_variable, model.likelihood.variance.numpy()
    assert features.num_inducing == 14 or criterion == "truncation"
    assert len(set(features.blocks.numpy())) > 1

    quiet = k.Sum(kernel.kernels[:-1])
    white = kernel.kernels[-1].variance.numpy()
    twin = gpflow.models.SGPR(
        data, gs.kernel_for(quiet, features), features, noise_variance=noise + white
    )
    assert_close(model.elbo(), twin.elbo(), 1e-6)
    assert_close(model.predict_y(X), twin.predict_y(X), 1e-6)
    assert_close(model.predict_f(X)[1], twin.predict_f(X)[1] + white, 1e-6)


def test_seasons_and_lines_extrapolate_as_the_exact_gps_do():
    X = np.random.default_rng(0).uniform(0, 5, (200, 1))
    data, far = (X, X + np.sin(2 * np.pi * X / 0.7)), np.array([[30.0], [-100.3]])
    kernel = season() + k.Linear() + k.Constant()
    model = gs.Selector(gs.HilbertSpace(), 30, "no_data").build(data, kernel)
    assert_close(
        model.predict_y(far),
        gpflow.models.GPR(data, kernel, noise_variance=0.1).predict_y(far),
        1e-5,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "changes"),
    [(gs.HilbertSpace(), False), (gs.HilbertSpace(), True), (gs.Hybrid(), True)],
)
def test_a_period_that_starts_two_percent_off_is_found_over_many_cycles(family, changes):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 100, (700, 1))
    Y = np.sin(2 * np.pi * X) + 0.5 * np.cos(4 * np.pi * X) + 0.2 * rng.normal(size=X.shape)
    periodic = season(1.02)
    kernel = periodic * k.SquaredExponential(lengthscales=50.0) if changes else periodic
    model = gs.Selector(family, 48).fit((X, Y), kernel)
    assert periodic.period.numpy() == pytest.approx(1, abs=1e-3)
    assert np.std(model.predict_f(X)[0] - Y) < 0.22


class TrendAndSeason(k.Kernel):
    def __init__(self):
        super().__init__()
        self.trend, self.season = on(k.Matern52), season()

    def K(self, X, X2=None):
        return self.trend(X, X2) + self.season(X, X2)

    def K_diag(self, X):
        return self.trend(X, full_cov=False) + self.season(X, full_cov=False)


def test_a_users_rule_is_followed_and_checked(data):
    class Own(TrendAndSeason):
        pass

    kernel, selector = Own(), gs.Selector(gs.HilbertSpace(), 8, "no_data")
    with pytest.raises(TypeError, match=r"kernel Own.*hybrid"):
        selector.select(data, kernel)
    for rule, message in (
        (lambda own: own.trend, "other values"),
        (lambda own: k.Matern52(), "holds"),
    ):
        gs.register_kernel_rule(Own)(rule)
        with pytest.raises((TypeError, ValueError), match=message):
            selector.select(data, kernel)
    gs.register_kernel_rule(Own)(lambda own: own.trend + own.season)
    features = large_basis(kernel, size=300)
    assert_close(nystrom(features, gs.kernel_for(kernel, features), X), kernel(X), 1e-3)


@pytest.mark.parametrize(
    "kernel",
    [
        k.Matern52() + k.Polynomial(),
        k.ChangePoints([k.Matern52(), k.Matern12()], [0.0]),
        k.Cosine() * k.Matern52(),
        k.Periodic(k.Matern52()),
        k.White() * k.Matern52(),
    ],
    ids=["Polynomial", "ChangePoints", "Cosine", "Periodic", "White"],
)
def test_a_term_without_a_rule_is_named_and_the_hybrid_offered(case, data, kernel, request):
    before = values(kernel)
    named = request.node.callspec.id.split("-")[-1] if case.name == "hilbert" else ""
    with pytest.raises(TypeError, match=f"{named}.*hybrid"):
        case.selector(8, "evidence").fit(data, kernel)
    assert values(kernel) == before


def test_the_search_takes_a_product_of_a_season_and_another_input():
    X = make_data(200)[0]
    F = np.sin(2 * np.pi * X[:, :1] / 0.7) * np.cos(X[:, 1:])
    kernel = RULES["season by another input"]()
    gpflow.set_trainable(kernel.kernels[0].period, False)
    Y = F + 0.1 * np.random.default_rng(1).normal(size=F.shape)
    model = gs.Selector(gs.HilbertSpace(), 16).fit((X, Y), kernel)
    assert np.std(model.predict_f(X)[0] - F) < 0.05


@pytest.mark.parametrize("span", [3.0, 100.0], ids=["few cycles", "no peak"])
def test_a_period_stays_where_the_spectrum_says_nothing(span):
    rng, kernel = np.random.default_rng(0), season(1.02)
    rows = Rows.of(rng.uniform(0, span, (300, 1)), rng.normal(size=(300, 1)))
    tune_periods(ModelParts(kernel, gpflow.likelihoods.Gaussian(), gpflow.functions.Zero()), rows)
    assert values(kernel) == values(season(1.02))
