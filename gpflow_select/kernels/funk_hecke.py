"""
The eigenvalues of a zonal shape κ, by quadrature of the Funk-Hecke formula.

    λ_ℓ = E[κ(cos θ) P_ℓ(cos θ)],    where the angle θ has a density ∝ sin^(d - 2) θ.

The nodes are Gauss-Legendre's in the angle, in which the shapes are smooth. The result is a product
with a fixed matrix, so it has a gradient in the shape's parameters.
"""

import functools
import math

import numpy as np
import tensorflow as tf

from ..utilities.arrays import Array, NumpyArray
from ..utilities.gegenbauer import zonal_polynomials

LAST_DEGREE = 512
"""The quadrature is exact to round-off up to this degree. No higher one is a candidate."""

_NODES_A_PANEL = 16
_NUM_PANELS = 104
"""A panel then holds two and a half cycles of the last degree."""

_NUM_HALVINGS = 12
"""The first panel is halved this many times, for lengthscales down to 1e-5."""


def shell_size(dimension: int, degree: int) -> int:
    """Returns how many harmonics of `degree` the unit sphere in `dimension` coordinates has."""
    if degree == 0:
        return 1
    return math.comb(degree + dimension - 2, degree) + math.comb(degree + dimension - 3, degree - 1)


def log_shell_sizes(dimension: int, last_degree: int) -> NumpyArray:
    """Returns the log of `shell_size` for each degree from zero."""
    return np.array([math.log(shell_size(dimension, each)) for each in range(last_degree + 1)])


def _nodes() -> tuple[NumpyArray, NumpyArray]:
    even = np.linspace(0, np.pi, _NUM_PANELS + 1)
    edges = np.r_[0.0, even[1] * 2.0 ** np.arange(-_NUM_HALVINGS, 0), even[1:]]
    places, weights = np.polynomial.legendre.leggauss(_NODES_A_PANEL)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (places + 1)).ravel(), (halves * weights).ravel()


ANGLES, _WEIGHTS = _nodes()


def eigenvalues(values: Array, dimension: int) -> Array:
    """Returns λ_ℓ as [B, `LAST_DEGREE` + 1], from a shape's values [B, nodes] at the `ANGLES`."""
    return values @ (_matrix if isinstance(values, np.ndarray) else _tensor_matrix)(dimension)


@functools.lru_cache(maxsize=8)
def largest_eigenvalues(dimension: int) -> NumpyArray:
    """Returns E|P_ℓ|, which bounds λ_ℓ for a shape of size one, and sets its round-off."""
    return np.asarray(np.abs(_matrix(dimension)).sum(axis=0))


@functools.lru_cache(maxsize=4)
def _matrix(dimension: int) -> NumpyArray:
    weights = _WEIGHTS * np.sin(ANGLES) ** (dimension - 2)
    polynomials = np.stack(list(zonal_polynomials(np.cos(ANGLES), dimension, LAST_DEGREE)), axis=1)
    return np.asarray(polynomials * (weights / weights.sum())[:, None])


@functools.lru_cache(maxsize=4)
def _tensor_matrix(dimension: int) -> tf.Tensor:
    with tf.init_scope():  # Graphs capture this, where they would copy a constant.
        return tf.constant(_matrix(dimension))
