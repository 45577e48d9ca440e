"""Variational Fourier features (Hensman, Durrande and Solin 2018)."""

from .family import FourierFeatures, additive
from .inducing_variable import SelectedFourierFeatures

__all__ = ["FourierFeatures", "SelectedFourierFeatures", "additive"]
