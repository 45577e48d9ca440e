import gpflow
import numpy as np
import pytest
from gpflow.kernels import ArcCosine

import gpflow_select as gs

from .cases import assert_close, make_data, values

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
