"""A `tf.data.Dataset` of batches."""

import itertools
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from ...support.internals import upstream_of
from ..checking import as_rows, as_triple
from ..rows import Columns, Rows
from .base import naming_batch, pieces
from .local import LocalSource

_LONGEST_DOUBTFUL_ROW = 16
"""A flat element this short is more likely one row than a batch."""


class DatasetSource(LocalSource):
    def __init__(self, dataset: tf.data.Dataset, progress: bool, like: Columns | None) -> None:
        if _never_ends(dataset):
            raise ValueError("The dataset never ends. Remove its .repeat(), or add a .take(n).")
        if _yields_single_rows(dataset):
            raise ValueError(
                "The dataset yields single rows. Batch it with .batch(10_000). If these are "
                "batches of one column, give X the shape [rows, 1]."
            )
        super().__init__(progress, None)
        self._dataset, self._like = dataset, like

    def chunks(self, size: int) -> Iterator[Rows]:
        waiting: list[Rows] = []
        num_waiting = 0
        for rows in self._batches():
            waiting.append(rows)
            num_waiting += rows.size
            if num_waiting >= size // 2:
                yield from pieces(Rows.joined(waiting), size)
                waiting, num_waiting = [], 0
        if waiting:
            yield from pieces(Rows.joined(waiting), size)

    def _batches(self) -> Iterator[Rows]:
        batches, num_rows, like = iter(self._dataset), 0, self._like
        for number in itertools.count():
            with naming_batch(number):
                try:
                    batch = next(batches, None)
                except tf.errors.OpError as error:
                    raise ValueError(f"The dataset failed. {error.message}") from error
                if batch is None:
                    self._require_same_rows_as_before(num_rows)
                    return
                arrays = [np.asarray(part) for part in as_triple(batch) if part is not None]
                rows, like = as_rows(arrays, num_rows, like)
            self.columns = like
            num_rows += rows.size
            yield rows

    def _require_same_rows_as_before(self, num_rows: int) -> None:
        if self.num_rows not in (None, num_rows):
            raise ValueError(
                f"The dataset ended after {num_rows} rows, but had {self.num_rows} on the first "
                "pass. It can be read only once, or it changes. Make it start afresh with the "
                "same rows each time, or add .cache(filename)."
            )
        self.num_rows = num_rows


def _never_ends(dataset: tf.data.Dataset) -> bool:
    """TensorFlow loses track of an endless source behind a filter, so this looks upstream."""
    cardinality, kind = dataset.cardinality(), type(dataset).__name__
    if cardinality != tf.data.UNKNOWN_CARDINALITY or "Take" in kind:
        return bool(cardinality == tf.data.INFINITE_CARDINALITY)
    endless = [_never_ends(each) for each in upstream_of(dataset)]
    return bool(endless) and (any if "Concatenate" in kind else all)(endless)


def _yields_single_rows(dataset: tf.data.Dataset) -> bool:
    """A flat X is a batch of one column, or else one row. How the dataset was made tells which."""
    shapes = [spec.shape for spec in tf.nest.flatten(dataset.element_spec)]
    if any(shape.rank == 0 for shape in shapes):
        return True
    if shapes[0].rank != 1:
        return False
    while "batch" not in type(dataset).__name__.lower() and upstream_of(dataset):
        dataset = upstream_of(dataset)[0]
    kind, length = type(dataset).__name__, shapes[0][0]
    if "Batch" in kind:
        return False
    is_short = length is not None and length <= _LONGEST_DOUBTFUL_ROW
    return "Unbatch" in kind or is_short or (length is not None and "TensorSlice" in kind)
