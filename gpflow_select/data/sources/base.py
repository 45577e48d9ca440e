"""What all sources share."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ...support.arrays import NumpyArray
from ...support.progress import progress_bar
from ..rows import Columns, Rows
from ..summary import Summary

CHUNK_ROWS = 2**15
"""Enough to hide Python's overhead, and a few MB with tens of columns."""

ChunkFunction: TypeAlias = Callable[[Rows], Any]
"""Maps some rows to something that supports `+`."""


class Source(ABC):
    rows: Rows | None = None
    """The rows, if they are in memory for a model to keep."""

    variables: tuple[Any, Any] = (None, None)
    """X and Y where they came as variables, which a model must go on reading."""

    columns: Columns
    """Known once a pass has been made."""

    def __init__(self, progress: bool, num_rows: int | None) -> None:
        self.progress = progress
        self.num_rows = num_rows
        self._first_pass: NumpyArray | None = None

    @abstractmethod
    def map_and_add(self, function: ChunkFunction, size: int, advance: Callable[[int], Any]) -> Any:
        """The sum of `function` over chunks of about `size` rows, or None if there are none."""

    def total(self, function: ChunkFunction, description: str, size: int | None = None) -> Any:
        """Makes one pass, over the rows whose weight is not zero."""
        with progress_bar(self.progress, description, self.num_rows, "row") as bar:
            tallied = functools.partial(_tally, function, self.rows is None)
            tally = self.map_and_add(tallied, size or CHUNK_ROWS, bar.update)
        if tally is None or tally.result is None:
            raise ValueError(
                "The data is empty: it has no rows in batch 0 or after, or only rows of zero "
                "weight. Pass at least one row, from a source that has not been used up."
            )
        first = self._first_pass = tally.digest if self._first_pass is None else self._first_pass
        if np.abs(tally.digest[0] - first[0]) > 1e-8 * first[1]:
            raise ValueError(
                "The rows differ from one pass to the next, or X is paired with other rows of Y. "
                "Shuffle X and Y together, seed anything random, or cache the source: "
                ".cache(filename) for a dataset, .persist() for Dask."
            )
        return tally.result

    @functools.cached_property
    def summary(self) -> Summary:
        summary: Summary = self.total(Summary.of, "Reading")
        return summary


@dataclass(frozen=True)
class _Tally:
    result: Any
    digest: NumpyArray
    """A sum that depends on which X goes with which Y and not on their order, and its scale."""

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(add_up([self.result, other.result]), self.digest + other.digest)


def _tally(function: ChunkFunction, can_change: bool, rows: Rows) -> _Tally:
    rows, digest = rows.present(), np.zeros(2)
    if can_change:
        # The leading digits of each value, so that neither units nor offsets drown the others.
        x, y = (np.frexp(A)[0] @ np.ones(A.shape[1]) for A in (rows.X, rows.Y))
        terms = x * y * rows.weights
        digest = np.array([terms.sum(), np.abs(terms).sum()])
    return _Tally(function(rows) if rows.size else None, digest)


def add_up(parts: Iterable[Any]) -> Any:
    present = (part for part in parts if part is not None)
    first = next(present, None)
    return None if first is None else functools.reduce(operator.add, present, first)


def pieces(rows: Rows, size: int) -> Iterator[Rows]:
    return (rows.take(slice(start, start + size)) for start in range(0, rows.size, size))


def row_range(values: Any, start: int, stop: int) -> Any:
    """By position, and with labels and masks kept for the checks."""
    return getattr(values, "iloc", values)[start:stop]


@contextmanager
def naming_batch(number: int) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"In batch {number} (counting from 0): {error}") from error
