"""gpfy's phase truncation, to compare a selected model with."""

from .fit import fit_phase_truncation

__all__ = ["fit_phase_truncation"]
