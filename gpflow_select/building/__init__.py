"""One call of a `Selector`: its arguments checked, and the steps to a model."""

from .base import Builder, Settings
from .arguments import has_default_values, for_new_model, for_swap

__all__ = ["Builder", "Settings", "has_default_values", "for_new_model", "for_swap"]
