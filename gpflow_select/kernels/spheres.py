"""
All that harmonics need to know of a zonal kernel: its map to a sphere, and its spectrum there.

The kernel is (r r')^order Σ_ℓ λ_ℓ Σ_m Y_ℓm(z) Y_ℓm(z'), where r z = scales · lifted(x) and z is a
unit vector. The harmonics of one degree ℓ form a shell, and share the eigenvalue λ_ℓ.
"""

import functools
import math
import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import ArcCosine, Kernel

from ..data.rows import Extent
from ..utilities.arrays import Array, NumpyArray, as_float, double, namespace
from ..utilities.parameters import Leaf, NumpyReader, ParameterReader, as_model_float
from . import funk_hecke
from .globe import OnGlobe, checked_places, unit_vectors
from .matrices import ISOTROPIC, with_values
from .terms import terms_of
from .zonal import NTK, DeepArcCosine, PolynomialDecay, ZonalKernel, log_decaying_shares

_ROUND_OFF = 500
"""An eigenvalue is zero if it is within this many machine epsilons of the largest it could be."""

_CLEARLY_NEGATIVE = 1e-4
"""An eigenvalue below minus this fraction of that is no error of the quadrature, even at a kink."""

_LAST_ON_GLOBE = 256
"""Harmonics on the globe end at this degree, where a wave is 156 km long on Earth."""


class NotPositiveDefinite(np.linalg.LinAlgError):
    """A `ValueError` from which a search backs off, as it does from a failed factorisation."""


@dataclass(frozen=True, eq=False)
class Sphere(ABC):
    """A zonal kernel's map and spectrum. `dimension` is the number of coordinates of z."""

    kernel: Kernel

    @property
    def order(self) -> int:
        return int(self.kernel.order)

    @property
    def last_degree(self) -> float:
        """The degree beyond which there are no candidates."""
        return np.inf

    # The map. By default the inputs are weighted, and the bias is a further coordinate.

    def map_parameters(self) -> list[Leaf]:
        return [self.kernel.weight_variances, self.kernel.bias_variance]

    def lifted(self, inputs: Array) -> Array:
        """Returns [dimension, N] for the kernel's own columns [N, D]."""
        xp = namespace(inputs)
        inputs = xp.transpose(inputs)
        return xp.concat([inputs, xp.ones_like(inputs[:1])], 0)

    def mean_squares(self, inputs: Extent) -> NumpyArray:
        """Returns that of each coordinate of `lifted`, for the extent of the kernel's columns."""
        return np.append(inputs.variance + inputs.mean**2, 1.0)

    def squared_scales(self, read: ParameterReader, dimension: int) -> Array:
        """Returns the square of the factor on each coordinate of `lifted`, as [B, dimension]."""
        weights = read(self.kernel.weight_variances) * np.ones(dimension - 1)
        return read.xp.concat([weights, read(self.kernel.bias_variance)], 1)

    # The spectrum.

    @abstractmethod
    def log_eigenvalues(self, read: ParameterReader, dimension: int, degrees: Array) -> Array:
        """Returns log λ_ℓ as [B, M], which is -∞ for a shell that has no weight."""

    def peak(self, read: ParameterReader, dimension: int) -> Array:
        """Returns k(x, x) / r^(2·order), as [B, 1]."""
        return read(self.kernel.variance)

    def live_degrees(self, dimension: int, last: int) -> list[int]:
        """Returns the degrees up to `last` that have some weight, at the present values."""
        degrees = np.arange(int(min(last, self.last_degree)) + 1)
        is_live = self.log_eigenvalues(NumpyReader(), dimension, degrees)[0] > -np.inf
        return list(degrees[is_live].tolist())


def sphere_of(kernel: Kernel) -> Sphere | None:
    """Returns the kernel's sphere, or None if it is not zonal."""
    exact = {ArcCosine: _ArcCosine, PolynomialDecay: _Decaying, OnGlobe: Globe}
    if type(kernel) in exact:
        return exact[type(kernel)](kernel)  # type: ignore[abstract]
    return _Shaped(kernel) if isinstance(kernel, ZonalKernel) else None


class _ArcCosine(Sphere):
    """GPflow's `ArcCosine`, whose spectrum has a closed form."""

    def log_eigenvalues(self, read: ParameterReader, dimension: int, degrees: Array) -> Array:
        log_variance = read.xp.log(read(self.kernel.variance))
        return log_variance + arc_cosine_log_eigenvalues(self.order, dimension, degrees)

    def peak(self, read: ParameterReader, dimension: int) -> Array:
        return (3.0 if self.order == 2 else 1.0) * read(self.kernel.variance)


def arc_cosine_log_eigenvalues(order: int, dimension: int, degree: Array) -> Array:
    """
    Returns log λ_l = log(2 E|w|²ⁿ μ_l²) at unit variance, or -∞ on a zero shell (Appendix E).

    The kernel of order n is 2 E[(w·z)₊ⁿ (w·z')₊ⁿ] for a standard normal w, and μ_l is the
    Funk-Hecke coefficient of t₊ⁿ, so no quadrature is needed.
    """
    xp = namespace(degree)
    is_zero = (degree > order) & ((degree - order) % 2 == 0)
    degree = as_float(xp, degree)
    half = dimension / 2
    log_moment = order * math.log(2) + math.lgamma(half + order) - math.lgamma(half)
    log_coefficient = (
        math.lgamma(half)
        + math.lgamma(order + 1)
        - (order + 1) * math.log(2)
        - xp.lgamma((order - degree + 2) / 2)
        - xp.lgamma((order + degree + dimension) / 2)
    )
    return xp.where(is_zero, np.float64(-np.inf), math.log(2) + log_moment + 2 * log_coefficient)


class _Decaying(Sphere):
    """`PolynomialDecay`, which is defined by its spectrum."""

    @property
    def last_degree(self) -> int:
        return int(self.kernel.truncation_level) - 1

    def log_eigenvalues(self, read: ParameterReader, dimension: int, degrees: Array) -> Array:
        log_sizes = funk_hecke.log_shell_sizes(dimension, self.last_degree)
        table = log_decaying_shares(self.kernel, read) - log_sizes
        return read.xp.log(read(self.kernel.variance)) + _looked_up(table, degrees)


class _Shaped(Sphere):
    """Any other `ZonalKernel`, whose spectrum comes from its shape."""

    @property
    def last_degree(self) -> int:
        return funk_hecke.LAST_DEGREE

    def log_eigenvalues(self, read: ParameterReader, dimension: int, degrees: Array) -> Array:
        kernel = self.kernel
        if type(kernel) in (NTK, DeepArcCosine):
            table = _fixed_spectrum(type(kernel), kernel.order, kernel.depth, dimension)
            table = as_float(read.xp, table)
        else:
            values = self._shape(read, dimension, np.cos(funk_hecke.ANGLES))
            table = _log_spectrum(type(kernel), values, dimension, gpflow.default_float())
        return read.xp.log(read(kernel.variance)) + _looked_up(table, degrees)

    def peak(self, read: ParameterReader, dimension: int) -> Array:
        is_one = type(self.kernel) in (NTK, DeepArcCosine)
        at_one = 1.0 if is_one else self._shape(read, dimension, np.ones(1))
        return at_one * read(self.kernel.variance)

    def _shape(self, read: ParameterReader, dimension: int, t: NumpyArray) -> Array:
        return read.run(self.kernel._shape_in, dimension, tf.constant(t[None]))


@functools.lru_cache(maxsize=32)
def _fixed_spectrum(kind: type, order: int, depth: int, dimension: int) -> NumpyArray:
    """Returns `_log_spectrum` for one of our own shapes that has no parameters."""
    with tf.init_scope():
        kernel = kind(depth=depth)
        kernel.order = order
        values = kernel.shape(tf.constant(np.cos(funk_hecke.ANGLES)[None])).numpy()
    return _log_spectrum(kind, values, dimension, np.float64)


def _log_spectrum(kind: type, values: Array, dimension: int, dtype: type) -> Array:
    """Returns each degree's log λ for a shape with these values, unless one is negative."""
    xp = namespace(values)
    found = funk_hecke.eigenvalues(values, dimension)
    largest = xp.stop_gradient(xp.max(abs(values))) * funk_hecke.largest_eigenvalues(dimension)
    is_sound = xp.all(found >= -_CLEARLY_NEGATIVE * largest)
    message = (
        f"The shape of {kind.__name__} is not positive definite on the sphere for "
        f"{dimension - 1} input(s), or is not finite: a degree has a negative share of the "
        "variance. Use a power series in t whose coefficients are not negative, such as exp(t)."
    )
    if isinstance(values, np.ndarray) or tf.executing_eagerly():
        if not is_sound:
            raise NotPositiveDefinite(message)
    else:
        with tf.control_dependencies([tf.debugging.Assert(is_sound, [message])]):
            found = tf.identity(found)
    least = _ROUND_OFF * np.finfo(dtype).eps * largest + 1e-300
    return xp.where(found > least, xp.log(xp.maximum(found, least)), np.float64(-np.inf))


class Globe(Sphere):
    """`OnGlobe`, whose map has no parameters."""

    order = 0
    last_degree = _LAST_ON_GLOBE

    def map_parameters(self) -> list[Leaf]:
        return []

    def lifted(self, inputs: Array) -> Array:
        return namespace(inputs).transpose(unit_vectors(checked_places(inputs)))

    def mean_squares(self, inputs: Extent) -> NumpyArray:
        return np.full(3, 1 / 3)

    def squared_scales(self, read: ParameterReader, dimension: int) -> Array:
        return as_float(read.xp, np.ones((1, 3)))

    def log_eigenvalues(self, read: ParameterReader, dimension: int, degrees: Array) -> Array:
        xp = read.xp
        values = self._at_chords(read, 2 * np.sin(funk_hecke.ANGLES / 2))
        found = funk_hecke.eigenvalues(values, 3)[:, : _LAST_ON_GLOBE + 1]
        # A smooth kernel's tail is lost in round-off, and comes back at a shorter lengthscale. So
        # it keeps a tiny weight, which falls with the degree.
        every_degree = np.arange(_LAST_ON_GLOBE + 1)
        shares = 1e-13 / np.sqrt(1 + every_degree)
        # That weight comes out of the others, or Q would exceed K and the bound be none.
        found = found * (1 - shares @ (2 * every_degree + 1))
        return _looked_up(xp.log(xp.maximum(found, shares * values[:, :1]) + 1e-300), degrees)

    def peak(self, read: ParameterReader, dimension: int) -> Array:
        return self._at_chords(read, np.zeros(1))

    def _at_chords(self, read: ParameterReader, chords: NumpyArray) -> Array:
        """Returns the base kernel at these distances, as [B, N]."""

        def of_factor(kernel: Kernel) -> Array:
            if type(kernel) in ISOTROPIC:  # These take many values of their parameters at once.
                squares = double((chords / read(kernel.lengthscales)) ** 2)
                return as_float(read.xp, with_values(kernel, read).K_r2(squares))
            if type(kernel) is gpflow.kernels.Constant:
                return read(kernel.variance) * np.ones_like(chords)
            points = as_model_float(np.outer(chords, [1.0, 0.0, 0.0]))
            return read.run(kernel, 0 * points[:1], points)

        terms = terms_of(self.kernel.base_kernel)
        return sum(functools.reduce(operator.mul, map(of_factor, each.kernels)) for each in terms)


def _looked_up(table: Array, degrees: Array) -> Array:
    """Returns the columns of a table of logarithms for these degrees, with -∞ beyond its end."""
    xp = namespace(table)
    padded = xp.concat([table, xp.zeros_like(table[:, :1]) - np.inf], 1)
    return xp.gather(padded, xp.minimum(degrees, table.shape[1]), 1)
