"""
The merging of rows that the kernel cannot tell apart, such as replicates or a dense track.

A group becomes one row at its centroid, with the group's mean of y and a noise of σ²/n + e. Here e
is the prior variance of the group's mean of f less f at the centroid. Without this, all of a
prediction's neighbours could be one site, or one stretch of one track.

That difference is mostly curvature. It does not average out as noise would where many groups lie on
one curve, as in each cycle of a season. So the part that a rough fit shows is taken out of y.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis, leftover_variance
from ...features.block import remainder_matrix
from ...kernels import matrices
from ...kernels.terms import signal_terms
from ...sgpr.means import is_affine, mean_at
from ...sgpr.noise import is_constant, is_per_row
from ...sgpr.parts import ModelParts
from ...sgpr.weights import Factored
from ...utilities.arrays import Array, NumpyArray, double, row_blocks
from ...utilities.k_d_tree import split_into_cells
from ...utilities.parameters import NumpyReader
from ...utilities.saving import stored
from ...utilities.threads import ordered_map
from ..nearness import whole_columns
from ..point_block import fitted_at

_MOST_ERROR = 0.2
"""A node of the tree is smooth while its e stays below this fraction of its σ²/n."""

_MOST_SPREAD = 0.1
"""It also holds at most this fraction of any input's variance, since e is blind to a slope."""

_LARGEST_NODE = 32
"""One round tests nodes of at most this many rows, since e costs their square. Rounds repeat."""

_ROUGH_FIT_ROWS = 2048
"""This many sites show the curvature well enough."""

_WORTH_A_ROUND = 0.4
"""Another round follows one that left less than this fraction of the rows."""


@stored
class Sites(NamedTuple):
    """
    Fewer rows that say the same about f as some others, or nearly, at the parts' present values.

    Their Y and their weights are such that the user's mean and noise give the groups' own.
    """

    rows: Rows
    of_row: Array
    """The number of the site that each of the others went into."""


class _Observed(NamedTuple):
    """Rows in the form that averages: Y - m(X), and one over the noise."""

    X: NumpyArray
    residuals: NumpyArray
    precisions: NumpyArray
    numbers: NumpyArray
    firsts: NumpyArray
    """Each stands for a run of rows in some order, and this is where its run starts."""

    @staticmethod
    def of(parts: ModelParts, rows: Rows) -> "_Observed":
        residuals = rows.Y - mean_at(parts.mean, rows.X)
        precisions = rows.weights / parts.noise_at(rows)
        return _Observed(rows.X, residuals, precisions, rows.numbers, np.arange(rows.size))

    def as_rows(self, parts: ModelParts) -> Rows:
        Y = self.residuals + mean_at(parts.mean, self.X)
        rows = Rows(self.X, Y, np.ones(len(Y)), self.numbers)
        return rows._replace(weights=self.precisions * parts.noise_at(rows))

    def take(self, rows: NumpyArray) -> "_Observed":
        return _Observed(*(array[rows] for array in self))


class _Inputs(NamedTuple):
    """For each input, how a group may differ in it."""

    multipliers: NumpyArray
    is_whole: NumpyArray
    """The inputs that may be categories, which have no average."""
    most_variance: NumpyArray


def distinct_sites(parts: ModelParts, rows: Rows) -> Sites:
    """Returns a site for each distinct input, in an order that does not depend on the rows'."""
    order = np.lexsort(rows.X.T)
    observed = _Observed.of(parts, rows).take(order)
    is_first = np.r_[True, np.any(np.diff(observed.X, axis=0) != 0, axis=1)]
    starts = np.flatnonzero(is_first)
    precisions = np.add.reduceat(observed.precisions, starts)
    totals = np.add.reduceat(observed.precisions[:, None] * observed.residuals, starts)
    sites = observed.take(starts)
    sites = sites._replace(residuals=totals / precisions[:, None], precisions=precisions)
    of_row = np.empty(rows.size, np.int64)
    of_row[order] = np.cumsum(is_first) - 1
    return Sites(sites.as_rows(parts), of_row)


def merged_sites(
    basis: Basis, parts: ModelParts, rows: Rows, distinct: Sites, multipliers: NumpyArray
) -> Sites:
    """
    Returns a site for each group of rows that the kernel cannot tell apart.

    :param basis: The model's functions in NumPy, `with_parameters`.
    :param distinct: The rows' `distinct_sites`, which a k-d tree alone might split up.
    """
    is_whole = whole_columns(rows.X) & _may_look_rows_up(parts, rows.X.shape[1])
    limits = np.where(is_whole, 0.0, _MOST_SPREAD * rows.X.var(axis=0))
    inputs = _Inputs(multipliers, is_whole, np.where(multipliers > 0, limits, np.inf))
    observed = given = _Observed.of(parts, distinct.rows)
    sites = np.arange(len(given.X))
    while len(observed.X) > 1:
        count = len(observed.X)
        observed, groups = _merged_once(basis, observed, inputs)
        sites = groups[sites]
        if len(observed.X) > _WORTH_A_ROUND * count:
            break
    observed = _without_curvature(basis, given, observed, sites)
    return Sites(observed.as_rows(parts), sites[distinct.of_row])


def _without_curvature(
    basis: Basis, given: _Observed, merged: _Observed, sites: NumpyArray
) -> _Observed:
    """Returns the merged rows, less what a rough fit's mean over each has beyond its centroid's."""
    is_merged = np.bincount(sites) > 1
    if not is_merged.any():
        return merged
    read = NumpyReader()
    some = merged.take(np.random.default_rng(0).permutation(len(merged.X))[:_ROUGH_FIT_ROWS])
    V = basis.scaled_features(read, some.X)
    weighted = V / (1 / some.precisions + leftover_variance(basis, some.X, V, read))
    weights = Factored.of(weighted @ V.T, weighted @ some.residuals).mean()
    fit = functools.partial(fitted_at, basis, weights)

    own = given.take(is_merged[sites])
    groups = (np.cumsum(is_merged) - 1)[sites[is_merged[sites]]]
    shares = own.precisions / np.bincount(groups, own.precisions)[groups]
    means = np.stack([np.bincount(groups, shares * each) for each in fit(own.X).T], axis=1)
    residuals = merged.residuals.copy()
    residuals[is_merged] -= means - fit(merged.X[is_merged])
    return merged._replace(residuals=residuals)


def _may_look_rows_up(parts: ModelParts, width: int) -> bool:
    """Returns whether any part may take a column of whole numbers for categories."""
    is_plain = is_affine(parts.mean) and (
        is_constant(parts.likelihood) or is_per_row(parts.likelihood)
    )
    return not (is_plain and matrices.takes_any_rows(signal_terms(parts.kernel), width))


def _merged_once(
    basis: Basis, observed: _Observed, inputs: _Inputs
) -> tuple[_Observed, NumpyArray]:
    """
    Returns merged rows, and the one that each row went into.

    It goes up a k-d tree from its single rows, for as long as its nodes are smooth. Each largest
    smooth node becomes its two halves' merged rows. One row would lose the node's slope, which
    nothing else tells if it lies apart from the others.
    """
    count = len(observed.X)
    order = split_into_cells((observed.X - observed.X[0]) * inputs.multipliers, most_rows=1).ravel()
    leaves = observed.take(order % count)._replace(firsts=np.arange(len(order)))
    # Padding has next to no weight, and a group of padding alone is dropped.
    leaves = leaves._replace(precisions=leaves.precisions * np.where(order < count, 1.0, 1e-30))
    least_precision = 1e-10 * observed.precisions.min()

    finished = []
    nodes = np.arange(len(order))
    wholes = leaves
    halves = leaves.take(nodes[:, None])
    size = 1
    while size < min(_LARGEST_NODE, len(order)) and len(nodes):
        size *= 2
        firsts = np.flatnonzero((nodes[:-1] % 2 == 0) & (np.diff(nodes) == 1))
        groups = leaves.take(size // 2 * nodes[firsts, None] + np.arange(size))
        candidates, is_smooth = _centroids(basis, groups, inputs)
        children = firsts[is_smooth, None] + np.arange(2)
        finished.append(halves.take(~np.isin(np.arange(len(nodes)), children)))
        nodes = nodes[children[:, 0]] // 2
        halves = wholes.take(children)
        wholes = candidates.take(is_smooth)
    finished.append(halves)
    kept = (each.take(each.precisions > least_precision) for each in finished)
    merged = _Observed(*map(np.concatenate, zip(*kept, strict=True)))
    merged = merged.take(np.argsort(merged.firsts))
    of_row = np.empty(len(order), np.int64)
    of_row[order] = np.searchsorted(merged.firsts, leaves.firsts, side="right") - 1
    return merged, of_row[:count]


def _centroids(basis: Basis, groups: _Observed, inputs: _Inputs) -> tuple[_Observed, NumpyArray]:
    """Returns one row for each of the groups [G, n], and whether the group is smooth."""
    precisions = groups.precisions.sum(axis=1)
    shares = groups.precisions / precisions[:, None]
    offsets = groups.X - groups.X[:, :1]
    shifts = np.einsum("gn,gnd->gd", shares, offsets)
    squares = (offsets - shifts[:, None]) ** 2
    is_narrow = np.all(np.einsum("gn,gnd->gd", shares, squares) <= inputs.most_variance, axis=1)
    nearest = np.arange(len(shifts)), np.argmin(squares @ inputs.multipliers**2, axis=1)
    X = np.where(inputs.is_whole, groups.X[nearest], groups.X[:, 0] + shifts)

    sets = np.concatenate([groups.X, X[:, None]], axis=1)
    contrasts = np.c_[shares, -np.ones(len(X))]
    blocks = ((basis, sets[own], contrasts[own]) for own in row_blocks(len(X), sets.shape[1] ** 2))
    errors = np.concatenate([np.empty(0), *ordered_map(_variance_of, blocks)])

    residuals = np.einsum("gn,gnp->gp", shares, groups.residuals)
    noise = 1 / precisions + errors
    merged = _Observed(X, residuals, 1 / noise, groups.numbers[nearest], groups.firsts[:, 0])
    return merged, is_narrow & (errors * precisions < _MOST_ERROR)


def _variance_of(basis: Basis, sets: NumpyArray, contrasts: NumpyArray) -> NumpyArray:
    """Returns the prior variance of Σ_n contrasts_n f(x_n), for each of the sets [G, n, D]."""
    read = NumpyReader()
    remainders = [each for each in basis.remainders(read) if each.scale != 0]
    K = np.asarray(remainder_matrix(remainders, double(sets)))
    variances = np.einsum("gm,gmn,gn->g", contrasts, K, contrasts)
    for block in basis.blocks:
        if len(block) and not block.keeps_residual:
            for own in row_blocks(len(sets), len(block) * sets.shape[1], least=8):
                features = block.weighted_features(read, sets[own].reshape(-1, sets.shape[2]))
                features = features.reshape(len(block), -1, sets.shape[1])
                variances[own] += np.sum(np.einsum("mgn,gn->mg", features, contrasts[own]) ** 2, 0)
    return np.maximum(variances, 0.0)
