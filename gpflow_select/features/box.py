"""The box that the Hilbert-space and Fourier families live on."""

import copy
import numbers
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..data.rows import Extent
from ..utilities.arrays import Array, NumpyArray, namespace, take_columns
from .block import SelectableBlock
from .family import PureFamily, check_max_candidates

PAPER_FACTOR = 1.2
"""The paper's box is this many times as wide as the data (Appendices C and D)."""

F = TypeVar("F", bound="BoxFamily")


@dataclass(frozen=True, eq=False)
class BoxBlock(SelectableBlock):
    """A block of functions that are defined on a box."""

    bounds: Array
    """The lower and the upper edge of each input, as [D, 2]."""

    @property
    def widths(self) -> Array:
        return self.bounds[:, 1] - self.bounds[:, 0]

    def positions(self, X: Array) -> Array:
        """
        Returns each row's place in the box as [D, N], from 0 at the lower edge to 1 at the upper.
        """
        xp = namespace(X)
        inputs = xp.contiguous(xp.transpose(take_columns(X, self.columns)))
        return (inputs - self.bounds[:, :1]) / self.widths[:, None]

    def outside(self, X: Array) -> Array:
        inputs = take_columns(X, self.columns)
        return namespace(X).any(
            (inputs < self.bounds[:, 0]) | (inputs > self.bounds[:, 1]), axis=-1
        )


class BoxFamily(PureFamily):
    """A family whose box follows from the data's range, or from the user's `bounds`."""

    boundary_factor: float | None
    bounds: ArrayLike | None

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

    def accepting_constants(self: F) -> F:
        family = copy.copy(self)
        object.__setattr__(family, "_accepts_constants", True)
        return family

    def box(self, extent: Extent, columns: tuple[int, ...], default_factor: float) -> NumpyArray:
        """Returns the edges of the box on these columns of X, as [len(columns), 2]."""
        if self.bounds is None:
            return self._around_data(extent, columns, self.boundary_factor or default_factor)
        return self._from_bounds(extent, columns)

    def _around_data(self, extent: Extent, columns: tuple[int, ...], factor: float) -> NumpyArray:
        own = extent.take(columns)
        is_constant = own.lowest == own.highest
        if is_constant.any() and not self._accepts_constants:
            raise ValueError(
                f"X is constant in column {columns[np.argmax(is_constant)]}, so the box "
                "has no width there. Drop that column, leave it out of active_dims, or pass "
                "bounds."
            )
        reach = np.maximum(own.highest - own.mean, own.mean - own.lowest)
        half_width = factor * np.where(is_constant, np.maximum(np.abs(own.mean), 1.0), reach)
        # At a factor of 1, round-off must not push the farthest row out.
        lower = np.minimum(own.mean - half_width, own.lowest)
        upper = np.maximum(own.mean + half_width, own.highest)
        return np.stack([lower, upper], axis=1)

    def _from_bounds(self, extent: Extent, columns: tuple[int, ...]) -> NumpyArray:
        """Reads `bounds` as one pair for each column of X, for each input, or for all."""
        bounds = np.array(self.bounds)
        distinct = list(dict.fromkeys(columns))
        if len(bounds) == len(extent.mean):
            bounds = bounds[list(columns)]
        elif len(bounds) == len(distinct):
            bounds = bounds[[distinct.index(each) for each in columns]]
        elif len(bounds) not in (1, len(columns)):
            raise ValueError(
                f"bounds has {len(bounds)} pairs but the kernel reads {len(distinct)} column(s). "
                "Give one (lower, upper) pair for each."
            )
        bounds = np.array(np.broadcast_to(bounds, (len(columns), 2)))

        own = extent.take(columns)
        is_exceeded = (own.lowest < bounds[:, 0]) | (own.highest > bounds[:, 1])
        if is_exceeded.any():
            axis = np.argmax(is_exceeded)
            raise ValueError(
                f"Training rows lie outside bounds: column {columns[axis]} runs from "
                f"{own.lowest[axis]:g} to {own.highest[axis]:g}, and its bounds are "
                f"{tuple(bounds[axis].tolist())}. Widen bounds, or drop those rows."
            )
        return bounds


def as_bounds(bounds: ArrayLike, may_be_empty: bool = False) -> NumpyArray:
    """Returns [D, 2] from (lower, upper) pairs, or from (lowers, uppers) if only that fits."""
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
