"""The box that the Hilbert-space and Fourier families live on."""

import copy
import numbers
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..data.summary import Extent
from ..support.arrays import Array, NumpyArray, namespace, take_columns
from .basis import Basis
from .block import Block
from .family import PureFamily, check_max_candidates
from .selectable import Selectable

PAPER_FACTOR = 1.2
"""The paper's box, over the data's half range."""
_FACTOR_RANGE = (1.1, 16.0)
"""In a tighter box the boundary shows in the fit, and in a wider one features are collinear."""


@dataclass(frozen=True, eq=False)
class BoxBlock(Block, Selectable):
    bounds: Array
    """[D, 2]: the lower and upper edge of each input."""

    box_dilutes_variance: ClassVar[bool] = False
    """Whether a wider box on one input lowers the prior weight of every feature."""

    @property
    def widths(self) -> Array:
        return self.bounds[:, 1] - self.bounds[:, 0]

    def positions(self, X: Array) -> Array:
        """[D, N]: from 0 at the lower edge to 1 at the upper."""
        inputs = namespace(X).transpose(take_columns(X, self.columns))
        return (inputs - self.bounds[:, :1]) / self.widths[:, None]

    def outside(self, X: Array) -> Array:
        inputs = take_columns(X, self.columns)
        return namespace(X).any(
            (inputs < self.bounds[:, 0]) | (inputs > self.bounds[:, 1]), axis=-1
        )

    def stretched(self, extent: Extent, axis: int, factor: float) -> tuple[Any, float]:
        column = self.columns[axis]
        centre, half = extent.mean[column], self.widths[axis] / 2 * factor
        reach = max(extent.highest[column] - centre, centre - extent.lowest[column])
        if not _FACTOR_RANGE[0] * reach <= half <= _FACTOR_RANGE[1] * reach:
            return self, 0.0
        bounds = self.bounds.copy()
        bounds[axis] = centre - half, centre + half
        return self.replace(bounds=bounds), self.box_dilutes_variance * float(np.log(factor))


class BoxFamily(PureFamily):
    boundary_factor: float | None
    bounds: Any

    _accepts_constants = False

    def _check_settings(self) -> None:
        check_max_candidates(self.max_candidates)
        factor = self.boundary_factor
        if factor is not None and self.bounds is not None:
            raise ValueError("boundary_factor and bounds both set the box. Pass only one of them.")
        if factor is not None and not (isinstance(factor, numbers.Real) and 1 <= factor < np.inf):
            raise ValueError(
                f"boundary_factor must be a number of at least 1, so that the box holds the data, "
                f"but got {factor!r}. Try 1.2."
            )
        if self.bounds is not None:
            object.__setattr__(self, "bounds", tuple(map(tuple, as_bounds(self.bounds).tolist())))

    @property
    def domain_is_free(self) -> bool:
        return self.bounds is None and self.boundary_factor is None

    def confined_to(self, domain: Basis) -> Any:
        bounds = self.inducing_variable(domain).bounds.numpy()
        return replace(self, bounds=bounds, boundary_factor=None) if len(bounds) else None  # type: ignore[type-var]

    def accepting_constants(self) -> Any:
        family = copy.copy(self)
        object.__setattr__(family, "_accepts_constants", True)
        return family

    def _box(self, extent: Extent, columns: tuple[int, ...], default_factor: float) -> NumpyArray:
        inputs = list(columns)
        lowest, highest = extent.lowest[inputs], extent.highest[inputs]
        if self.bounds is None:
            if np.any(lowest == highest) and not self._accepts_constants:
                raise ValueError(
                    f"X is constant in column {inputs[np.argmax(lowest == highest)]}, so the box "
                    "has no width there. Drop that column, leave it out of active_dims, or pass "
                    "bounds."
                )
            centre = extent.mean[inputs]
            half = np.maximum(highest - centre, centre - lowest)
            half = np.where(lowest == highest, np.maximum(np.abs(centre), 1.0), half)
            half = half * (self.boundary_factor or default_factor)
            # At a factor of 1, round-off must not push the farthest row out.
            edges = np.minimum(centre - half, lowest), np.maximum(centre + half, highest)
            return np.stack(edges, axis=1)

        bounds = np.array(self.bounds)
        distinct = list(dict.fromkeys(inputs))
        if len(bounds) == len(extent.mean):
            bounds = bounds[inputs]
        elif len(bounds) == len(distinct):
            bounds = bounds[[distinct.index(each) for each in inputs]]
        elif len(bounds) not in (1, len(inputs)):
            raise ValueError(
                f"bounds has {len(bounds)} pairs but the kernel reads {len(distinct)} column(s). "
                "Give one (lower, upper) pair for each."
            )
        bounds = np.array(np.broadcast_to(bounds, (len(inputs), 2)))
        for axis in np.flatnonzero((lowest < bounds[:, 0]) | (highest > bounds[:, 1])):
            raise ValueError(
                f"Training rows lie outside bounds: column {inputs[axis]} runs from "
                f"{lowest[axis]:g} to {highest[axis]:g}, and its bounds are "
                f"{tuple(bounds[axis].tolist())}. Widen bounds, or drop those rows."
            )
        return bounds


def as_bounds(bounds: Any, may_be_empty: bool = False) -> NumpyArray:
    """[D, 2] from (lower, upper) pairs, or from (lowers, uppers) where only that reading fits."""
    try:
        array = np.atleast_2d(np.asarray(bounds, dtype=np.float64))
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    for pairs in (array, array.T):
        is_paired = pairs.ndim == 2 and pairs.shape[1] == 2 and (len(pairs) or may_be_empty)
        if is_paired and np.isfinite(pairs).all() and np.all(pairs[:, 0] < pairs[:, 1]):
            return pairs.copy()
    raise ValueError(
        "bounds must be one finite (lower, upper) pair for each input, with lower < upper, such "
        f"as [(0, 1), (-5, 5)], but got {bounds!r}."
    )
