"""`sample_functions`: the steps from a model to draws of its posterior."""

import numpy as np
from gpflow.models import GPModel

from ..sgpr.predictor import Predictor
from ..utilities.arrays import double
from ..utilities.checks import positive_integer, require_memory
from .accuracy import accurate_leftover
from .features import has_pivots
from .functions import FunctionDraws
from .latent import LatentDraws
from .models import Group, groups_of, made_up_rows


def sample_functions(
    model: GPModel, num_samples: int = 1, *, seed: int | None = None
) -> FunctionDraws:
    """
    Returns draws of f from the model's posterior, as a function that can be called anywhere.

    `draws(X)` is [num_samples, N, P], includes the mean function, and has the same values at the
    same rows in every call. It is a snapshot: training the model or adding rows does not change it.
    It is a `tf.Module`, has gradients in X, and can be compiled, pickled and exported.
    `draws.terms(X)` and `draws.gradient(X)` give its summands and its slopes. Draws that would be
    too narrow are refused.

    :param model: An SGPR or an SVGP on selected features. The default is refused if it predicts
        with neighbours.
    :param seed: The same seed gives the same draws. By default they differ each time.
    """
    num_samples = positive_integer("num_samples", num_samples)
    rng = np.random.default_rng(seed)
    groups, mixing = groups_of(model)
    draws = [_latent_draws(each, num_samples, rng) for each in groups]
    return FunctionDraws(draws, mixing, model.mean_function, getattr(model, "columns", None))


def _latent_draws(group: Group, num_samples: int, rng: np.random.Generator) -> LatentDraws:
    frozen, posteriors, rows, noise = group
    basis = frozen.basis()
    rows = made_up_rows(basis, frozen.num_inputs, rng) if rows is None else rows
    # The leftover counts for most beside the weights that are best known.
    tightest = posteriors[0]
    if len(posteriors) > 1:
        tightest = min(posteriors, key=lambda each: np.sum(each.root(np.eye(len(basis))) ** 2))
    leftover = accurate_leftover(Predictor(basis, tightest), rows, noise, rng)

    means = np.hstack([each.columns for each in posteriors])
    count = num_samples * means.shape[1]
    request = f"Drawing {num_samples:,} functions"
    require_memory(count * (leftover.size + 3 * len(basis)), request, "Draw fewer at a time.")
    errors = []
    for each in posteriors:
        normals = rng.normal(size=(int(each.rank), num_samples * each.columns.shape[1]))
        drawn = np.asarray(each.transposed_root(double(normals)))
        errors.append(drawn.reshape(len(basis), num_samples, -1))
    weights = rng.normal(size=(leftover.size, count))
    u = leftover.inducing_values(basis, weights, rng)
    stops = np.cumsum([each.size for each in leftover.priors.values()], dtype=int)
    shifted = np.concatenate(errors, axis=2).reshape(u.shape) - u
    root = None
    if any(map(has_pivots, leftover.priors.values())):
        root = np.asarray(tightest.transposed_root(double(np.eye(int(tightest.rank))))).T
    own = np.split(weights, stops)[:-1]
    return LatentDraws(frozen, means, shifted, leftover.priors, own, root, int(rng.integers(2**62)))
