import gpflow
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import ArcCosine
from hypothesis import given
from hypothesis import strategies as st

import gpflow_select as gs
from gpflow_select.features.spherical.phases import SelectedPhases
from gpflow_select.search.phases.candidates import HIGHEST_DEGREE
from gpflow_select.search.phases.picking import picks_by_bound
from gpflow_select.training.optimizer import minimize

from ..cases import assert_close, assert_equals_stock, make_data, nystrom, values


def selector(budget=16):
    return gs.Selector(gs.SphericalHarmonics("phases"), budget)


def arc_cosine(num_inputs, order=1):
    return ArcCosine(order, 1.3, np.linspace(0.5, 2, num_inputs), 0.7)


def phases_of(degrees, num_inputs, seed=0):
    directions = np.random.default_rng(seed).normal(size=(len(degrees), num_inputs + 1))
    return SelectedPhases(np.c_[degrees, np.arange(len(degrees))], directions)


def on_sphere(kernel, homogeneous):
    weighted = homogeneous * np.sqrt(np.r_[kernel.weight_variances, kernel.bias_variance.numpy()])
    lengths = np.linalg.norm(weighted, axis=1)
    return weighted / lengths[:, None], lengths


def exact_covariance(model):
    """GPflow's own arc-cosine matrix has a NaN wherever round-off takes a cosine beyond one."""
    X = np.asarray(model.data[0])
    kernel = model.kernel
    rows, lengths = on_sphere(kernel, np.c_[X, np.ones(len(X))])
    shape = kernel._J(tf.constant(np.arccos(np.clip(rows @ rows.T, -1, 1)))) / np.pi
    return kernel.variance * shape * np.outer(lengths, lengths) ** kernel.order


def exact_evidence(model):
    Y = np.asarray(model.data[1])
    noise = model.likelihood.variance * np.eye(len(Y))
    factor = tf.linalg.cholesky(exact_covariance(model) + noise)
    return gpflow.logdensities.multivariate_normal(Y, 0 * Y, factor)[0]


def shell_by_quadrature(kernel, dimension, degree, cosines):
    """The kernel's part of one degree, by projecting GPflow's own kernel on the polynomial."""
    alpha = dimension / 2 - 1
    nodes, weights = np.polynomial.legendre.leggauss(400)
    angles = (nodes + 1) * np.pi / 2
    weights = weights * np.sin(angles) ** (dimension - 2)

    def polynomial(t):
        if alpha == 0:
            return scipy.special.eval_chebyt(degree, t)
        return scipy.special.eval_gegenbauer(degree, alpha, t)

    shape = kernel.variance * kernel._J(tf.constant(angles)).numpy() / np.pi
    at_nodes = polynomial(np.cos(angles))
    return np.sum(weights * shape * at_nodes) / (weights @ at_nodes**2) * polynomial(cosines)


@given(st.sampled_from([1, 2, 5, 30, 100]), st.integers(0, 2), st.integers(0, 9))
def test_kuu_and_kuf_are_the_kernels_own_parts_of_each_degree(num_inputs, order, seed):
    degrees = {0: [0, 1, 3, 3, 7], 1: [0, 1, 2, 2, 8], 2: [0, 2, 3, 3, 7]}[order]
    kernel, features = arc_cosine(num_inputs, order), phases_of(degrees, num_inputs, seed)
    X = make_data(9, num_inputs)[0]
    Z, _ = on_sphere(kernel, features.directions.numpy())
    rows, lengths = on_sphere(kernel, np.c_[X, np.ones(len(X))])

    def parts(others):
        pairs = zip(degrees, Z @ others.T, strict=True)
        return np.array([shell_by_quadrature(kernel, num_inputs + 1, *each) for each in pairs])

    assert_close(Kuf(features, kernel, X) / lengths**order, parts(rows), 1e-7)
    assert_close(Kuu(features, kernel), parts(Z) * np.equal.outer(degrees, degrees), 1e-7)


def test_the_whitened_functions_are_gpfys_phase_features():
    gpfy = pytest.importorskip("gpfy.spherical_harmonics")
    import jax

    harmonics = gpfy.SphericalHarmonics(3, phase_truncation=3)
    state = harmonics.init(jax.random.PRNGKey(0), 4)
    shells = [np.asarray(each) for each in harmonics.Vs(state)]
    degrees = np.repeat(range(3), list(map(len, shells)))
    features = SelectedPhases(np.c_[degrees, np.arange(len(degrees))], np.concatenate(shells))
    kernel, X = ArcCosine(1, weight_variances=np.ones(4)), make_data(9, 4)[0]
    rows, lengths = on_sphere(kernel, np.c_[X, np.ones(len(X))])

    covariance = Kuu(features, kernel).numpy()
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), Kuf(features, kernel, X))
    eigenvalues = covariance.diagonal() / np.array([1, 5, 14])[degrees]
    theirs = np.asarray(harmonics.polynomial_expansion(state, rows))
    assert_close(whitened / lengths / np.sqrt(eigenvalues)[:, None], theirs, 1e-6)


def test_with_whole_shells_they_span_what_the_harmonics_on_the_axes_do():
    X, Y = make_data(30, 2)
    kernel = arc_cosine(2)
    axes = gs.Selector(gs.SphericalHarmonics(), 9, "truncation").select((X, Y), kernel)
    phases = phases_of([0] + [1] * 3 + [2] * 5, 2)
    assert_close(nystrom(phases, kernel, X), nystrom(axes, kernel, X), 1e-5)


@pytest.mark.parametrize("num_outputs", [1, 2])
def test_each_pick_is_the_one_that_raises_the_dense_bound_most(num_outputs):
    X, Y = make_data(40, 2, num_outputs)
    kernel, features = arc_cosine(2), phases_of([0] * 2 + [1] * 5 + [2] * 7 + [4] * 6, 2)
    A, F = Kuu(features, kernel).numpy(), Kuf(features, kernel, X).numpy() / 0.3

    def bound(picks):
        Q = F[picks].T @ np.linalg.solve(A[np.ix_(picks, picks)], F[picks])
        evidence = scipy.stats.multivariate_normal(cov=Q + np.eye(40)).logpdf(Y.T / 0.3)
        return np.sum(evidence + np.trace(Q) / 2)

    deviations = np.sqrt(A.diagonal())[:, None]
    scaled = A / deviations / deviations.T, F / deviations, Y / 0.3
    order, gains, _ = picks_by_bound(*scaled, most=20)
    assert len(order) == 1 + 3 + 5 + 6  # A shell closes when it is spanned.
    for count in range(1, 8):
        before = list(order[:count])
        tried = [bound([*before, each]) for each in range(20) if each not in before]
        assert_close(gains[order[count]], max(tried) - bound(before), 1e-5)

    some, _, explained = picks_by_bound(*scaled, most=7)
    nystrom_diagonal = np.diag(A[:, some] @ np.linalg.solve(A[np.ix_(some, some)], A[some]))
    assert_close(explained, nystrom_diagonal / A.diagonal())


def one_input_among_ten():
    X = make_data(200, 10)[0]
    kernel = ArcCosine(1, weight_variances=np.r_[1.0, np.full(9, 1e-10)])
    return (X, np.sin(4 * X[:, :1])), kernel


def test_the_degrees_rise_when_the_weights_leave_few_inputs():
    data, kernel = one_input_among_ten()
    old = gpflow.models.SGPR(data, kernel, data[0][:8].copy(), noise_variance=1e-3)
    model = selector(40).swap(old)
    assert model.inducing_variable.num_inducing == 40
    K = exact_covariance(model).numpy()
    exact_mean = K @ np.linalg.solve(K + 1e-3 * np.eye(200), data[1])
    # Up to degree 8, one input has only 11 harmonics with a weight.
    assert np.std(model.predict_f(data[0])[0] - exact_mean) < 0.03
    assert model.elbo() < exact_evidence(model)


def test_a_checkpoint_with_higher_degrees_opens_and_an_older_graph_says_to_compile(data, tmp_path):
    saved, model = (
        gpflow.models.SGPR(data, arc_cosine(2), phases_of([0, 1, 2, last], 2)) for last in (20, 4)
    )
    X = data[0][:5]
    compiled = tf.function(model.predict_f)
    compiled(X)
    path = tf.train.Checkpoint(model=saved).write(str(tmp_path / "checkpoint"))
    tf.train.Checkpoint(model=model).read(path).assert_consumed()
    with pytest.raises(tf.errors.InvalidArgumentError, match="Compile the function again"):
        compiled(X)
    assert_close(tf.function(model.predict_f)(X), saved.predict_f(X))


def test_max_candidates_ends_the_list_of_phases():
    data, kernel = one_input_among_ten()
    family = gs.SphericalHarmonics("phases", max_candidates=100)
    assert len(gs.Selector(family, 8).score(data, kernel)) == 100
    with pytest.raises(ValueError, match="raise max_candidates"):
        gs.Selector(family, 101).select(data, kernel)


def test_the_polynomials_hold_at_the_highest_degree():
    kernel, X = ArcCosine(1), make_data(50, 1)[0]
    features = phases_of([HIGHEST_DEGREE], 1)
    Z, _ = on_sphere(kernel, features.directions.numpy())
    rows, lengths = on_sphere(kernel, np.c_[X, np.ones(len(X))])
    correlations = Kuf(features, kernel, X) / lengths / Kuu(features, kernel)
    assert_close(correlations, np.cos(HIGHEST_DEGREE * np.arccos(Z @ rows.T)), 1e-7)


@pytest.mark.parametrize(
    ("num_inputs", "order", "budget"),
    [
        (3, 1, 24),
        pytest.param(1, 0, 40, marks=pytest.mark.slow),
        pytest.param(2, 2, 60, marks=pytest.mark.slow),
        pytest.param(100, 1, 24, marks=pytest.mark.slow),
    ],
)
def test_a_fit_spends_its_budget_on_shells_with_weight_and_bounds_the_evidence(
    num_inputs, order, budget
):
    data = make_data(200, num_inputs)
    model = selector(budget).fit(data, arc_cosine(num_inputs, order))
    features = model.inducing_variable
    assert isinstance(features, gs.SelectedSphericalHarmonics) and features.basis == "phases"
    assert isinstance(features.directions, gpflow.Parameter) and features.num_inducing == budget
    degrees = features.indices.numpy()[:, 0]
    assert not np.any((degrees > order) & ((degrees - order) % 2 == 0))
    assert model.elbo() < exact_evidence(model)
    assert np.corrcoef(model.predict_f(data[0])[0][:, 0], data[1][:, 0])[0, 1] > 0.7


@pytest.mark.slow
def test_the_directions_train_unless_they_are_frozen():
    data = make_data(200, 2)
    trained = selector().fit(data, arc_cosine(2))
    model = selector().build(data, arc_cosine(2))
    assert_equals_stock(model)
    directions = model.inducing_variable.directions
    selected = directions.numpy()
    assert all(np.isclose(data[0], row[:2]).all(axis=1).any() for row in selected)
    gpflow.set_trainable(directions, False)
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    assert_close(directions.numpy(), selected, 0)
    assert trained.elbo() > model.elbo() + 1
    assert_close(trained.optimizer_result.fun, trained.training_loss())


@pytest.mark.slow
def test_a_stock_svgp_trains_them_in_a_loop(data):
    kernel = arc_cosine(2)
    features = selector().select(data, kernel)
    model = gpflow.models.SVGP(kernel, gpflow.likelihoods.Gaussian(), features)
    loss, start = model.training_loss_closure(data), features.directions.numpy()
    before = loss()
    gpflow.optimizers.Scipy().minimize(loss, model.trainable_variables, options={"maxiter": 30})
    assert loss() < before - 100 and np.abs(features.directions - start).max() > 1e-3


@pytest.mark.slow
def test_a_stream_trains_them_on_its_sample_and_labels_get_an_svgp():
    X, Y = make_data(300, 3)
    stream = tf.data.Dataset.from_tensor_slices((X, Y)).batch(100)
    streamed, held = (selector().fit(rows, arc_cosine(3)) for rows in (stream, (X, Y)))
    assert abs(streamed.elbo() - held.elbo()) < 10
    assert not streamed.inducing_variable.directions.trainable
    labels = X, 1.0 * (Y > 0)
    model = selector().fit(labels, arc_cosine(3), likelihood=gpflow.likelihoods.Bernoulli())
    assert np.mean((model.predict_y(X)[0] > 0.5) == (Y > 0)) > 0.85


@pytest.mark.slow
def test_swap_keeps_the_values_and_the_table_plots(data):
    kernel = arc_cosine(2)
    old = gpflow.models.SGPR(data, kernel, data[0][:8].copy(), noise_variance=0.3)
    assert values(selector().swap(old).kernel) == values(kernel)
    table = selector().score(data, kernel)
    assert table.selected.sum() == 16 and table.projection.shape == (len(table), 1)
    figure = gs.plot_selection(table)
    assert len(figure.axes[0].collections[1].get_offsets()) == 16
    plt.close(figure)


@pytest.mark.slow
def test_the_automatic_budget_is_one_that_diagnose_accepts(data):
    small, automatic = (selector(size).fit(data, arc_cosine(2)) for size in (10, None))
    assert gs.diagnose(small, verbose=False).budget_too_small
    assert not gs.diagnose(automatic, verbose=False).budget_too_small


def test_a_one_pass_criterion_is_sent_to_evidence():
    with pytest.raises(ValueError, match="criterion='evidence'"):
        gs.Selector(gs.SphericalHarmonics("phases"), 16, "in_between")


@pytest.mark.parametrize("is_sum", [False, True])
def test_the_cheap_step_has_the_models_loss_and_its_gradient(is_sum, monkeypatch):
    X, Y = make_data(80, num_inputs=3, num_outputs=2)
    kernel = ArcCosine(1, 1.0, np.ones(3)) + gpflow.kernels.Linear() if is_sum else gs.NTK(2)
    runs = []

    def recorded(evaluate, start, *arguments, **options):
        runs.append((evaluate, start, minimize(evaluate, start, *arguments, **options)))
        return runs[-1][-1]

    monkeypatch.setattr("gpflow_select.search.phases.loss.minimize", recorded)
    mean = gpflow.functions.Linear(np.zeros((3, 2)), np.zeros(2))
    selector = gs.Selector(gs.SphericalHarmonics("phases"), 14)
    model = selector.fit((X, Y, np.resize([0.5, 1.5], 80)), kernel, mean_function=mean)
    evaluate, start, result = runs[-1]
    constant = Y.size * np.log(2 * np.pi) / 2
    assert_close(result.fun + constant, model.training_loss(), 1e-4)
    for step in 1e-5 * np.random.default_rng(0).normal(size=(5, len(start))):
        change = evaluate(start + step)[0] - evaluate(start - step)[0]
        assert change / 2 == pytest.approx(evaluate(start)[1] @ step, rel=1e-3, abs=1e-8)
