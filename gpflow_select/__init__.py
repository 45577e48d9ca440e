"""
Sparse Gaussian processes on the basis functions that matter, for GPflow.

The names below are the public interface, with `gpflow_select.sklearn`. All else is private.
"""

from . import covariances as _covariances  # noqa: F401  registers Kuu and Kuf
from .candidates import Candidates, ScoreTable
from .diagnostics import Diagnosis, diagnose
from .families.fourier import FourierFeatures, SelectedFourierFeatures, additive
from .families.hilbert import HilbertSpace, SelectedHilbertSpace
from .families.spherical import SelectedSphericalHarmonics, SphericalHarmonics
from .inputs import SelectionWarning
from .kernels import FiniteRankKernel
from .phase_truncation import fit_phase_truncation
from .plotting import plot_selection
from .selector import Selector
from .spectral import register_log_spectral_density

__version__ = "0.1.0"

__all__ = [
    "Candidates",
    "Diagnosis",
    "FiniteRankKernel",
    "FourierFeatures",
    "HilbertSpace",
    "ScoreTable",
    "SelectedFourierFeatures",
    "SelectedHilbertSpace",
    "SelectedSphericalHarmonics",
    "SelectionWarning",
    "Selector",
    "SphericalHarmonics",
    "additive",
    "diagnose",
    "fit_phase_truncation",
    "plot_selection",
    "register_log_spectral_density",
]
