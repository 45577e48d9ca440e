"""Names for pickles that do not depend on where a class lives."""

from typing import TypeVar

T = TypeVar("T", bound=type)

STORED: dict[str, type] = {}
"""The classes that users' pickles can hold. The package's `__getattr__` looks them up."""


def stored(cls: T) -> T:
    """Makes pickles name `cls` as `gpflow_select.<its name>`. That name can then never change."""
    cls.__module__ = "gpflow_select"
    STORED[cls.__name__] = cls
    return cls
