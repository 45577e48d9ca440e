"""`Periodic` and `Cosine` on one input, as k(r) = Σ_h c_h cos(2π h r / period)."""

from typing import Any

import numpy as np
from gpflow import kernels
from gpflow.kernels import Kernel

from ...support.arrays import Array, double
from ...support.parameters import NumpyReader, Reader
from .matrices import ISOTROPIC, with_values
from .terms import active_columns, terms_of

HIGHEST_HARMONIC = 256
"""Enough for the days of a year."""
_NODES = 8 * HIGHEST_HARMONIC
"""Of the quadrature: so many that aliases of even a Matérn 1/2 are faint."""
_ROUND_OFF = 1e-14
"""Of that quadrature, as a share of the variance."""


def is_season(kernel: Any, num_columns: int) -> bool:
    is_periodic = type(kernel) is kernels.Periodic and type(kernel.base_kernel) in ISOTROPIC
    is_known = is_periodic or type(kernel) is kernels.Cosine
    return is_known and len(active_columns(kernel, num_columns)) == 1


def seasons_of(kernel: Kernel, num_columns: int) -> list[Kernel]:
    factors = {id(each): each for term in terms_of(kernel) for each in term.factors}
    return [each for each in factors.values() if is_season(each, num_columns)]


def period_of(kernel: Any) -> Any:
    return kernel.lengthscales if type(kernel) is kernels.Cosine else kernel.period


def harmonic_range(kernel: Kernel) -> range:
    return range(1, 2) if type(kernel) is kernels.Cosine else range(HIGHEST_HARMONIC + 1)


def log_harmonic_weights(read: Reader, kernel: Any) -> Array:
    """[B, H + 2]: log c_h, and last an entry that stands for all higher harmonics, at no weight."""
    xp, harmonics = read.xp, np.arange(HIGHEST_HARMONIC + 2)
    absent = np.where(np.isin(harmonics, harmonic_range(kernel)), 0.0, -1e4)
    if type(kernel) is kernels.Cosine:
        return xp.log(read(kernel.variance)) + absent
    base = kernel.base_kernel
    sine = np.sin(np.pi * np.arange(_NODES) / _NODES) / read(base.lengthscales)
    values = xp.cast(with_values(base, read).K_r2(double(sine * sine)), np.float64)
    weights = xp.cosine_sums(values)[:, : len(harmonics)] * (np.where(harmonics, 2, 1) / _NODES)
    return xp.log(xp.maximum(weights, 0.0) + _ROUND_OFF * read(base.variance)) + absent


def periods_of(kernel: Kernel, num_columns: int) -> list[tuple[int, float]]:
    """The column of X and the present period of each season."""
    return [
        (active_columns(each, num_columns)[0], abs(NumpyReader()(period_of(each)).item()))
        for each in seasons_of(kernel, num_columns)
    ]
