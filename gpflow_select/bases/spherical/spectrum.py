"""The arc-cosine kernel on the sphere: its shells and their eigenvalues."""

import math
from typing import Any

import numpy as np

from ...support.arrays import Array, as_float, namespace


def shell_size(dimension: int, degree: int) -> int:
    """How many harmonics of `degree` the unit sphere in `dimension` coordinates has."""
    if degree == 0:
        return 1
    return math.comb(degree + dimension - 2, degree) + math.comb(degree + dimension - 3, degree - 1)


def is_zero_shell(order: int, degree: Any) -> Any:
    return (degree > order) & ((degree - order) % 2 == 0)


def log_eigenvalues(order: int, dimension: int, degree: Array) -> Array:
    """
    log λ_l = log(2 E|w|²ⁿ μ_l²) at unit variance, and exactly -∞ on the zero shells.

    The kernel of order n is 2 E[(w·z)₊ⁿ (w·z')₊ⁿ] for a standard normal w, and μ_l is the
    Funk-Hecke coefficient of t₊ⁿ, so no quadrature is needed.
    """
    xp = namespace(degree)
    zero = is_zero_shell(order, degree)
    degree = as_float(xp, degree)
    half = dimension / 2
    log_moment = order * math.log(2) + math.lgamma(half + order) - math.lgamma(half)
    log_coefficient = (
        math.lgamma(half)
        + math.lgamma(order + 1)
        - (order + 1) * math.log(2)
        - xp.lgamma((order - degree + 2) / 2)
        - xp.lgamma((order + degree + dimension) / 2)
    )
    return xp.where(zero, np.float64(-np.inf), math.log(2) + log_moment + 2 * log_coefficient)


def diagonal_value(order: int) -> float:
    """κ(1), so that k(x, x) = variance · κ(1) · r^(2·order)."""
    return 3.0 if order == 2 else 1.0
