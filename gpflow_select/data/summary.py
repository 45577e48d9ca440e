"""What the first pass learns about the rows: their extent, and a sample of them."""

import functools
from dataclasses import dataclass

import numpy as np

from ..support.arrays import NumpyArray
from .rows import Rows

SAMPLE_ROWS = 160_000
"""Two fourfold steps beyond the 10,000 that the search starts on."""
_SAMPLE_FLOATS = 2**23
"""64 MB."""
_HIGHEST_HASH = np.uint64(2**64 - 1)


@dataclass(frozen=True)
class Extent:
    """The count, mean, variance and range of each column."""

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
        arrays = self.mean, self.variance, self.lowest, self.highest
        return Extent(self.count, *(array[list(columns)] for array in arrays))

    def __add__(self, other: "Extent") -> "Extent":
        count = self.count + other.count
        share, gap = other.count / count, other.mean - self.mean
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
    The extent of X and Y, and a sample: the rows whose numbers hash lowest, in that order.

    That sample is uniform over the whole source, the same under any chunking, and every prefix of
    it is a uniform sample too.
    """

    inputs: Extent
    targets: Extent
    pieces: list[Rows]
    """They hold the sample, and some rows besides."""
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
    """SplitMix64: a random draw that is a function of the row number alone."""
    state = (numbers + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(state ^ (state >> np.uint64(31)))
