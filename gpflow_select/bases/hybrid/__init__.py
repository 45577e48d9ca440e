"""Inducing points and Hilbert-space features together: f = g + h."""

from .family import Hybrid
from .inducing_variable import SelectedHybrid
from .kernel import HybridKernel

__all__ = ["Hybrid", "HybridKernel", "SelectedHybrid"]
