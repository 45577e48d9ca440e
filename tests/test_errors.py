"""Bad input gets an error that names the cause and the remedy, and changes nothing."""

import dask.array
import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import functions, kernels, likelihoods
from gpflow.kernels import ArcCosine, Matern52, Polynomial

import gpflow_select as gs

from .cases import CASES, assert_close, make_data, values

X, Y = make_data(30)


def spoiled(array, value):
    array = array.copy()
    array[17, -1] = value
    return array


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((spoiled(X, np.nan), Y), "X has a masked value or NaN at row 17, column 1.*drop that row"),
        ((X, spoiled(Y, np.inf)), "Y has an infinite value at row 17, column 0"),
        ((np.ma.masked_equal(spoiled(X, 9), 9), Y), "NaN at row 17, column 1"),
        ((pd.DataFrame({"a": X[:, 0], "town": "Ghent"}), Y), r"text.*column 1 \('town'\).*Encode"),
        ((X + 1j, Y), "complex.*real numbers"),
        ((X, Y[:-1]), "30 rows but Y has 29"),
        ((X[:0], Y[:0]), "no rows"),
        ((X[None], Y), r"shape \(1, 30, 2\)"),
        (([[1.0, 2.0], [3.0]], Y[:2]), "differ in length"),
        ((scipy.sparse.csr_array(X), Y), r"sparse matrix.*toarray"),
        ((spoiled(X.astype(object), None), Y), "NaN at row 17, column 1"),
        ((tf.Variable(X[:, 0]), Y), r"tf\.Variable, so it cannot convert"),
        ((dask.array.from_array(X[None]), Y), r"shape \(1, 30, 2\)"),
        (X, r"pair \(X, Y\)"),
    ],
)
def test_bad_data(case, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        case.selector(4, "evidence").fit(data, case.kernel(2))


@pytest.mark.parametrize("name", ["hilbert", "fourier"])
def test_a_bad_box(name):
    case, constant = CASES[name], (X * [1, 0], Y)
    with pytest.raises(ValueError, match=r"constant in column 1.*bounds"):
        case.selector().select(constant, case.kernel(2))
    assert case.selector(bounds=(-2, 2)).select(constant, case.kernel(2)).num_inducing == 12
    with pytest.raises(ValueError, match=r"outside bounds: column 1.*Widen"):
        case.selector(bounds=[(-2, 2), (0, 2)]).select((X, Y), case.kernel(2))
    with pytest.raises(ValueError, match="3 pairs"):
        case.selector(bounds=[(-2, 2)] * 3).select((X, Y), case.kernel(2))


@pytest.mark.parametrize("budget", [0, -3, 2.5, "8", True])
def test_a_budget_that_is_no_positive_integer(budget):
    with pytest.raises(ValueError, match="num_inducing must be a positive integer"):
        gs.Selector(gs.HilbertSpace(), budget)


@pytest.mark.parametrize("criterion", ["no_data", "evidence"])
def test_a_budget_beyond_the_candidates(case, criterion):
    with pytest.raises(ValueError, match=r"exceeds the \d+ usable candidates.*max_candidates"):
        case.selector(30, criterion, max_candidates=20).select((X, Y), case.kernel(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gs.Selector(gs.HilbertSpace(), 4, "best"), "Unknown criterion 'best'.*in_between"),
        (lambda: gs.Selector(gs.HilbertSpace, 4), "Pass an instance"),
        (lambda: gs.Selector(gs.HilbertSpace(), 10**6), "limit is 4 GiB"),
        (lambda: gs.HilbertSpace(max_candidates=10**10), "limit is 4 GiB"),
        (lambda: gs.HilbertSpace("periodic"), "Unknown boundary"),
        (lambda: gs.HilbertSpace(boundary_factor=0.5), "at least 1"),
        (lambda: gs.FourierFeatures(2.0, (0, 1)), "only one"),
        (lambda: gs.FourierFeatures(bounds=(1, 0)), "lower < upper"),
        (lambda: gs.SphericalHarmonics("zonal"), "Unknown basis"),
        (lambda: gs.SelectedHilbertSpace([[0]], (0, 1)), "start at 1"),
        (lambda: gs.SelectedHilbertSpace([[1], [1]], (0, 1)), "duplicate"),
        (lambda: gs.SelectedHilbertSpace([[1.5]], (0, 1)), "integers"),
        (lambda: gs.SelectedFourierFeatures([[0, 0, 1]], (0, 1)), "no sine"),
        (lambda: gs.SelectedSphericalHarmonics([[2, 0]]), "0 or 1"),
        (lambda: gs.SelectedHilbertSpace([], (0, 1)), "indices"),
        (lambda: gs.SelectedHilbertSpace([[1], [2]], (0, 1), blocks=[1, 0]), "rising order"),
        (lambda: gs.SelectedSphericalHarmonics([[0, 0]], axis_order=[1, 1]), "each of 0 to 1"),
        (lambda: gs.HilbertSpace(bounds="wide"), "bounds"),
        (lambda: gs.Hybrid(gs.FourierFeatures()), r"Hybrid\(None\)"),
        (lambda: gs.Hybrid(extend="yes"), "True or False"),
        (lambda: gs.additive(Matern52(), 2), "kernel class"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_an_unsupported_kernel(case):
    for kernel, name in ((Polynomial(), "Polynomial"), (Matern52() * Matern52(), "Product")):
        with pytest.raises(TypeError, match=f"not support the kernel {name}.*Use the hybrid"):
            case.selector().select((X, Y), kernel)
        with pytest.raises(TypeError, match=f"not support the kernel {name}"):
            gpflow.covariances.Kuu(case.pair((X, Y))[1], kernel)


@pytest.mark.parametrize(
    ("name", "kernel", "message"),
    [
        ("hilbert", Matern52(lengthscales=np.ones(3)), r"lengthscales of shape \(3,\).*Give it 2"),
        ("fourier", Matern52(lengthscales=np.ones(3)), "lengthscales of shape"),
        ("spherical", ArcCosine(weight_variances=np.ones(3)), "weight_variances of shape"),
        ("hilbert", Matern52(active_dims=[5]), "active_dims"),
        ("fourier", Matern52(), "additive"),
    ],
)
def test_a_kernel_that_does_not_fit_the_columns(name, kernel, message):
    with pytest.raises(ValueError, match=message):
        CASES[name].selector().select((X, Y), kernel)


def test_bad_rows_at_prediction_or_reassignment(model_case):
    model = model_case.build((X, Y))
    before = model.elbo()
    with pytest.raises(ValueError, match="trained on 2 column"):
        model.predict_y(np.ones((4, 3)))
    with pytest.raises(ValueError, match="NaN at row 17"):
        model.predict_y(spoiled(X, np.nan))
    with pytest.raises(ValueError, match="limit is 4 GiB"):
        model.predict_f(np.zeros((100_000, 2)), full_cov=True)
    with pytest.raises(ValueError, match="same columns"):
        model.data = (X[:, :1], Y)
    assert model.elbo() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_variance": 0.0}, "above 1e-06"),
        ({"noise_variance": 0.5, "likelihood": gpflow.likelihoods.Gaussian()}, "only one"),
        ({"likelihood": gpflow.likelihoods.SwitchedLikelihood([])}, "2 columns"),
        ({"likelihood": gpflow.likelihoods.Bernoulli}, "Pass an instance"),
        ({"likelihood": gpflow.likelihoods.Gaussian(np.ones((7, 1)))}, r"shape \(30, 1\)"),
        ({"mean_function": functions.Linear(np.ones((2, 3)))}, "returns the shape"),
    ],
)
def test_bad_noise(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CASES["hilbert"].build((X, Y), **options)


def test_a_mean_function_of_the_wrong_shape(case):
    with pytest.raises(ValueError, match="mean_function"):
        case.build((X, Y), mean_function=gpflow.functions.Linear(np.ones((3, 1))))


def test_an_interrupted_fit_leaves_the_kernel_as_it_was(data, override):
    def interrupt(*_):
        raise KeyboardInterrupt

    override("train_model", interrupt)
    kernel = Matern52()
    with pytest.raises(KeyboardInterrupt):
        gs.Selector(gs.HilbertSpace(), 8).fit(data, kernel)
    assert values(kernel) == values(Matern52())


HILBERT = gs.Selector(gs.HilbertSpace(), 4, "no_data")
STREAM = tf.data.Dataset.from_tensors((X, Y))


def exact_gp():
    return gpflow.models.GPR((X, Y), Matern52())


def curved(data=(X, Y)):
    return HILBERT.build(data, Matern52(), mean_function=functions.Polynomial(2, 2))


def on_stock_points(data):
    model = HILBERT.build(data, Matern52())
    model.inducing_variable = gpflow.inducing_variables.InducingPoints(X[:3])
    return model


def with_another_kernel(selector, kernel, other):
    return gs.kernel_for(other, selector.select((X, Y), kernel))


MISUSES = {
    "swap takes a gpflow.models.GPR, SGPR or SVGP": lambda: HILBERT.swap(
        gpflow.models.VGP((X, Y), Matern52(), gpflow.likelihoods.Gaussian())
    ),
    "diagnose takes an SGPR": lambda: gs.diagnose(exact_gp()),
    "predict_terms takes a model": lambda: gs.predict_terms(exact_gp(), X),
    "takes a table of scores": lambda: gs.plot_selection(exact_gp()),
    "needs selected features": lambda: gs.FiniteRankKernel(Matern52(), X),
    "must have 2 columns": lambda: HILBERT.select((X, Y), kernels.SharedIndependent(Matern52(), 2)),
    "White only beside other terms": lambda: HILBERT.select((X, Y), kernels.White()),
    "White kernel alone": lambda: gs.Selector().select((X, Y), kernels.White()),
    "Y must have one column": lambda: HILBERT.fit(
        (X, X > 0), Matern52(), likelihood=likelihoods.Bernoulli()
    ),
    "mean function needs the rows in memory. Pass arrays, or do": lambda: curved(STREAM),
    "Pass the new rows as arrays": lambda: curved().add_data(STREAM),
    "Pass arrays, or freeze it": lambda: setattr(curved(), "data", STREAM),
    "needs the model's own features": lambda: on_stock_points((X, Y)).add_data((X, Y)),
    "no weights for rows": lambda: on_stock_points((X, Y, 1 + X[:, 0] ** 2)).elbo(),
    "does not hold its rows": lambda: gs.plot_fit(HILBERT.build(STREAM, Matern52())),
    "other terms or other inputs": lambda: with_another_kernel(
        HILBERT, Matern52(), Matern52() + kernels.Linear()
    ),
    "with more terms": lambda: with_another_kernel(
        gs.Selector(gs.HilbertSpace(), 8, "truncation"), Matern52() + kernels.Linear(), Matern52()
    ),
    "Give each input one Matern": lambda: with_another_kernel(
        CASES["fourier"].selector(), gs.additive(Matern52, 2), Matern52(active_dims=[0])
    ),
}


@pytest.mark.parametrize("message", MISUSES)
def test_a_misuse_is_named(message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        MISUSES[message]()


@pytest.mark.parametrize(
    "selector", [gs.Selector(gs.Hybrid(None)), gs.Selector(gs.HilbertSpace(), 4)]
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_loss_that_is_finite_nowhere_is_named(selector):
    kernel = Matern52()
    kernel.variance.prior = tfp.distributions.Normal(np.float64(np.nan), 1.0)
    with pytest.raises(ValueError, match="not finite at any start"):
        selector.fit((X, Y), kernel)
    assert values(kernel) == values(Matern52())


def test_a_posterior_refuses_to_follow_a_model_onto_other_inducing_variables():
    model = HILBERT.build((X, Y), Matern52())
    posterior = model.posterior()
    model.inducing_variable = gpflow.inducing_variables.InducingPoints(X[:3])
    with pytest.raises(RuntimeError, match=r"model\.posterior\(\) again"):
        posterior.update_cache()
    stock = gpflow.models.SGPR((X, Y), model.kernel, X[:3], likelihood=model.likelihood)
    assert_close(model.compute_qu(), stock.compute_qu())
    assert_close(model.upper_bound(), stock.upper_bound())
    assert model.predict_f_samples(X, 2).shape == (2, 30, 1)
