"""Pictures of a selection and of a fit. Matplotlib is imported only when one is drawn."""

from .fits import plot_fit, plot_terms
from .scores import plot_selection

__all__ = ["plot_fit", "plot_selection", "plot_terms"]
