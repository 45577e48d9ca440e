"""Where rows come from. Every source offers one operation: add up a function of its chunks."""

import sys
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..inputs import as_pair, as_rows
from .base import Source
from .local import ArraySource, DatasetSource, InMemorySource

__all__ = ["Source", "as_source"]


def as_source(data: Any, progress: bool = False) -> Source:
    if isinstance(data, tf.data.Dataset):
        return DatasetSource(data, progress)
    if isinstance(data, Iterator):
        raise TypeError(
            "An iterator can be read only once, and selection starts again from batch 0. Pass "
            "the tf.data.Dataset itself, or tf.data.Dataset.from_generator(make_batches, ...)."
        )
    X, Y = as_pair(data)
    if "dask" in sys.modules and any(hasattr(part, "__dask_graph__") for part in (X, Y)):
        from .dask import DaskSource

        return DaskSource(X, Y, progress)
    if isinstance(X, np.memmap) or isinstance(Y, np.memmap):
        return ArraySource(np.asarray(X), np.asarray(Y), progress)
    source = InMemorySource(*as_rows(data), progress)
    source.variables = _if_variable(X), _if_variable(Y)
    return source


def _if_variable(values: Any) -> Any:
    if not isinstance(values, tf.Variable | gpflow.Parameter):
        return None
    if values.shape.rank == 1 or values.dtype != gpflow.default_float():
        raise ValueError(
            "A model goes on reading a tf.Variable, so it cannot convert one. Give it the shape "
            "[rows, columns] and the dtype gpflow.default_float(), or pass its .numpy()."
        )
    return values
