"""Eigenfunctions of the Laplacian on a box (Solin and Särkkä 2020), and a season's harmonics."""

from .family import HilbertSpace
from .inducing_variable import SelectedHilbertSpace

__all__ = ["HilbertSpace", "SelectedHilbertSpace"]
