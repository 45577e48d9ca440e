"""Progress bars that show only on a terminal or in a notebook, and only for long work."""

from typing import Any

DELAY_SECONDS = 2.0
"""A bar that flashes by is only noise."""


def progress_bar(enabled: bool, description: str, total: int | None, unit: str) -> Any:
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
