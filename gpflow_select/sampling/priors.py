"""The features that draw each kind of term of a kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from gpflow import kernels
from gpflow.kernels import Kernel

from ..features.spherical.axes import AxesBlock
from ..features.spherical.block import SphericalBlock, ZonalBlock
from ..features.spherical.family import SelectedSphericalHarmonics, block_class
from ..kernels import matrices
from ..kernels.funk_hecke import LAST_DEGREE, log_shell_sizes
from ..kernels.globe import OnGlobe
from ..kernels.spheres import Sphere, sphere_of
from ..kernels.terms import Term, active_columns, terms_of
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import NumpyReader
from .features import Harmonics, Joined, OnSphere, Pivots, PriorFeatures, Products, Waves
from .frequencies import even_uniforms, graded_frequencies, has_waves, unit_directions

_MOST_PIVOTS = 2048

_MOST_PIVOTS_IN_A_PRODUCT = 32
"""Factors of a higher rank than this would make too many features, each times every wave."""

_FEWEST_WAVES = 256

_OCTAVES_BEYOND = 12
"""Waves go on for this many doublings beyond the last degree whose eigenvalue is known."""

_ROUND_OFF = 1e-9
"""Less than this share of the variance beyond that degree may be an error of the quadrature."""


class Supplies(NamedTuple):
    """What features are made from."""

    places: NumpyArray
    """Rows in and between the data, which pivots are picked from."""
    size: int
    """How many frequencies, harmonics or pivots a term may have."""
    rng: np.random.Generator


def features_of_term(term: Term, supplies: Supplies) -> PriorFeatures:
    """Returns features that draw one term's prior."""
    variance = float(np.sum(term.constant_factor(NumpyReader())))
    return Joined([_features_of_product(term.factors, supplies)], variance)


def _features_of_product(factors: Sequence[Kernel], supplies: Supplies) -> PriorFeatures:
    width = supplies.places.shape[1]
    stationary = [each for each in factors if has_waves(each, width)]
    others = [each for each in factors if not has_waves(each, width)]
    if not others:
        return _waves(stationary, supplies)
    if len(factors) == 1 and type(factors[0]) is OnGlobe:
        base_terms = terms_of(factors[0].base_kernel)
        if all(has_waves(each, 3) for term in base_terms for each in term.factors):
            in_space = supplies._replace(places=np.zeros((1, 3)))
            return OnSphere(factors[0], Joined([features_of_term(t, in_space) for t in base_terms]))
    if len(factors) == 1 and sphere_of(factors[0]) is not None:
        return zonal_features(factors[0], supplies)
    pivots = _pivots(others, supplies)
    if not stationary:
        return pivots
    if pivots.size > _MOST_PIVOTS_IN_A_PRODUCT:
        return _pivots(factors, supplies)
    count = max(2 * supplies.size // pivots.size, _FEWEST_WAVES)
    return Products(_waves(stationary, supplies._replace(size=count)), pivots)


def _waves(factors: Sequence[Kernel], supplies: Supplies) -> Waves:
    places = supplies.places
    frequencies, shares = graded_frequencies(factors, places.shape[1], supplies.size, supplies.rng)
    variances = (matrices.diagonal(NumpyReader(), [Term((k,), (), 0)], places[:1]) for k in factors)
    return Waves(frequencies, np.prod(list(variances)) * shares, places.mean(axis=0))


def _pivots(factors: Sequence[Kernel], supplies: Supplies) -> Pivots:
    """Returns features that interpolate the product on the places that are hardest to predict."""
    terms = [Term(tuple(factors), (), 0)]
    width = supplies.places.shape[1]
    places = supplies.places[: 2 * min(supplies.size, _MOST_PIVOTS)]
    if [type(each) for each in factors] == [kernels.Linear]:  # These span it everywhere.
        places = np.eye(width)[list(active_columns(factors[0], width))]
    K = matrices.matrix(NumpyReader(), terms, places, places)
    deviations = np.sqrt(K.diagonal()) + 1e-150
    correlations = K / deviations / deviations[:, None]
    tolerance = matrices.round_off(terms, width)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(correlations, tolerance, lower=True)
    kept = order[: min(rank, _MOST_PIVOTS)] - 1
    factor = deviations[kept, None] * np.tril(factor[: len(kept), : len(kept)])
    return Pivots(factors, places[kept], factor)


def zonal_features(
    kernel: Kernel, supplies: Supplies, selected: ZonalBlock | None = None
) -> Joined:
    """
    Returns the harmonics of as many whole shells as can be listed, and waves for the others.

    :param selected: Functions of the same kernel. The harmonics are from the same basis where they
        have one, and the waves leave out their variance.
    """
    sphere = sphere_of(kernel)
    assert isinstance(sphere, Sphere)
    dimension = len(active_columns(kernel, supplies.places.shape[1])) + 1
    degrees = np.arange(int(min(sphere.last_degree, LAST_DEGREE)) + 1)
    eigenvalues = np.exp(sphere.log_eigenvalues(NumpyReader(), dimension, degrees)[0])
    sizes = np.exp(log_shell_sizes(dimension, degrees[-1]))
    peak = sphere.peak(NumpyReader(), dimension).item()
    beyond = peak - eigenvalues @ sizes
    beyond *= beyond > _ROUND_OFF * peak

    name = selected.name if isinstance(selected, SphericalBlock) else AxesBlock.name
    lister = block_class(name).bare(dimension)
    is_live = eigenvalues > 0
    is_listed = np.cumsum(sizes * is_live) <= supplies.size
    is_listed &= degrees <= lister.highest_degree
    listed = SelectedSphericalHarmonics(
        lister.first_indices(degrees[is_listed & is_live].tolist(), supplies.size),
        name,
        num_inputs=dimension - 1,
        axis_order=None if selected is None else selected.axis_order,
    )
    if selected is not None:
        own = np.minimum(selected.degrees, len(degrees))
        sizes -= np.bincount(own, minlength=len(degrees) + 1)[:-1]
    variances = eigenvalues * np.maximum(sizes, 0) * ~is_listed
    # Each octave beyond the table is taken to fall off as the first does.
    kept = beyond / (beyond + variances[len(degrees) // 2 :].sum() + 1e-300)
    octaves = np.arange(_OCTAVES_BEYOND)
    degrees = np.r_[degrees, len(degrees) * 2 ** (octaves + 0.5)]
    variances = np.r_[variances, beyond * kept**octaves / np.sum(kept**octaves)]
    waves = _waves_like_shells(degrees, variances, dimension, supplies)
    return Joined([Harmonics(kernel, listed), OnSphere(kernel, waves)])


def _waves_like_shells(
    degrees: NumpyArray, variances: NumpyArray, dimension: int, supplies: Supplies
) -> Waves:
    """
    Returns plane waves that have, on the sphere, the variances and the slopes of some shells.

    That takes the radius ρ² = ℓ (ℓ + d - 2) d / (d - 1). The degrees are graded as radii are.
    """
    uniform = even_uniforms(supplies.size, 1 + dimension, supplies.rng)
    chances = variances**0.25 + 1e-300
    picked = np.searchsorted(np.cumsum(chances) / chances.sum(), uniform[:, 0])
    weights = variances[picked] / chances[picked] + 1e-300
    radii = np.sqrt(degrees * (degrees + dimension - 2) * dimension / (dimension - 1))
    frequencies = radii[picked, None] * unit_directions(uniform[:, 1:])
    return Waves(frequencies, variances.sum() * weights / weights.sum(), np.zeros(dimension))
