"""Picking, ranking and grouping rows, with the same result in NumPy and in TensorFlow."""

import numpy as np
import tensorflow as tf

from .arrays import Array, namespace
from .internals import is_compiling_with_xla


def take_rows(array: Array, positions: Array) -> Array:
    """Returns `array[positions]`. A plain gather's gradient would be `IndexedSlices`."""
    if isinstance(array, np.ndarray):
        return array.take(positions, axis=0)
    return tf.squeeze(tf.gather(array[None], positions, axis=1), axis=0)


def take_for_each(array: Array, positions: Array) -> Array:
    """Returns `array[n, positions[n]]` for each n."""
    if isinstance(array, np.ndarray):
        return array[np.arange(len(array))[:, None], positions]
    return tf.gather(array, positions, batch_dims=1)


def with_rows(array: Array, positions: Array, rows: Array) -> Array:
    """Returns the array with these rows put in. One of NumPy's is changed in place."""
    if isinstance(array, np.ndarray):
        array[positions] = rows
        return array
    return tf.tensor_scatter_nd_update(array, positions[:, None], rows)


def inverse_permutation(order: Array) -> Array:
    """Returns the place of each entry in `order`."""
    if isinstance(order, np.ndarray):
        return with_rows(np.empty_like(order), order, np.arange(len(order)))
    return tf.math.invert_permutation(order)


def distinct(values: Array) -> tuple[Array, Array]:
    """
    Returns the distinct entries along the first axis as they first occur, and each entry's place.

    XLA must know shapes, so there repeats are left in.
    """
    if isinstance(values, np.ndarray):
        order = np.lexsort(np.atleast_2d(values.T))
        in_order = values[order].reshape(len(values), values[:1].size)
        is_first = np.r_[True, np.any(in_order[1:] != in_order[:-1], axis=1)][: len(values)]
        by_occurrence = np.argsort(order[is_first])
        places = inverse_permutation(by_occurrence)[np.cumsum(is_first) - 1]
        return values[order[is_first][by_occurrence]], places[inverse_permutation(order)]
    if is_compiling_with_xla():
        return values, tf.range(tf.shape(values)[0])
    if values.shape.rank == 1:
        return tuple(tf.unique(values))
    kept, places = tf.raw_ops.UniqueV2(x=values, axis=[0])
    kept = tf.stop_gradient(kept)  # TensorFlow defines none.
    return tf.ensure_shape(kept, [None, *values.shape[1:]]), tf.ensure_shape(places, [None])


def distinct_entries(matrix: Array) -> tuple[Array, Array]:
    """Returns the `distinct` entries of a matrix, and a matrix of their places."""
    xp = namespace(matrix)
    kept, places = distinct(xp.reshape(matrix, [-1]))
    return kept, xp.reshape(xp.cast(places, np.int64), [-1, matrix.shape[1]])


def highest(scores: Array, count: Array | int) -> Array:
    """
    Returns the places of the `count` highest scores in each row, highest first.

    Of equal scores, the earlier ranks higher.

    >>> highest(np.array([[1.0, 3.0, 1.0, 2.0]]), 3).tolist()
    [[1, 3, 0]]
    """
    if not isinstance(scores, np.ndarray):
        return tf.math.top_k(scores, count).indices
    count = int(count)
    if count * len(scores) == 0 or 4 * count > scores.shape[1]:
        return np.argsort(-scores, axis=1, kind="stable")[:, :count]
    # At least `count` scores reach the `count` highest maxima of some groups, and few more do.
    num_groups = 4 * count
    grouped = scores[:, : scores.shape[1] // num_groups * num_groups]
    maxima = grouped.reshape(len(scores), -1, num_groups).max(axis=1)
    least = np.partition(maxima, -count, axis=1)[:, -count, None]
    rows, places = np.divmod(np.flatnonzero(scores >= least), scores.shape[1])
    ranked = places[np.lexsort((-scores[rows, places], rows))]
    return ranked[np.searchsorted(rows, np.arange(len(scores)))[:, None] + np.arange(count)]


def in_one_row(array: Array) -> Array:
    """Returns the array with all its axes but the first joined."""
    xp = namespace(array)
    shape = xp.shape(array)
    return xp.reshape(array, [shape[0], xp.prod(shape[1:])])
