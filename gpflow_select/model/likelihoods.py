"""Which likelihoods an SVGP can be fitted with, and which targets each can have."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import likelihoods

from ..data.rows import Rows
from ..support.arrays import NumpyArray
from ..support.parameters import as_model_float, is_value


def _is_count(likelihood: Any, Y: NumpyArray) -> Any:
    return (Y >= 0) & (Y % 1 == 0)


_TARGETS: dict[type, tuple[Callable[[Any, NumpyArray], Any], str]] = {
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


def check_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, likelihoods.Likelihood):
        raise TypeError(
            f"Expected a GPflow likelihood, but got {likelihood!r}. Pass an instance, such as "
            "gpflow.likelihoods.Bernoulli()."
        )
    is_scalar = isinstance(likelihood, likelihoods.ScalarLikelihood | likelihoods.Gaussian)
    if not is_scalar or isinstance(likelihood, likelihoods.SwitchedLikelihood):
        raise TypeError(
            f"The likelihood {type(likelihood).__name__} is not supported: it must have one latent "
            "function and one target, as Bernoulli, Poisson and StudentT do. For several classes "
            "use gpflow_select.sklearn.SelectedGPClassifier. Otherwise select with another "
            "likelihood, and pass the result to gpflow.models.SVGP."
        )


def _arrays_of(likelihood: Any) -> dict[str, Any]:
    """Those that GPflow's own likelihoods broadcast against the rows."""
    named = {name: getattr(likelihood, name, None) for name in ("binsize", "scale", "shape")}
    arrays: dict[str, Any] = {
        n: each for n, each in named.items() if isinstance(each, np.ndarray) or is_value(each)
    }
    return {name: each for name, each in arrays.items() if np.prod(each.shape) > 1}


def check_per_row(likelihood: Any, num_rows: int | None) -> None:
    for name, array in _arrays_of(likelihood).items():
        if tuple(array.shape) != (num_rows, 1):
            raise ValueError(
                f"The likelihood's {name} has the shape {tuple(array.shape)}, but there are "
                f"{num_rows} rows. Give it the shape ({num_rows}, 1), or one number."
            )


def at_rows(likelihood: Any, rows: Rows) -> Any:
    """The likelihood for some of the training rows, in their order."""
    if not (own := _arrays_of(likelihood)):
        return likelihood
    view = copy.copy(likelihood)
    vars(view).update({n: as_model_float(tf.gather(a, rows.numbers)) for n, a in own.items()})
    return view


def check_targets(likelihood: Any, rows: Rows) -> int:
    name = type(likelihood).__name__
    if rows.Y.shape[1] > 1:
        raise ValueError(
            f"With {name}, Y must have one column, but it has {rows.Y.shape[1]}. Fit a model "
            "for each."
        )
    for kind, (is_allowed, allowed) in _TARGETS.items():
        if isinstance(likelihood, kind):
            _require(rows, is_allowed(likelihood, rows.Y)[:, 0], f"{name} takes only {allowed}")
    X, Y = as_model_float(rows.X), as_model_float(rows.Y)
    density = at_rows(likelihood, rows).log_prob(X, 0 * Y + 0.5, Y).numpy()
    _require(rows, np.isfinite(density), f"{name} gives that no finite log density")
    return rows.size


def _require(rows: Rows, is_allowed: NumpyArray, reason: str) -> None:
    for row in np.flatnonzero(~is_allowed)[:1]:
        raise ValueError(
            f"Y has {rows.Y[row, 0]:g} at row {rows.numbers[row]}, and {reason}. Recode or drop "
            "such rows, or use another likelihood."
        )
