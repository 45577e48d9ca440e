import gpflow
import numpy as np
import pytest
from gpflow.kernels import Matern52, SquaredExponential

import gpflow_select as gs

from ..cases import assert_close, index_set, make_data, values


@pytest.mark.parametrize("criterion", ["no_data", "no_prior", "in_between"])
def test_the_selection_is_the_top_of_the_papers_score(case, criterion):
    data, kernel = make_data(num_outputs=2), case.kernel(2)
    before, selector = values(kernel), case.selector(9, criterion, max_candidates=200)
    table = selector.score(data, kernel)
    energy = np.sum(table.projection**2, axis=1)
    expected = {
        "no_data": table.prior_weight,
        "no_prior": energy,
        "in_between": table.prior_weight * energy,
    }
    assert_close(table.score, expected[criterion])
    passed_over = ~table.selected & (table.prior_weight > 0)
    assert table.score[table.selected].min() >= table.score[passed_over].max() * (1 - 1e-9)
    assert index_set(selector.select(data, kernel)) == set(
        map(tuple, table.indices[table.selected])
    )
    assert table.selected.sum() == 9
    assert values(kernel) == before


def test_information_gain_is_the_kl_of_a_weights_posterior_from_its_prior(case):
    X, Y = make_data(40, num_outputs=2)
    kernel, selector = case.kernel(2), case.selector(9, "information_gain", max_candidates=16)
    table = selector.score((X, Y), kernel, noise_variance=0.3)
    # Projecting the identity gives the features themselves.
    Phi = selector.score((X, np.eye(len(X))), kernel).projection
    for phi, weight, score in zip(Phi, table.prior_weight, table.score, strict=True):
        if weight > 0:
            gain = weight * np.linalg.solve(weight * np.outer(phi, phi) + 0.3 * np.eye(len(X)), phi)
            ratio, mean = 1 - gain @ phi, gain @ Y
            assert_close(score, np.sum(ratio + mean**2 / weight - 1 - np.log(ratio)) / 2)


def test_a_users_function_sees_the_same_quantities(case, data):
    def own(candidates):
        assert np.all(candidates.squared_norm >= 0) and candidates.noise_variance == pytest.approx(
            0.1
        )
        return candidates.prior_weight * candidates.squared_projection

    ours, theirs = (
        case.selector(10, c, max_candidates=200).select(data, case.kernel(2))
        for c in ("in_between", own)
    )
    assert index_set(ours) == index_set(theirs)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda c: [1.0], "shape"), (lambda c: c.prior_weight * np.nan, "NaN")],
)
def test_a_bad_score_is_refused(data, function, message):
    with pytest.raises(ValueError, match=message):
        gs.Selector(gs.HilbertSpace(), 4, function).select(data, Matern52())


def test_data_scores_use_y_minus_the_mean_function(case, data):
    X, Y = data
    mean = gpflow.functions.Linear([[2.0], [-1.0]], [3.0])
    selector = case.selector(max_candidates=50)
    shifted = selector.score((X, Y + mean(X)), case.kernel(2), mean_function=mean)
    assert_close(shifted.projection, selector.score(data, case.kernel(2)).projection)


def test_weights_that_underflow_are_still_ranked():
    selector = gs.Selector(gs.HilbertSpace(), 20, "no_data")
    features = selector.select(make_data(100, 1), SquaredExponential(lengthscales=50.0))
    assert features.indices.numpy().ravel().tolist() == list(range(1, 21))
