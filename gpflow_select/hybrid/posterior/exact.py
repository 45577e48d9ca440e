"""
The exact GP, as an SGPR whose inducing variables are the observations themselves.

With L Lᵀ = K + Σ at the sites, their whitened weights are L⁻¹(y - m(X)) and have no variance. K is
the prior without any features h. Those keep their weights, and take their part from y.
"""

from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...features.block import remainder_matrix
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import prior_matrix, remainders_of, whitened_features
from ...utilities.arrays import Array, NumpyArray
from ...utilities.linear_algebra import solve_lower, stable_cholesky
from ...utilities.parameters import ParameterReader
from ..point_block import points_of

_LEAST_JITTER = 1e-16
"""The noise keeps K + Σ positive definite, so jitter starts at nothing and grows only if needed."""


class Exact(NamedTuple):
    """The exact GP's large arrays, which are made again and never saved."""

    factor: Array = np.zeros((0, 0))
    inverse_diagonal: Array = np.zeros(0)
    """The diagonal of (L Lᵀ)⁻¹, which is made only for a local scale."""


def exact_factor(read: ParameterReader, functions: Basis, parts: ModelParts, sites: Rows) -> Array:
    """Returns L."""
    K = prior_matrix(remainders_of(functions, read), sites.X, read)
    return stable_cholesky(K, _LEAST_JITTER, added=parts.noise_at(sites, read) / sites.weights)


def extended_factor(
    functions: Basis, parts: ModelParts, sites: Rows, known: NumpyArray
) -> NumpyArray:
    """Returns L for all the sites, given the `known` factor for the first of them."""
    read = points_of(functions).read
    count = len(known)
    new = sites.take(slice(count, None))
    K = remainder_matrix(remainders_of(functions, read), new.X, sites.X, read)
    solved = solve_lower(known, K[:, :count].T).T
    noise = parts.noise_at(new, read) / new.weights
    corner = stable_cholesky(
        K[:, count:] - solved @ solved.T, _LEAST_JITTER, K.diagonal(count), noise
    )
    factor = np.zeros((sites.size, sites.size))
    factor[:count, :count] = known
    factor[count:] = np.c_[solved, corner]
    return factor


def whitened_observations(
    read: ParameterReader, functions: Basis, parts: ModelParts, sites: Rows, factor: Array
) -> Array:
    """Returns L⁻¹ (Φ, y - m(X)) as [N, F + P], where Φ has the F features at the sites."""
    columns = [sites.Y - mean_at(parts.mean, sites.X, read)]
    features = functions.with_blocks(functions.blocks[1:])
    if features.blocks:
        values = whitened_features(read, features.with_parameters(read), sites.X)
        columns = [read.xp.transpose(values), *columns]
    return solve_lower(factor, read.xp.concat(columns, 1))
