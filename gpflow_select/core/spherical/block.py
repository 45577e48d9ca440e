"""
This module has what all bases of harmonics share: the map to the sphere, and the prior.

The harmonics of one degree form a shell, and share one eigenvalue of the arc-cosine kernel.
"""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

import numpy as np
from gpflow.kernels import ArcCosine

from ...data.rows import Extent
from ...utilities.arrays import Array, NumpyArray, as_float, namespace, take_columns
from ...utilities.parameters import Leaf, ParameterReader
from ..block import Block, SelectableBlock

A = TypeVar("A", bound="ArcCosineBlock")
S = TypeVar("S", bound="SphericalBlock")


def shell_size(dimension: int, degree: int) -> int:
    """Returns how many harmonics of `degree` the unit sphere in `dimension` coordinates has."""
    if degree == 0:
        return 1
    return math.comb(degree + dimension - 2, degree) + math.comb(degree + dimension - 3, degree - 1)


def is_zero_shell(order: int, degree: Array | int) -> Array | bool:
    """Returns whether the arc-cosine kernel of this order has no weight on the degree."""
    return (degree > order) & ((degree - order) % 2 == 0)


def log_eigenvalues(order: int, dimension: int, degree: Array) -> Array:
    """
    Returns log λ_l = log(2 E|w|²ⁿ μ_l²) at unit variance, or -∞ on a zero shell (Appendix E).

    The kernel of order n is 2 E[(w·z)₊ⁿ (w·z')₊ⁿ] for a standard normal w, and μ_l is the
    Funk-Hecke coefficient of t₊ⁿ, so no quadrature is needed.
    """
    xp = namespace(degree)
    zero = is_zero_shell(order, degree)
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
    return xp.where(zero, np.float64(-np.inf), math.log(2) + log_moment + 2 * log_coefficient)


def diagonal_value(order: int) -> float:
    """Returns κ(1), so that k(x, x) = variance · κ(1) · r^(2·order)."""
    return 3.0 if order == 2 else 1.0


@dataclass(frozen=True, eq=False)
class ArcCosineBlock(Block):
    """
    This block has φ = r^order Y(z), where r z is the weighted input with the bias appended.

    Y is a spherical harmonic, and z lies on the unit sphere (Appendix E).
    """

    axis_order: Array
    """This says which coordinate comes first, second and so on. The bias is number D."""

    scales: Array = field(default=None, kw_only=True)
    order: Array = field(default=None, kw_only=True)

    keeps_residual = True
    level_name: ClassVar[str] = "degree"

    @property
    @abstractmethod
    def degrees(self) -> Array:
        """Returns each function's degree, as [M]."""

    @abstractmethod
    def harmonics(self, Z: Array) -> Array:
        """Returns Y as [M, N] at unit vectors [D + 1, N], orthonormal under the uniform law."""

    @property
    def dimension(self) -> int:
        return int(self.axis_order.shape[0])

    @property
    def kernel(self) -> ArcCosine:
        return self.terms[0].factors[0]

    def feature_parameters(self) -> list[Leaf]:
        return [self.kernel.weight_variances, self.kernel.bias_variance]

    def with_parameters(self: A, read: ParameterReader) -> A:
        weights = read(self.kernel.weight_variances)[0]
        bias = read(self.kernel.bias_variance)[0]
        variances = read.xp.concat([weights * np.ones(self.dimension - 1), bias], 0)
        return self.replace(
            scales=read.xp.sqrt(variances), order=np.array(float(self.kernel.order))
        )

    def project_to_sphere(self, X: Array) -> tuple[Array, Array]:
        """Returns z as [D + 1, N], and r^order."""
        xp = namespace(X)
        inputs = xp.transpose(take_columns(X, self.columns))
        weighted = xp.concat([inputs, xp.ones_like(inputs[:1])], 0) * self.scales[:, None]
        radius = xp.sqrt(xp.sum(weighted * weighted, axis=0))
        return xp.gather(weighted / radius, self.axis_order), radius**self.order

    def features(self, X: Array) -> Array:
        Z, growth = self.project_to_sphere(X)
        return self.harmonics(Z) * growth

    def _log_variance(self, read: ParameterReader) -> Array:
        return read.xp.log(read(self.kernel.variance)) + self.terms[0].log_scale(read)

    @functools.cached_property
    def _log_eigenvalues(self) -> Array:
        return log_eigenvalues(self.kernel.order, self.dimension, self.degrees)

    def log_weights(self, read: ParameterReader) -> Array:
        return self._log_variance(read) + self._log_eigenvalues

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        return [self.project_to_sphere(X)[1] ** 2]

    def diagonal_parameter_factors(self, read: ParameterReader) -> list[Array]:
        return [diagonal_value(self.kernel.order) * read.xp.exp(self._log_variance(read))]

    def levels(self) -> NumpyArray:
        return np.asarray(self.degrees)


@dataclass(frozen=True, eq=False)
class SphericalBlock(ArcCosineBlock, SelectableBlock):
    """This block has harmonics from a fixed basis of each shell, which can be listed."""

    name: ClassVar[str]

    @abstractmethod
    def shell(self, degree: int) -> Iterator[tuple[int, ...]]:
        """Yields the indices of one degree, in order."""

    @abstractmethod
    def check_indices(self) -> None:
        """Raises unless every row of the indices names a harmonic."""

    @property
    def highest_degree(self) -> float:
        return np.inf

    @classmethod
    def bare(cls: type[S], dimension: int) -> S:
        """Returns enough of a block to list indices and evaluate harmonics."""
        return cls(None, (), (), np.arange(dimension))

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        return first_indices(type(self), self.dimension, limit, None).copy()

    def truncation(self, read: ParameterReader, extent: Extent, budget: int) -> NumpyArray:
        """Returns as many whole shells as the budget holds, zero shells included (Appendix E)."""
        sizes = (shell_size(self.dimension, degree) for degree in itertools.count())
        whole = itertools.takewhile(lambda total: total <= budget, itertools.accumulate(sizes))
        return _shells(self, range(len(list(whole))), budget)


def _shells(block: SphericalBlock, degrees: Iterable[int], count: int) -> NumpyArray:
    indices = itertools.chain.from_iterable(map(block.shell, degrees))
    return np.array(list(itertools.islice(indices, count)), dtype=np.int64)


@functools.lru_cache(maxsize=32)
def first_indices(
    kind: type[SphericalBlock], dimension: int, count: int, order: int | None
) -> NumpyArray:
    """
    Returns up to `count` indices by degree, leaving out the zero shells of `order` if it is given.
    """
    block = kind.bare(dimension)
    degrees = itertools.takewhile(lambda d: d <= block.highest_degree, itertools.count())
    return _shells(
        block, (d for d in degrees if order is None or not is_zero_shell(order, d)), count
    )
