"""Rows that could mislead the search for structure: replicates, outliers and irregular times."""

import gpflow
import numpy as np
import pytest
from gpflow import kernels as k

import gpflow_select as gs
from benchmarks.protocol import draw

from ..cases import assert_close, exact_twin, make_data


def test_the_loss_of_averaged_replicates_is_the_exact_gps_of_every_row():
    X, Y = make_data(40, num_outputs=2)
    X, Y = X.repeat(5, axis=0), Y.repeat(5, axis=0)
    Y = Y + 0.1 * np.random.default_rng(0).normal(size=Y.shape)
    model = gs.Selector(gs.Hybrid(None, extend=False)).build((X, Y), k.Matern52())
    assert len(model._objective.X.numpy()) == 40
    loss = model.training_loss() - model._objective.weak_prior(model.parts)
    assert_close(loss, exact_twin(model).training_loss(), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("lengthscale", "site_effect"), [(0.1, 0.0), (0.3, 0.15)])
def test_intervals_cover_at_new_sites_when_the_old_ones_are_replicated(lengthscale, site_effect):
    rng = np.random.default_rng(1)
    sites = rng.uniform(size=(800, 2))
    f = draw(k.Matern32(lengthscales=lengthscale), sites, site_effect + 1e-4, rng)
    X, Y = sites[:400].repeat(60, axis=0), f[:400].repeat(60, axis=0)
    model = gs.Selector().fit((X, Y + 0.3 * rng.normal(size=Y.shape)), k.Matern32())
    mean, variance = model.predict_f(sites[400:])
    assert np.mean((mean - f[400:]) ** 2 < 1.96**2 * variance) > 0.88
    assert model.likelihood.variance.numpy() == pytest.approx(0.09, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_gross_outliers_are_named_and_leave_the_noise_alone_in_any_order(seed):
    X, Y = make_data(5000, 1)
    Y[:3] -= 30
    order = np.random.default_rng(seed).permutation(len(X))
    with pytest.warns(gs.SelectionWarning, match="outliers.*StudentT") as caught:
        model = gs.Selector(gs.Hybrid(None)).fit((X[order], Y[order]), k.Matern52())
    assert len(caught) == 1
    assert any(f"row {row}." in str(caught[0].message) for row in np.flatnonzero(order < 3))
    assert model.likelihood.variance.numpy() == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_a_season_shorter_than_the_average_spacing_is_found_in_irregular_times():
    rng = np.random.default_rng(1)
    days = rng.uniform(0, 900, (400, 1))
    Y = np.sin(2 * np.pi * days / 0.9) + np.sin(days / 60) + 0.2 * rng.normal(size=days.shape)
    model = gs.Selector().fit((days, Y), gpflow.kernels.Matern52())
    assert model.kernel.term0_x0_season0.kernels[0].period.numpy() == pytest.approx(0.9, rel=1e-3)
