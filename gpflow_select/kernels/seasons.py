"""
The expansion of a season as k(r) = Σ_h c_h cos(2π h r / period).

A season is a `Periodic` or `Cosine` kernel on one input.
"""

import numpy as np
from gpflow import kernels
from gpflow.kernels import Kernel

from ..utilities.arrays import Array, double
from ..utilities.parameters import Leaf, NumpyReader, ParameterReader
from .matrices import ISOTROPIC, with_values
from .terms import active_columns, terms_of

HIGHEST_HARMONIC = 256
"""Enough to resolve the days of a year."""
_NODES = 8 * HIGHEST_HARMONIC
"""The quadrature has so many nodes that the aliases of even a Matérn 1/2 are faint."""
_ROUND_OFF = 1e-14
"""The round-off of that quadrature, relative to the variance."""


def is_season(kernel: Kernel, num_columns: int) -> bool:
    """Returns whether `kernel` is a stock `Periodic` or `Cosine` on one input."""
    is_periodic = type(kernel) is kernels.Periodic and type(kernel.base_kernel) in ISOTROPIC
    is_known = is_periodic or type(kernel) is kernels.Cosine
    return is_known and len(active_columns(kernel, num_columns)) == 1


def seasons_of(kernel: Kernel, num_columns: int) -> list[Kernel]:
    """Returns the distinct seasons among the kernel's factors."""
    factors = {id(each): each for term in terms_of(kernel) for each in term.factors}
    return [each for each in factors.values() if is_season(each, num_columns)]


def period_of(kernel: Kernel) -> Leaf:
    """Returns the parameter that holds a season's period."""
    return kernel.lengthscales if type(kernel) is kernels.Cosine else kernel.period


def harmonic_range(kernel: Kernel) -> range:
    """Returns the harmonics h that a season has."""
    return range(1, 2) if type(kernel) is kernels.Cosine else range(HIGHEST_HARMONIC + 1)


def log_harmonic_weights(read: ParameterReader, kernel: Kernel) -> Array:
    """Returns log c_h as [B, H + 2]. The last entry stands for all higher h, and has no weight."""
    xp = read.xp
    harmonics = np.arange(HIGHEST_HARMONIC + 2)
    absent = np.where(np.isin(harmonics, harmonic_range(kernel)), 0.0, -1e4)
    if type(kernel) is kernels.Cosine:
        return xp.log(read(kernel.variance)) + absent
    base = kernel.base_kernel
    sine = np.sin(np.pi * np.arange(_NODES) / _NODES) / read(base.lengthscales)
    values = xp.cast(with_values(base, read).K_r2(double(sine * sine)), np.float64)
    weights = xp.cosine_sums(values)[:, : len(harmonics)] * (np.where(harmonics, 2, 1) / _NODES)
    return xp.log(xp.maximum(weights, 0.0) + _ROUND_OFF * read(base.variance)) + absent


def periods_of(kernel: Kernel, num_columns: int) -> list[tuple[int, float]]:
    """Returns the column of X and the present period of each season."""
    return [
        (active_columns(each, num_columns)[0], abs(NumpyReader()(period_of(each)).item()))
        for each in seasons_of(kernel, num_columns)
    ]
