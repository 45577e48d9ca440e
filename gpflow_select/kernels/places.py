"""Nearness on the globe, where latitude and longitude are no coordinates to measure it in."""

from collections.abc import Iterable

import numpy as np

from ..utilities.arrays import Array, NumpyArray, namespace, take_columns
from .globe import OnGlobe, unit_vectors
from .terms import Term, active_columns


def globe_columns(terms: Iterable[Term], width: int) -> tuple[int, ...]:
    """Returns the columns of latitude and longitude, or none unless only `OnGlobe` reads those."""
    factors = [each for term in terms for each in term.factors]
    pairs = [active_columns(each, width) for each in factors if isinstance(each, OnGlobe)]
    others = [active_columns(each, width) for each in factors if not isinstance(each, OnGlobe)]
    return pairs[0] if pairs and not any(pairs[0][1] in each for each in others) else ()


def in_space(X: Array, columns: tuple[int, ...]) -> Array:
    """Returns the other columns of X, and then its places in space, where a unit is a degree."""
    if not columns:
        return X
    others = take_columns(X, tuple(n for n in range(X.shape[1]) if n not in columns))
    return namespace(X).concat([others, unit_vectors(take_columns(X, columns)) * (180 / np.pi)], 1)


def multipliers_in_space(multipliers: NumpyArray, columns: tuple[int, ...]) -> NumpyArray:
    """Returns those for `in_space`. A degree of latitude is the same length everywhere."""
    return np.r_[np.delete(multipliers, columns), np.full(3, multipliers[columns[0]])]


def spelt_like(X: Array, rows: Array, columns: tuple[int, ...]) -> Array:
    """Returns X with whole turns added to its longitudes, to bring them nearest to the rows'."""
    if not columns:
        return X
    xp = namespace(X)
    middle = (xp.min(rows[:, columns[1]]) + xp.max(rows[:, columns[1]])) / 2
    turns = xp.round((middle - X[:, columns[1]]) / 360)
    return X + 360 * turns[:, None] * np.eye(X.shape[1])[columns[1]]
