"""Gaussian noise: one variance, or one for each row. A kernel's `White` terms add to it."""

import functools
from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import Function
from gpflow.likelihoods import Gaussian

from ..bases.rules.terms import Term, noise_variance, parameters_of
from ..data.rows import Rows
from ..support.arrays import Array, NumpyArray
from ..support.parameters import TENSORS, NumpyReader, Reader, as_model_float, leaves


def gaussian_noise(variance: Any, remedy: str) -> Gaussian:
    floor = gpflow.config.default_likelihood_positive_minimum()
    is_number = np.ndim(variance) == 0 and np.asarray(variance).dtype.kind in "iuf"
    if not (is_number and floor < np.asarray(variance) < np.inf):
        raise ValueError(
            f"noise_variance must be one number above {floor}, but got {variance!r}. {remedy}"
        )
    return Gaussian(float(np.asarray(variance)))


def known_noise(variances: NumpyArray) -> Gaussian:
    likelihood = Gaussian()
    likelihood.variance = as_model_float(variances[:, None])
    return likelihood


def noise_parameter(likelihood: Gaussian) -> Any:
    return likelihood.scale if likelihood.variance is None else likelihood.variance


def is_per_row(likelihood: Any) -> bool:
    """Whether the noise is an array, which belongs to the training rows alone."""
    if not isinstance(likelihood, Gaussian) or isinstance(noise_parameter(likelihood), Function):
        return False
    return bool(np.prod(np.shape(noise_parameter(likelihood))) > 1)


def is_constant(likelihood: Gaussian) -> bool:
    is_function = isinstance(noise_parameter(likelihood), Function)
    return type(likelihood) is Gaussian and not (is_function or is_per_row(likelihood))


def own_variance(likelihood: Gaussian, read: Reader) -> Array:
    value = read(noise_parameter(likelihood))
    return value * value if likelihood.variance is None else value


def noise_level(likelihood: Gaussian, white: tuple[Term, ...], read: Reader) -> Array:
    """[B, 1]: σ². It is 1 where the noise varies, since that is in the rows' weights."""
    if not is_constant(likelihood):
        return np.ones((1, 1))
    return own_variance(likelihood, read) + noise_variance(white, read)


@dataclass(frozen=True, eq=False)
class RowNoise:
    likelihood: Gaussian
    white: tuple[Term, ...]

    def leaves(self) -> list[Any]:
        return leaves(self.likelihood) + parameters_of(self.white)

    @functools.cached_property
    def _array(self) -> NumpyArray:
        return np.asarray(own_variance(self.likelihood, NumpyReader())[0])

    def __call__(self, rows: Rows) -> Array:
        """[N], in the kind of array that the rows are."""
        read = NumpyReader() if isinstance(rows.X, np.ndarray) else TENSORS
        if not is_per_row(self.likelihood):
            own = read.run(self.likelihood.variance_at, as_model_float(rows.X))[:, 0]
        elif read is TENSORS:
            own = tf.gather(own_variance(self.likelihood, read)[0], rows.numbers)
        else:
            own = self._array[rows.numbers]
        return own + noise_variance(self.white, read)[0] if self.white else own


def check_noise(likelihood: Any, num_rows: int | None) -> None:
    """:param num_rows: None for rows that are not in memory."""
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
            f"it the shape ({num_rows}, 1), or one number."
        )
