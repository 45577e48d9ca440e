"""Sources that this process reads."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from ...support.threads import ordered_map
from ..checking import as_rows, require_same_length
from ..rows import Columns, Rows
from .base import ChunkFunction, Source, add_up, naming_batch, pieces, row_range


class LocalSource(Source):
    @abstractmethod
    def chunks(self, size: int) -> Iterator[Rows]: ...

    def map_and_add(self, function: ChunkFunction, size: int, advance: Callable[[int], Any]) -> Any:
        def counted() -> Iterator[tuple[Rows]]:
            for rows in self.chunks(size):
                yield (rows,)
                advance(rows.size)

        return add_up(ordered_map(function, counted()))


class ArraySource(LocalSource):
    """Arrays that are converted a piece at a time, so that a memory map stays on disk."""

    def __init__(self, arrays: tuple[Any, ...], progress: bool, like: Columns | None) -> None:
        require_same_length(*map(len, arrays))
        super().__init__(progress, len(arrays[0]))
        self._arrays, self._like = arrays, like

    def chunks(self, size: int) -> Iterator[Rows]:
        for number, start in enumerate(range(0, len(self._arrays[0]), size)):
            with naming_batch(number):
                piece = [row_range(array, start, start + size) for array in self._arrays]
                rows, self.columns = as_rows(piece, start, self._like)
            yield rows


class InMemorySource(LocalSource):
    """Rows that are checked already."""

    rows: Rows

    def __init__(self, rows: Rows, columns: Columns | None = None, progress: bool = False) -> None:
        super().__init__(progress, rows.size)
        self.rows = rows
        self.columns = columns or Columns((rows.X.shape[1], rows.Y.shape[1]))

    def chunks(self, size: int) -> Iterator[Rows]:
        # A few thousand rows are already worth two cores.
        return pieces(self.rows, min(size, max(-(-self.rows.size // 2), 2000)))
