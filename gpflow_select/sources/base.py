"""What all sources share."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from ..backend import NumpyArray
from ..progress import progress_bar
from ..summary import Summary

CHUNK_ROWS = 2**15

ChunkFunction: TypeAlias = Callable[[NumpyArray, NumpyArray, int], Any]
"""Maps clean rows, and the number of the first, to something that supports `+`."""


class Source(ABC):
    rows: tuple[NumpyArray, NumpyArray] | None = None
    """The rows, if they are in memory for a model to keep."""

    variables: tuple[Any, Any] | None = None
    """X and Y where they came as variables, which a model must go on reading, and else None."""

    def __init__(self, progress: bool, num_rows: int | None) -> None:
        self.progress = progress
        self.num_rows = num_rows

    @abstractmethod
    def _total(self, function: ChunkFunction, advance: Callable[[int], Any]) -> Any:
        """The sum of `function` over the chunks, or None if there are none."""

    def total(self, function: ChunkFunction, description: str) -> Any:
        """Makes one pass."""
        with progress_bar(self.progress, description, self.num_rows, "row") as bar:
            result = self._total(function, bar.update)
        if result is None:
            raise ValueError(
                "The data is empty: it has no rows in batch 0 or after. Pass at least one row, "
                "from a source that has not been used up."
            )
        return result

    @functools.cached_property
    def summary(self) -> Summary:
        summary: Summary = self.total(Summary.of, "Reading")
        return summary


def add_up(parts: Iterator[Any]) -> Any:
    first = next(parts, None)
    return None if first is None else functools.reduce(operator.add, parts, first)


@contextmanager
def naming_batch(number: int) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"In batch {number} (counting from 0): {error}") from error
