"""
Gaussian noise: one variance, or one for each row. `White` terms add to it.
"""

import functools
from dataclasses import dataclass

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import Function
from gpflow.likelihoods import Gaussian, Likelihood
from numpy.typing import ArrayLike

from ..data.rows import Rows, Summary
from ..kernels.terms import Term, noise_variance, parameters_of
from ..utilities.arrays import Array, NumpyArray
from ..utilities.parameters import (
    TENSOR_READER,
    Leaf,
    NumpyReader,
    ParameterReader,
    as_model_float,
    leaves,
)

NOISE_VARIANCE = 0.1
"""The paper's start, for standardised targets. Arguments that are this very object were not set."""


def gaussian_noise(variance: ArrayLike, remedy: str) -> Gaussian:
    """Returns a Gaussian likelihood for the user's `noise_variance`, after checking that."""
    floor = gpflow.config.default_likelihood_positive_minimum()
    is_number = np.ndim(variance) == 0 and np.asarray(variance).dtype.kind in "iuf"
    if not (is_number and floor < np.asarray(variance) < np.inf):
        raise ValueError(
            f"noise_variance must be one number above {floor}, but got {variance!r}. {remedy}"
        )
    return Gaussian(float(np.asarray(variance)))


def with_floor_for(likelihood: Gaussian, summary: Summary) -> Gaussian:
    """Returns a new likelihood with a lower floor, if GPflow's would swamp these small targets."""
    variances = np.ma.masked_invalid(summary.sample.Y).var(axis=0).filled(0.0)
    variance = variances[variances > 1e-24].min(initial=1.0)
    if variance >= 1e-2:
        return likelihood
    floor = likelihood.variance_lower_bound * 100 * variance
    return Gaussian(float(np.asarray(likelihood.variance)), variance_lower_bound=floor)


def known_noise(variances: NumpyArray) -> Gaussian:
    """Returns a likelihood with a fixed variance for each row."""
    likelihood = Gaussian()
    likelihood.variance = as_model_float(variances[:, None])
    return likelihood


def noise_parameter(likelihood: Gaussian) -> Leaf | Function:
    """Returns the likelihood's variance or its scale, whichever it was given."""
    return likelihood.scale if likelihood.variance is None else likelihood.variance


def is_per_row(likelihood: Likelihood) -> bool:
    """Returns whether the noise is an array, which belongs to the training rows alone."""
    if not isinstance(likelihood, Gaussian) or isinstance(noise_parameter(likelihood), Function):
        return False
    return bool(np.prod(np.shape(noise_parameter(likelihood))) > 1)


def is_constant(likelihood: Gaussian) -> bool:
    """Returns whether the noise is one number for every row."""
    is_function = isinstance(noise_parameter(likelihood), Function)
    return type(likelihood) is Gaussian and not (is_function or is_per_row(likelihood))


def own_variance(likelihood: Gaussian, read: ParameterReader) -> Array:
    """Returns the likelihood's variance without any `White` terms, as [B, size]."""
    value = read(noise_parameter(likelihood))
    return value * value if likelihood.variance is None else value


def noise_level(likelihood: Gaussian, white: tuple[Term, ...], read: ParameterReader) -> Array:
    """
    Returns σ² as [B, 1]. It is 1 where the noise varies, since that goes into the rows' weights.
    """
    if not is_constant(likelihood):
        return np.ones((1, 1))
    return own_variance(likelihood, read) + noise_variance(white, read)


@dataclass(frozen=True, eq=False)
class RowNoise:
    """A noise variance that differs from row to row, with any `White` terms added."""

    likelihood: Gaussian
    white: tuple[Term, ...]

    def leaves(self) -> list[Leaf]:
        return leaves(self.likelihood) + parameters_of(self.white)

    @functools.cached_property
    def _array(self) -> NumpyArray:
        return np.asarray(own_variance(self.likelihood, NumpyReader())[0])

    def __call__(self, rows: Rows) -> Array:
        """Returns each row's variance, as [N] in the rows' kind of array."""
        read = NumpyReader() if isinstance(rows.X, np.ndarray) else TENSOR_READER
        if not is_per_row(self.likelihood):
            own = read.run(self.likelihood.variance_at, as_model_float(rows.X))[:, 0]
        elif read is TENSOR_READER:
            own = tf.gather(own_variance(self.likelihood, read)[0], rows.numbers)
        else:
            own = self._array[rows.numbers]
        return own + noise_variance(self.white, read)[0] if self.white else own


def check_noise(likelihood: Likelihood, num_rows: int | None) -> None:
    """
    Raises if the noise is an array that does not have one entry for each row.

    :param num_rows: None for rows that are not in memory.
    """
    if not is_per_row(likelihood):
        return
    shape = tuple(np.shape(noise_parameter(likelihood)))
    if num_rows is None:
        raise ValueError(
            "Noise that is an array belongs to one set of rows in memory. For a stream, or to add "
            "rows, pass (X, Y, 1 / variances) with the likelihood's variance frozen at 1."
        )
    if shape != (num_rows, 1):
        raise ValueError(
            f"The likelihood's noise has the shape {shape}, but there are {num_rows} rows. Give "
            f"it the shape ({num_rows}, 1), or one number. For a noise for each output, use an "
            "SVGP, with a kernel such as SharedIndependent(kernel, P)."
        )
