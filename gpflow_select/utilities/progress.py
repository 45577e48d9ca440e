"""Progress bars that show only to a person, and only for long work."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

DELAY_SECONDS = 2.0
"""A bar waits this long before it shows, because one that flashes by is only noise."""


Tick: TypeAlias = Callable[[], object]
"""A tick advances a progress bar by one step."""


class ProgressBar(Protocol):
    """The part of tqdm's interface that the package uses."""

    def update(self, n: int = 1) -> object: ...

    def __enter__(self) -> "ProgressBar": ...

    def __exit__(self, *error: object) -> None: ...


def progress_bar(enabled: bool, description: str, total: int | None, unit: str) -> ProgressBar:
    """Returns a bar for a `with` block. It shows in a terminal or a notebook, never in a file."""
    from tqdm.auto import tqdm  # In a notebook without widgets, this import warns.

    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        unit_scale=unit == "row",
        disable=None if enabled else True,  # None: off when stderr is a file or a pipe
        delay=DELAY_SECONDS,
        leave=False,
    )
