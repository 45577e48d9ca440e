"""The user's likelihood: what it needs of f and Y, and its expected log density."""

import copy
import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from gpflow import likelihoods
from gpflow.kernels import Kernel, LinearCoregionalization, MultioutputKernel
from gpflow.likelihoods import Likelihood

from ...data.rows import Rows
from ...sgpr.parts import ModelParts
from ...utilities.arrays import Array, NumpyArray, double
from ...utilities.contents import is_value
from ...utilities.internals import call_users
from ...utilities.parameters import as_model_float

LABELLING = likelihoods.Softmax | likelihoods.MultiClass
"""The likelihoods whose one column of Y holds the numbers of classes."""

_FEWEST_DRAWS = 16
"""A Monte Carlo likelihood is averaged over this many pairs of draws, or up to twice as many."""


_DENSITY = "log_prob", "_log_prob", "_scalar_log_prob"
_EXPECTATIONS = "variational_expectations", "_variational_expectations"


def is_gaussian(likelihood: object) -> bool:
    """Returns whether this is a `Gaussian`, and not a subclass with a density of its own."""
    return isinstance(likelihood, likelihoods.Gaussian) and all(
        getattr(type(likelihood), name) is getattr(likelihoods.Gaussian, name)
        for name in _DENSITY + _EXPECTATIONS
    )


def is_regression(parts: ModelParts, width: int) -> bool:
    """Returns whether an SGPR is the model of these parts, for this many columns of Y."""
    kernel, likelihood, _ = parts
    if not is_gaussian(likelihood) or isinstance(kernel, MultioutputKernel):
        return False
    shapes = (tuple(each.shape) for each in _arrays_of(likelihood).values())
    return not any(shape in [(width,), (1, width)] for shape in shapes)


def _is_count(likelihood: Likelihood, Y: NumpyArray) -> NumpyArray:
    return (Y >= 0) & (Y % 1 == 0)


def _is_label(likelihood: Likelihood, Y: NumpyArray) -> NumpyArray:
    return _is_count(likelihood, Y) & np.less(Y, likelihood.latent_dim or 0)


_LABELS = "whole numbers from 0 to one less than its number of classes"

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
    likelihoods.Softmax: (_is_label, _LABELS),
    likelihoods.MultiClass: (_is_label, _LABELS),
}


def num_outputs_of(
    likelihood: object, kernel: Kernel, width: int, num_latent_gps: int | None = None
) -> int:
    """
    Returns how many functions f the likelihood reads. It raises unless the kernel and Y agree.

    :param width: The number of columns of Y.
    :param num_latent_gps: That of an SVGP that is being swapped.
    """
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"Expected a GPflow likelihood, but got {likelihood!r}. Pass an instance, such as "
            "gpflow.likelihoods.Bernoulli()."
        )
    name = type(likelihood).__name__
    of_kernel = _num_outputs_of(kernel)
    count = likelihood.latent_dim or of_kernel or num_latent_gps or 1
    if isinstance(likelihood, likelihoods.Gaussian) and of_kernel is None:
        return width
    if of_kernel not in (None, count):
        raise ValueError(
            f"{name} reads {count} latent functions, but this {type(kernel).__name__} gives "
            f"{of_kernel}. Give it {count}, or pass one plain kernel for them to share."
        )
    wanted = 1 if isinstance(likelihood, LABELLING) else likelihood.observation_dim
    remedy = "Pass those alone."
    if isinstance(likelihood, LABELLING):
        remedy = "Pass the number of each row's class, and not a one-hot row."
    elif isinstance(likelihood, likelihoods.SwitchedLikelihood):
        wanted = count + 1
        remedy = "The last is the number of each row's likelihood."
    elif likelihood.latent_dim is None:
        wanted = count
        remedy = f"For {width} outputs, pass a kernel such as SharedIndependent(kernel, {width})."
    if wanted not in (None, width):
        columns = "one column" if wanted == 1 else f"{wanted} columns"
        raise ValueError(
            f"With {name} and this kernel, Y must have {columns}, but it has {width}. {remedy}"
        )
    return int(count)


def _num_outputs_of(kernel: Kernel) -> int | None:
    if not isinstance(kernel, LinearCoregionalization):
        return kernel.num_latent_gps if isinstance(kernel, MultioutputKernel) else None
    if kernel.W.shape[1] != len(kernel.kernels):
        raise ValueError(
            f"W has {kernel.W.shape[1]} columns, but there are {len(kernel.kernels)} latent "
            "kernels. Give it a row for each output and a column for each kernel."
        )
    return int(kernel.W.shape[0])


def _arrays_of(likelihood: Likelihood) -> dict[str, Array]:
    """Returns the attributes that GPflow's own likelihoods broadcast against rows or outputs."""
    arrays = {}
    for name in ("binsize", "scale", "shape", "variance"):
        value: Array = getattr(likelihood, name, None)
        if (isinstance(value, np.ndarray) or is_value(value)) and np.prod(value.shape) > 1:
            arrays[name] = value
    return arrays


def _is_per_row(array: Array) -> bool:
    return len(array.shape) == 2 and array.shape[0] > 1


def has_known_rows(likelihood: Likelihood) -> bool:
    """Returns whether the likelihood has an array that belongs to the training rows."""
    return any(map(_is_per_row, _arrays_of(likelihood).values()))


def check_arrays(likelihood: Likelihood, num_rows: int | None, num_outputs: int) -> None:
    """Raises unless each array in the likelihood has an entry for each row, or each output."""
    if likelihood.latent_dim is not None:  # Its own arrays may mean anything.
        return
    allowed = (num_rows, 1), (num_rows, num_outputs), (1, num_outputs), (num_outputs,)
    for name, array in _arrays_of(likelihood).items():
        if tuple(array.shape) not in allowed:
            raise ValueError(
                f"The likelihood's {name} has the shape {tuple(array.shape)}, but there are "
                f"{num_rows} rows. Give it the shape ({num_rows}, 1), or one number."
            )


def at_rows(likelihood: Likelihood, rows: Rows, outputs: slice = slice(None)) -> Likelihood:
    """Returns the likelihood for some of the training rows, in their order, and some outputs."""
    arrays = _arrays_of(likelihood)
    if not arrays or likelihood.latent_dim is not None:
        return likelihood
    view = copy.copy(likelihood)
    for name, array in arrays.items():
        own = tf.gather(array, rows.numbers) if _is_per_row(array) else tf.convert_to_tensor(array)
        view.__dict__[name] = as_model_float(own[..., outputs] if own.shape[-1] > 1 else own)
    return view


def expectations(likelihood: Likelihood, rows: Rows, mean: Array, variance: Array) -> tf.Tensor:
    """Returns each row's expected log likelihood for the marginals [N, P] of f. NaN is left out."""
    is_measured = ~np.isnan(rows.Y)
    if is_measured.all():
        return _expectations(at_rows(likelihood, rows), rows, mean, variance)
    total = tf.zeros(rows.size, tf.float64)
    for column in np.flatnonzero(is_measured.any(axis=0)):
        places = np.flatnonzero(is_measured[:, column])
        outputs = slice(column, column + 1) if rows.Y.shape[1] > 1 else slice(None)
        own = rows.take(places)
        own = own._replace(Y=own.Y[:, outputs])
        marginals = (tf.gather(each[:, outputs], places) for each in (mean, variance))
        found = _expectations(at_rows(likelihood, own, outputs), own, *marginals)
        total += tf.scatter_nd(places[:, None], found, [rows.size])
    return total


def _expectations(likelihood: Likelihood, rows: Rows, mean: Array, variance: Array) -> tf.Tensor:
    X, Y = _as_tensors(likelihood, rows)
    mean = as_model_float(mean)
    variance = as_model_float(variance)
    if not isinstance(likelihood, likelihoods.MonteCarloLikelihood):
        return double(call_users(likelihood.variational_expectations, X, mean, variance, Y))
    F = fixed_draws(mean, variance)
    X, Y = (tf.tile(each, [F.shape[0], 1]) for each in (X, Y))
    densities = call_users(likelihood.log_prob, X, tf.reshape(F, [-1, F.shape[-1]]), Y)
    return double(tf.reduce_mean(tf.reshape(densities, F.shape[:2]), axis=0))


def fixed_draws(mean: tf.Tensor, variance: tf.Tensor, least: int = _FEWEST_DRAWS) -> tf.Tensor:
    """Returns draws [S, N, P] from the marginals, which are the same in every call."""
    return mean + tf.sqrt(variance) * as_model_float(_normal_draws(mean.shape[1], least))[:, None]


@functools.cache
def _normal_draws(width: int, least: int) -> NumpyArray:
    """
    Returns draws whose first three moments are exact, so that a quadratic has no error.

    With very many functions that holds within each group of them, and the time stays linear.
    """
    count = max(least, min(2 * width, 2 * _FEWEST_DRAWS))
    draws = np.random.default_rng(0).normal(size=(count, width))
    groups = np.split(draws, range(count // 2, width, count // 2), axis=1)
    whitened = np.hstack([np.linalg.qr(each)[0] for each in groups]) * np.sqrt(count)
    return np.r_[whitened, -whitened]


def _as_tensors(likelihood: Likelihood, rows: Rows) -> tuple[tf.Tensor, tf.Tensor]:
    Y = as_model_float(rows.Y)
    return as_model_float(rows.X), tf.cast(Y, tf.int64) if isinstance(likelihood, LABELLING) else Y


def log_density(likelihood: Likelihood, rows: Rows, F: NumpyArray) -> NumpyArray:
    """Returns the log density of each of some complete rows, given f [N, P]."""
    X, Y = _as_tensors(likelihood, rows)
    return np.asarray(at_rows(likelihood, rows).log_prob(X, as_model_float(F), Y), np.float64)


def check_targets(likelihood: Likelihood, num_outputs: int, rows: Rows) -> int:
    """Raises if the likelihood cannot have these targets, and otherwise counts the rows."""
    name = type(likelihood).__name__
    is_switched = isinstance(likelihood, likelihoods.SwitchedLikelihood)
    if rows.Y.shape[1] > 1 and (is_switched or likelihood.latent_dim is not None):
        _require(rows, ~np.isnan(rows.Y), f"{name} reads a row's columns together")
    if is_switched:
        numbers = rows._replace(Y=rows.Y[:, -1:])
        count = len(likelihood.likelihoods)
        is_known = np.isin(numbers.Y, np.arange(count))
        _require(
            numbers, is_known, f"the last column numbers the likelihoods from 0 to {count - 1}"
        )
        for number, inner in enumerate(likelihood.likelihoods):
            own = rows.take(rows.Y[:, -1] == number)
            check_targets(inner, num_outputs, own._replace(Y=own.Y[:, :-1]))
        return rows.size
    for kind, (is_allowed, allowed) in _TARGETS.items():
        if isinstance(likelihood, kind):
            is_sound = is_allowed(likelihood, rows.Y) | np.isnan(rows.Y)
            _require(rows, is_sound, f"{name} takes only {allowed}")
    complete = rows.take(~np.isnan(rows.Y).any(axis=1))
    if complete.size:
        density = log_density(likelihood, complete, np.full((complete.size, num_outputs), 0.5))
        if isinstance(likelihood, likelihoods.Ordinal) and np.isnan(density).any():
            raise ValueError(
                "GPflow's Ordinal gives NaN for its outer bins in this TensorFlow, whose erf of "
                "infinity is NaN in float64. Use float32, or another version of TensorFlow."
            )
        _require(
            complete, np.isfinite(density)[:, None], f"{name} gives that no finite log density"
        )
    return rows.size


def _require(rows: Rows, is_allowed: NumpyArray, reason: str) -> None:
    if not is_allowed.all():
        row, column = np.argwhere(~is_allowed)[0]
        raise ValueError(
            f"Y has {rows.Y[row, column]:g} at row {rows.numbers[row]}, and {reason}. Recode or "
            "drop such rows, or use another likelihood."
        )
