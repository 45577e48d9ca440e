"""The choice of a source for the user's data, and the source for a `tf.data.Dataset`."""

import itertools
import sys
from collections.abc import Iterator

import gpflow
import numpy as np
import tensorflow as tf

from ..utilities.internals import upstream_of
from ..utilities.parameters import Leaf
from .checking import as_rows, as_triple
from .rows import Columns, Rows
from .sources import ArraySource, InMemorySource, LocalSource, Source, naming_batch, pieces

_LONGEST_DOUBTFUL_ROW = 16
"""A flat element this short is more likely one row than a batch."""


def as_source(
    data: object, progress: bool = False, like: Columns | None = None, allows_missing: bool = False
) -> Source:
    """
    Returns the source that reads `data`: arrays, frames, memory maps, Dask or a dataset.

    :param like: The columns of earlier rows, which these must have too.
    :param allows_missing: Whether Y may have NaN, for an output that was not measured.
    """
    source = _source_of(data, progress, like, allows_missing)
    source.allows_missing = allows_missing
    return source


def _source_of(data: object, progress: bool, like: Columns | None, allows_missing: bool) -> Source:
    if isinstance(data, tf.data.Dataset):
        return DatasetSource(data, progress, like)
    if isinstance(data, Iterator):
        raise TypeError(
            "An iterator can be read only once, and selection starts again from batch 0. Pass "
            "the tf.data.Dataset itself, or tf.data.Dataset.from_generator(make_batches, ...)."
        )
    X, Y, weights = as_triple(data)
    parts = (X, Y) if weights is None else (X, Y, weights)
    if "dask" in sys.modules and any(hasattr(part, "__dask_graph__") for part in parts):
        from .dask_source import DaskSource

        return DaskSource(parts, progress, like)
    if isinstance(X, np.memmap) or isinstance(Y, np.memmap):
        return ArraySource(parts, progress, like)
    source = InMemorySource(*as_rows(parts, 0, like, allows_missing), progress)
    source.variables = _if_variable(X), _if_variable(Y)
    return source


def _if_variable(values: object) -> Leaf | None:
    """Returns `values` if it is a variable, which a model has to go on reading."""
    if not isinstance(values, tf.Variable | gpflow.Parameter):
        return None
    if values.shape.rank == 1 or values.dtype != gpflow.default_float():
        raise ValueError(
            "A model goes on reading a tf.Variable, so it cannot convert one. Give it the shape "
            "[rows, columns] and the dtype gpflow.default_float(), or pass its .numpy()."
        )
    return values


class DatasetSource(LocalSource):
    """A source that reads the batches of a `tf.data.Dataset`, and checks each as it comes."""

    def __init__(self, dataset: tf.data.Dataset, progress: bool, like: Columns | None) -> None:
        if _never_ends(dataset):
            raise ValueError("The dataset never ends. Remove its .repeat(), or add a .take(n).")
        if _yields_single_rows(dataset):
            raise ValueError(
                "The dataset yields single rows. Batch it with .batch(10_000). If these are "
                "batches of one column, give X the shape [rows, 1]."
            )
        super().__init__(progress, None)
        self._dataset = dataset
        self._like = like

    def chunks(self, size: int) -> Iterator[Rows]:
        waiting: list[Rows] = []
        num_waiting = 0
        for rows in self._batches():
            waiting.append(rows)
            num_waiting += rows.size
            if num_waiting >= size // 2:
                yield from pieces(Rows.joined(waiting), size)
                waiting = []
                num_waiting = 0
        if waiting:
            yield from pieces(Rows.joined(waiting), size)

    def _batches(self) -> Iterator[Rows]:
        batches = iter(self._dataset)
        num_rows = 0
        like = self._like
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
                rows, like = as_rows(arrays, num_rows, like, self.allows_missing)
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
    """
    Returns whether it is endless. TensorFlow loses track behind a filter, so this looks upstream.
    """
    cardinality = dataset.cardinality()
    kind = type(dataset).__name__
    if cardinality != tf.data.UNKNOWN_CARDINALITY or "Take" in kind:
        return bool(cardinality == tf.data.INFINITE_CARDINALITY)
    endless = [_never_ends(each) for each in upstream_of(dataset)]
    return bool(endless) and (any if "Concatenate" in kind else all)(endless)


def _yields_single_rows(dataset: tf.data.Dataset) -> bool:
    """
    Returns whether it is unbatched. A flat X may be one row or one column, so this looks upstream.
    """
    shapes = [spec.shape for spec in tf.nest.flatten(dataset.element_spec)]
    if any(shape.rank == 0 for shape in shapes):
        return True
    if shapes[0].rank != 1:
        return False
    while "batch" not in type(dataset).__name__.lower() and upstream_of(dataset):
        dataset = upstream_of(dataset)[0]
    kind = type(dataset).__name__
    length = shapes[0][0]
    if "Batch" in kind:
        return False
    is_short = length is not None and length <= _LONGEST_DOUBTFUL_ROW
    return "Unbatch" in kind or is_short or (length is not None and "TensorSlice" in kind)
