"""Several latent functions and outputs, beside GPflow's own bound."""

import pickle

import dask.array as da
import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import inducing_variables as iv
from gpflow import kernels, likelihoods
from gpflow.kernels import Matern52
from gpflow.models import SVGP

import gpflow_select as gs
from gpflow_select.sklearn import SelectedGPClassifier

from ..cases import EVERY_CASE, assert_close, values

RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 2, (240, 1))
G = np.c_[np.sin(3 * X), X / 2]
W = np.array([[1.0, 0.2], [0.1, 1.0], [-0.7, 0.7]])
F = G @ W.T
OUTPUTS = F + 0.1 * RNG.normal(size=F.shape)
LABELS = 1.0 * np.digitize(X, [-0.7, 0.7])
VARYING = G[:, :1] + 0.15 * np.exp(G[:, 1:] * 2) * RNG.normal(size=X.shape)
HILBERT = gs.Selector(gs.HilbertSpace(), 10, "in_between")


def mixing(make=Matern52):
    return kernels.LinearCoregionalization([make(), make()], W + 0.5)


def stock_loss(model, Y):
    return model.training_loss((X, Y))


@pytest.fixture(params=["hilbert", "fourier", "spherical", "hybrid"])
def family(request):
    return EVERY_CASE[request.param]


@pytest.mark.slow
def test_every_family_mixes_latent_functions_and_trains_w(family):
    kernel = mixing(lambda: family.fixed_kernel(1))
    model = family.selector(10).fit((X, OUTPUTS), kernel)
    assert type(model) is SVGP and model.kernel.W is kernel.W
    assert isinstance(model.inducing_variable, iv.SeparateIndependentInducingVariables)
    assert np.std(model.predict_f(X)[0] - F) < 0.1
    assert_close(model.optimizer_result.fun, stock_loss(model, OUTPUTS), 1e-5)


def test_every_family_classifies_with_one_shared_kernel(family):
    likelihood = likelihoods.MultiClass(3)
    model = family.selector(10).fit((X, LABELS), family.fixed_kernel(1), likelihood=likelihood)
    assert np.mean(np.argmax(model.predict_f(X)[0], axis=1) == LABELS[:, 0]) > 0.95
    assert_close(model.optimizer_result.fun, stock_loss(model, LABELS), 1e-5)


def test_a_shared_kernel_is_fitted_to_every_output_as_an_sgprs_is():
    selector = gs.Selector(gs.HilbertSpace(), 12, "truncation")
    data = X, OUTPUTS[:, [1, 0]] * [1, 3]
    sgpr = selector.fit(data, Matern52())
    svgp = selector.fit(
        data, kernels.SharedIndependent(Matern52(), 2), likelihood=likelihoods.Gaussian()
    )
    assert abs(svgp.optimizer_result.fun - sgpr.optimizer_result.fun) < 1


@pytest.fixture(scope="module")
def mixed():
    return HILBERT.fit((X, OUTPUTS), mixing(), mean_function=gpflow.functions.Constant(np.zeros(3)))


@pytest.mark.slow
@pytest.mark.shape_checks
def test_gpflows_own_methods_serve_it(mixed, tmp_path):
    model = gpflow.utilities.deepcopy(mixed)
    mean, covariance = model.predict_f(X[:5], full_output_cov=True)
    assert covariance.shape == (5, 3, 3) and abs(covariance[0, 0, 2]) > 1e-5
    assert_close(model.posterior().predict_f(X[:5], full_output_cov=True), (mean, covariance), 1e-7)
    assert_close(pickle.loads(pickle.dumps(mixed)).predict_y(X[:5]), model.predict_y(X[:5]))

    path = tf.train.Checkpoint(model).write(str(tmp_path / "checkpoint"))
    batch = model.training_loss_closure((X[:60], OUTPUTS[:60]), compile=False)
    before = batch()
    gpflow.optimizers.NaturalGradient(0.5).minimize(batch, [(model.q_mu, model.q_sqrt)])
    assert batch() < before
    tf.train.Checkpoint(model).read(path)
    assert_close(batch(), before)

    model.served = tf.function(model.predict_y, [tf.TensorSpec([None, 1], tf.float64)])
    tf.saved_model.save(model, str(tmp_path / "saved"))
    loaded = tf.saved_model.load(str(tmp_path / "saved"))
    assert_close(loaded.served(X[:5]), model.predict_y(X[:5]))


@pytest.mark.slow
def test_stock_training_cannot_improve_it_much(mixed):
    model = gpflow.utilities.deepcopy(mixed)
    loss = model.training_loss_closure((X, OUTPUTS))
    options = {"maxiter": 50}
    result = gpflow.optimizers.Scipy().minimize(loss, model.trainable_variables, options=options)
    assert mixed.optimizer_result.fun - result.fun < 0.01 * OUTPUTS.size


def test_the_tools_work_or_say_what_they_cannot_do(mixed):
    assert gs.plot_fit(mixed, (X, OUTPUTS)).axes
    with pytest.raises(TypeError, match="predict_log_density"):
        gs.diagnose(mixed, (X, OUTPUTS))
    with pytest.raises(TypeError, match="predict_f"):
        gs.predict_terms(mixed, X)


class Difference(likelihoods.MultiLatentLikelihood):
    """A user's own, which is Gaussian about f₀ - f₁ / 2."""

    def __init__(self):
        super().__init__(latent_dim=2)

    def _log_prob(self, X, F, Y):
        return gpflow.logdensities.gaussian(Y, F[..., :1] - F[..., 1:] / 2, np.float64(0.01))[
            ..., 0
        ]


def _switched():
    return likelihoods.SwitchedLikelihood([likelihoods.Gaussian(), likelihoods.StudentT()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "Y"),
    [
        (likelihoods.HeteroskedasticTFPConditional, VARYING),
        (Difference, OUTPUTS[:, :1]),
        (_switched, np.c_[OUTPUTS[:, :1], np.arange(240) % 2]),
    ],
)
def test_other_likelihoods_give_gpflows_bound_and_a_fit_as_good_as_the_noise(likelihood, Y):
    model = HILBERT.fit((X, Y), Matern52(), likelihood=likelihood())
    assert_close(model.optimizer_result.fun, stock_loss(model, Y), 1e-5)
    assert np.mean(model.predict_log_density((X, Y))) > 0.25


@pytest.mark.slow
def test_an_output_that_was_not_measured_is_told_by_the_others():
    Y = OUTPUTS.copy()
    Y[X[:, 0] > 0.5, 2] = np.nan
    Y[::7, 0] = np.nan
    model = HILBERT.fit((X, Y), mixing())
    assert np.std(model.predict_f(X)[0] - F) < 0.05
    with pytest.raises(ValueError, match="NaN"):
        HILBERT.fit((X, Y), Matern52())


@pytest.mark.slow
def test_streams_and_dask_may_miss_outputs_too():
    Y = np.where(np.arange(720).reshape(-1, 3) % 5, OUTPUTS, np.nan)
    stream = tf.data.Dataset.from_tensor_slices((X, Y)).batch(100)
    for data in stream, (da.from_array(X, 100), da.from_array(Y, 100)):
        model = HILBERT.fit(data, kernels.SharedIndependent(Matern52(), 3))
        assert np.std(model.predict_f(X)[0] - F) < 0.05


def test_swap_keeps_which_kernels_are_shared_and_leaves_the_model():
    shared = Matern52(lengthscales=0.7)
    kernel = kernels.LinearCoregionalization([shared, Matern52(2.0), shared], np.eye(3) + 0.1)
    points = iv.SharedIndependentInducingVariables(iv.InducingPoints(X[:5].copy()))
    mean = gpflow.functions.Constant(np.ones(3))
    old = SVGP(kernel, likelihoods.Gaussian(0.02), points, mean_function=mean, num_latent_gps=3)
    before = values(old)
    new = HILBERT.swap(old, data=(X, OUTPUTS))
    first, second, third = (each.kernel for each in new.kernel.kernels)
    assert first is third and first is not second and first is not shared
    assert values(old) == before and values(first) == values(shared)
    assert values(new.mean_function) == values(mean)
    assert_close(new.kernel.W.numpy(), kernel.W.numpy())
    assert np.std(new.predict_f(X)[0] - F) < 0.1


@pytest.mark.parametrize("name", ["hilbert", "fourier"])
def test_select_and_kernel_for_give_the_parts_and_keep_to_active_dims(name):
    wide = np.c_[RNG.normal(size=X.shape), X]
    kernel = kernels.SharedIndependent(Matern52(active_dims=[1]), 3)
    features = EVERY_CASE[name].selector(12).select((wide, OUTPUTS), kernel)
    assert isinstance(features, iv.SharedIndependentInducingVariables)
    assert values(kernel) == values(kernels.SharedIndependent(Matern52(), 3))
    model = SVGP(
        gs.kernel_for(kernel, features), likelihoods.Gaussian(0.01), features, num_latent_gps=3
    )
    loss = model.training_loss_closure((wide, OUTPUTS), compile=False)
    gpflow.optimizers.NaturalGradient(1.0).minimize(loss, [(model.q_mu, model.q_sqrt)])
    assert np.std(model.predict_f(wide)[0] - F) < 0.1
    elsewhere = wide[:4] * [5, 1]
    assert_close(*(model.predict_f(each, full_cov=True) for each in (wide[:4], elsewhere)))


@pytest.mark.slow
def test_softmax_is_repeatable_and_takes_a_rare_class_and_an_empty_one():
    labels = LABELS.copy()
    labels[np.argsort(X[:, 0])[:3]] = 3
    first, second = (
        HILBERT.fit((X, labels), Matern52(), likelihood=likelihoods.Softmax(5)) for _ in range(2)
    )
    assert values(first) == values(second)
    chances = first.predict_y(X)[0].numpy()
    assert np.mean(chances.argmax(axis=1) == labels[:, 0]) > 0.95 and chances[:, 4].mean() < 0.02
    assert gs.plot_fit(first, (X, labels)).axes[0].get_ylabel() == "probability"


@pytest.mark.slow
def test_the_default_finds_a_fast_function_among_mixed_outputs():
    truth = np.c_[np.sin(25 * X), X / 2] @ W.T
    model = gs.Selector().fit((X, truth + OUTPUTS - F), mixing())
    assert np.std(model.predict_f(X)[0] - truth) < 0.06


def test_the_classifier_can_fit_one_softmax():
    names = np.array(["low", "middle", "high"])[LABELS[:, 0].astype(int)]
    classifier = SelectedGPClassifier(10, family=gs.HilbertSpace(), multi_class="softmax")
    assert classifier.fit(X, names).score(X, names) > 0.95
    assert len(classifier.models_) == 1
    assert_close(classifier.predict_proba(X[:3]), classifier.predict_proba(X)[:3])


@pytest.mark.parametrize(
    ("Y", "kernel", "likelihood", "message"),
    [
        (LABELS + 1, Matern52(), likelihoods.Softmax(3), "3 at row .* whole numbers from 0"),
        (LABELS / 2, Matern52(), likelihoods.MultiClass(3), "0.5 at row"),
        (OUTPUTS, Matern52(), likelihoods.Softmax(3), "not a one-hot row"),
        (LABELS, kernels.SharedIndependent(Matern52(), 2), likelihoods.Softmax(3), "Give it 3"),
        (OUTPUTS[:, :2], mixing(), None, "must have 3 columns"),
        (OUTPUTS[:, :1], Matern52(), _switched(), "must have 2 columns"),
    ],
)
def test_parts_that_do_not_fit_together_are_refused(Y, kernel, likelihood, message):
    with pytest.raises(ValueError, match=message):
        gs.Selector().fit((X, Y), kernel, likelihood=likelihood)


@pytest.mark.slow
def test_a_lengthscale_that_two_kernels_share_is_fitted_for_both_in_either_order():
    Y = np.c_[np.sin(8 * X), X] + 0.1 * np.random.default_rng(1).normal(size=(len(X), 2))
    lengths = []
    for targets in Y, Y[:, ::-1]:
        first, second = Matern52(), Matern52()
        second.lengthscales = first.lengthscales
        model = gs.Selector(gs.Hybrid(None)).fit(
            (X, targets), kernels.SeparateIndependent([first, second])
        )
        assert model.likelihood.variance.shape == [2]
        lengths.append(float(first.lengthscales.numpy()))
    assert lengths[0] == pytest.approx(lengths[1], rel=0.1)
