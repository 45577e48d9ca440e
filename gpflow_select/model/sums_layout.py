"""
How rows are laid into sums.

The sums are one matrix, Z W Zᵀ, where W holds the rows' weights and a column of Z is a row's

    features, trace shapes, [s, s log s], 1 if outside, 1, x - x₀, y - y₀.

The origins keep the digits of raw data, and with x there any affine mean can be applied later.
Where the noise s varies, W is divided by it, and the two entries in brackets recover the count and
the determinant.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bases.basis import Basis
from ..data.rows import Rows
from ..support.arrays import Array, NumpyArray, as_float, namespace, ones_per_row
from ..support.parameters import Reader
from .means import affine_form, is_affine, mean_at
from .noise import RowNoise
from .parts import ModelParts


@dataclass(frozen=True, eq=False)
class SumsLayout:
    x_origin: Array
    y_origin: Array
    num_shapes: int
    curve: Any = None
    """A mean function that is not affine, which is subtracted before summing."""
    noise: RowNoise | None = None

    @staticmethod
    def of(x_origin: Array, y_origin: Array, basis: Basis, parts: ModelParts) -> "SumsLayout":
        curve = None if is_affine(parts.mean) else parts.mean
        return SumsLayout(x_origin, y_origin, basis.num_trace_shapes, curve, parts.row_noise())

    @staticmethod
    def around(rows: Rows, basis: Basis, parts: ModelParts) -> "SumsLayout":
        y_origin = np.average(rows.Y, axis=0, weights=rows.weights) * is_affine(parts.mean)
        return SumsLayout.of(rows.X.mean(axis=0), y_origin, basis, parts)

    @property
    def num_affine(self) -> int:
        """The last rows of Z: 1, x and y."""
        return int(1 + self.x_origin.shape[0] + self.y_origin.shape[0])

    @property
    def num_extras(self) -> int:
        return self.num_shapes + 2 * (self.noise is not None) + 1 + self.num_affine

    def extras(self, basis: Basis, rows: Rows) -> tuple[Array, Array]:
        """What follows the features in Z, and the diagonal of √W."""
        X, Y, xp = rows.X, rows.Y, namespace(rows.X)
        flags, roots = basis.trace_shapes(X), xp.sqrt(rows.weights)
        if self.curve is not None:
            Y = Y - mean_at(self.curve, X)
        if self.noise is not None:
            noise = self.noise(rows)
            flags, roots = [*flags, noise, noise * xp.log(noise)], roots / xp.sqrt(noise)
        flags = xp.stack([*flags, as_float(xp, basis.outside(X)), ones_per_row(X)])
        shifted = xp.transpose(X) - self.x_origin[:, None], xp.transpose(Y) - self.y_origin[:, None]
        return xp.concat([flags, *shifted], 0), roots

    def combination(self, mean: Any, read: Reader) -> Array:
        """[B, 1 + D + P, P]: the matrix that takes (1, x - x₀, y - y₀) to y - m(x)."""
        xp, num_outputs = read.xp, self.y_origin.shape[0]
        slope, intercept = affine_form(mean, read, self.x_origin.shape[0], num_outputs)
        slope, intercept = as_float(xp, slope), as_float(xp, intercept)
        level = self.y_origin - intercept - xp.sum(self.x_origin[:, None] * slope, 1, keepdims=True)
        zero = 0 * level
        return xp.concat([level, zero - slope, zero + np.eye(num_outputs)], 1)

    def tallies(self, sums: Array) -> tuple[Array, Array, Array]:
        """The weight of all the rows, that times the logarithm of varying noise, and the shapes."""
        totals = sums[-self.num_affine, -self.num_extras : -self.num_affine]
        shapes = totals[: self.num_shapes]
        if self.noise is None:
            return sums[-self.num_affine, -self.num_affine], 0.0, shapes
        return totals[-3], totals[-2], shapes

    def weight_outside(self, sums: Array) -> Array:
        return sums[-self.num_affine, -self.num_affine - 1]

    def take(self, sums: NumpyArray, features: NumpyArray) -> NumpyArray:
        """The sums of a subset of the features."""
        rows = np.concatenate([features, np.arange(len(sums) - self.num_extras, len(sums))])
        return np.asarray(sums.take(rows, axis=0).take(rows, axis=1))
