"""Variational Fourier features (Hensman, Durrande and Solin 2018)."""

from .candidates import FourierFeatures
from .features import SelectedFourierFeatures, additive

__all__ = ["FourierFeatures", "SelectedFourierFeatures", "additive"]
