"""Harmonics as products of Gegenbauer polynomials, one for each coordinate."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...utilities.arrays import Array, NumpyArray, as_float, namespace
from ...utilities.gegenbauer import orthonormal_polynomials
from ..waves import ProductTree, multiply_axes
from .block import SphericalBlock


@dataclass(frozen=True, eq=False)
class AxesBlock(SphericalBlock):
    """
    A block with the harmonics Y_n = z_1^n_1 ∏_k r_k^n_k C_n_k^α_k(z_k / r_k), normalised.

    Here r_k = |z_1..k|, n_1 is 0 or 1, and α_k = n_1 + ... + n_(k-1) + (k - 2)/2.
    """

    name = "axes"

    @property
    def degrees(self) -> Array:
        return namespace(self.indices).sum(self.indices, axis=1)

    @functools.cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        """Returns each factor's row in `_polynomials`, the number of α's, and the normalisers."""
        xp = namespace(self.indices)
        before = (xp.cumsum(self.indices, 1) - self.indices)[:, 1:]
        # A factor of degree 0 is 1 whatever its α.
        needed = before * xp.cast(self.indices[:, 1:] > 0, np.int64)
        num_alphas = xp.max(needed) + 1
        codes = xp.concat([self.indices[:, :1], self.indices[:, 1:] * num_alphas + needed], 1)

        # The mean of (1 - t²)^before over the sphere, for t = z_k / r_k, is a ratio of Betas.
        half = np.arange(1, self.dimension) / 2
        raised = as_float(xp, before) + half
        log_means = xp.lgamma(raised) - xp.lgamma(raised + 0.5)
        log_means -= xp.lgamma(half) - xp.lgamma(half + 0.5)
        return codes, num_alphas, xp.exp(-xp.sum(log_means, axis=1) / 2)

    @functools.cached_property
    def _tree(self) -> ProductTree:
        return ProductTree(self._layout[0])

    def harmonics(self, Z: Array) -> Array:
        xp = namespace(Z)
        codes, num_alphas, normalisers = self._layout
        radii = xp.cumsum(Z * Z, 0)
        table = _polynomials(Z[1:], radii[1:], xp.max(self.indices[:, 1:]), num_alphas)
        table = xp.concat([xp.ones_like(Z[:1]), Z[:1], table], 0)

        def factors(axis: int | Array, codes: Array) -> Array:
            degrees, alphas = codes // num_alphas, codes % num_alphas
            rows = 2 + (degrees * (self.dimension - 1) + axis - 1) * num_alphas + alphas
            return xp.gather(table, xp.where(axis == 0, codes, rows))

        if isinstance(Z, np.ndarray):
            return normalisers[:, None] * self._tree.multiply(
                factors, np.empty((len(self), Z.shape[1]))
            )
        return normalisers[:, None] * multiply_axes(codes, factors)

    def shell(self, degree: int) -> Iterator[tuple[int, ...]]:
        return _compositions(degree, self.dimension)

    def check_indices(self) -> None:
        if self.indices.shape[1] != self.dimension or self.dimension < 2:
            raise ValueError(
                "With basis='axes', give indices one column for each input and one for the bias."
            )
        if self.indices[:, 0].max() > 1:
            raise ValueError("With basis='axes', the first column of indices must be 0 or 1.")

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(self.indices[:, np.argsort(self.axis_order)][:, :-1])


def _polynomials(Z: Array, squared_radii: Array, highest: Array, num_alphas: Array) -> Array:
    """Returns r^n p_n(z / r) for every (n, coordinate, α), flattened to rows."""
    xp = namespace(Z)
    offsets = np.arange(Z.shape[0])[:, None, None] / 2
    alpha = as_float(xp, xp.range(num_alphas))[:, None] + as_float(xp, offsets)
    table = orthonormal_polynomials(Z[:, None], squared_radii[:, None], alpha, highest)
    return xp.reshape(table, [xp.shape(table)[0] * Z.shape[0] * xp.shape(table)[2], -1])


def _compositions(total: int, length: int) -> Iterator[tuple[int, ...]]:
    """Yields the tuples with this sum and a first entry of at most 1, lower axes first."""
    if length == 2:
        yield from ((first, total - first) for first in (1, 0) if first <= total)
    elif total == 0:
        yield (0,) * length
    else:
        for last in range(total + 1):
            for head in _compositions(total - last, length - 1):
                yield (*head, last)
