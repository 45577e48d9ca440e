"""
The local scale: a factor on the variances at x, from the misfits of the sites near it.

One noise and one amplitude cannot suit rows that are quiet in one place and wild in another. A site
has the misfit T = e²/s + (its rows' scatter) / σ², where e and s are its left-out error and
variance. If the model is right, T is χ² with ν degrees of freedom. For sites at the distances d,

    w = ν (1 - d²/r²) where that is positive, with r such that Σ w = 15,
    ratio = (0.3 + Σ w T/ν) / (0.3 + Σ w),      scale(x) = 1 + t (ratio - 1).

Left-out errors vouch only for variances of their own size, so t falls to zero away from the rows.
"""

import functools
from typing import NamedTuple

import numpy as np
from check_shapes import check_shapes

from ...sgpr.left_out import LeftOut
from ...utilities.arrays import Array, NumpyArray, as_float, namespace, row_blocks
from ...utilities.indexing import distinct, highest, take_for_each, take_rows
from ...utilities.loops import cache_floats, in_blocks
from ...utilities.saving import stored
from ..additions import Gain
from .cells import Cells
from .site_errors import Scatter, SiteErrors

_TOTAL_WEIGHT = 15.0
"""The sites count as this many errors."""

_PRIOR_WEIGHT = 0.3
"""A scale of one counts as this many more. That still lets a deviation fall sevenfold."""

_FEWEST_SITES = 5
"""r reaches at least this site. Dense smooth data have large sites, and so a smooth scale."""

_MOST_SITES = 64
"""r reaches at most this site, which it needs only with many inputs or far from the rows."""

_MOST_DEVIATIONS = 3.0
"""An error counts as at most this many, so that a few outliers do not decide on the scale."""

_ROWS_AT_ONCE = 8192
"""Sites are found for this many test rows at a time."""


@stored
class SiteMisfits(NamedTuple):
    """A few numbers for each of S sites."""

    X: Array
    freedom: Array
    """ν, as [S]."""
    ratios: Array
    """T/ν for each column of Y, as [S, P]."""
    variances: Array
    """The left-out variance of a single row there, as [S]."""

    @staticmethod
    def of(
        X: NumpyArray, left_out: LeftOut, scatter: Scatter, site_of_row: NumpyArray, noise: float
    ) -> "SiteMisfits":
        """Returns the misfits of sites whose rows all have this noise variance."""
        counts = np.bincount(site_of_row)
        freedom = 1 + np.round(np.bincount(site_of_row, scatter.freedom))
        squares = np.stack([np.bincount(site_of_row, each**2) for each in scatter.residuals.T], 1)
        misfits = left_out.errors**2 / left_out.variances[:, None] + squares
        variances = noise + np.maximum(left_out.variances - noise / counts, 0.0) / counts
        return SiteMisfits(X, freedom, misfits / freedom[:, None], variances)

    def take(self, sites: NumpyArray) -> "SiteMisfits":
        return SiteMisfits(*(each[sites] for each in self))


@stored
class Misfits(NamedTuple):
    """All that the local scale is a function of, beside x."""

    sites: SiteMisfits
    cells: Cells


@check_shapes(
    "misfits.sites.ratios: [S, P]",
    "X: [N, D]",
    "centres: [N, D]",
    "variance: [N]",
    "learnt: [N]",
    "return: [N, P]",
)
def local_scale(
    misfits: Misfits, X: Array, centres: Array, variance: Array, learnt: Array
) -> Array:
    """
    Returns the scale at the rows X, as [N, P].

    :param centres: A place near each row. Rows that share one share a search for sites.
    :param variance: The variance of y at the rows, before any scale.
    :param learnt: How much the data say of f there, from 0 where it has its prior to 1.
    """
    function = functools.partial(_local_scale, misfits)
    return in_blocks(function, [X, centres, variance, learnt], _ROWS_AT_ONCE)


def _local_scale(
    misfits: Misfits, X: Array, centres: Array, variance: Array, learnt: Array
) -> Array:
    xp = namespace(X)
    sites, cells = misfits
    num_sites = xp.shape(sites.X)[0]
    centres = xp.stop_gradient(centres)
    own, places = distinct(xp.where(xp.isfinite(centres), centres, cells.origin))
    # A centre that is shared must have enough sites to surround each of its rows.
    num_candidates = xp.where(xp.all(centres == X), _MOST_SITES, 2 * _MOST_SITES)
    candidates = cells.closest(own, xp.minimum(num_sites, num_candidates))
    is_real = as_float(xp, candidates < xp.cast(num_sites, np.int64))
    candidates = candidates % xp.cast(num_sites, np.int64)
    positions = (xp.gather(sites.X, candidates) - own[:, None]) * cells.multipliers
    squares = xp.sum(positions * positions, axis=2)

    def of_rows(X: Array, places: Array, variance: Array) -> Array:
        offsets = (X - xp.gather(own, places)) * cells.multipliers
        products = (xp.gather(positions, places) @ offsets[:, :, None])[:, :, 0]
        distances = xp.gather(squares, places) - 2 * products
        distances = xp.maximum(distances + xp.sum(offsets * offsets, axis=1, keepdims=True), 0.0)
        nearest = highest(-distances, xp.minimum(num_sites, _MOST_SITES))
        numbers = take_for_each(xp.gather(candidates, places), nearest)
        freedom, ratios, variances = (take_rows(each, numbers) for each in sites[1:])
        freedom *= take_for_each(xp.gather(is_real, places), nearest)
        weights = _weights(take_for_each(distances, nearest), freedom)
        return _departure(weights, ratios, variances, variance)

    size = cache_floats(X) // (_MOST_SITES * X.shape[1]) + 1
    return 1 + learnt[:, None] * in_blocks(of_rows, [X, places, variance], size)


def ratios_from_the_others(misfits: Misfits, errors: SiteErrors) -> NumpyArray:
    """
    Returns the ratio at each site as [S, P], from the other sites of its cell, without its own y.

    Their errors have that y in them. With little noise they would then seem to foretell its error,
    even for a stationary GP. So each is taken as it would be with both sites left out.
    """
    sites, cells = misfits
    num_sites = len(sites.X)
    size = cells.members.shape[1]
    standardised = errors.left_out.errors / np.sqrt(errors.left_out.variances)[:, None]
    scatter = np.maximum(sites.ratios * sites.freedom[:, None] - standardised**2, 0.0)
    ratios = np.ones((num_sites, sites.ratios.shape[1]))
    for some in row_blocks(len(cells.members), size**2, least=1):
        is_real = cells.members[some] < num_sites
        members = cells.members[some] % num_sites
        positions = cells.positions[some] - cells.positions[some, :1]
        squares = np.sum(positions**2, axis=2)
        distances = (
            squares[:, :, None] + squares[:, None] - 2 * positions @ positions.swapaxes(1, 2)
        )
        is_other = is_real[:, None] & ~np.eye(size, dtype=bool)
        distances = np.where(is_other, np.maximum(distances, 0.0), distances.max() + 1)
        order = np.argsort(distances, axis=2)[..., :_MOST_SITES]
        others, is_other, distances, correlations = (
            np.take_along_axis(each, order, axis=2)
            for each in (members[:, None], is_other, distances, errors.correlations[some])
        )
        correlations = np.clip(correlations, -0.999, 0.999)[..., None]
        without = standardised[others] - correlations * standardised[members][:, :, None]
        squares = without**2 / (1 - correlations**2) + scatter[others]
        weights = _weights(distances, sites.freedom[others] * is_other)
        found = _departure(
            weights,
            squares / sites.freedom[others, None],
            sites.variances[others],
            sites.variances[members],
        )
        ratios[members[is_real]] += found[is_real]
    return ratios


def scale_pays(sites: SiteMisfits, ratios: NumpyArray) -> bool:
    """Returns whether the `ratios_from_the_others` lower the sites' loss by more than chance."""
    if sites.freedom.sum() < 4 * _TOTAL_WEIGHT or len(sites.X) <= _FEWEST_SITES:
        return False
    squares = np.minimum(sites.ratios, _MOST_DEVIATIONS**2 * np.minimum(ratios, 1.0))
    gains = sites.freedom * np.sum(squares * (1 - 1 / ratios) - np.log(ratios), axis=1) / 2
    # A scale that is not needed only adds noise, so chance gives a loss.
    return Gain(gains.sum(), by_chance=0.0).pays


def _weights(square_distances: Array, freedom: Array) -> Array:
    """Returns w, for sites in order of distance along the last axis."""
    xp = namespace(square_distances)
    excess = xp.cumsum(freedom, -1) - _TOTAL_WEIGHT
    moments = xp.cumsum(freedom * square_distances, -1)
    # r² is the least of Σ ν d² / (Σ ν - 15), over the running sums in which that is positive.
    farthest = square_distances[..., -1:]
    candidates = xp.where(excess > 0, moments / xp.maximum(excess, 0.5), farthest)
    square_reach = xp.minimum(xp.min(candidates, axis=-1, keepdims=True), farthest)
    least = xp.max(square_distances[..., :_FEWEST_SITES], axis=-1, keepdims=True)
    square_reach = xp.maximum(square_reach, least) + 1e-100
    return freedom * xp.maximum(1 - square_distances / square_reach, 0.0)


def _departure(weights: Array, ratios: Array, variances: Array, variance: Array) -> Array:
    """Returns ratio - 1, times how far the sites' `variances` vouch for this `variance`."""
    xp = namespace(weights)
    total = xp.sum(weights, axis=-1)
    weighted = xp.sum(weights[..., None] * ratios, axis=-2)
    ratio = (_PRIOR_WEIGHT + weighted) / (_PRIOR_WEIGHT + total[..., None])
    usual = xp.sum(weights * variances, axis=-1) / (total + 1e-100)
    return xp.minimum(usual / variance, 1.0)[..., None] * (ratio - 1)
