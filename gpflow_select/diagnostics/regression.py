"""An SVGP as the SGPR that has the same posterior, which is what the checks take."""

from typing import Any

import gpflow
import numpy as np

from ..bases.fourier import FourierFeatures, SelectedFourierFeatures
from ..bases.hilbert import HilbertSpace, SelectedHilbertSpace
from ..bases.hybrid import Hybrid
from ..bases.spherical import SelectedSphericalHarmonics, SphericalHarmonics
from ..data.rows import Rows
from ..data.sources import InMemorySource
from ..model.noise import known_noise
from ..model.parts import ModelParts
from ..model.sgpr import SelectedSGPR
from ..support.parameters import as_model_float
from ..training.sites import Sites, slopes

_FAMILIES: dict[type, Any] = {
    SelectedHilbertSpace: HilbertSpace,
    SelectedFourierFeatures: FourierFeatures,
    SelectedSphericalHarmonics: SphericalHarmonics,
}


def as_regression(model: Any, rows: Rows) -> SelectedSGPR:
    """An SVGP does not record how it was selected, so its family has the default settings."""
    likelihood, features = model.likelihood, model.inducing_variable
    if not isinstance(likelihood, gpflow.likelihoods.Gaussian):
        mean, variance = (
            np.asarray(a, float)[:, 0] for a in model.predict_f(as_model_float(rows.X))
        )
        sites = Sites.at(mean, slopes(likelihood, rows, mean, variance))
        likelihood = known_noise(1 / sites.precisions)
        rows = Rows.of(rows.X, sites.targets[:, None], rows.weights)
    family: Any = _FAMILIES.get(type(features), Hybrid)().functions_alone()
    parts = ModelParts(features.model_kernel(model.kernel), likelihood, model.mean_function)
    if hasattr(model.kernel, "point_scale"):
        parts = parts._replace(kernel=model.kernel)
    return SelectedSGPR(InMemorySource(rows), parts, features, (family, True))
