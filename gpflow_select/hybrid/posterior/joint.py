"""
A root of the leftover's joint covariance among test rows, given their neighbours.

In a fixed random order, each row is conditioned on its patch's neighbours and on the most
correlated test rows before it. That makes the root's inverse sparse and triangular.
"""

from collections.abc import Callable

import numpy as np

from ...features.block import Remainder
from ...sgpr.predictor import Predictor, prior_matrix
from ...utilities.arrays import Array, as_float, flattened, namespace, unflattened
from ...utilities.indexing import distinct, highest, inverse_permutation, take_rows
from ...utilities.linear_algebra import solve_lower, stable_cholesky
from ...utilities.loops import in_blocks, when
from .patches import NeighbourSearch

_EARLIER_ROWS = 64
"""Each row is conditioned on this many test rows that come before it."""


def leftover_root(
    predictor: Predictor,
    search: NeighbourSearch,
    X: Array,
    centres: Array,
    sets_at_once: Callable[[Array], Array],
) -> Array:
    """
    Returns the root within each batch of X [batch..., N, D], as [batch·N, N].

    :param centres: Those of the rows' patches, as [batch·N, D].
    :param sets_at_once: Says how many sets of a given size fit in memory together.
    """
    xp = namespace(X)
    size = xp.shape(X)[-2]
    rows = flattened(X)
    total = xp.shape(rows)[0]

    def root() -> Array:
        offsets = xp.range(total) // size * size
        keys = xp.reshape(_hashed(rows), [-1, size])
        order = xp.reshape(xp.argsort(keys), [-1]) + offsets
        ordered = take_rows(rows, order)

        own = xp.range(total) - offsets
        earlier = _most_correlated_earlier(search, unflattened(xp.stop_gradient(ordered), X), own)
        columns = xp.concat([earlier, own[:, None]], axis=1)
        is_present = xp.concat([earlier < own[:, None], own[:, None] >= 0], axis=1)
        features = xp.transpose(predictor.features(ordered))

        def inverse_rows(sets: Array, present: Array, numbers: Array) -> Array:
            given = take_rows(ordered, sets), take_rows(features, sets), numbers
            covariance, prior = predictor.leftover_covariance(*given)
            covariance *= present[:, :, None] * present[:, None]
            factor = stable_cholesky(covariance, 1e-10, prior, added=(1 - present) * prior)
            last = xp.concat([0 * present[:, 1:], present[:, -1:]], axis=1)[..., None]
            return solve_lower(factor, last, transpose=True)[..., 0]

        distinct_centres, patches = distinct(xp.gather(centres, order))
        numbers = xp.gather(search.nearest(distinct_centres), patches)
        given = [columns + offsets[:, None], as_float(xp, is_present), numbers]
        entries = in_blocks(inverse_rows, given, sets_at_once(xp.shape(columns)[1]))
        inverse = xp.segment_sum(entries, size * xp.range(total)[:, None] + columns, total * size)
        inverse = xp.reshape(inverse, [-1, size, size])
        found = solve_lower(inverse, xp.eye(size) + 0 * inverse[:, :1, :1])
        return take_rows(xp.reshape(found, [total, size]), inverse_permutation(order))

    return when(total > 0, root, lambda: xp.eye(size)[:total])


def _most_correlated_earlier(search: NeighbourSearch, X: Array, own: Array) -> Array:
    """Returns places in each row's batch. Where too few rows come before it, others follow."""
    xp = namespace(X)
    size = xp.shape(X)[-2]
    K = prior_matrix([Remainder(search.terms)], X, search.read)
    strengths = flattened(abs(K) / xp.sqrt(xp.diagonal(K)[..., None, :] + 1e-300))
    strengths = xp.where(xp.range(size) < own[:, None], strengths, np.float64(-1.0))
    return highest(strengths, xp.minimum(size - 1, _EARLIER_ROWS))


def _hashed(X: Array) -> Array:
    """Returns a random-looking number for each row, which depends on that row alone."""
    xp = namespace(X)
    factors = np.random.default_rng(0).integers(2**61, 2**62, X.shape[1] + 1) | 1
    mixed = xp.sum(_folded(xp.bits(xp.stop_gradient(X))) * factors[1:], axis=1)
    return as_float(xp, _folded(mixed) * factors[0])


def _folded(bits: Array) -> Array:
    return bits ^ (bits // 2**32)
