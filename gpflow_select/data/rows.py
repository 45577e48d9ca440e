"""The checked rows, and what the first pass learns about them."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..utilities.arrays import Array, NumpyArray
from ..utilities.saving import stored

SAMPLE_ROWS = 160_000
"""The sample has at most this many rows: sixteen times those that the search starts on."""

_SAMPLE_FLOATS = 2**23
"""The sample has at most this many numbers, which take 64 MB."""

_HIGHEST_HASH = np.uint64(2**64 - 1)


@stored
class Rows(NamedTuple):
    """
    Rows are finite float64 X [N, D] and Y [N, P], each with a weight and a number in its source.
    """

    X: Array
    Y: Array
    weights: Array
    numbers: Array

    @staticmethod
    def of(X: Array, Y: Array, weights: Array | None = None, first: int = 0) -> "Rows":
        """Returns rows that are numbered from `first`, by default with weights of one."""
        weights = np.ones(len(X)) if weights is None else weights
        return Rows(X, Y, weights, np.arange(first, first + len(X)))

    @staticmethod
    def none(widths: tuple[int, int]) -> "Rows":
        """Returns no rows, of X and Y with this many columns."""
        return Rows.of(np.zeros((0, widths[0])), np.zeros((0, widths[1])))

    @staticmethod
    def joined(pieces: list["Rows"]) -> "Rows":
        """Returns the rows of all the pieces, one after another."""
        return (
            pieces[0] if len(pieces) == 1 else Rows(*map(np.concatenate, zip(*pieces, strict=True)))
        )

    def take(self, rows: slice | Array) -> "Rows":
        """Returns the rows that a slice, a mask or some positions pick."""
        return Rows(*(array[rows] for array in self))

    def present(self) -> "Rows":
        """Returns the rows whose weight is not zero."""
        return self if self.weights.all() else self.take(self.weights > 0)

    @property
    def size(self) -> int:
        return len(self.X)


Labels: TypeAlias = tuple[Hashable, ...] | None
"""The labels of a frame's columns, or None for an array."""


@stored
@dataclass(frozen=True)
class Columns:
    """How many columns X and Y have, and their labels if they came with any."""

    widths: tuple[int, int]
    labels: tuple[Labels, Labels] = (None, None)


@dataclass(frozen=True)
class Extent:
    """An extent is the count, mean, variance and range of each column. Extents add."""

    count: int
    mean: NumpyArray
    variance: NumpyArray
    lowest: NumpyArray
    highest: NumpyArray

    @staticmethod
    def of(rows: NumpyArray) -> "Extent":
        columns = np.ascontiguousarray(rows.T)
        shifted = columns - columns[:, :1]  # keeps the digits of timestamps
        mean = columns[:, 0] + shifted.mean(axis=1)
        return Extent(len(rows), mean, shifted.var(axis=1), columns.min(1), columns.max(1))

    def take(self, columns: tuple[int, ...]) -> "Extent":
        """Returns the extent of some of the columns."""
        arrays = self.mean, self.variance, self.lowest, self.highest
        return Extent(self.count, *(array[list(columns)] for array in arrays))

    def __add__(self, other: "Extent") -> "Extent":
        count = self.count + other.count
        share = other.count / count
        gap = other.mean - self.mean
        return Extent(
            count,
            self.mean + share * gap,
            (1 - share) * (self.variance + share * gap**2) + share * other.variance,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
        )


@dataclass(frozen=True)
class Summary:
    """
    A summary is the extent of X and of Y, with a sample of the rows. Summaries add.

    The sample is the rows whose numbers hash lowest, in that order. So it is uniform over the whole
    source and the same under any chunking, and every prefix of it is a uniform sample too.
    """

    inputs: Extent
    targets: Extent
    pieces: list[Rows]
    """The rows of the sample, and some rows besides."""
    cutoff: np.uint64 = _HIGHEST_HASH
    """No row with a higher hash can be in the sample."""

    @staticmethod
    def of(rows: Rows) -> "Summary":
        return Summary(Extent.of(rows.X), Extent.of(rows.Y), [rows])

    def __add__(self, other: "Summary") -> "Summary":
        cutoff = min(self.cutoff, other.cutoff)
        added = [each.take(_split_mix(each.numbers) <= cutoff) for each in other.pieces]
        extents = self.inputs + other.inputs, self.targets + other.targets
        joined = Summary(*extents, self.pieces + added, cutoff)
        if sum(each.size for each in joined.pieces) < 2 * self._capacity:
            return joined
        return Summary(*extents, [joined.sample], _split_mix(joined.sample.numbers[-1:])[0])

    @property
    def _capacity(self) -> int:
        width = len(self.inputs.mean) + len(self.targets.mean)
        return min(SAMPLE_ROWS, max(_SAMPLE_FLOATS // width, 10_000))

    @functools.cached_property
    def sample(self) -> Rows:
        rows = Rows.joined(self.pieces)
        return rows.take(np.argsort(_split_mix(rows.numbers))[: self._capacity])


def _split_mix(numbers: NumpyArray) -> NumpyArray:
    """Returns the SplitMix64 hash: a random draw that depends on the row's number alone."""
    state = (numbers + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(state ^ (state >> np.uint64(31)))
