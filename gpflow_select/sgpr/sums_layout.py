"""
The layout of rows in the sums.

The sums are one matrix, Z W Zᵀ. W holds the rows' weights, and a column of Z has a row's

    features, diagonal factors, [s, s log s], 1 if outside the box, 1, x - x₀, y - y₀.

The origins x₀ and y₀ keep the digits of raw data, and with x there any affine mean can be applied
later. Where the noise s varies, W is divided by it, and the two entries in brackets recover the
count and the determinant.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gpflow.functions import MeanFunction

from ..data.rows import Rows
from ..features.basis import Basis
from ..utilities.arrays import Array, NumpyArray, as_float, namespace, ones_per_row
from ..utilities.parameters import ParameterReader
from .means import affine_form, is_affine, mean_at
from .noise import RowNoise
from .parts import ModelParts


class Tallies(NamedTuple):
    """The totals over rows that the sums hold beside those of the features."""

    weight: Array
    """The weight of all the rows, which is their number if none is weighted."""
    log_noise: Array
    """The weighted sum of log s where the noise varies, and otherwise zero."""
    diagonal: Array
    """The weighted sums of the basis's `diagonal_input_factors`."""


@dataclass(frozen=True, eq=False)
class SumsLayout:
    """A layout says what follows the features in Z, and reads those entries back from the sums."""

    x_origin: Array
    y_origin: Array
    num_diagonal_factors: int
    curve: MeanFunction | None = None
    """A mean function that is not affine, which is subtracted before summing."""
    noise: RowNoise | None = None

    @staticmethod
    def of(x_origin: Array, y_origin: Array, basis: Basis, parts: ModelParts) -> "SumsLayout":
        """Returns the layout for a basis and parts, with the given origins."""
        curve = None if is_affine(parts.mean) else parts.mean
        return SumsLayout(x_origin, y_origin, basis.num_diagonal_factors, curve, parts.row_noise())

    @staticmethod
    def around(rows: Rows, basis: Basis, parts: ModelParts) -> "SumsLayout":
        """Returns the layout whose origins are the means of these rows."""
        y_origin = np.average(rows.Y, axis=0, weights=rows.weights) * is_affine(parts.mean)
        return SumsLayout.of(rows.X.mean(axis=0), y_origin, basis, parts)

    @property
    def num_affine(self) -> int:
        """Returns the number of the last rows of Z, which hold 1, x and y."""
        return int(1 + self.x_origin.shape[0] + self.y_origin.shape[0])

    @property
    def num_extras(self) -> int:
        """Returns the number of rows of Z that follow the features."""
        return self.num_diagonal_factors + 2 * (self.noise is not None) + 1 + self.num_affine

    def extras(self, basis: Basis, rows: Rows) -> tuple[Array, Array]:
        """Returns the rows of Z that follow the features, and the diagonal of √W."""
        X = rows.X
        Y = rows.Y
        xp = namespace(rows.X)
        flags = basis.diagonal_input_factors(X)
        roots = xp.sqrt(rows.weights)
        if self.curve is not None:
            Y = Y - mean_at(self.curve, X)
        if self.noise is not None:
            noise = self.noise(rows)
            flags = [*flags, noise, noise * xp.log(noise)]
            roots = roots / xp.sqrt(noise)
        flags = xp.stack([*flags, as_float(xp, basis.outside(X)), ones_per_row(X)])
        shifted = xp.transpose(X) - self.x_origin[:, None], xp.transpose(Y) - self.y_origin[:, None]
        return xp.concat([flags, *shifted], 0), roots

    def combination(self, mean: MeanFunction, read: ParameterReader) -> Array:
        """Returns the matrix that takes (1, x - x₀, y - y₀) to y - m(x), as [B, 1 + D + P, P]."""
        xp = read.xp
        num_outputs = self.y_origin.shape[0]
        slope, intercept = affine_form(mean, read, self.x_origin.shape[0], num_outputs)
        slope = as_float(xp, slope)
        intercept = as_float(xp, intercept)
        level = self.y_origin - intercept - xp.sum(self.x_origin[:, None] * slope, 1, keepdims=True)
        zero = 0 * level
        return xp.concat([level, zero - slope, zero + np.eye(num_outputs)], 1)

    def tallies(self, sums: Array) -> Tallies:
        totals = sums[-self.num_affine, -self.num_extras : -self.num_affine]
        diagonal = totals[: self.num_diagonal_factors]
        if self.noise is None:
            return Tallies(sums[-self.num_affine, -self.num_affine], 0.0, diagonal)
        return Tallies(weight=totals[-3], log_noise=totals[-2], diagonal=diagonal)

    def weight_outside(self, sums: Array) -> Array:
        """Returns the total weight of the rows that lie outside the box."""
        return sums[-self.num_affine, -self.num_affine - 1]

    def take(self, sums: NumpyArray, features: NumpyArray) -> NumpyArray:
        """Returns the sums of a subset of the features."""
        rows = np.concatenate([features, np.arange(len(sums) - self.num_extras, len(sums))])
        return np.asarray(sums.take(rows, axis=0).take(rows, axis=1))


class Summed(NamedTuple):
    """The sums of some rows, with the layout that reads them."""

    layout: SumsLayout
    sums: NumpyArray
