"""Sources that this process reads."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from ..backend import NumpyArray
from ..inputs import as_pair, as_rows, require_same_length, require_widths
from ..threads import ordered_map
from .base import CHUNK_ROWS, ChunkFunction, Source, add_up, naming_batch

Rows = tuple[NumpyArray, NumpyArray]


class _LocalSource(Source):
    @abstractmethod
    def _chunks(self) -> Iterator[Rows]:
        """Clean rows, in pieces of about `CHUNK_ROWS`."""

    def _total(self, function: ChunkFunction, advance: Callable[[int], Any]) -> Any:
        def numbered() -> Iterator[tuple[NumpyArray, NumpyArray, int]]:
            first_row = 0
            for X, Y in self._chunks():
                yield X, Y, first_row
                first_row += len(X)
                advance(len(X))

        return add_up(ordered_map(function, numbered()))


def _pieces(X: NumpyArray, Y: NumpyArray) -> Iterator[Rows]:
    for start in range(0, len(X), CHUNK_ROWS):
        yield X[start : start + CHUNK_ROWS], Y[start : start + CHUNK_ROWS]


class ArraySource(_LocalSource):
    """Arrays that are converted a piece at a time, so that a memory map stays on disk."""

    def __init__(self, X: NumpyArray, Y: NumpyArray, progress: bool) -> None:
        require_same_length(len(X), len(Y))
        super().__init__(progress, len(X))
        self._arrays = X, Y

    def _chunks(self) -> Iterator[Rows]:
        for number, piece in enumerate(_pieces(*self._arrays)):
            with naming_batch(number):
                rows = as_rows(piece, number * CHUNK_ROWS)
            yield rows


class InMemorySource(_LocalSource):
    """Rows that are clean already."""

    rows: Rows

    def __init__(self, X: NumpyArray, Y: NumpyArray, progress: bool = False) -> None:
        super().__init__(progress, len(X))
        self.rows = X, Y

    def _chunks(self) -> Iterator[Rows]:
        return _pieces(*self.rows)


class DatasetSource(_LocalSource):
    def __init__(self, dataset: tf.data.Dataset, progress: bool) -> None:
        if dataset.cardinality() == tf.data.INFINITE_CARDINALITY:
            raise ValueError("The dataset never ends. Remove its .repeat(), or add a .take(n).")
        if any(spec.shape.rank == 0 for spec in tf.nest.flatten(dataset.element_spec)):
            raise ValueError("The dataset yields single rows. Batch it with .batch(10_000).")
        super().__init__(progress, None)
        self._dataset = dataset

    def _chunks(self) -> Iterator[Rows]:
        waiting: list[Rows] = []
        num_waiting = 0
        for rows in self._batches():
            waiting.append(rows)
            num_waiting += len(rows[0])
            if num_waiting >= CHUNK_ROWS // 4:
                yield from _pieces(*map(np.concatenate, zip(*waiting, strict=True)))
                waiting, num_waiting = [], 0
        if waiting:
            yield from _pieces(*map(np.concatenate, zip(*waiting, strict=True)))

    def _batches(self) -> Iterator[Rows]:
        batches, num_rows, widths = iter(self._dataset), 0, None
        for number in itertools.count():
            with naming_batch(number):
                try:
                    batch = next(batches, None)
                except tf.errors.OpError as error:
                    raise ValueError(f"The dataset failed. {error.message}") from error
                if batch is None:
                    self._require_same_rows_as_before(num_rows)
                    return
                X, Y = as_rows([np.asarray(part) for part in as_pair(batch)], num_rows)
                widths = widths or (X.shape[1], Y.shape[1])
                require_widths(X, Y, widths)
            num_rows += len(X)
            yield X, Y

    def _require_same_rows_as_before(self, num_rows: int) -> None:
        if self.num_rows not in (None, num_rows):
            raise ValueError(
                f"The dataset ended after {num_rows} rows, but had {self.num_rows} on the first "
                "pass. It can be read only once, or it changes. Make it start afresh with the "
                "same rows each time, or add .cache(filename)."
            )
        self.num_rows = num_rows
