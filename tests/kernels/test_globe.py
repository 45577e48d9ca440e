"""Harmonics on latitude and longitude, against SciPy, direct sums and the exact GP."""

import dask.array as da
import gpflow
import numpy as np
import pytest
import scipy.special
import tensorflow as tf
from gpflow import kernels

import gpflow_select as gs
from gpflow_select.data.rows import Rows
from gpflow_select.features.spherical.axes import AxesBlock
from gpflow_select.features.spherical.family import spherical_blocks
from gpflow_select.sgpr.nufft_sums import NufftPlan
from gpflow_select.sgpr.parts import ModelParts
from gpflow_select.sgpr.sums import sum_directly
from gpflow_select.sgpr.sums_layout import SumsLayout
from gpflow_select.utilities.parameters import NumpyReader

from ..cases import assert_close, assert_equals_stock, index_set, loss_and_gradient, spoil_rows


def places(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.c_[np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)]


def harmonic(degree, order, X):
    north, east = np.radians(X).T
    return (
        np.sqrt(8 * np.pi) * scipy.special.sph_harm_y(degree, order, np.pi / 2 - north, east).real
    )


def field(count, seed=0):
    X = places(count, seed)
    signal = harmonic(2, 1, X) + 0.5 * harmonic(4, 3, X)
    return X, (signal + 0.1 * np.random.default_rng(seed).normal(size=count))[:, None]


def matern(lengthscale=0.5):
    return gs.OnGlobe(kernels.Matern32(lengthscales=lengthscale))


def selector(budget, criterion="in_between", basis="axes"):
    return gs.Selector(gs.SphericalHarmonics(basis), budget, criterion)


def block_of(indices):
    block = spherical_blocks(matern(), 2, "axes")[0]
    return block.replace(indices=np.array(indices)).with_parameters(NumpyReader())


def test_the_kernel_is_the_base_kernel_of_the_chord():
    X = np.array([[0.0, 179.0], [0.0, -179.0], [90.0, 10.0], [90.0, 250.0], [30.0, 360.0]])
    K = gs.OnGlobe(kernels.SquaredExponential())(X).numpy()
    angles = np.radians([2.0, 0.0, 60.0])
    assert_close(K[[0, 2, 3], [1, 3, 4]], np.exp(-2 * np.sin(angles / 2) ** 2), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "order"), [(0, 0), (1, 1), (7, 0), (12, 5), (80, 80), (80, 3)])
def test_the_harmonics_are_scipys_and_those_of_the_axes(degree, order):
    X = np.r_[places(20), [[90.0, 33.0], [-90.0, 0.0]]]
    block = block_of([[s, order - s, degree - order] for s in range(1 + (order > 0))])
    found = block.features(X)
    assert_close(found[0], (-1) ** order * harmonic(degree, order, X) / (2 - (order > 0)) ** 0.5)
    assert_close(found, AxesBlock.features(block, X))

    @tf.function(input_signature=[tf.TensorSpec([None, 3], tf.int64)])
    def compiled(indices):
        return block.mapped(tf.constant).replace(indices=indices).features(tf.constant(X))

    assert_close(compiled(block.indices), found)


class Cauchy(kernels.IsotropicStationary):
    def K_r2(self, r2):
        return self.variance / (1 + r2)


@pytest.mark.parametrize(
    "base",
    [
        lambda: kernels.Matern52(lengthscales=0.6),
        lambda: kernels.RBF(lengthscales=0.3) + kernels.RationalQuadratic() * kernels.Constant(0.5),
        lambda: Cauchy(lengthscales=0.5),
    ],
)
def test_whole_shells_approach_the_exact_gp_and_its_gradient(base):
    data, kernel = field(40), gs.OnGlobe(base())
    model = selector(41**2, "truncation").build(data, kernel, 0.3)
    exact = gpflow.models.GPR(data, kernel, likelihood=model.likelihood)
    assert_close(loss_and_gradient(model), loss_and_gradient(exact), 2e-3)
    assert_close(model.predict_f(places(9, 1)), exact.predict_f(places(9, 1)), 1e-3)


def test_the_spectrum_of_a_very_short_kernel_is_that_of_the_plane():
    degrees = np.array([50, 100, 250])
    block = block_of(np.c_[0 * degrees, 0 * degrees, degrees])
    block.terms[0].factors[0].base_kernel.lengthscales.assign(0.002)
    rate = 3**0.5 / 0.002
    density = 6 * np.pi * rate**3 / (rate**2 + (degrees + 0.5) ** 2) ** 2.5
    assert_close(
        np.exp(block.log_weights(NumpyReader())[0]) * 4 * np.pi / density, np.ones(3), 1e-4
    )


def test_sums_from_the_weighted_grid_are_the_direct_ones():
    X, Y = field(3000)
    rows = Rows.of(X + np.array([0, 200]), Y, np.random.default_rng(0).uniform(0.1, 2, 3000))
    kernel = matern() + kernels.Constant()
    features = selector(150, "no_prior").select(rows[:2], kernel)
    basis = features.as_basis(kernel, 2).numpy().with_parameters(NumpyReader())
    parts = ModelParts(kernel, gpflow.likelihoods.Gaussian(), gpflow.functions.Zero())
    layout = SumsLayout.around(rows, basis, parts)
    direct = sum_directly(basis, rows.X, *layout.extras(basis, rows))
    spectra = NufftPlan.smallest(basis, layout).transform(rows)
    sizes = np.sqrt(direct.diagonal()) + 1
    assert basis.blocks[0].degrees.max() > 100
    assert np.abs((spectra.sums(basis) - direct) / np.outer(sizes, sizes)).max() < 1e-9

    weights = np.random.default_rng(1).normal(size=(len(direct), 1)) / sizes[:, None]
    assert_close(
        spectra.correlations(basis, weights)(basis), (direct @ weights)[: len(basis)], 1e-7
    )
    assert_close(basis.project(rows.X, Y), basis.features(rows.X) @ Y, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["in_between", "evidence"])
def test_either_range_of_longitudes_gives_one_model_without_seams(criterion):
    X, Y = field(500)
    eastward = np.c_[X[:, 0], X[:, 1] % 360]
    first, second = (selector(20, criterion).fit((each, Y), matern()) for each in (X, eastward))
    assert {(0, 1, 1), (0, 3, 1)} <= index_set(first.inducing_variable)
    assert index_set(first.inducing_variable) == index_set(second.inducing_variable)
    assert_close(first.predict_y(X), second.predict_y(X), 1e-4)
    one_side = np.array([[20.0, 180.0], [90.0, 0.0], [-90.0, 10.0]])
    other_side = np.array([[20.0, -180.0], [90.0, 123.0], [-90.0, 300.0]])
    assert_close(first.predict_f(one_side), first.predict_f(other_side))
    assert_equals_stock(first)


@pytest.mark.slow
def test_the_candidates_reach_a_harmonic_of_degree_110():
    X, Y = field(3000)
    Y += 0.5 * harmonic(110, 30, X)[:, None]
    assert (0, 30, 80) in index_set(selector(1024, "no_prior").select((X, Y), matern()))


def test_streams_and_dask_give_the_same_model_and_a_step_reads_no_rows(override):
    X, Y = field(40_000)
    stream = tf.data.Dataset.from_tensor_slices((X, Y)).batch(7000)
    chunked = da.from_array(X, (9000, 2)), da.from_array(Y, (9000, 1))
    models = [selector(300).build(each, matern()) for each in ((X, Y), stream, chunked)]
    expected = loss_and_gradient(models[0])
    spoil_rows(models[0])
    for model in models:
        assert_close(loss_and_gradient(model), expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "chooser",
    [selector(60, "in_between", "gpfy"), selector(60, "evidence", "phases"), gs.Selector()],
    ids=["gpfy", "phases", "the default"],
)
def test_other_bases_and_the_default_take_it(chooser):
    model = chooser.fit(field(600), matern())
    X, Y = field(200, seed=1)
    assert np.std(model.predict_f(X)[0] - Y) < 0.25


@pytest.mark.slow
def test_it_is_served_and_follows_a_checkpoint_of_higher_degrees(tmp_path):
    data = field(300)
    saved, model = (selector(12, each).build(data, matern()) for each in ("no_prior", "no_data"))
    model.predict = tf.function(model.predict_y, [tf.TensorSpec([None, 2], tf.float64)])
    model.predict(places(3))
    path = tf.train.Checkpoint(model=saved).write(str(tmp_path / "checkpoint"))
    tf.train.Checkpoint(model=model).read(path).assert_consumed()
    tf.saved_model.save(model, str(tmp_path / "served"))
    served = tf.saved_model.load(str(tmp_path / "served"))
    for predict in model.predict, served.predict, tf.function(model.predict_y, jit_compile=True):
        assert_close(tuple(predict(places(5))), saved.predict_y(places(5)))


def test_plots_put_north_up_and_show_degree_against_order():
    X, Y = field(300)
    kernel = gs.OnGlobe(kernels.Matern32(), active_dims=[1, 0])
    data = X[:, ::-1], Y
    axis = gs.plot_fit(selector(12).build(data, kernel)).axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("longitude", "latitude")
    assert axis.get_xlim()[1] > 170 and axis.get_ylim()[1] < 100
    axis = gs.plot_selection(selector(12, "no_prior").score(data, kernel)).axes[1]
    assert axis.get_ylabel() == "degree"
    orders_and_degrees = axis.collections[0].get_offsets().tolist()
    assert [1, 2] in orders_and_degrees and [3, 4] in orders_and_degrees


def test_mistakes_name_their_cause_and_remedy():
    X, Y = field(50)
    model = selector(9).build((X, Y), matern())
    for call in (
        lambda: selector(9).build((X[:, ::-1], Y), matern()),
        lambda: model.predict_f(X[:, ::-1]),
        lambda: matern()(X[:, ::-1]),
    ):
        with pytest.raises(ValueError, match="columns swapped"):
            call()
    with pytest.raises(tf.errors.InvalidArgumentError, match="columns swapped"):
        tf.function(model.predict_f)(X[:, ::-1])
    with pytest.raises(ValueError, match="reads two columns"):
        selector(9).build((np.c_[X, X], Y), matern())
    with pytest.raises(TypeError, match=r"wrap a stationary kernel in gpflow_select\.OnGlobe"):
        selector(9).build((X, Y), kernels.Matern32())
    with pytest.raises(TypeError, match=r"OnGlobe\(a \+ b\)"):
        selector(9).build((X, Y), matern() + matern())
    with pytest.raises(TypeError, match="Linear is not one"):
        gs.OnGlobe(kernels.Matern32() + kernels.Linear())
    with pytest.raises(ValueError, match="several lengthscales"):
        gs.OnGlobe(kernels.Matern32(lengthscales=[1.0, 2.0]))
