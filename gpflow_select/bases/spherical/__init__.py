"""Variational inducing spherical harmonics (Dutordoir, Durrande and Hensman 2020)."""

from .family import SphericalHarmonics
from .inducing_variable import SelectedSphericalHarmonics

__all__ = ["SelectedSphericalHarmonics", "SphericalHarmonics"]
