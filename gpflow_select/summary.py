"""What the first pass learns about the rows: their extent, and a sample of them."""

from dataclasses import dataclass

import numpy as np

from .backend import NumpyArray

SAMPLE_ROWS = 10_000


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
    The extent of X and Y, and the rows whose numbers hash lowest, in the order of that hash.

    That sample is uniform over the whole source, the same under any chunking, and every prefix of
    it is a uniform sample too.
    """

    inputs: Extent
    targets: Extent
    hashes: NumpyArray
    X: NumpyArray
    Y: NumpyArray

    @staticmethod
    def of(X: NumpyArray, Y: NumpyArray, first_row: int) -> "Summary":
        hashes = _split_mix(np.arange(first_row + 1, first_row + 1 + len(X), dtype=np.uint64))
        return Summary(Extent.of(X), Extent.of(Y), *_lowest(hashes, X, Y))

    def __add__(self, other: "Summary") -> "Summary":
        joined = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("hashes", "X", "Y")
        )
        return Summary(self.inputs + other.inputs, self.targets + other.targets, *_lowest(*joined))

    @property
    def is_complete(self) -> bool:
        """Whether the sample holds every row."""
        return len(self.X) == self.inputs.count


def _lowest(hashes: NumpyArray, X: NumpyArray, Y: NumpyArray) -> tuple[NumpyArray, ...]:
    keep = np.argsort(hashes)[:SAMPLE_ROWS]
    return hashes[keep], X[keep], Y[keep]


def _split_mix(numbers: NumpyArray) -> NumpyArray:
    """SplitMix64: a random draw that is a function of the row number alone."""
    state = numbers * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(state ^ (state >> np.uint64(31)))
