"""Another source's rows, with other targets."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...support.arrays import NumpyArray
from ..rows import Rows
from ..summary import Extent
from .base import ChunkFunction, Source


class Retargeted(Source):
    """:param targets: Gives the new Y of some rows, wherever they are read."""

    def __init__(self, source: Source, targets: Callable[[Rows], NumpyArray]) -> None:
        super().__init__(source.progress, source.num_rows)
        self._source, self._targets, self.columns = source, targets, source.columns
        sample = _retargeted(targets, lambda rows: rows, source.summary.sample)
        # Only the scale of the targets is ever asked for, and the sample shows that.
        self.summary = replace(source.summary, targets=Extent.of(sample.Y), pieces=[sample])

    def map_and_add(self, function: ChunkFunction, size: int, advance: Callable[[int], Any]) -> Any:
        return self._source.map_and_add(
            functools.partial(_retargeted, self._targets, function), size, advance
        )


def _retargeted(targets: Callable[[Rows], NumpyArray], function: ChunkFunction, rows: Rows) -> Any:
    return function(rows._replace(Y=targets(rows)))
