"""Dask arrays: each block is summed where it lives, and only the sums travel."""

from collections.abc import Callable
from typing import Any

import dask
import dask.array
import numpy as np
from dask.callbacks import Callback

from ..inputs import as_rows, require_same_length
from .base import CHUNK_ROWS, ChunkFunction, Source, add_up, naming_batch

_FAN_IN = 8


class DaskSource(Source):
    def __init__(self, X: Any, Y: Any, progress: bool) -> None:
        X, Y = _as_matrix("X", X), _as_matrix("Y", Y)
        require_same_length(len(X), len(Y))
        super().__init__(progress, len(X))
        self._sizes = X.chunks[0]
        self._blocks: list[Any] = [
            array.rechunk((self._sizes, -1)).to_delayed()[:, 0] if len(X) else []
            for array in (X, Y)
        ]

    def _total(self, function: ChunkFunction, advance: Callable[[int], Any]) -> Any:
        shared = dask.delayed(function, traverse=False)
        starts = np.cumsum([0, *self._sizes]).tolist()
        numbers = np.flatnonzero(self._sizes).tolist()
        X, Y = self._blocks
        parts = [dask.delayed(_block_total)(shared, X[n], Y[n], n, starts[n]) for n in numbers]
        if not parts:
            return None
        # Progress follows these small results. Holding the parts themselves would pin them all.
        ticks = [
            dask.delayed(_tick)(p, self._sizes[n]) for p, n in zip(parts, numbers, strict=True)
        ]
        while len(parts) > 1:
            groups = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(_add)(*parts[start : start + _FAN_IN]) for start in groups]

        client = _current_client()
        if client is None:
            keys = {tick.key for tick in ticks}
            with Callback(posttask=lambda key, rows, *_: key in keys and advance(rows)):
                return dask.compute(parts[0], *ticks)[0]
        from distributed import as_completed

        total, *futures = client.compute([parts[0], *ticks])
        for _, rows in as_completed(futures, with_results=True):
            advance(rows)
        return total.result()


def _current_client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


def _as_matrix(name: str, values: Any) -> Any:
    array = values.to_dask_array() if hasattr(values, "to_dask_array") else values
    array = dask.array.asarray(array)
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()  # works in place, hence the copy
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {array.shape}. Give it the shape [rows, columns].")
    return array[:, None] if array.ndim == 1 else array


def _block_total(function: ChunkFunction, X: Any, Y: Any, number: int, first_row: int) -> Any:
    with naming_batch(number):
        X, Y = as_rows((X, Y), first_row)
    return add_up(
        function(X[start : start + CHUNK_ROWS], Y[start : start + CHUNK_ROWS], first_row + start)
        for start in range(0, len(X), CHUNK_ROWS)
    )


def _tick(part: Any, num_rows: int) -> int:
    return num_rows


def _add(*parts: Any) -> Any:
    return add_up(iter(parts))
