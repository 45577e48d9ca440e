import pickle
import pickletools

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_select as gs
from gpflow_select.hybrid.posterior import scaled
from gpflow_select.hybrid.posterior.local_scale import local_scale

from .cases import (
    CASES,
    DEFAULTS,
    EVERY_CASE,
    MODEL_CASES,
    ROOT,
    assert_close,
    assert_equals_stock,
    exact_twin,
    make_data,
    restore,
    run_python,
    shared,
    sites_of,
    usual_model,
)

STORED = ROOT / "tests" / "stored"
XNEW = make_data(6, seed=3)[0] / 2


def batches(data):
    return tf.data.Dataset.from_tensor_slices(data).batch(64)


def saved_model_of(case, source):
    model = usual_model(case, source)
    model.likelihood.variance.assign(0.03)
    return model


@shared
def other_selection(case, source):
    """A model on the same rows, with other indices and another box, or with other points."""
    if case.family is gs.Hybrid or case.name == "phases":
        X, Y = make_data()
        model = case.selector().build((X / 2, Y[::-1] + X[:, :1]), case.fixed_kernel())
        model.data = source((X, Y))
        return model
    settings = {"max_candidates": 40} | (
        {} if case.name == "spherical" else {"boundary_factor": 2.0}
    )
    return case.selector(12, "no_prior", **settings).build(source(make_data()), case.fixed_kernel())


def each_model(names):
    for name in names:
        with MODEL_CASES[name].active() as case:
            for source in (tuple, batches):
                yield f"{name}-{source.__name__}", case, source


def assert_differ(model, expected):
    """Otherwise restoring nothing would pass."""
    assert np.abs(model.predict_y(XNEW)[0] - expected[0]).max() > 1e-3


def restore_everything(folder, names):
    """Runs in a new process."""
    for name, case, source in each_model(names):
        expected = tuple(np.load(f"{folder}/{name}.npy"))
        with open(f"{folder}/{name}.pickle", "rb") as file:
            models = [*pickle.load(file), other_selection(case, source)]
        assert_differ(models[-1], expected)
        tf.train.Checkpoint(model=models[-1]).read(f"{folder}/{name}").assert_consumed()
        for model in models:
            assert_close(model.predict_y(XNEW), expected)
        loaded = tf.saved_model.load(f"{folder}/{name}.saved")
        assert_close(tuple(loaded.predict(XNEW)), expected)
        print(name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [list(EVERY_CASE), list(DEFAULTS)],
    ids=["fixed budgets", "the default"],
)
def test_every_format_is_restored_in_a_new_process(tmp_path, names):
    for name, case, source in each_model(names):
        model = saved_model_of(case, source)
        np.save(tmp_path / name, model.predict_y(XNEW))
        tf.train.Checkpoint(model=model).write(str(tmp_path / name))
        (tmp_path / f"{name}.pickle").write_bytes(
            pickle.dumps([model, gpflow.utilities.deepcopy(model)])
        )
        model.predict = tf.function(
            model.predict_y, input_signature=[tf.TensorSpec([None, 2], tf.float64)]
        )
        tf.saved_model.save(model, str(tmp_path / f"{name}.saved"))
    script = f"from tests.test_saving import *; restore_everything({str(tmp_path)!r}, {names})"
    assert len(run_python("-c", script).split()) == 2 * len(names)


@pytest.mark.slow
def test_a_function_that_was_compiled_before_restoring_gives_the_saved_predictions(
    model_case, tmp_path
):
    saved, model = saved_model_of(model_case, tuple), other_selection(model_case, tuple)
    predict = tf.function(model.predict_y)
    predict(XNEW)
    assert_differ(model, saved.predict_y(XNEW))
    restore(saved, model, tmp_path)
    assert_close(predict(XNEW), saved.predict_y(XNEW))


def test_a_model_on_other_rows_keeps_answering_for_its_own(model_case, tmp_path):
    model = model_case.build(make_data(80, seed=4))
    restore(saved_model_of(model_case, tuple), model, tmp_path)
    model_case.assert_equals_reference(model)


def test_a_streamed_checkpoint_brings_its_sums_to_a_model_built_on_a_few_rows(model_case, tmp_path):
    saved, model = saved_model_of(model_case, batches), model_case.build(make_data(30, seed=4))
    restore(saved, model, tmp_path)
    assert_close(model.predict_y(XNEW), saved.predict_y(XNEW))
    assert model.num_data == 150


@pytest.mark.slow
def test_a_fitted_model_pickles_whatever_its_criterion_and_copies_are_independent(case, data):
    model = case.selector(12, lambda c: c.prior_weight).fit(data, case.fixed_kernel())
    expected = model.elbo()
    for copy in (pickle.loads(pickle.dumps(model)), gpflow.utilities.deepcopy(model)):
        assert copy.optimizer_result.nit == model.optimizer_result.nit
        copy.data = make_data(40, seed=2)
        assert_equals_stock(copy)
    assert_close(model.elbo(), expected, 0)


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("format_*/*.npy")), ids=lambda f: f"{f.parent.name}-{f.stem}"
)
def test_files_from_every_released_format_still_open(file):
    expected, model = tuple(np.load(file)), other_selection(EVERY_CASE[file.stem], batches)
    assert_differ(model, expected)
    tf.train.Checkpoint(model=model).read(str(file.with_suffix(""))).assert_consumed()
    assert_close(model.predict_y(XNEW), expected)
    assert_close(pickle.loads(file.with_suffix(".pickle").read_bytes()).predict_y(XNEW), expected)


OBJECTS = STORED / "format_1" / "objects"
EXPECTED = np.load(OBJECTS / "expected.npz")


def unpickled(name, folder=OBJECTS):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def test_the_first_releases_streamed_models_open_and_take_more_rows(case):
    model = unpickled(f"{case.name}_streamed")
    assert_close(model.predict_y(XNEW), tuple(EXPECTED[f"{case.name}_streamed"]))
    model.add_data(make_data())
    assert_equals_stock(model, tuple(np.tile(part, (2, 1)) for part in make_data()))

    mean = gpflow.functions.Polynomial(2, 2)
    gpflow.set_trainable(mean, False)
    model = case.build(batches(make_data()), mean_function=mean)
    tf.train.Checkpoint(model=model).read(str(OBJECTS / f"{case.name}_curved")).assert_consumed()
    assert_close(model.predict_y(XNEW), tuple(EXPECTED[f"{case.name}_curved"]))


def test_the_first_releases_selectors_and_regressors_open(case, data):
    table = unpickled(f"{case.name}_selector").score(data, case.kernel(2))
    assert_close(table.score, EXPECTED[f"{case.name}_score"])
    regressor = unpickled(f"{case.name}_regressor")
    assert_close(
        regressor.predict(XNEW, return_std=True), tuple(EXPECTED[f"{case.name}_regressor"])
    )


@pytest.mark.parametrize("name", [*CASES, "gpfy"])
def test_the_first_releases_tables_open_and_plot(name):
    table = pickle.loads(pickle.dumps(unpickled(f"{name}_table")))
    expected = (EXPECTED[f"{name}_{part}"] for part in ("score", "levels", "by_input"))
    assert_close((table.score, table.levels.total, table.levels.by_input), tuple(expected))
    assert gs.plot_selection(table).axes


def test_the_first_releases_other_objects_open(data):
    diagnosis = unpickled("diagnosis")
    assert_close(list(diagnosis.gains.values()), EXPECTED["diagnosis"])
    assert "Raise num_inducing" in str(diagnosis)
    assert_close(unpickled("posterior").predict_f(XNEW), tuple(EXPECTED["posterior"]))
    model = CASES["hilbert"].build(
        data,
        likelihood=gpflow.likelihoods.Gaussian(
            scale=gpflow.functions.Linear([[0.0], [0.0]], [1.0])
        ),
    )
    tf.train.Checkpoint(model=model).read(str(OBJECTS / "varying_noise")).assert_consumed()
    for each in model, unpickled("varying_noise"):
        assert_close(each.predict_y(XNEW), tuple(EXPECTED["varying_noise"]))


def test_the_second_releases_other_objects_open():
    models, predictions, (selector, table, diagnosis), regressor, classifier = unpickled(
        "objects", STORED / "format_2"
    )
    ours = [
        *(each.predict_y(XNEW)[0] for each in models),
        regressor.predict(XNEW),
        classifier.predict_proba(XNEW),
    ]
    assert_close(tuple(ours), tuple(predictions))
    assert (
        selector == gs.Selector()
        and gs.plot_selection(table).axes
        and str(diagnosis).startswith("8 points and 0 features")
    )


def assert_much_as_it_was(found, was):
    """An old default is conditioned anew, and may move by a quarter of a deviation."""
    deviations = np.sqrt(was[1])
    assert np.all(np.abs(found[0] - was[0]) < deviations / 4)
    assert np.all(np.abs(np.sqrt(found[1]) - deviations) < deviations / 4)


def rough_rows():
    """More than 64 points hold. The file was written with the cap lowered to that."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (600, 1))
    waves = np.sin(X * np.geomspace(2, 1000, 300) + rng.uniform(0, 7, 300))
    return X, waves @ np.geomspace(0.2, 0.02, 300)[:, None] + 0.01 * rng.normal(size=X.shape)


@pytest.mark.slow
def test_a_second_release_checkpoint_gives_its_answers_in_the_model_of_the_same_call(override):
    override("affordable", lambda _: 64)
    folder, X = STORED / "format_2" / "default", np.linspace(-1.5, 1.5, 41)[:, None]
    model = gs.Selector().fit(rough_rows(), gpflow.kernels.Matern52())
    assert model.num_neighbours > 0 and model.kernel.optional_names()
    tf.train.Checkpoint(model=model).read(str(folder / "rough")).assert_consumed()
    assert model.num_neighbours == 0
    assert_close(model.predict_y(X), tuple(np.load(folder / "rough.npy")), 1e-6)
    ripple = pickle.loads((folder / "ripple.pickle").read_bytes())
    (mean, variance), was = map(np.asarray, ripple.predict_y(X)), np.load(folder / "ripple.npy")
    assert_close(mean, was[0], 1e-6)
    # That release added variance in the gaps that its features carried on through.
    is_outside_gaps = ((np.abs(X) > 0.12) & (np.abs(X + 0.58) > 0.04))[:, 0]
    assert_close(variance[is_outside_gaps], was[1][is_outside_gaps], 1e-6)
    model.data = ripple.data
    tf.train.Checkpoint(model=model).read(str(folder / "ripple")).assert_consumed()
    assert_close(model.predict_y(X), ripple.predict_y(X), 1e-6)


def test_the_third_releases_default_opens_with_its_terms_and_neighbours():
    folder, X = STORED / "format_3" / "default", np.linspace(-1.5, 1.5, 41)[:, None]
    model, posterior, selector = unpickled("seasonal", folder)
    other = gs.Selector(gs.Hybrid(None), 2).build(model.data, gpflow.kernels.Matern52())
    tf.train.Checkpoint(model=other).read(str(folder / "seasonal")).assert_consumed()
    for each in model, posterior, other:
        assert_much_as_it_was(each.predict_f(X), np.load(folder / "seasonal.npy"))
    assert_close(other.training_loss(), model.optimizer_result.fun)
    assert other.num_neighbours == selector.family.neighbours == 10


def test_the_fourth_formats_default_opens_with_its_patches_and_merged_rows():
    folder, X = STORED / "format_4" / "default", np.linspace(-1.5, 1.5, 41)[:, None]
    model, posterior = unpickled("merged", folder)
    other = gs.Selector(gs.Hybrid(None), 2).build(model.data, gpflow.kernels.Matern52())
    tf.train.Checkpoint(model=other).read(str(folder / "merged")).assert_consumed()
    assert_close(posterior.predict_f(X)[0], np.load(folder / "merged.npy")[0], 1e-6)
    # The file's rows are few enough for the exact GP now, and its local scale is corrected.
    exact_mean, exact_variance = exact_twin(model).predict_f(X)
    assert_close(exact_variance, np.load(folder / "merged_unscaled.npy"), 1e-3)
    for each in model, other:
        assert_close(each.predict_f(X)[0], exact_mean, 1e-6)
    for each in model, posterior, other:
        assert_close(each.predict_f(X), tuple(np.load(folder / "merged.npy")), 0.03)
    assert model.has_local_scale and other.has_local_scale
    assert_close(other.training_loss(), model.optimizer_result.fun)
    assert other.num_neighbours == sites_of(other).size < other.num_data


FIFTH = {
    "points": (gs.Hybrid(None), gpflow.kernels.Matern52, 0),
    "exact": (gs.Hybrid(None), gpflow.kernels.Matern52, 300),
    "neighbours": (gs.Hybrid(None), gpflow.kernels.Matern52, 20),
    "zonal": (gs.SphericalHarmonics(), lambda: gs.PolynomialDecay(5), 0),
    "globe": (gs.SphericalHarmonics(), lambda: gs.OnGlobe(gpflow.kernels.Matern32()), 0),
}


@pytest.mark.parametrize("name", FIFTH)
def test_the_fifth_formats_forms_and_kernels_open(name, monkeypatch):
    # That release faded the local scale by 1 - u, where this one has 1 - u².
    monkeypatch.setattr(
        scaled, "local_scale", lambda *own: local_scale(*own[:-1], 1 - (1 - own[-1]) ** 0.5)
    )
    folder = STORED / "format_5" / "models"
    family, kernel, num_neighbours = FIFTH[name]
    X, *expected = np.load(folder / f"{name}.npz").values()
    model = unpickled(name, folder)
    other = gs.Selector(family, 9).build((model.data[0] / 2, -model.data[1]), kernel())
    other.data = model.data
    tf.train.Checkpoint(model=other).read(str(folder / name)).assert_consumed()
    for each in model, other:
        assert each.num_neighbours == num_neighbours
        assert not isinstance(family, gs.Hybrid) or each.has_local_scale
        assert_close(each.predict_y(X)[0], expected[0], 1e-6)
        # The default's local scale is made anew.
        assert_close(each.predict_y(X)[1], expected[1], 1e-4 if name == "points" else 1e-6)


@pytest.mark.slow
def test_the_fifth_formats_latent_functions_and_draws_open():
    folder = STORED / "format_5" / "models"
    X, mean, variance, values = np.load(folder / "latent.npz").values()
    model, draws = unpickled("latent", folder)
    latent = [gs.additive(gpflow.kernels.Matern32, 2) for _ in range(2)]
    kernel = gpflow.kernels.LinearCoregionalization(latent, np.eye(3, 2))
    other = gs.Selector(gs.FourierFeatures(), 6, "no_data").build(make_data(30, 2, 3, 1), kernel)
    tf.train.Checkpoint(model=other).read(str(folder / "latent")).assert_consumed()
    for each in model, other:
        assert_close(each.predict_y(X), (mean, variance), 1e-6)
    assert_close(tf.concat([each(X) for each in draws], axis=2), values, 1e-6)


@pytest.mark.slow
def test_a_third_format_checkpoint_gives_its_answers_in_todays_default():
    folder, X = STORED / "format_3" / "default", np.linspace(-1.5, 1.5, 41)[:, None]
    old = unpickled("seasonal", folder)[0]
    model = gs.Selector(gs.Hybrid(None, extend=False)).build(old.data, gpflow.kernels.Matern52())
    model.predict_f(X)
    tf.train.Checkpoint(model=model).read(str(folder / "seasonal")).assert_consumed()
    assert_much_as_it_was(model.predict_f(X), np.load(folder / "seasonal.npy"))
    assert_close(model.training_loss(), old.optimizer_result.fun)
    mean, covariance = model.predict_f(X, full_cov=True)
    assert_close((mean, tf.transpose(tf.linalg.diag_part(covariance))), model.predict_f(X))


@pytest.mark.slow
def test_a_pickled_phase_truncation_opens_in_a_process_that_has_not_imported_jax(data, tmp_path):
    """Such a pickle holds 10 MB of gpfy's tables, so only the releases' names for it are pinned."""
    pytest.importorskip("gpfy")
    fit = gs.fit_phase_truncation(data, gpflow.kernels.ArcCosine(1), 9)
    file = tmp_path / "fit.pickle"
    file.write_bytes(pickle.dumps((fit, XNEW, fit.predict_y(XNEW))))
    script = f"""
import pickle, numpy
fit, X, expected = pickle.load(open({str(file)!r}, "rb"))
numpy.testing.assert_allclose(fit.predict_y(X), expected)
for module, name in [
    ("gpflow_select.phase_objective", "PhaseObjective"),
    ("gpflow_select.phase_objective", "_Layout"),
    ("gpflow_select.phase_truncation", "PhaseTruncationFit"),
    ("gpflow_select", "PhaseLayout"),
]:
    print(pickle.loads(f"c{{module}}\\n{{name}}\\n.".encode()).__name__)
"""
    found = run_python("-c", script).split()
    assert found == ["PhaseObjective", "PhaseLayout", "PhaseTruncationFit", "PhaseLayout"]


def test_a_new_pickle_names_no_private_module(model_case, built, data):
    selector = model_case.selector(4)
    stored = (
        built.posterior(),
        selector,
        selector.score(data, model_case.kernel(2)),
        model_case.name == "neighbours" or gs.sample_functions(built),
    )
    texts = [
        each for _, each, _ in pickletools.genops(pickle.dumps(stored)) if isinstance(each, str)
    ]
    assert {each for each in texts if each.startswith("gpflow_select")} == {"gpflow_select"}


def test_a_parameter_dict_carries_the_selection(any_case):
    saved, model = saved_model_of(any_case, tuple), other_selection(any_case, tuple)
    assert_differ(model, saved.predict_y(XNEW))
    gpflow.utilities.multiple_assign(model, gpflow.utilities.read_values(saved))
    assert_close(model.predict_y(XNEW), saved.predict_y(XNEW))


def sixth_format(name, seed=0):
    """Returns the model that is pinned under this name or, with another seed, one like it."""
    X, Y = make_data(400 if name == "exact" else 200, seed=seed)
    kernel, family, options = gpflow.kernels.Matern32(), gs.Hybrid(None), {}
    Y = Y * (1 + 3 * (X[:, :1] > 0))
    if name == "groups":
        X, family = np.c_[X[:, 0], X[:, 1] > 0], gs.HilbertSpace()
        kernel = gpflow.kernels.Matern32(active_dims=[0]) * gpflow.kernels.Coregion(
            2, 1, active_dims=[1]
        )
    if name in ("neighbours", "labels"):
        family = gs.Hybrid(None, neighbours=20)
    if name == "labels":
        Y, options = (
            1.0 * (np.cos(50 * X[:, :1]) < Y),
            {"likelihood": gpflow.likelihoods.Bernoulli()},
        )
    if name == "exact":
        Y = Y + np.sin(6 * X[:, :1] * X[:, 1:])
    if name == "points":
        Y, kernel = make_data(200, seed=seed)[1], gpflow.kernels.RBF()
    return gs.Selector(family, 16 if name == "groups" else None).fit((X, Y), kernel, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "num_neighbours"),
    [("points", 0), ("exact", 400), ("neighbours", 20), ("groups", 0), ("labels", 20)],
)
def test_the_sixth_formats_models_open(name, num_neighbours):
    folder = STORED / "format_6" / "models"
    X, *expected = np.load(folder / f"{name}.npz").values()
    model, other = unpickled(name, folder), sixth_format(name, seed=1)
    other.data = model.data
    assert np.abs(other.predict_y(X)[0] - expected[0]).max() > 1e-4
    tf.train.Checkpoint(model=other).read(str(folder / name)).assert_consumed()
    for each in model, other:
        assert each.num_neighbours == num_neighbours
        assert_close(each.predict_y(X), tuple(expected), 1e-6)


@pytest.mark.slow
def test_the_fourth_formats_phase_truncation_opens():
    """The pinned file leaves out gpfy's own tables, and has their arguments in their place."""
    table = pytest.importorskip("gpfy.gegenbauer").GegenbauerLookupTable

    class Reader(pickle.Unpickler):
        def persistent_load(self, arguments):
            return table(*arguments)

    folder = STORED / "format_4" / "rival"
    with open(folder / "phase_truncation.pickle", "rb") as file:
        fit = Reader(file).load()
    assert_close(fit.predict_y(XNEW), tuple(np.load(folder / "phase_truncation.npy")), 1e-6)
