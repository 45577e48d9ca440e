"""Harmonics as products of Gegenbauer polynomials, one for each coordinate."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...utilities.arrays import Array, NumpyArray, as_float, flattened, namespace
from ...utilities.gegenbauer import orthonormal_polynomials
from ...utilities.indexing import distinct_entries, take_rows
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
    def _layout(self) -> "_Layout":
        known = tf.get_static_value(self.indices)
        return _Layout.of(self.indices if known is None else known)

    @functools.cached_property
    def _tree(self) -> ProductTree:
        return ProductTree(self._layout.codes)

    def harmonics(self, Z: Array) -> Array:
        xp = namespace(Z)
        layout = self._layout
        own, squared_radii = (take_rows(each, layout.axes) for each in (Z, xp.cumsum(Z * Z, 0)))
        alphas = as_float(xp, layout.alphas)[:, None]
        table = orthonormal_polynomials(own, squared_radii, alphas, layout.highest)
        table = xp.concat([xp.ones_like(Z[:1]), Z[:1], flattened(table[1:])], 0)

        def factors(_: int | Array, codes: Array) -> Array:
            return xp.gather(table, codes)

        if isinstance(Z, np.ndarray):
            products = self._tree.multiply(factors, np.empty((len(self), Z.shape[1])))
        else:
            products = multiply_axes(layout.codes, factors)
        return layout.normalisers[:, None] * products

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


class _Layout(NamedTuple):
    """The recurrences that some harmonics need: one for each coordinate and α that is in use."""

    axes: Array
    alphas: Array
    highest: Array
    codes: Array
    """Each factor's row in a table of 1, z_1, and then each degree from 1 of every recurrence."""
    normalisers: Array

    @staticmethod
    def of(indices: Array) -> "_Layout":
        xp = namespace(indices)
        dimension = indices.shape[1]
        degrees = indices[:, 1:]
        before = (xp.cumsum(indices, 1) - indices)[:, 1:]
        axes = np.arange(1, dimension)
        is_used = xp.cast(degrees > 0, np.int64)  # A factor of degree 0 is 1 whatever its α.
        keys, places = distinct_entries(is_used * (before * dimension + axes - 1))
        rows = 2 + (degrees - 1) * xp.cast(xp.size(keys), np.int64) + places

        # The mean of (1 - t²)^before over the sphere, for t = z_k / r_k, is a ratio of Betas.
        raised = as_float(xp, before) + axes / 2
        log_means = xp.lgamma(raised) - xp.lgamma(raised + 0.5)
        log_means -= xp.lgamma(axes / 2) - xp.lgamma(axes / 2 + 0.5)
        return _Layout(
            axes=keys % dimension + 1,
            alphas=as_float(xp, keys // dimension) + as_float(xp, keys % dimension) / 2,
            highest=xp.max(degrees),
            codes=xp.concat([indices[:, :1], is_used * rows], 1),
            normalisers=xp.exp(-xp.sum(log_means, axis=1) / 2),
        )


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
