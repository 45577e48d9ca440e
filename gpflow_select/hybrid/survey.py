"""The one test of whether a model's functions suffice, so that an SGPR is all but the exact GP."""

import functools
import operator
from dataclasses import dataclass

import numpy as np

from ..data.rows import Rows
from ..features.basis import Basis, leftover_variance
from ..sgpr.means import mean_at
from ..sgpr.parts import ModelParts
from ..utilities.arrays import NumpyArray, row_blocks
from ..utilities.linear_algebra import cholesky, inverse_from
from ..utilities.parameters import NumpyReader

NEGLIGIBLE = 0.02
"""A leftover variance of this fraction of the noise costs a hundredth of a nat."""

_MOST_LEFT_AT_A_ROW = 0.1
"""A row whose leftover exceeds this fraction of its noise is one that the functions miss."""

_MOST_LEFT_IN_ALL = 0.2
"""Over all the rows, the leftover may be this fraction of the weights' posterior variance."""

CHECKED_ROWS = 512
"""Enough rows to give a mean leftover to within a tenth, and to show most misses."""


@dataclass(frozen=True)
class Survey:
    """The sums of an SGPR, with what its functions leave at the rows. Surveys add."""

    sums: NumpyArray
    """Z Σ⁻¹ Zᵀ, where a column of Z has a row's whitened features and its y - m(x)."""
    num_rows: int
    total_leftover: float
    """tr(R) / σ²."""
    missed: NumpyArray
    """The inputs of some of the rows that the functions miss, as candidates for new points."""

    def __add__(self, other: "Survey") -> "Survey":
        missed = np.concatenate([self.missed, other.missed])
        return Survey(
            self.sums + other.sums,
            self.num_rows + other.num_rows,
            self.total_leftover + other.total_leftover,
            missed[:: len(missed) // CHECKED_ROWS + 1],
        )

    def suffices(self, num_functions: int) -> bool:
        """Returns whether the functions alone come close to the exact GP."""
        if len(self.missed) > 0 or self.total_leftover > NEGLIGIBLE * self.num_rows:
            return False
        # The weights' variance at the rows, over the noise, adds up to the degrees of freedom.
        gram = self.sums[:num_functions, :num_functions]
        covariance = inverse_from(cholesky(np.eye(num_functions) + gram))
        freedom = max(num_functions - np.trace(covariance), 1.0)
        return bool(self.total_leftover < _MOST_LEFT_IN_ALL * freedom)


def survey(functions: Basis, parts: ModelParts, rows: Rows) -> Survey:
    """Returns the survey of some rows, for a NumPy basis `with_parameters`."""
    read = NumpyReader()

    def of_block(rows: Rows) -> Survey:
        features = functions.scaled_features(read, rows.X)
        precisions = rows.weights / parts.noise_at(rows)
        leftover = leftover_variance(functions, rows.X, features, read) * precisions
        Z = np.r_[features, (rows.Y - mean_at(parts.mean, rows.X)).T] * np.sqrt(precisions)
        return Survey(Z @ Z.T, rows.size, leftover.sum(), rows.X[leftover > _MOST_LEFT_AT_A_ROW])

    blocks = row_blocks(rows.size, len(functions), least=4096)
    return functools.reduce(operator.add, (of_block(rows.take(own)) for own in blocks))


def glance(functions: Basis, parts: ModelParts, rows: Rows) -> Survey:
    """Returns the survey of a few of the rows. If it finds a miss, that of them all would too."""
    return survey(functions, parts, rows.take(slice(None, None, rows.size // CHECKED_ROWS + 1)))


def functions_suffice(functions: Basis, parts: ModelParts, rows: Rows) -> bool:
    """Returns whether an SGPR on these functions is all but the exact GP of the rows."""
    if len(glance(functions, parts, rows).missed) > 0:
        return False
    return survey(functions, parts, rows).suffices(len(functions))


def mean_leftover(functions: Basis, parts: ModelParts, rows: Rows) -> float:
    """Returns an estimate of the mean of diag(R) / σ² over the rows."""
    found = glance(functions, parts, rows)
    return found.total_leftover / found.num_rows


def are_lost(functions: Basis, parts: ModelParts, old: Rows, new: Rows) -> bool:
    """Returns whether the functions leave much more of the new rows than of the old ones."""
    usual = max(2 * mean_leftover(functions, parts, old), NEGLIGIBLE)
    return mean_leftover(functions, parts, new) > usual
