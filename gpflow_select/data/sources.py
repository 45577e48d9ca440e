"""A source of rows, whose one operation adds up a function of its chunks."""

import copy
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from ..utilities.arrays import NumpyArray
from ..utilities.parameters import Leaf
from ..utilities.progress import progress_bar
from ..utilities.threads import ordered_map
from .checking import as_rows, require_same_length
from .rows import Columns, Extent, Rows, Summary

CHUNK_ROWS = 2**15
"""Enough rows to hide Python's overhead. They take a few MB with tens of columns."""

Total = TypeVar("Total")
"""A total is anything that supports `+`, such as an array of sums."""

Advance: TypeAlias = Callable[[int], object]
"""A function that moves a progress bar on by a number of rows."""


class Source(ABC):
    """A source is where rows come from. Everything that reads them all is one call of `total`."""

    rows: Rows | None = None
    """The rows, if they are in memory for a model to keep."""

    variables: tuple[Leaf | None, Leaf | None] = (None, None)
    """X and Y if they came as variables, which a model must go on reading."""

    allows_missing = False
    """Whether Y may have NaN, for an output that was not measured."""

    columns: Columns
    """The columns are known once a pass has been made."""

    def __init__(self, progress: bool, num_rows: int | None) -> None:
        self.progress = progress
        self.num_rows = num_rows
        self._first_pass: NumpyArray | None = None

    @abstractmethod
    def map_and_add(
        self, function: Callable[[Rows], Total], size: int, advance: Advance
    ) -> Total | None:
        """Returns the sum of `function` over chunks of about `size` rows, or None without rows."""

    def total(
        self, function: Callable[[Rows], Total], description: str, size: int | None = None
    ) -> Total:
        """Returns the sum of `function` over the rows whose weight is not zero, in one pass."""
        with progress_bar(self.progress, description, self.num_rows, "row") as bar:
            tallied = functools.partial(_tally, function, self.rows is None)
            tally = self.map_and_add(tallied, size or CHUNK_ROWS, bar.update)
        if tally is None or tally.result is None:
            raise ValueError(
                "The data is empty: it has no rows in batch 0 or after, or only rows of zero "
                "weight. Pass at least one row, from a source that has not been used up."
            )
        if self._first_pass is None:
            self._first_pass = tally.digest
        checksum, scale = self._first_pass
        if np.abs(tally.digest[0] - checksum) > 1e-8 * scale:
            raise ValueError(
                "The rows differ from one pass to the next, or X is paired with other rows of Y. "
                "Shuffle X and Y together, seed anything random, or cache the source: "
                ".cache(filename) for a dataset, .persist() for Dask."
            )
        return tally.result

    @functools.cached_property
    def summary(self) -> Summary:
        """Returns the extent and a sample of the rows. The first call makes a pass."""
        return self.total(Summary.of, "Reading")

    def without_summary(self) -> "Source":
        """Returns the source without its sample, for a model that keeps it to read it again."""
        twin = copy.copy(self)
        vars(twin).pop("summary", None)
        return twin


@dataclass(frozen=True)
class _Tally(Generic[Total]):
    """A tally is a chunk's result, with a checksum that shows whether the source has changed."""

    result: Total | None
    digest: NumpyArray
    """
    A sum that depends on which X goes with which Y but not their order, and its scale.
    """

    def __add__(self, other: "_Tally[Total]") -> "_Tally[Total]":
        return _Tally(add_up([self.result, other.result]), self.digest + other.digest)


def _tally(function: Callable[[Rows], Total], can_change: bool, rows: Rows) -> _Tally[Total]:
    rows = rows.present()
    digest = np.zeros(2)
    if can_change:
        # The leading digits of each value, so that neither units nor offsets drown the others.
        x, y = (np.frexp(A)[0] @ np.ones(A.shape[1]) for A in (rows.X, np.nan_to_num(rows.Y)))
        terms = x * y * rows.weights
        digest = np.array([terms.sum(), np.abs(terms).sum()])
    return _Tally(function(rows) if rows.size else None, digest)


def add_up(parts: Iterable[Total | None]) -> Total | None:
    """Returns the sum of the parts that are not None, or None if there are none."""
    present = (part for part in parts if part is not None)
    first = next(present, None)
    return None if first is None else functools.reduce(operator.add, present, first)


def pieces(rows: Rows, size: int) -> Iterator[Rows]:
    """Yields the rows, `size` at a time."""
    return (rows.take(slice(start, start + size)) for start in range(0, rows.size, size))


def row_range(values: Any, start: int, stop: int) -> Any:
    """Returns rows of the user's by position, with labels and masks kept for the checks."""
    return getattr(values, "iloc", values)[start:stop]


@contextmanager
def naming_batch(number: int) -> Iterator[None]:
    """Adds the batch's number to any error about the data within the block."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"In batch {number} (counting from 0): {error}") from error


class LocalSource(Source):
    """A source whose chunks this process reads, and shares among its threads."""

    @abstractmethod
    def chunks(self, size: int) -> Iterator[Rows]:
        """Yields the rows, at most `size` at a time."""

    def map_and_add(
        self, function: Callable[[Rows], Total], size: int, advance: Advance
    ) -> Total | None:
        def counted() -> Iterator[tuple[Rows]]:
            for rows in self.chunks(size):
                yield (rows,)
                advance(rows.size)

        return add_up(ordered_map(function, counted()))


class ArraySource(LocalSource):
    """A source that converts arrays a piece at a time, so that a memory map stays on disk."""

    def __init__(self, arrays: tuple[Any, ...], progress: bool, like: Columns | None) -> None:
        require_same_length(*map(len, arrays))
        super().__init__(progress, len(arrays[0]))
        self._arrays = arrays
        self._like = like

    def chunks(self, size: int) -> Iterator[Rows]:
        for number, start in enumerate(range(0, len(self._arrays[0]), size)):
            with naming_batch(number):
                piece = [row_range(array, start, start + size) for array in self._arrays]
                rows, self.columns = as_rows(piece, start, self._like, self.allows_missing)
            yield rows


class InMemorySource(LocalSource):
    """A source of rows that have been checked already."""

    rows: Rows

    def __init__(self, rows: Rows, columns: Columns | None = None, progress: bool = False) -> None:
        super().__init__(progress, rows.size)
        self.rows = rows
        self.columns = columns or Columns((rows.X.shape[1], rows.Y.shape[1]))

    def chunks(self, size: int) -> Iterator[Rows]:
        # A few thousand rows are already worth two cores.
        return pieces(self.rows, min(size, max(-(-self.rows.size // 2), 2000)))


class Retargeted(Source):
    """
    Another source's rows, with other targets.

    :param targets: Gives the new Y of some rows, wherever they are read.
    """

    def __init__(self, source: Source, targets: Callable[[Rows], NumpyArray]) -> None:
        super().__init__(source.progress, source.num_rows)
        self._source = source
        self._targets = targets
        self.columns = source.columns
        sample = _retargeted(targets, lambda rows: rows, source.summary.sample)
        # Only the scale of the targets is ever asked for, and the sample shows that.
        self.summary = replace(source.summary, targets=Extent.of(sample.Y), pieces=[sample])

    def map_and_add(
        self, function: Callable[[Rows], Total], size: int, advance: Advance
    ) -> Total | None:
        return self._source.map_and_add(
            functools.partial(_retargeted, self._targets, function), size, advance
        )


def _retargeted(
    targets: Callable[[Rows], NumpyArray], function: Callable[[Rows], Total], rows: Rows
) -> Total:
    return function(rows._replace(Y=targets(rows)))
