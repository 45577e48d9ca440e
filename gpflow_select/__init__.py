"""
Sparse Gaussian processes on the points and functions that matter, for GPflow.

The names below are the public interface, with `gpflow_select.sklearn`. All else is private.
"""

from .core import covariances as _covariances  # noqa: F401  registers Kuu and Kuf
from .core.criteria import Candidates
from .core.fourier.family import FourierFeatures, SelectedFourierFeatures, additive
from .core.hilbert.family import HilbertSpace, SelectedHilbertSpace
from .core.inducing_variables import FiniteRankKernel
from .core.multioutput import kernel_for
from .core.score_table import ScoreTable
from .core.spherical.family import SelectedSphericalHarmonics, SphericalHarmonics
from .hybrid.family import Hybrid
from .hybrid.inducing_variable import SelectedHybrid
from .kernel_rules.densities import register_log_spectral_density
from .kernel_rules.terms import register_kernel_rule
from .legacy import conditioning as _conditioning  # noqa: F401  registers the old classes
from .legacy import fading as _fading  # noqa: F401
from .legacy import names as _names
from .sampling.drawing import sample_functions
from .selector import Selector
from .tools.diagnosis import Diagnosis, diagnose
from .tools.phase_truncation import fit_phase_truncation
from .tools.plots import plot_fit, plot_terms
from .tools.score_plots import plot_selection
from .tools.terms import predict_terms
from .utilities.checks import SelectionWarning
from .utilities.saving import stored_class as _stored_class
from .utilities.saving import unpickle  # noqa: F401  pickles name it here
from .zonal.globe import OnGlobe
from .zonal.lifted import NTK, DeepArcCosine, PolynomialDecay, ZonalKernel

__version__ = "0.5.0"

__all__ = [
    "NTK",
    "Candidates",
    "DeepArcCosine",
    "Diagnosis",
    "FiniteRankKernel",
    "FourierFeatures",
    "HilbertSpace",
    "Hybrid",
    "OnGlobe",
    "PolynomialDecay",
    "ScoreTable",
    "SelectedFourierFeatures",
    "SelectedHilbertSpace",
    "SelectedHybrid",
    "SelectedSphericalHarmonics",
    "SelectionWarning",
    "Selector",
    "SphericalHarmonics",
    "ZonalKernel",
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
    "sample_functions",
]

_names.answer_to_old_names()


def __getattr__(name: str) -> type:
    """Returns a class by the name that a pickle has for it, private classes included."""
    return _stored_class(name)
