"""What all bases of harmonics share. They ask the kernel's `Sphere` for its map and its prior."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar, cast

import numpy as np

from ...data.rows import Extent
from ...kernels.funk_hecke import shell_size
from ...kernels.spheres import Sphere, sphere_of
from ...utilities.arrays import Array, NumpyArray, namespace, take_columns
from ...utilities.parameters import Leaf, ParameterReader
from ..block import Block, SelectableBlock

Z = TypeVar("Z", bound="ZonalBlock")
S = TypeVar("S", bound="SphericalBlock")


@dataclass(frozen=True, eq=False)
class ZonalBlock(Block):
    """
    The functions φ = r^order Y(z), where the kernel maps x to a radius r and a unit vector z.

    Y is a spherical harmonic (Appendix E).
    """

    axis_order: Array
    """Which coordinate comes first, second and so on. The bias is number D."""

    scales: Array = field(default=None, kw_only=True)
    order: Array = field(default=None, kw_only=True)

    keeps_residual = True
    level_name: ClassVar[str] = "degree"

    @property
    @abstractmethod
    def degrees(self) -> Array:
        """Each function's degree, as [M]."""

    @abstractmethod
    def harmonics(self, Z: Array) -> Array:
        """Returns Y as [M, N] at unit vectors [D + 1, N], orthonormal under the uniform law."""

    @property
    def dimension(self) -> int:
        return int(self.axis_order.shape[0])

    @property
    def sphere(self) -> Sphere:
        return cast(Sphere, sphere_of(self.terms[0].factors[0]))

    def feature_parameters(self) -> list[Leaf]:
        return self.sphere.map_parameters()

    def with_parameters(self: Z, read: ParameterReader) -> Z:
        scales = read.xp.sqrt(self.sphere.squared_scales(read, self.dimension)[0])
        return self.replace(scales=scales, order=np.array(float(self.sphere.order)))

    def project_to_sphere(self, X: Array) -> tuple[Array, Array]:
        """Returns z as [D + 1, N], and r^order."""
        xp = namespace(X)
        weighted = self.sphere.lifted(take_columns(X, self.columns)) * self.scales[:, None]
        radius = xp.sqrt(xp.sum(weighted * weighted, axis=0))
        return xp.gather(weighted / radius, self.axis_order), radius**self.order

    def features(self, X: Array) -> Array:
        Z, growth = self.project_to_sphere(X)
        return self.harmonics(Z) * growth

    def log_weights(self, read: ParameterReader) -> Array:
        log_eigenvalues = self.sphere.log_eigenvalues(read, self.dimension, self.degrees)
        return log_eigenvalues + self.terms[0].log_scale(read)

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        return [self.project_to_sphere(X)[1] ** 2]

    def diagonal_parameter_factors(self, read: ParameterReader) -> list[Array]:
        peak = self.sphere.peak(read, self.dimension)
        return [peak * self.terms[0].constant_factor(read)]

    def levels(self) -> NumpyArray:
        return np.asarray(self.degrees)


@dataclass(frozen=True, eq=False)
class SphericalBlock(ZonalBlock, SelectableBlock):
    """Harmonics from a fixed basis of each shell, which can be listed."""

    name: ClassVar[str]

    @abstractmethod
    def shell(self, degree: int) -> Iterator[tuple[int, ...]]:
        """Yields the indices of one degree, in order."""

    @abstractmethod
    def check_indices(self) -> None:
        """Raises unless every row of the indices names a harmonic."""

    @property
    def highest_degree(self) -> float:
        """The degree at which this basis ends, whatever the kernel."""
        return np.inf

    @classmethod
    def bare(cls: type[S], dimension: int) -> S:
        """Returns enough of a block to list indices and evaluate harmonics."""
        return cls(None, (), (), np.arange(dimension))

    @property
    def capacity(self) -> float:
        last = self.sphere.last_degree
        if last == np.inf:
            return np.inf
        live = self.sphere.live_degrees(self.dimension, int(last))
        return float(min(sum(shell_size(self.dimension, each) for each in live), 2**62))

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        last = int(min(limit, self.highest_degree, self.sphere.last_degree))
        return self.first_indices(range(last + 1), limit).copy()

    def lowest_live(self, count: int) -> NumpyArray:
        """Returns up to `count` indices by degree, leaving out the shells that have no weight."""
        last = int(min(count + 2, self.highest_degree))
        return self.first_indices(self.sphere.live_degrees(self.dimension, last), count)

    def truncation(self, read: ParameterReader, extent: Extent, budget: int) -> NumpyArray:
        """Returns as many whole shells as the budget holds, zero shells included (Appendix E)."""
        if budget >= self.capacity:
            return self.lowest_live(budget).copy()
        sizes = (shell_size(self.dimension, degree) for degree in itertools.count())
        whole = itertools.takewhile(lambda total: total <= budget, itertools.accumulate(sizes))
        return self.first_indices(range(len(list(whole))), budget).copy()

    def first_indices(self, degrees: Iterable[int], count: int) -> NumpyArray:
        """Returns up to `count` indices from the shells of these degrees. Do not write to them."""
        return _first_indices(type(self), self.dimension, tuple(degrees), count)


@functools.lru_cache(maxsize=32)
def _first_indices(
    kind: type[SphericalBlock], dimension: int, degrees: tuple[int, ...], count: int
) -> NumpyArray:
    indices = itertools.chain.from_iterable(map(kind.bare(dimension).shell, degrees))
    return np.array(list(itertools.islice(indices, count)), dtype=np.int64)
