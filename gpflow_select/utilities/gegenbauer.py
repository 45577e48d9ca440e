"""Gegenbauer polynomials, by recurrences that neither overflow nor underflow at high degree."""

from collections.abc import Iterator

import numpy as np

from .arrays import Array, as_float, namespace


def zonal_polynomials(t: Array, dimension: int, last_degree: int) -> Iterator[Array]:
    """
    Yields P_ℓ(t) for each degree from zero, for the unit sphere in `dimension` coordinates.

    P_ℓ is the Gegenbauer polynomial of index dimension/2 - 1, scaled to P_ℓ(1) = 1.
    """
    previous = namespace(t).ones_like(t)
    current = t
    yield previous
    for n in range(1, last_degree + 1):
        yield current
        following = ((2 * n + dimension - 2) * t * current - n * previous) / (n + dimension - 2)
        previous = current
        current = following


def orthonormal_polynomials(z: Array, squared_radii: Array, alpha: Array, highest: Array) -> Array:
    """
    Returns rⁿ p_n(z / r) for each n up to `highest` or 1, along a new first axis.

    The p_n are orthonormal under the law ∝ (1 - t²)^(α - ½). Their recurrence,
    b_(n+1) p_(n+1) = z p_n - b_n r² p_(n-1), never divides by r.
    """
    xp = namespace(alpha)

    def step(state: tuple[Array, Array], n: Array) -> tuple[Array, Array]:
        current, scaled_previous = state
        ratio = (n + 2 * alpha - 1) / xp.maximum(n + alpha - 1, 0.25)
        b = xp.sqrt(n * xp.where(n > 1, ratio, np.float64(2.0)) / (4 * (n + alpha)))
        return (z * current - squared_radii * scaled_previous) / b, b * current

    ones = xp.ones_like(alpha * z)
    degrees = as_float(xp, xp.range(xp.maximum(highest, 1)) + 1)
    return xp.concat([ones[None], xp.scan(step, degrees, (ones, 0 * ones))[0]], 0)
