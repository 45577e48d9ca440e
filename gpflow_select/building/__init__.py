"""One call of a `Selector`: its arguments checked, and the steps to a model."""

from .arguments import for_new_model, for_swap, has_default_values
from .base import Builder, Settings

__all__ = ["Builder", "Settings", "for_new_model", "for_swap", "has_default_values"]
