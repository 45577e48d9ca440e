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
_TASK_NAME = "gpflow-select-block"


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
        parts = [
            dask.delayed(_block_total, name=_TASK_NAME)(shared, X, Y, number, starts[number])
            for number, (X, Y) in enumerate(zip(*self._blocks, strict=True))
            if self._sizes[number]
        ]
        if not parts:
            return None
        rows_per_part = starts[-1] / len(parts)
        block_keys = {part.key for part in parts}
        while len(parts) > 1:
            groups = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(_add)(*parts[start : start + _FAN_IN]) for start in groups]

        client = _current_client()
        if client is None:

            def on_task_end(key: Any, *_: Any) -> None:
                advance(int(rows_per_part) if key in block_keys else 0)

            with Callback(posttask=on_task_end):
                return parts[0].compute()
        return _compute_on_cluster(client, parts[0], block_keys, rows_per_part, advance)


def _compute_on_cluster(
    client: Any,
    total: Any,
    block_keys: set[str],
    rows_per_part: float,
    advance: Callable[[int], Any],
) -> Any:
    # Counted by asking the scheduler: a future for each block would pin all their sums in memory.
    future, shown = client.compute(total), 0
    while True:
        try:
            future.exception(timeout=1.0)
            return future.result()
        except TimeoutError:
            pass
        finished = set(client.who_has()) & block_keys
        block_keys = block_keys - finished
        shown += len(finished)
        advance(int(len(finished) * rows_per_part))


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


def _add(*parts: Any) -> Any:
    return add_up(iter(parts))
