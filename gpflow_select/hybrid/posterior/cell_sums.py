"""
The sums that predictions with neighbours start from.

They are Z Λ⁻¹ Zᵀ, where a column of Z is a site's (v, y - m(x)). Λ is the noise, plus the leftover
R = K - Q within each cell of nearby sites, which is PITC. Rows along a track share nearly the same
leftover, and would otherwise count one piece of evidence many times.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import tensorflow as tf

from ...data.rows import Rows
from ...features.basis import Basis
from ...sgpr.parts import ModelParts
from ...utilities.arrays import Array, NumpyArray, as_float, flattened, namespace, unflattened
from ...utilities.linear_algebra import solve_lower
from ...utilities.parameters import TENSOR_READER, ParameterReader
from ...utilities.threads import ordered_map
from ..point_block import points_of
from .neighbours import SiteValues, noisy_factor

_CELLS_AT_ONCE = 16
"""The kernel's temporaries for this many cells stay near a core's cache."""

T = TypeVar("T")


def in_cells(rows: Rows, members: Array) -> Rows:
    """Returns the rows cell after cell, with no weight on the padding."""
    xp = namespace(rows.X)
    count = xp.cast(xp.shape(rows.X)[0], np.int64)
    numbers = xp.reshape(members, [-1])
    rows = Rows(*(xp.gather(field, numbers % count) for field in rows))
    return rows._replace(weights=rows.weights * as_float(xp, numbers < count))


def sums_by_cell(
    functions: Basis, parts: ModelParts, rows: Rows, size: Array | int, keeps_leftover: bool
) -> tf.Tensor:
    """
    Returns the sums of rows that come in cells of `size`, in TensorFlow.

    :param functions: The basis, `with_parameters`.
    :param keeps_leftover: If false, Λ is the noise alone, as in SGPR.
    """
    whitened = flattened(
        _factorised(TENSOR_READER, functions, parts, rows, size, keeps_leftover)[1]
    )
    return tf.matmul(whitened, whitened, transpose_a=True)


def sum_cells(functions: Basis, parts: ModelParts, sites: Rows, members: NumpyArray) -> NumpyArray:
    """Returns the sums of the sites in these cells, for a NumPy basis `with_parameters`."""

    def gram(_: NumpyArray, whitened: NumpyArray) -> NumpyArray:
        whitened = whitened.reshape(-1, whitened.shape[2])
        return np.asarray(whitened.T @ whitened)  # NumPy sees the symmetry, and does half the work.

    return np.asarray(sum(map_cells(gram, functions, parts, sites, members)))


def map_cells(
    function: Callable[[NumpyArray, NumpyArray], T],
    functions: Basis,
    parts: ModelParts,
    sites: Rows,
    members: NumpyArray,
) -> Iterator[T]:
    """Yields `function` of what `_factorised` gives, for a few cells at a time and in order."""
    read = points_of(functions).read

    def of_cells(start: int) -> T:
        own = in_cells(sites, members[start : start + _CELLS_AT_ONCE])
        return function(*_factorised(read, functions, parts, own, members.shape[1], True))

    return ordered_map(of_cells, zip(range(0, len(members), _CELLS_AT_ONCE)))


def _factorised(
    read: ParameterReader,
    functions: Basis,
    parts: ModelParts,
    rows: Rows,
    size: Array | int,
    keeps_leftover: bool,
) -> tuple[Array, Array]:
    """Returns each cell's factor L of Λ, and L⁻¹ Zᵀ as [cells, size, M + P]."""
    xp = read.xp
    shape = [xp.shape(rows.X)[0] // size, size]
    X = xp.reshape(rows.X, [*shape, rows.X.shape[1]])
    features, residuals, noise = SiteValues.of(read, functions, parts, rows)
    values = SiteValues(
        unflattened(features, X), unflattened(residuals, X), xp.reshape(noise, shape)
    )
    if keeps_leftover:
        factor = noisy_factor(read, functions, X, values)
    else:
        factor = xp.sqrt(values.noise)[..., None] * xp.eye(size)
    return factor, solve_lower(factor, xp.concat([values.features, values.residuals], axis=2))
