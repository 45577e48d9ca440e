"""Eigenfunctions of the Laplacian on a box (Solin and Särkkä 2020)."""

from .candidates import HilbertSpace
from .features import SelectedHilbertSpace

__all__ = ["HilbertSpace", "SelectedHilbertSpace"]
