"""
This module says which likelihoods an SVGP can be fitted with, and which targets each can have.
"""

import copy
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from gpflow import likelihoods
from gpflow.likelihoods import Likelihood

from ..data.rows import Rows
from ..utilities.arrays import Array, NumpyArray
from ..utilities.parameters import as_model_float, is_value


def _is_count(likelihood: Likelihood, Y: NumpyArray) -> NumpyArray:
    return (Y >= 0) & (Y % 1 == 0)


_TARGETS: dict[type, tuple[Callable[..., NumpyArray], str]] = {
    likelihoods.Bernoulli: (lambda _, Y: (Y == 0) | (Y == 1), "the labels 0 and 1"),
    likelihoods.Poisson: (_is_count, "counts: whole numbers from 0"),
    likelihoods.Ordinal: (
        lambda own, Y: _is_count(own, Y) & np.less(Y, own.num_bins),
        "its bins' numbers, from 0",
    ),
    likelihoods.Exponential: (lambda _, Y: Y >= 0, "numbers from 0"),
    likelihoods.Gamma: (lambda _, Y: Y > 0, "positive numbers"),
    likelihoods.Beta: (lambda _, Y: (Y >= 0) & (Y <= 1), "numbers from 0 to 1"),
}


def check_likelihood(likelihood: object) -> None:
    """Raises unless this is a GPflow likelihood with one latent function and one target."""
    if not isinstance(likelihood, likelihoods.Likelihood):
        raise TypeError(
            f"Expected a GPflow likelihood, but got {likelihood!r}. Pass an instance, such as "
            "gpflow.likelihoods.Bernoulli()."
        )
    is_scalar = isinstance(likelihood, likelihoods.ScalarLikelihood | likelihoods.Gaussian)
    if not is_scalar or isinstance(likelihood, likelihoods.SwitchedLikelihood):
        remedy = "For noise that varies with X, pass gpflow.likelihoods.Gaussian(scale=function)."
        if isinstance(likelihood, likelihoods.MultiClass | likelihoods.Softmax):
            remedy = "For several classes use gpflow_select.sklearn.SelectedGPClassifier."
        raise TypeError(
            f"The likelihood {type(likelihood).__name__} is not supported: it must have one latent "
            f"function and one target, as Bernoulli, Poisson and StudentT do. {remedy} Otherwise "
            "select with another likelihood, and pass the result to gpflow.models.SVGP."
        )


def _arrays_of(likelihood: Likelihood) -> dict[str, Array]:
    """Returns the attributes that GPflow's own likelihoods broadcast against the rows."""
    arrays = {}
    for name in ("binsize", "scale", "shape"):
        value: Array = getattr(likelihood, name, None)
        if (isinstance(value, np.ndarray) or is_value(value)) and np.prod(value.shape) > 1:
            arrays[name] = value
    return arrays


def check_per_row(likelihood: Likelihood, num_rows: int | None) -> None:
    """Raises unless each array in the likelihood has one entry for each row."""
    for name, array in _arrays_of(likelihood).items():
        if tuple(array.shape) != (num_rows, 1):
            raise ValueError(
                f"The likelihood's {name} has the shape {tuple(array.shape)}, but there are "
                f"{num_rows} rows. Give it the shape ({num_rows}, 1), or one number."
            )


def at_rows(likelihood: Likelihood, rows: Rows) -> Likelihood:
    """Returns the likelihood for some of the training rows, in their order."""
    own = _arrays_of(likelihood)
    if not own:
        return likelihood
    view = copy.copy(likelihood)
    view.__dict__.update({n: as_model_float(tf.gather(a, rows.numbers)) for n, a in own.items()})
    return view


def check_targets(likelihood: Likelihood, rows: Rows) -> int:
    """Raises if the likelihood cannot have these targets, and otherwise counts the rows."""
    name = type(likelihood).__name__
    if rows.Y.shape[1] > 1:
        raise ValueError(
            f"With {name}, Y must have one column, but it has {rows.Y.shape[1]}. Fit a model "
            "for each."
        )
    for kind, (is_allowed, allowed) in _TARGETS.items():
        if isinstance(likelihood, kind):
            _require(rows, is_allowed(likelihood, rows.Y)[:, 0], f"{name} takes only {allowed}")
    X = as_model_float(rows.X)
    Y = as_model_float(rows.Y)
    density = at_rows(likelihood, rows).log_prob(X, 0 * Y + 0.5, Y).numpy()
    _require(rows, np.isfinite(density), f"{name} gives that no finite log density")
    return rows.size


def _require(rows: Rows, is_allowed: NumpyArray, reason: str) -> None:
    if not is_allowed.all():
        row = np.argmin(is_allowed)
        raise ValueError(
            f"Y has {rows.Y[row, 0]:g} at row {rows.numbers[row]}, and {reason}. Recode or drop "
            "such rows, or use another likelihood."
        )
