"""
Sparse Gaussian processes on the inducing points and basis functions that matter, for GPflow.

The names below are the public interface, with `gpflow_select.sklearn`. All else is private.
"""

from .bases import covariances as _covariances  # noqa: F401  registers Kuu and Kuf
from .bases.fourier import FourierFeatures, SelectedFourierFeatures, additive
from .bases.hilbert import HilbertSpace, SelectedHilbertSpace
from .bases.hybrid import Hybrid, SelectedHybrid
from .bases.kernels import FiniteRankKernel, kernel_for
from .bases.rules.densities import register_log_spectral_density
from .bases.rules.terms import register_kernel_rule
from .bases.spherical import SelectedSphericalHarmonics, SphericalHarmonics
from .diagnostics import Diagnosis, diagnose
from .legacy import names as _names
from .phase_truncation import fit_phase_truncation
from .plotting import plot_fit, plot_selection, plot_terms
from .selection.candidates import Candidates
from .selection.table import ScoreTable
from .selector import Selector
from .support.checks import SelectionWarning
from .terms import predict_terms

__version__ = "0.3.0"

__all__ = [
    "Candidates",
    "Diagnosis",
    "FiniteRankKernel",
    "FourierFeatures",
    "HilbertSpace",
    "Hybrid",
    "ScoreTable",
    "SelectedFourierFeatures",
    "SelectedHilbertSpace",
    "SelectedHybrid",
    "SelectedSphericalHarmonics",
    "SelectionWarning",
    "Selector",
    "SphericalHarmonics",
    "additive",
    "diagnose",
    "fit_phase_truncation",
    "kernel_for",
    "plot_fit",
    "plot_selection",
    "plot_terms",
    "predict_terms",
    "register_kernel_rule",
    "register_log_spectral_density",
]

_names.answer_to_old_names()


def __getattr__(name: str) -> type:
    """For pickles, which name private classes here too."""
    return _names.find(name)
