"""
Sparse Gaussian processes on the points and functions that matter, for GPflow.

The names below are the public interface, with `gpflow_select.sklearn`. All else is private.
"""

from .diagnostics.diagnosis import Diagnosis, diagnose
from .diagnostics.plots import plot_fit, plot_terms
from .diagnostics.score_plots import plot_selection
from .diagnostics.terms import predict_terms
from .features import covariances as _covariances  # noqa: F401  registers Kuu and Kuf
from .features.criteria import Candidates
from .features.fourier.family import FourierFeatures, SelectedFourierFeatures, additive
from .features.hilbert.family import HilbertSpace, SelectedHilbertSpace
from .features.inducing_variables import FiniteRankKernel
from .features.multioutput import kernel_for
from .features.score_table import ScoreTable
from .features.spherical.family import SelectedSphericalHarmonics, SphericalHarmonics
from .hybrid.family import Hybrid
from .hybrid.inducing_variable import SelectedHybrid
from .kernels.densities import register_log_spectral_density
from .kernels.globe import OnGlobe
from .kernels.terms import register_kernel_rule
from .kernels.zonal import NTK, DeepArcCosine, PolynomialDecay, ZonalKernel
from .migrations import answer_to_old_names as _answer_to_old_names
from .phase_truncation.fit import fit_phase_truncation
from .sampling.drawing import sample_functions
from .sampling.parameters.samples import ParameterSamples, sample_parameters
from .selector import Selector
from .utilities.checks import SelectionWarning
from .utilities.saving import stored_class as _stored_class
from .utilities.saving import unpickle  # noqa: F401  pickles name it here

__version__ = "0.6.0"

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
    "ParameterSamples",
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
    "sample_parameters",
]

_answer_to_old_names()


def __getattr__(name: str) -> type:
    """Returns a class by the name that a pickle has for it, private classes included."""
    return _stored_class(name)
