"""Each term's posterior, and the pictures of a fit."""

import gpflow
import matplotlib.pyplot as plt
import numpy as np
import pytest
from gpflow import kernels as k

import gpflow_select as gs

from ..cases import assert_close, make_data

X, Y = make_data(120)


def exact_term(kernel, term, noise, Xnew):
    solved = np.linalg.solve(kernel(X) + noise * np.eye(len(X)), term(X, Xnew))
    return solved.T @ Y, (term(Xnew, full_cov=False) - np.sum(solved * term(X, Xnew), axis=0))[
        :, None
    ]


@pytest.mark.parametrize(
    "family", [gs.Hybrid(), gs.HilbertSpace(bounds=(-8, 8)), gs.FourierFeatures(bounds=(-8, 8))]
)
def test_each_term_is_the_exact_gps(family):
    kernel = (
        k.Matern52(active_dims=[0]) + k.Matern52(0.5, active_dims=[1]) + k.Linear(active_dims=[1])
    )
    if not isinstance(family, gs.FourierFeatures):
        kernel += k.SquaredExponential(0.3, 2.0, active_dims=[0]) + k.Periodic(
            k.RBF(active_dims=[0]), 2.5
        )
    gpflow.set_trainable(kernel, False)
    selector = (
        gs.Selector() if isinstance(family, gs.Hybrid) else gs.Selector(family, 300, "no_data")
    )
    model, Xnew = selector.build((X, Y), kernel), 1.2 * X[:9]
    terms = gs.predict_terms(model, Xnew)
    assert_close(sum(each.mean for each in terms), model.predict_f(Xnew)[0], 1e-6)
    for ours, term in zip(terms, kernel.kernels, strict=True):
        assert ours.name == type(term).__name__
        assert_close(
            (ours.mean, ours.variance),
            exact_term(kernel, term, model.likelihood.variance.numpy(), Xnew),
            0.01,
        )


@pytest.mark.parametrize("whiten", [True, False])
def test_a_lone_term_of_an_svgp_is_its_prediction(whiten):
    kernel, rng = k.Matern32(active_dims=[0]), np.random.default_rng(0)
    features = gs.Selector(gs.FourierFeatures(), 5, "no_data").select((X, Y), kernel)
    q = {"q_mu": rng.normal(size=(5, 2)), "q_sqrt": np.tril(rng.normal(size=(2, 5, 5)))}
    model = gpflow.models.SVGP(kernel, gpflow.likelihoods.Poisson(), features, whiten=whiten, **q)
    (term,) = gs.predict_terms(model, X)
    assert_close((term.mean, term.variance), model.predict_f(X))


@pytest.mark.slow
def test_the_pictures_show_the_models_own_numbers():
    kernel = k.Matern52(active_dims=[0]) + k.Linear(active_dims=[1]) + k.White(0.01)
    model = gs.Selector(num_inducing=12).fit((X, Y), kernel)
    first, _ = gs.plot_terms(model).axes
    x, mean = first.lines[0].get_data()
    assert_close(mean, gs.predict_terms(model, np.c_[x, 0 * x])[0].mean[:, 0])
    assert [each.get_title() for each in gs.plot_fit(model).axes[:2]] == [
        "mean",
        "standard deviation",
    ]

    model = gs.Selector(num_inducing=12).fit((X, Y), k.Matern52(active_dims=[0]))
    (axis,) = gs.plot_fit(model, limits=(-3, 3)).axes
    x, mean = axis.lines[-1].get_data()
    assert_close(mean, model.predict_f(np.c_[x, x])[0][:, 0])
    assert len(axis.collections) == 2 and x[0] == -3
    with pytest.raises(ValueError, match="reads 3"):
        gs.plot_fit(gs.Selector(None, 4, "no_data").build(make_data(30, 3), k.Matern52()))
    model = gs.Selector(None, 12, "no_data").build((X, Y), k.Matern52() + k.Linear(active_dims=[1]))
    assert [each.get_title() for each in gs.plot_terms(model).axes[:2]] == ["Matern52", "Linear"]
    plt.close("all")
