"""Warnings, and the checks of settings that several layers share."""

import inspect
import numbers
import warnings
from pathlib import Path
from typing import Any

from .pickling import stored

MEMORY_LIMIT = 4 * 2**30
"""The most working memory, in bytes, that a budget or a set of candidates may ask for."""


@stored
class SelectionWarning(UserWarning):
    """Every warning is one of these. The result is usable, but probably not what was wanted."""


def warn(message: str) -> None:
    """Warns from the nearest line outside this package."""
    package = str(Path(__file__).parents[1])
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SelectionWarning, stacklevel=level)


def positive_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, such as 64, but got {value!r}.")
    return int(value)


def require_memory(num_floats: int, request: str, remedy: str) -> None:
    if 8 * num_floats > MEMORY_LIMIT:
        raise ValueError(
            f"{request} would need about {8 * num_floats / 2**30:,.1f} GiB of memory, and the "
            f"limit is {MEMORY_LIMIT // 2**30} GiB. {remedy}"
        )
