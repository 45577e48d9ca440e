"""
Errors in predicting each row from the others, in closed form.

Let y = V w + r, where the weights w have the posterior N(μ, P⁻¹) and r has the covariance C. With
U = C⁻¹V, a row's error e and its variance s are

    p = diag(C⁻¹) - diag(U P⁻¹ Uᵀ),     α = C⁻¹y - U μ,     e = α / p,     s = 1 / p.
"""

from typing import NamedTuple

import numpy as np

from ..data.rows import Rows
from ..features.basis import Basis, leftover_variance
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import NumpyReader
from .means import mean_at
from .parts import ModelParts
from .weights import Factored


class LeftOut(NamedTuple):
    """The errors in predicting y at N rows, each from the others."""

    errors: NumpyArray
    """e, as [N, P]."""
    variances: NumpyArray
    """s, as [N]."""

    @property
    def losses(self) -> NumpyArray:
        """Each row's NLL, averaged over the outputs."""
        squares = np.mean(self.errors**2, axis=1)
        return np.asarray(np.log(2 * np.pi * self.variances) + squares / self.variances) / 2


class LeavingOut:
    """The formulas above, for one posterior of the weights."""

    def __init__(self, weights: Factored) -> None:
        self.mean = weights.mean()
        self.root = weights.root()

    def left_out(self, inverse_diagonal: NumpyArray, solved: NumpyArray) -> LeftOut:
        """Returns the errors at some of the rows, from their part of diag(C⁻¹) and of C⁻¹(V, y)."""
        U, solved_y = np.hsplit(solved, [len(self.mean)])
        p = inverse_diagonal - np.sum((U @ self.root.T) ** 2, axis=1)
        p = np.maximum(p, 1e-9 * inverse_diagonal)
        alpha = solved_y - U @ self.mean
        return LeftOut(alpha / p[:, None], 1 / p)

    def correlations(self, inverse: NumpyArray, solved: NumpyArray) -> NumpyArray:
        """Returns those of the errors within sets of rows, from their blocks [B, m, m] of C⁻¹."""
        spread = solved[..., : len(self.mean)] @ self.root.T
        precisions = inverse - spread @ spread.swapaxes(1, 2)
        p = np.maximum(precisions.diagonal(0, 1, 2), 1e-9 * inverse.diagonal(0, 1, 2))
        return np.asarray(precisions / np.sqrt(p[:, :, None] * p[:, None]))


def sgpr_errors(functions: Basis, parts: ModelParts, rows: Rows, weights: LeavingOut) -> LeftOut:
    """Returns an SGPR's errors at some of the rows that its weights were fitted to."""
    read = NumpyReader()
    features = functions.whitened(read, rows.X)
    precisions = rows.weights / parts.noise_at(rows)
    solved = precisions[:, None] * np.c_[features.T, rows.Y - mean_at(parts.mean, rows.X)]
    found = weights.left_out(precisions, solved)
    leftover = leftover_variance(functions, rows.X, features, read)
    return found._replace(variances=found.variances + leftover)
