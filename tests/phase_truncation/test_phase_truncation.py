import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow_probability as tfp
from gpflow.kernels import ArcCosine

import gpflow_select as gs

from ..cases import assert_close, loss_and_gradient, make_data, values
from ..kernels.test_zonal import KERNELS

pytest.importorskip("gpfy")


def test_with_whole_shells_it_is_the_truncated_selected_model(data):
    rival = gs.fit_phase_truncation(data, ArcCosine(1, weight_variances=[1.0, 1.0]), 25)
    selector = gs.Selector(gs.SphericalHarmonics("gpfy"), 25, "truncation")
    same = selector.build(data, rival.kernel, rival.noise_variance)
    assert rival.num_inducing == 25
    assert_close(rival.elbo, same.elbo(), 1e-6)
    assert_close(rival.predict_y(data[0]), same.predict_y(data[0]), 1e-6)
    assert_close(rival.predict_log_density(data), same.predict_log_density(data), 1e-6)
    assert_close(
        rival.elbo, selector.fit(data, ArcCosine(1, weight_variances=[1.0, 1.0])).elbo(), 1e-3
    )


@pytest.mark.slow
def test_it_trains_the_phases_and_honours_a_frozen_kernel():
    data, kernel = make_data(150, 3), ArcCosine(1)
    gpflow.set_trainable(kernel, False)
    with pytest.warns(gs.SelectionWarning, match="did not converge"):
        start = gs.fit_phase_truncation(data, kernel, 16, max_iterations=1)
    rival = gs.fit_phase_truncation(data, kernel, 16)
    assert (rival.phase_truncation, rival.num_inducing) == (4, 17)
    assert len(rival.optimizer_result.x) == 1 + 2 * 4 * 4  # the noise, and degrees 2 and 4
    exact = gpflow.models.GPR(data, kernel, noise_variance=rival.noise_variance)
    assert start.elbo + 10 < rival.elbo < exact.log_marginal_likelihood()
    assert values(rival.kernel) == values(kernel) == values(ArcCosine(1))
    assert np.isfinite(rival.predict_y(data[0])).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("budget", [25, 13], ids=["whole shells", "trained phases"])
def test_a_fit_does_not_depend_on_the_fits_before_it(data, budget):
    def elbo(rows, seed):
        kernel = ArcCosine(1, weight_variances=[1.0, 1.0])
        return gs.fit_phase_truncation(rows, kernel, budget, seed=seed).elbo

    first = elbo(data, 0)
    assert elbo((data[0], data[1][::-1]), 1) < first - 10
    assert_close(elbo(data, 0), first)


def test_bad_input_gets_an_error_that_names_the_cause(data):
    X, Y = data
    with pytest.raises(ValueError, match="noise_variance must be one number above"):
        gs.fit_phase_truncation(data, ArcCosine(1), 25, noise_variance=0)
    with pytest.raises(ValueError, match=r"not finite.*Standardise"):
        gs.fit_phase_truncation((1e4 * X + 1e12, Y), ArcCosine(1, 2.0), 25)
    rival = gs.fit_phase_truncation(data, ArcCosine(1), 25)
    with pytest.raises(ValueError, match="same columns"):
        rival.predict_y(X[:, :1])
    with pytest.raises(ValueError, match="same columns"):
        rival.predict_log_density((X, np.c_[Y, Y]))


def test_it_keeps_ties_bounds_and_column_names(data):
    kernel = ArcCosine(1)
    kernel.bias_variance = kernel.weight_variances
    kernel.variance = gpflow.Parameter(
        0.015, transform=tfp.bijectors.Sigmoid(np.float64(0.01), np.float64(0.02))
    )
    frame = pd.DataFrame(data[0], columns=["a", "b"])
    rival = gs.fit_phase_truncation((frame, data[1]), kernel, 25)
    assert rival.kernel.bias_variance is rival.kernel.weight_variances
    assert 0.01 <= rival.kernel.variance.numpy() <= 0.02
    same = gs.Selector(gs.SphericalHarmonics("gpfy"), 25, "truncation").build(
        data, rival.kernel, rival.noise_variance
    )
    assert_close(rival.predict_y(frame[["b", "a"]]), same.predict_y(data[0]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*KERNELS, "globe"])
def test_with_whole_shells_it_is_the_truncated_model_of_any_zonal_kernel(name, data):
    kernel = gs.OnGlobe(gpflow.kernels.Matern32()) if name == "globe" else KERNELS[name]()
    data = (40 * data[0], data[1]) if name == "globe" else data
    rival = gs.fit_phase_truncation(data, kernel, 25)
    selector = gs.Selector(gs.SphericalHarmonics("gpfy"), 25, "truncation")
    same = selector.build(data, rival.kernel, rival.noise_variance)
    assert rival.num_live == rival.num_inducing == 25
    # gpfy interpolates its polynomials in a table.
    assert_close(rival.elbo, same.elbo(), 1e-4)
    assert_close(rival.predict_y(data[0]), same.predict_y(data[0]), 1e-4)
    assert np.abs(loss_and_gradient(same)[1:]).max() < 1.5


def test_it_does_not_depend_on_the_units_of_y_and_counts_its_live_functions():
    X, Y = make_data(150, 3)
    fits = [gs.fit_phase_truncation((X, unit * Y), ArcCosine(1), 16) for unit in (1, 1e-3)]
    assert_close(fits[1].elbo, fits[0].elbo + 150 * np.log(1e3), 1e-3)
    assert (fits[0].num_inducing, fits[0].num_live) == (17, 13)
