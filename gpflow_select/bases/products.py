"""Features that are a product of one factor for each axis."""

import functools
import operator
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..support.arrays import Array, NumpyArray

Factors: TypeAlias = Callable[[int, Array], Array]
"""Maps an axis and U codes to those factors' values [U, N]."""

# A multiply-add inside BLAS costs about this many times less than an elementwise product.
_BLAS_ADVANTAGE = 40


def multiply_axes(codes: Array, factors: Factors) -> Array:
    """∏_d factors(d, codes[:, d]), the plain way."""
    axes = range(codes.shape[1])
    return functools.reduce(operator.mul, (factors(axis, codes[:, axis]) for axis in axes))


class ProductTree:
    """The same product in NumPy. The axes are halved, and each distinct half is made once."""

    def __init__(self, codes: NumpyArray, first_axis: int = 0, is_half: bool = False) -> None:
        self._axis, self._halves = first_axis, None
        keys = codes[:, 0]
        if codes.shape[1] > 1:
            middle = codes.shape[1] // 2
            left = ProductTree(codes[:, :middle], first_axis, is_half=True)
            right = ProductTree(codes[:, middle:], first_axis + middle, is_half=True)
            self._halves = left, right
            keys = left._rows * len(right._keys) + right._rows
        self._keys: NumpyArray
        self._rows: NumpyArray
        self._keys, self._rows = np.unique(keys, return_inverse=True) if is_half else (keys, keys)
        if self._halves:
            self._pairs = np.divmod(self._keys, len(self._halves[1]._keys))

    @property
    def contraction_width(self) -> int:
        """How many rows of features `contract` holds."""
        if self._halves:
            left, right = (len(half._keys) for half in self._halves)
            if left * right <= _BLAS_ADVANTAGE * len(self._keys):
                return min(left + right, len(self._keys) - 1)
        return len(self._keys)

    def multiply(self, factors: Factors, out: NumpyArray) -> NumpyArray:
        """Writes the products [M, N] into `out`."""
        if not self._halves:
            out[:] = factors(self._axis, self._keys)
            return out
        left, right = (half._product(factors, out.shape[1]) for half in self._halves)
        left.take(self._pairs[0], axis=0, out=out, mode="clip")  # "clip" writes in place
        out *= right[self._pairs[1]]
        return out

    def _product(self, factors: Factors, num_rows: int) -> NumpyArray:
        if not self._halves:
            return np.asarray(factors(self._axis, self._keys))
        return self.multiply(factors, np.empty((len(self._keys), num_rows)))

    def contract(self, factors: Factors, values: NumpyArray) -> NumpyArray:
        """The products times `values` [N, P]. On a grid it never forms the products."""
        if not self._halves or self.contraction_width == len(self._keys):
            return np.asarray(self._product(factors, len(values)) @ values)
        left, right = (half._product(factors, len(values)) for half in self._halves)
        grids = ((left * column) @ right.T for column in values.T)
        return np.stack([grid[self._pairs] for grid in grids], axis=1)
