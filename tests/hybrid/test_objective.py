"""The default's loss, against GPflow's exact GP and against dense conditionals."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import functions
from gpflow import kernels as k
from gpflow.likelihoods import Gaussian
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from benchmarks.protocol import draw, matern
from gpflow_select.data.rows import Rows
from gpflow_select.hybrid import nearness
from gpflow_select.hybrid.inducing_variable import HybridKernel
from gpflow_select.hybrid.loss.objective import Objective, Size
from gpflow_select.hybrid.posterior.cells import Cells
from gpflow_select.hybrid.posterior.patches import Lattice, NeighbourSearch
from gpflow_select.kernels.terms import terms_of
from gpflow_select.sgpr.parts import ModelParts
from gpflow_select.utilities.k_d_tree import split_into_cells
from gpflow_select.utilities.parameters import TENSOR_READER, NumpyReader

from ..cases import assert_close, make_data

X, Y = make_data(60, num_outputs=2)


class Unbatched(k.Kernel):
    """A user's kernel that takes only matrices."""

    def __init__(self):
        super().__init__()
        self.width = gpflow.Parameter(1.5, transform=gpflow.utilities.positive())

    def K(self, X, X2=None):
        differences = X[:, None] - (X if X2 is None else X2)[None]
        return 1 / (1 + tf.reduce_sum(differences**2, axis=2) / self.width)

    def K_diag(self, X):
        return tf.ones_like(X[:, 0])


PARTS = {
    "stationary": lambda: (
        k.Matern52(1.3, [0.7, 0.01]) + k.Matern32() + k.White(0.05),
        Gaussian(0.2),
        functions.Zero(),
    ),
    "products": lambda: (
        k.Periodic(k.SquaredExponential(active_dims=[0]), 1.3) * k.RationalQuadratic(alpha=2.0)
        + k.Linear([0.3, 0.5]) * k.Constant(0.7),
        Gaussian(scale=0.5),
        functions.Linear(np.full((2, 2), 0.1), [0.2, -0.1]),
    ),
    "called": lambda: (
        k.Polynomial(2) + Unbatched(),
        Gaussian(scale=functions.Linear([[0.1], [0.0]], [0.5])),
        functions.Constant([0.3]),
    ),
}


@pytest.fixture(scope="module")
def points():
    return gs.Selector(gs.Hybrid(None), 2).select((X, Y), k.Linear())


def with_gradients(loss, module):
    with tf.GradientTape() as tape:
        value = loss()
    return value, *tape.gradient(value, module.trainable_variables)


def ours(objective, model, points):
    parts = ModelParts(HybridKernel(model.kernel, points), model.likelihood, model.mean_function)
    return with_gradients(lambda: objective(parts) - objective.weak_prior(parts), model)


@pytest.mark.parametrize("name", PARTS)
def test_the_head_is_gprs_loss_and_a_weight_is_copies(name, points):
    (kernel, likelihood, mean), weights = PARTS[name](), 1 + np.arange(60) % 3
    objective = Objective((2, 2))
    objective.arrange(Rows.of(X, Y, 1.0 * weights), np.ones(2))
    copies = X.repeat(weights, axis=0), Y.repeat(weights, axis=0)
    exact = gpflow.models.GPR(copies, kernel, mean, likelihood=likelihood)
    assert_close(ours(objective, exact, points), with_gradients(exact.training_loss, exact), 1e-5)


@pytest.mark.parametrize("name", PARTS)
def test_a_conditional_is_the_difference_of_two_exact_losses(name, points):
    (kernel, likelihood, mean), objective = PARTS[name](), Objective((2, 2))
    objective.arrange(Rows.of(X, Y), np.ones(2), Size(num_exact=40, num_conditionals=3))
    rows = objective.X.numpy(), objective.Y.numpy()

    def exact(own):
        return gpflow.models.GPR((rows[0][own], rows[1][own]), kernel, mean, likelihood=likelihood)

    head, pairs = exact(slice(40)), [(exact(s), exact(s[:-1])) for s in objective.sets.numpy()[0]]

    def dense():
        return head.training_loss() + sum(a.training_loss() - b.training_loss() for a, b in pairs)

    assert len(pairs) == 3
    assert_close(ours(objective, head, points), with_gradients(dense, head), 1e-5)


@given(st.integers(1, 900), st.integers(1, 3), st.integers(1, 20), st.booleans())
def test_the_cells_give_the_nearest_rows_by_distance_and_by_the_kernel(
    num_rows, width, count, is_discrete
):
    rng, count = np.random.default_rng(num_rows), min(count, num_rows)
    rows, new = np.split(rng.normal(size=(num_rows + 9, width)) * 3 + 1e6, [num_rows])
    rows, scale = rows.round() if is_discrete else rows, rng.uniform(0.1, 2, width)
    members = split_into_cells(rows * scale, nearness.CELL_ROWS)
    distances = np.linalg.norm((new[:, None] - rows) * scale, axis=2)
    terms = terms_of(k.Matern32(lengthscales=1 / scale))
    arrays = rows, Cells.of(rows, members, scale), new
    tensors = tf.nest.map_structure(tf.constant, arrays)
    for read, (sites, cells, X), by_kernel in (
        (NumpyReader(), arrays, False),
        (NumpyReader(), arrays, True),
        (TENSOR_READER, tensors, True),
    ):
        search = NeighbourSearch(read, sites, cells, count, terms, Lattice.none(width))
        found = np.asarray(search.nearest(X) if by_kernel else cells.closest(X, count))
        assert all(len(set(each)) == count for each in found)
        assert_close(np.take_along_axis(distances, found, 1), np.sort(distances)[:, :count], 1e-5)


def test_nearness_follows_the_lengthscales_and_ignores_unread_columns():
    rows = np.random.default_rng(0).normal(size=(200, 3))
    parts = ModelParts(k.Matern52(1.0, [0.5, 5.0], active_dims=[0, 2]), Gaussian(), None)
    scale = nearness.input_multipliers(parts, rows, 1e-4)
    assert scale[1] == 0 and scale[0] / scale[2] == pytest.approx(10, rel=0.02)


def test_fit_trains_the_users_own_variables_with_gpflows_optimiser(monkeypatch):
    seen, minimize = [], gpflow.optimizers.Scipy.minimize

    def spy(self, closure, variables, **options):
        seen.append((set(map(id, variables)), minimize(self, closure, variables, **options)))
        return seen[-1][1]

    monkeypatch.setattr(gpflow.optimizers.Scipy, "minimize", spy)
    for selector in gs.Selector(gs.Hybrid(None, extend=False)), gs.Selector(gs.HilbertSpace(), 8):
        kernel = matern(2)
        model = selector.fit((X, Y), kernel)
        assert model.kernel.kernel is kernel and len(kernel.trainable_variables) == 2
        assert seen[-1] == (set(map(id, model.trainable_variables)), model.optimizer_result)
        assert model.optimizer_result.fun == pytest.approx(float(model.training_loss()))


def test_a_fit_that_is_cut_short_warns():
    with pytest.warns(gs.SelectionWarning, match="did not converge in 1 iter"):
        gs.Selector(gs.Hybrid(None, extend=False)).fit((X, Y), matern(2), max_iterations=1)


def test_tied_bounded_and_prior_laden_parameters_end_where_the_exact_gps_do():
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (120, 2))
    data = rows, draw(k.RBF(2.0, [0.8, 0.4]), rows, 0.1, rng)

    def kernel():
        first, second = k.RBF(active_dims=[0]), k.RBF(active_dims=[1])
        first.lengthscales.prior = tfp.distributions.Gamma(*np.float64([8, 10]))
        second.lengthscales = tfp.util.DeferredTensor(first.lengthscales, lambda own: own / 2)
        bounded = tfp.bijectors.Sigmoid(*np.float64([0.1, 1.5]))
        first.variance = gpflow.Parameter(1.0, transform=bounded)
        gpflow.set_trainable(second.variance, False)
        return first * second

    exact = gpflow.models.GPR(data, kernel(), noise_variance=0.1)
    gpflow.optimizers.Scipy().minimize(exact.training_loss, exact.trainable_variables)
    model = gs.Selector(gs.Hybrid(extend=False)).fit(data, kernel())
    assert_close(model.training_loss(), exact.training_loss(), 1e-3)
    assert_close(model.predict_y(1.3 * rows), exact.predict_y(1.3 * rows), 0.02)


@pytest.mark.slow
def test_near_copies_of_rows_do_not_collapse_the_noise():
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (500, 3))
    targets = np.sin(3 * rows[:, :1]) + 0.3 * rng.normal(size=(500, 1))
    data = np.r_[rows, rows[:200] + 1e-7], np.r_[targets, targets[:200] + 1e-5]
    model = gs.Selector(gs.Hybrid(None)).fit(data, matern(3))
    assert model.likelihood.variance > 5e-4
