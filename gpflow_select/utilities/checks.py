"""The package's warning, and the checks of settings that several layers share."""

import inspect
import numbers
import warnings
from pathlib import Path

from .saving import stored

MEMORY_LIMIT = 4 * 2**30
"""The most working memory, in bytes, that one request may ask for."""


@stored
class SelectionWarning(UserWarning):
    """The package's only warning: the result is usable, but probably not as wanted."""


def warn(message: str) -> None:
    """Issues a `SelectionWarning` from the nearest line outside this package."""
    package = str(Path(__file__).parents[1])
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, SelectionWarning, stacklevel=level)


def positive_integer(name: str, value: object) -> int:
    """Returns the setting called `name` as an `int`, or raises unless it is a positive integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, such as 64, but got {value!r}.")
    return int(value)


def require_memory(num_floats: int, request: str, remedy: str) -> None:
    """Raises if this many float64 numbers would exceed `MEMORY_LIMIT`."""
    if 8 * num_floats > MEMORY_LIMIT:
        raise ValueError(
            f"{request} would need about {8 * num_floats / 2**30:,.1f} GiB of memory, and the "
            f"limit is {MEMORY_LIMIT // 2**30} GiB. {remedy}"
        )
