"""The source for Dask arrays and frames. Each block is summed where it lives."""

import itertools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Generic

import dask
import gpflow
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed

from .checking import as_rows, in_order, is_reordered, labels_of, require_same_length
from .rows import Columns, Rows
from .sources import Advance, Source, Total, add_up, naming_batch, pieces, row_range

_FAN_IN = 8
"""A worker holds this many partial sums at once."""


@dataclass(frozen=True)
class _Blocks:
    """X, Y or the weights, as lazy blocks or as one block that is in memory."""

    blocks: list[Any]
    starts: list[int]
    width: int
    unordered_steps: frozenset[str] = frozenset()

    def between(self, start: int, stop: int) -> list[Delayed]:
        """Returns the stretches of its blocks that make up these rows."""
        stretches = []
        for number in range(np.searchsorted(self.starts, start, "right") - 1, len(self.blocks)):
            block = self.blocks[number]
            first, last = self.starts[number : number + 2]
            if first >= stop:
                break
            span = max(start - first, 0), min(stop, last) - first
            if not dask.is_dask_collection(block):
                stretches.append(dask.delayed(row_range(block, *span), traverse=False))
            elif last > first:
                stretches.append(dask.delayed(_stretch)(block, last - first, *span))
        return stretches


class DaskSource(Source):
    """
    A source whose rows stay on Dask's workers. Only their sums travel.

    Dask optimises X and Y apart, and would then shuffle each by itself, into different orders. So
    their graphs are taken as they stand, and the tasks that they share run once in each pass.
    """

    def __init__(self, parts: tuple[Any, ...], progress: bool, like: Columns | None) -> None:
        if like is not None:
            Y = in_order(parts[1], like.labels[1], "Y") if like.widths[1] > 1 else parts[1]
            parts = (in_order(parts[0], like.labels[0], "X"), Y, *parts[2:])
        self._parts = list(map(_as_blocks, ("X", "Y", "weights"), parts))
        X, Y = self._parts[:2]
        require_same_length(*(each.starts[-1] for each in self._parts))
        if len({each.unordered_steps for each in self._parts}) > 1:
            raise ValueError(
                "X and Y do not come out of the same merge or shuffle, and Dask orders the rows of "
                "each one anew, so they cannot be paired. Pass columns of one frame, as in "
                "(frame[['x']], frame[['y']]), without .values or .to_dask_array()."
            )
        super().__init__(progress, X.starts[-1])
        self.columns = like or Columns(
            (X.width, Y.width), (labels_of(parts[0]), labels_of(parts[1]))
        )
        lazy = next(each for each in self._parts if dask.is_dask_collection(each.blocks[0]))
        self._spans = list(itertools.pairwise(lazy.starts))

    def map_and_add(
        self, function: Callable[[Rows], Total], size: int, advance: Advance
    ) -> Total | None:
        config = gpflow.config.config()
        task = _BlockTotal(function, size, self.columns, config, self.allows_missing)
        shared = dask.delayed(task, traverse=False)
        parts = []
        ticks = []
        for number, (start, stop) in enumerate(self._spans):
            if stop > start:
                stretches = [each.between(start, stop) for each in self._parts]
                parts.append(dask.delayed(_call)(shared, stretches, number, start))
                # Progress follows these small results. Holding the parts would pin them all.
                ticks.append(dask.delayed(_tick)(parts[-1], stop - start))
        if not parts:
            return None
        while len(parts) > 1:
            groups = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(add_up)(parts[start : start + _FAN_IN]) for start in groups]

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


def _as_blocks(name: str, values: Any) -> _Blocks:
    if not hasattr(values, "ndim"):
        values = np.ma.asarray(values)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {values.shape}. Give it the shape [rows, columns].")
    width = 1 if values.ndim == 1 else values.shape[1]
    if not dask.is_dask_collection(values):
        return _Blocks([values], [0, len(values)], width)
    if hasattr(values, "to_dask_array"):
        sizes = [np.nan]
        blocks = values.to_delayed(optimize_graph=False)
    else:
        values = values.rechunk({1: -1}) if values.ndim == 2 else values
        sizes = values.chunks[0]
        blocks = values.to_delayed(optimize_graph=False).ravel().tolist()
    if np.isnan(sizes).any():
        sizes = dask.compute(*map(dask.delayed(len), blocks))
    return _Blocks(blocks, np.cumsum([0, *sizes]).tolist(), width, _unordered_steps(blocks[0].dask))


def _unordered_steps(graph: Iterable[Hashable]) -> frozenset[str]:
    """Returns the shuffles and joins whose rows come out in an order of their own on each run."""
    kinds = {
        name: name.rsplit("-", 1)[0]
        for name in {str(k[0] if isinstance(k, tuple) else k) for k in graph}
    }
    if any("sort" in kind for kind in kinds.values()):
        return frozenset()
    # Their helpers, such as "shuffle-partition", are named afresh each time.
    return frozenset(
        n
        for n, kind in kinds.items()
        if "-" not in kind and ("shuffle" in kind or "hashjoin" in kind)
    )


def _stretch(block: Any, expected: int, start: int, stop: int) -> Any:
    if len(block) != expected:
        raise ValueError(
            f"A block has {len(block)} rows, but had {expected} before. Make the source give the "
            "same rows each time, or call .persist() on it."
        )
    return row_range(block, start, stop)


@dataclass(frozen=True)
class _BlockTotal(Generic[Total]):
    """The task that checks one block's rows on a worker, and sums over them."""

    function: Callable[[Rows], Total]
    size: int
    columns: Columns
    config: gpflow.config.Config
    allows_missing: bool

    def __call__(self, stretches: list[list[Any]], number: int, first_row: int) -> Total | None:
        # A worker may be another process. Its threads share the setting, so none can put it back.
        gpflow.config.set_config(self.config)
        with naming_batch(number):
            rows = self._checked(list(map(_joined, stretches)), first_row)
        return add_up(map(self.function, pieces(rows, self.size)))

    def _checked(self, parts: list[Any], first_row: int) -> Rows:
        if any(is_reordered(parts[0], other) for other in parts[1:]):
            raise ValueError(
                "X and Y have the same rows in different orders. Pass columns of one frame."
            )
        return as_rows(parts, first_row, self.columns, self.allows_missing)[0]


def _joined(stretches: list[Any]) -> Any:
    if len(stretches) == 1:
        return stretches[0]
    if hasattr(stretches[0], "iloc"):
        import pandas as pd

        return pd.concat(stretches)
    return np.ma.concatenate(stretches)


def _call(function: Callable[..., Total], *arguments: object) -> Total:
    return function(*arguments)


def _tick(part: object, num_rows: int) -> int:
    return num_rows
