"""
Predictions that are corrected by the nearest sites n, which see what the functions leave.

With R = K - Q, the whitened functions v(x), and their weights w ~ N(μ, P⁻¹),

    b = (R_nn + σ²I)⁻¹ R_nx,    a = v(x) - V_nᵀ b,
    mean = bᵀy_n + aᵀμ,         variance = R_xx - bᵀR_nx + aᵀP⁻¹a.

`Kriging.corrected` is that algebra. The rest finds the neighbours, a few test rows at a time.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.block import of_summand, remainder_matrix
from ...kernels.places import globe_columns, spelt_like
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import POINTWISE_TYPES, Pointwise, Predictor
from ...utilities.arrays import Array, flattened, unflattened
from ...utilities.indexing import distinct, inverse_permutation, take_rows
from ...utilities.internals import is_compiling_with_xla
from ...utilities.linear_algebra import solve_lower, with_diagonal
from ...utilities.loops import SHARED_FLOATS, in_blocks
from ..point_block import points_of
from .joint import leftover_root
from .patches import NeighbourSearch
from .site_values import ABSENT, KnownValues, SiteValues, noisy_factor, of_points
from .tiles import Tiles, by_tile

_ROWS_AT_ONCE = 8192
"""Neighbours are found for this many test rows at a time."""


class Neighbourhood(NamedTuple):
    """The m neighbours of each of B patches."""

    X: Array
    values: SiteValues
    factor: Array
    """The Cholesky factor L of R_nn + σ²I."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Kriging(Predictor):
    """A predictor that conditions the leftover on the nearest sites."""

    parts: ModelParts
    sites: Rows
    search: NeighbourSearch
    known: KnownValues | None = None

    def corrected(self, X: Array, neighbours: Neighbourhood, summand: int | None) -> Pointwise:
        """Returns the posterior at the tiles X [B, T, D], given their neighbours, as [B·T, ...]."""
        xp = self.read.xp
        V, y, _ = neighbours.values
        v, R_xx = self.prior_at(flattened(X), summand)
        prior_variance = R_xx + xp.sum(v * v, axis=0)
        v = unflattened(xp.transpose(v), X)

        whitened = self._whitened_covariance(neighbours, X, v, summand)
        b = solve_lower(neighbours.factor, whitened, transpose=True)
        a = v - xp.matmul(b, V, transpose_a=True)
        shift = xp.matmul(b, y, transpose_a=True)
        leftover = R_xx - xp.reshape(xp.sum(whitened * whitened, axis=1), [-1])
        return self.summarised(
            xp.transpose(flattened(a)), flattened(shift), leftover, prior_variance, flattened(X)
        )

    @property
    def dense_arrays(self) -> int:
        return 5

    def regions(self, centres: Array) -> Array:
        return self.search.regions(centres)

    def nearest_to_any(self, centres: Array) -> Array:
        return self.search.nearest_to_any(centres)

    def leftover_covariance(self, X: Array, features: Array, numbers: Array) -> tuple[Array, Array]:
        covariance, prior = super().leftover_covariance(X, features, numbers)
        whitened = self._whitened_covariance(self._neighbours(numbers), X, features)
        return covariance - self.read.xp.matmul(whitened, whitened, transpose_a=True), prior

    def kept(self, features: Array) -> Array:
        return of_points(self.read, self.basis, features)

    def sets_at_once(self, num_rows: Array) -> Array:
        """Returns how many sets of this many test rows, with their neighbours, to take at once."""
        count = self.search.count
        num_functions = self.read.xp.shape(self.weights.columns)[0]
        return SHARED_FLOATS // ((count + num_rows) * (count + num_functions + 1)) + 1

    def _neighbours(self, numbers: Array) -> Neighbourhood:
        """Returns the sites with these numbers [B, m], factorised."""
        xp = self.read.xp
        num_sites = xp.cast(xp.shape(self.sites.X)[0], np.int64)
        X = xp.gather(self.sites.X, numbers % num_sites)
        values = self._values_at(numbers % num_sites)
        values = values._replace(
            noise=values.noise * xp.where(numbers < num_sites, np.float64(1), ABSENT)
        )
        return Neighbourhood(X, values, noisy_factor(self.read, self.basis, X, values))

    def _values_at(self, numbers: Array) -> SiteValues:
        xp = self.read.xp

        def of_sites(own: Array) -> SiteValues:
            sites = Rows(*(xp.gather(field, own) for field in self.sites))
            return SiteValues.of(self.read, self.basis, self.parts, sites)

        if self.known is not None:
            return self.known.at(numbers, of_sites)
        own, places = distinct(xp.reshape(numbers, [-1]))
        return of_sites(own).take(xp.reshape(places, xp.shape(numbers)))

    def _whitened_covariance(
        self, neighbours: Neighbourhood, X: Array, features: Array, summand: int | None = None
    ) -> Array:
        """Returns L⁻¹ R_nx as [B, m, T], for the test rows [B, T, D] with these features."""
        K = remainder_matrix(of_summand(summand, self.remainders), neighbours.X, X, self.read)
        V = self.kept(neighbours.values.features)
        Q = self.read.xp.matmul(V, self.kept(features), transpose_b=True)
        return solve_lower(neighbours.factor, K - Q)

    def pointwise(self, X: Array, summand: int | None = None) -> Pointwise:
        xp = self.read.xp
        count = xp.shape(X)[0]
        rows, is_finite = self._made_finite(X)
        if not X.shape[0] and not is_compiling_with_xla():  # There must be at least one row.
            rows = xp.concat([rows, self.sites.X[: xp.maximum(1 - count, 0)]], axis=0)

        centres = self.search.lattice_centres(rows)
        order = self.search.order(centres)
        in_order = [take_rows(rows, order), xp.gather(centres, order)]
        function = functools.partial(self._in_patches, summand)
        found = in_blocks(function, in_order, _ROWS_AT_ONCE, POINTWISE_TYPES)
        places = xp.ensure_shape(inverse_permutation(order)[:count], X.shape[:1])
        found = Pointwise(*(take_rows(each, places) for each in found))

        spoilt = xp.where(is_finite, np.float64(0.0), np.nan)
        return found._replace(shift=found.shift + spoilt[:, None], leftover=found.leftover + spoilt)

    def _made_finite(self, X: Array) -> tuple[Array, Array]:
        """Returns X as the search takes it, with a site for each row that is not finite."""
        xp = self.read.xp
        is_finite = xp.all(xp.isfinite(X), axis=1)
        X = xp.where(is_finite[:, None], X, self.sites.X[0])
        columns = globe_columns(points_of(self.basis).terms, X.shape[1])
        return spelt_like(X, self.sites.X, columns), is_finite

    def _in_patches(self, summand: int | None, X: Array, centres: Array) -> Pointwise:
        xp = self.read.xp
        patches = self.search.patches(X, centres)
        tiles = Tiles.of(patches.places)

        def of_tiles(rows: Array, numbers: Array) -> Pointwise:
            found = self.corrected(rows, self._neighbours(numbers), summand)
            return Pointwise(*(by_tile(each, rows) for each in found))

        given = [take_rows(X, tiles.rows), xp.gather(patches.neighbours, tiles.patches)]
        size = self.sets_at_once(xp.shape(tiles.rows)[1])
        found = in_blocks(of_tiles, given, size, POINTWISE_TYPES)
        found = Pointwise(*map(tiles.for_each_row, found))
        self.advance(X.shape[0])
        return found._replace(centres=xp.gather(patches.centres, patches.places))

    def joint(self, X: Array) -> tuple[Array, Array]:
        """Returns the joint law, as the weights' part plus a root of the leftover's part."""
        xp = self.read.xp
        rows = flattened(X)
        num_outputs = self.weights.columns.shape[1]
        with_root = self.weights.beside(xp.eye(self.weights.rank))
        found = replace(self, weights=with_root).pointwise(rows)
        mean = xp.ensure_shape(found.projected[:, :num_outputs], [None, num_outputs]) + found.shift

        # The sparse root has nearly the marginal variances, and is scaled to have just those.
        finite = unflattened(self._made_finite(rows)[0], X)
        root = leftover_root(self, self.search, finite, found.centres, self.sets_at_once)
        root *= xp.sqrt((found.leftover + 1e-300) / xp.sum(root * root, axis=1))[:, None]
        root = unflattened(xp.concat([found.projected[:, num_outputs:], root], axis=1), X)
        covariance = xp.matmul(root, root, transpose_b=True)
        variance = xp.diagonal(covariance) + self.white_variance(X)
        return unflattened(mean, X), with_diagonal(covariance, variance)
