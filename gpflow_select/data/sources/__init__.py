"""Where rows come from. Every source offers one operation: add up a function of its chunks."""

import sys
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..checking import as_rows, as_triple
from ..rows import Columns
from .base import Source
from .dataset import DatasetSource
from .local import ArraySource, InMemorySource

__all__ = ["InMemorySource", "Source", "as_source"]


def as_source(data: Any, progress: bool = False, like: Columns | None = None) -> Source:
    """:param like: The columns of earlier rows, which these must have too."""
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
        from .dask import DaskSource

        return DaskSource(parts, progress, like)
    if isinstance(X, np.memmap) or isinstance(Y, np.memmap):
        return ArraySource(parts, progress, like)
    source = InMemorySource(*as_rows(parts, like=like), progress)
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
