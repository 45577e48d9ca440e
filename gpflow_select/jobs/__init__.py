"""One call of a `Selector`: its arguments checked at the door, and the steps to a model."""

from .base import Job, Settings
from .door import has_default_values, starting, swapping

__all__ = ["Job", "Settings", "has_default_values", "starting", "swapping"]
