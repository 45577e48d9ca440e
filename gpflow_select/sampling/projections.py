"""The values that a block's inducing variables take for each feature of the prior."""

from typing import NamedTuple, cast

import numpy as np

from ..features.basis import row_keys
from ..features.block import Block
from ..features.fourier.block import FourierBlock
from ..features.linear import LinearBlock
from ..features.spherical.block import ZonalBlock
from ..features.spherical.family import block_class
from ..features.spherical.phase_block import PhaseBlock
from ..kernels.densities import MATERN_SMOOTHNESS, matern_log_shape
from ..kernels.funk_hecke import log_shell_sizes
from ..utilities.arrays import NUMPY, NumpyArray, double
from ..utilities.linear_algebra import cholesky
from ..utilities.parameters import NumpyReader
from .features import Harmonics, Joined, PriorFeatures, Waves
from .priors import Supplies, features_of_term, zonal_features


class Projection(NamedTuple):
    """A block's whitened inducing variables, L⁻¹ (values a + deviations ε), for a prior φᵀa."""

    values: NumpyArray
    """[M, J]."""
    factor: NumpyArray
    """L."""
    deviations: NumpyArray
    """The noise's, as [M], which are zero unless the inducing variables are observations."""


def prior_and_projection(block: Block, supplies: Supplies) -> tuple[PriorFeatures, Projection]:
    """Returns features for the prior of a block of the paper's families that keeps K - Q."""
    factor = np.eye(len(block))
    if isinstance(block, FourierBlock):
        features, values = _for_fourier_features(block, supplies)
        factor = cholesky(block.low_rank_Kuu(NumpyReader()).dense()) if len(block) else factor
    elif isinstance(block, ZonalBlock):
        features, values = _for_harmonics(block, supplies)
    else:
        features, values = _for_a_linear_term(cast(LinearBlock, block), supplies)
    return features, Projection(values, factor, np.zeros(len(block)))


def _for_a_linear_term(block: LinearBlock, supplies: Supplies) -> tuple[PriorFeatures, NumpyArray]:
    features = features_of_term(block.terms[0], supplies)
    if not len(block):
        return features, np.zeros((0, features.size))
    # Each function is the only one that is not zero at the unit vector of its input.
    places = np.eye(supplies.places.shape[1])[list(block.columns or [0])][block.indices[:, 0]]
    own = block.weighted_features(NumpyReader(), places).diagonal()
    return features, features(double(places)).numpy().T / own[:, None]


def _for_harmonics(block: ZonalBlock, supplies: Supplies) -> tuple[PriorFeatures, NumpyArray]:
    (term,) = block.terms
    features = zonal_features(term.factors[0], supplies, block)
    listed = cast(Harmonics, features.parts[0]).listed
    indices = np.asarray(listed.indices)
    values = np.zeros((len(block), features.size))
    if isinstance(block, PhaseBlock):
        # A phase's inducing variable is the part of f of its degree, at its direction.
        shells = block_class("axes")(indices, (), (), block.axis_order)
        at_directions = shells.harmonics(block.unit_vectors.T).T
        sizes = np.exp(log_shell_sizes(block.dimension, block.last_degree))[block.degrees, None]
        own = at_directions * (block.degrees[:, None] == shells.degrees) / np.sqrt(sizes)
        values[:, : len(indices)] = np.linalg.solve(block.factor, own)
    else:
        values[:, : len(indices)] = row_keys(block.indices)[:, None] == row_keys(indices)
    return Joined([features], float(np.sum(term.constant_factor(NumpyReader())))), values


def _for_fourier_features(
    block: FourierBlock, supplies: Supplies
) -> tuple[PriorFeatures, NumpyArray]:
    parts = [cast(Joined, features_of_term(term, supplies)) for term in block.terms]
    values = [
        each.deviation * _inner_products(block, axis, cast(Waves, each.parts[0]))
        for axis, each in enumerate(parts)
    ]
    return Joined(parts), np.hstack(values)


def _inner_products(block: FourierBlock, axis: int, waves: Waves) -> NumpyArray:
    """
    Returns the RKHS inner product of each function ψ with each wave g of one input.

    With A = (1 + d/dx / κ)^(ν + ½), it is ∫ Aψ Ag dx / S(0) over the interval, plus a term for each
    derivative at its lower end (Appendix D). A wave is Re[c exp(iωt)], at t from that end.
    """
    read = NumpyReader()
    term = block.terms[axis]
    (kernel,) = term.factors
    nu = MATERN_SMOOTHNESS[type(kernel)]
    lengthscale = read(kernel.lengthscales).item()
    variance = (read(kernel.variance) * term.constant_factor(read)).item()
    kappa = np.sqrt(2 * nu) / lengthscale
    column = block.columns[axis]
    width = block.widths[axis]

    omega = waves.frequencies.numpy()[:, column]
    phases = np.exp(1j * omega * (block.bounds[axis, 0] - waves.origin.numpy()[column]))
    cosines = waves.deviations.numpy()[:, 0] * phases
    c = np.r_[cosines, -1j * cosines]
    omega = np.r_[omega, omega]

    is_own = block.indices[:, 0] == axis
    values = np.zeros((len(block), len(omega)))
    if not is_own.any():
        return values
    own = block.replace(indices=block.indices[is_own])
    own_omega = 2 * np.pi * own.indices[:, 1:2] / width
    own_c = np.exp(own.log_weights(read).T / 2) * np.where(own.indices[:, 2:], -1j, 1)

    def integral(frequency: NumpyArray) -> NumpyArray:
        half = frequency * width / 2
        return np.asarray(width * np.exp(1j * half) * np.sinc(half / np.pi))

    left = own_c * (1 + 1j * own_omega / kappa) ** (nu + 0.5)
    right = c * (1 + 1j * omega / kappa) ** (nu + 0.5)
    both = right * integral(own_omega + omega) + right.conj() * integral(own_omega - omega)
    density_at_zero = variance * lengthscale * np.exp(matern_log_shape(NUMPY, nu, 0.5, 0.0))

    ratio = omega / kappa
    slope = -c.imag * ratio * (np.sqrt(3) if nu > 2 else nu > 1)
    curvature = c.real * (nu > 2) * (3 * ratio**2 - 1) / np.sqrt(8)
    at_edge = own.low_rank_Kuu(read).factor[0] @ np.stack([c.real, slope, curvature])
    values[is_own] = (left * both).real / (2 * density_at_zero) + at_edge / np.sqrt(variance)
    return values
