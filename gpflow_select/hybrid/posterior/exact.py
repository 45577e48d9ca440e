"""
The form for few rows: the exact GP, as an SGPR whose inducing variables are the observations.

With L Lᵀ = K + Σ at the sites, their whitened weights are L⁻¹(y - m(X)) and have no variance. K is
the prior without any features h. Those keep their weights, and take their part from y.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...features.block import Remainder, of_summand, remainder_matrix
from ...sgpr.left_out import LeavingOut
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import Predictor, prior_matrix, remainders_of, whitened_features
from ...sgpr.weights import Factored, Weights
from ...utilities.arrays import Array, NumpyArray, TwoFreeAxes
from ...utilities.linear_algebra import solve_lower, stable_cholesky
from ...utilities.parameters import ParameterReader
from ...utilities.saving import stored
from ..nearness import cells_of
from ..point_block import PointBlock, points_of
from .cells import Cells
from .form import Points
from .merging import Sites
from .site_errors import SiteErrors, inverse_diagonal, inverse_of

_LEAST_JITTER = 1e-16
"""The noise keeps K + Σ positive definite, so jitter starts at nothing and grows only if needed."""


@stored
class Exact(NamedTuple):
    """The exact GP of some sites, whose inputs and factor L are its `points`."""

    points: Points
    weights: Factored
    """Those of any features."""
    observed: Array
    """L⁻¹(y - m(X)), as [S, P]."""
    slopes: TwoFreeAxes
    """L⁻¹Φ, where Φ has the F features at the sites, as [S, F]."""
    sites: Sites = None  # type: ignore[assignment]
    multipliers: Array = None
    inverse_diagonal: Array = None
    """The diagonal of (L Lᵀ)⁻¹ for as many of the first sites as `site_errors` has seen."""

    @staticmethod
    def of(
        functions: Basis,
        parts: ModelParts,
        sites: Sites,
        multipliers: NumpyArray,
        earlier: "Exact | None" = None,
    ) -> "Exact":
        """Returns the form, at little cost if `earlier` is that of all but the last few sites."""
        rows = sites.rows
        read = points_of(functions).read
        if earlier is None:
            K = prior_matrix(remainders_of(functions, read), rows.X, read)
            factor = stable_cholesky(K, _LEAST_JITTER, added=parts.noise_at(rows) / rows.weights)
        else:
            factor = _extended_factor(functions, parts, rows, earlier.points.factor)
        observed = solve_lower(factor, rows.Y - mean_at(parts.mean, rows.X, read))
        slopes = observed[:, :0]
        features = functions.with_blocks(functions.blocks[1:])
        if len(features):
            slopes = solve_lower(factor, whitened_features(read, features, rows.X).T)
        return Exact(
            points=Points(rows.X, factor, has_features=len(features) > 0),
            weights=Factored.of(slopes.T @ slopes, slopes.T @ observed),
            observed=observed,
            slopes=slopes,
            sites=sites,
            multipliers=multipliers,
            inverse_diagonal=np.zeros(0) if earlier is None else earlier.inverse_diagonal,
        )

    @property
    def num_neighbours(self) -> int:
        return len(self.points.Z)

    @property
    def sums(self) -> None:
        return None

    def predictor(self, read: ParameterReader, functions: Basis, parts: ModelParts) -> Predictor:
        functions = self.points.put_in(functions, read)
        beside = remainders_of(functions.with_blocks(functions.blocks[1:]), read)
        observations = ObservedBlock(**vars(points_of(functions)), beside=tuple(beside))
        weights = Weights.of(*self.weights).after_observed(self.observed, self.slopes)
        return Predictor(functions.with_block(0, observations), weights, read)

    def for_predictions(self) -> "Exact":
        return Exact(self.points, self.weights, self.observed, self.slopes)

    def site_errors(
        self, functions: Basis, parts: ModelParts, rows: Rows, with_correlations: bool = False
    ) -> tuple["Exact", SiteErrors]:
        X, factor, _ = self.points
        cells = Cells.of(X, cells_of((X - X[0]) * self.multipliers), self.multipliers)
        diagonal = inverse_diagonal(factor, self.inverse_diagonal)
        leaving_out = LeavingOut(self.weights)
        solved = solve_lower(factor, np.c_[self.slopes, self.observed], transpose=True)
        errors = SiteErrors(self.sites, cells, leaving_out.left_out(diagonal, solved))
        if with_correlations:
            members = cells.members % len(X)
            columns = inverse_of(factor).T[members]
            blocks = columns @ columns.swapaxes(1, 2)
            errors = errors._replace(correlations=leaving_out.correlations(blocks, solved[members]))
        return self._replace(inverse_diagonal=diagonal), errors


@dataclass(frozen=True, eq=False)
class ObservedBlock(PointBlock):
    """Points whose inducing variables are the observations, so that L Lᵀ is K + Σ."""

    beside: tuple[Remainder, ...] = field(default=(), metadata={"is_array": False})
    """The rest of the prior, which observations hold too."""

    def _cross_covariance(self, read: ParameterReader, X: Array, summand: int | None) -> Array:
        K = super()._cross_covariance(read, X, summand) * read.xp.sqrt(self.amplitude(read))
        beside = of_summand(summand, self.beside)
        return K + remainder_matrix(beside, self.Z, X, read) if beside else K


def _extended_factor(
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
