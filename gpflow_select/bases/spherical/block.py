"""What both bases of harmonics share: the lift to the sphere, and the prior."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np

from ...data.summary import Extent
from ...support.arrays import Array, NumpyArray, namespace, take_columns
from ...support.parameters import Reader
from ..block import Block
from ..selectable import Selectable
from .spectrum import diagonal_value, is_zero_shell, log_eigenvalues, shell_size

S = TypeVar("S", bound="SphericalBlock")


@dataclass(frozen=True, eq=False)
class SphericalBlock(Block, Selectable):
    """φ = r^order Y(z), where r z is the weighted input with the bias appended."""

    axis_order: Array
    """Which coordinate of the lifted input comes first, second, ... The bias is number D."""

    scales: Array = field(default=None, kw_only=True)
    order: Array = field(default=None, kw_only=True)

    name: ClassVar[str]
    keeps_residual = True
    level_name = "degree"

    @property
    @abstractmethod
    def degrees(self) -> Array: ...

    @abstractmethod
    def harmonics(self, Z: Array) -> Array:
        """[M, N] at unit vectors [D + 1, N], orthonormal under the uniform distribution."""

    @abstractmethod
    def shell(self, degree: int) -> Iterator[tuple[int, ...]]:
        """The indices of one degree, in order."""

    @abstractmethod
    def check_indices(self) -> None: ...

    @property
    def highest_degree(self) -> float:
        return np.inf

    def neighbours(self) -> NumpyArray:
        return np.asarray(self.indices)

    def reordered(self: S, importance: NumpyArray) -> S:
        """With the most important coordinates first, if the order matters to this basis."""
        return self

    @property
    def dimension(self) -> int:
        return int(self.axis_order.shape[0])

    @property
    def _kernel(self) -> Any:
        return self.terms[0].factors[0]

    def feature_parameters(self) -> list[Any]:
        return [self._kernel.weight_variances, self._kernel.bias_variance]

    def under(self: S, read: Reader) -> S:
        weights, bias = (read(each)[0] for each in self.feature_parameters())
        variances = read.xp.concat([weights * np.ones(self.dimension - 1), bias], 0)
        return self.replace(
            scales=read.xp.sqrt(variances), order=np.array(float(self._kernel.order))
        )

    def lift(self, X: Array) -> tuple[Array, Array]:
        """z as [D + 1, N], and r^order."""
        xp = namespace(X)
        inputs = xp.transpose(take_columns(X, self.columns))
        lifted = xp.concat([inputs, xp.ones_like(inputs[:1])], 0) * self.scales[:, None]
        radius = xp.sqrt(xp.sum(lifted * lifted, axis=0))
        return xp.gather(lifted / radius, self.axis_order), radius**self.order

    def features(self, X: Array) -> Array:
        Z, growth = self.lift(X)
        return self.harmonics(Z) * growth

    def _log_variance(self, read: Reader) -> Array:
        return read.xp.log(read(self._kernel.variance)) + self.terms[0].log_scale(read)

    @functools.cached_property
    def _log_eigenvalues(self) -> Array:
        return log_eigenvalues(self._kernel.order, self.dimension, self.degrees)

    def log_weights(self, read: Reader) -> Array:
        return self._log_variance(read) + self._log_eigenvalues

    def trace_shapes(self, X: Array) -> list[Array]:
        return [self.lift(X)[1] ** 2]

    def trace_scales(self, read: Reader) -> list[Array]:
        return [diagonal_value(self._kernel.order) * read.xp.exp(self._log_variance(read))]

    # For selection.

    @classmethod
    def bare(cls: type[S], dimension: int) -> S:
        """Enough of a block to list indices and evaluate harmonics."""
        return cls(None, (), (), np.arange(dimension))

    def levels(self) -> NumpyArray:
        return np.asarray(self.degrees)

    def candidates(self, read: Reader, extent: Extent, limit: int) -> NumpyArray:
        return first_indices(type(self), self.dimension, limit, None).copy()

    def truncation(self, read: Reader, extent: Extent, budget: int) -> NumpyArray:
        """As many whole shells as the budget holds, zero shells included."""
        sizes = (shell_size(self.dimension, degree) for degree in itertools.count())
        whole = itertools.takewhile(lambda total: total <= budget, itertools.accumulate(sizes))
        return _shells(self, range(len(list(whole))), budget)

    def pool(self, read: Reader, extent: Extent, budget: int, limit: int) -> NumpyArray:
        count = min(limit, max(8 * budget, 512))
        lowest = first_indices(type(self), self.dimension, count, self._kernel.order)
        return np.concatenate([lowest, self.neighbours()])

    def adapted(self, read: Reader, extent: Extent) -> Any:
        squares = np.append((extent.variance + extent.mean**2)[list(self.columns)], 1.0)
        return self.reordered(self.under(read).scales ** 2 * squares)


def _shells(domain: SphericalBlock, degrees: Iterable[int], count: int) -> NumpyArray:
    indices = itertools.chain.from_iterable(map(domain.shell, degrees))
    return np.array(list(itertools.islice(indices, count)), dtype=np.int64)


@functools.lru_cache(maxsize=32)
def first_indices(kind: Any, dimension: int, count: int, order: int | None) -> NumpyArray:
    """Up to `count` indices by degree, leaving out the zero shells of `order` if it is given."""
    domain = kind.bare(dimension)
    degrees = itertools.takewhile(lambda d: d <= domain.highest_degree, itertools.count())
    return _shells(
        domain, (d for d in degrees if order is None or not is_zero_shell(order, d)), count
    )
