"""The box that the Hilbert-space and Fourier families live on."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..backend import Array, NumpyArray, namespace
from ..inputs import active_columns
from ..spectral import summands
from ..summary import Extent
from .base import Basis, InputScale
from .family import Family

PAPER_FACTOR = 1.2
_FACTOR_RANGE = (1.1, 16.0)


@dataclass(frozen=True, eq=False)
class BoxBasis(Basis):
    bounds: Array
    """[D, 2]: the lower and upper edge of each input."""

    @property
    def num_inputs(self) -> int:
        return int(self.bounds.shape[0])

    @property
    def widths(self) -> Array:
        return self.bounds[:, 1] - self.bounds[:, 0]

    def positions(self, X: Array) -> Array:
        """[D, N]: from 0 at the lower edge to 1 at the upper."""
        return (namespace(X).transpose(X) - self.bounds[:, :1]) / self.widths[:, None]

    def outside(self, X: Array) -> Array:
        inputs = namespace(X).transpose(X)
        beyond = (inputs < self.bounds[:, :1]) | (inputs > self.bounds[:, 1:])
        return namespace(X).any(beyond, axis=0)

    def centred(self, kernel: Kernel, X: tf.Tensor) -> tf.Tensor:
        if X.shape.rank is None or X.shape[-1] is None:
            return X
        placement = np.eye(X.shape[-1])[list(self.columns(kernel, X.shape[-1]))]
        centre = tf.reduce_mean(self.bounds, axis=1, keepdims=True)
        return X - tf.cast(tf.reduce_sum(centre * placement, axis=0), X.dtype)

    def resolves_offsets(self) -> bool:
        return bool(gpflow.default_float() == np.float64)

    def input_scales(self, kernel: Kernel, extent: Extent) -> list[InputScale]:
        spread = np.sqrt(extent.variance)
        inputs = list(self.columns(kernel, len(spread)))
        spread[inputs] = np.where(spread[inputs] > 0, spread[inputs], self.widths)
        return [
            InputScale(term.lengthscales, spread[list(active_columns(term, len(spread)))], 1.0)
            for term in summands(kernel)
            if isinstance(getattr(term, "lengthscales", None), gpflow.Parameter)
        ]


class BoxFamily(Family):
    boundary_factor: float | None
    bounds: Any

    _box_dilutes_variance: ClassVar[bool] = False
    """Whether a wider box on one input lowers the prior weight of every feature."""

    def _check_settings(self) -> None:
        self._check_max_candidates()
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
    def _box_is_free(self) -> bool:
        return self.bounds is None and self.boundary_factor is None

    def _box(self, extent: Extent, columns: tuple[int, ...], default_factor: float) -> NumpyArray:
        inputs = list(columns)
        lowest, highest = extent.lowest[inputs], extent.highest[inputs]
        if self.bounds is None:
            if np.any(lowest == highest):
                raise ValueError(
                    f"X is constant in column {inputs[np.argmax(lowest == highest)]}, so the box "
                    "has no width there. Drop that column, leave it out of active_dims, or pass "
                    "bounds."
                )
            centre = extent.mean[inputs]
            half = np.maximum(highest - centre, centre - lowest)
            half = half * (self.boundary_factor or default_factor)
            # At a factor of 1, round-off must not push the farthest row out.
            edges = np.minimum(centre - half, lowest), np.maximum(centre + half, highest)
            return np.stack(edges, axis=1)

        bounds = np.array(self.bounds)
        if len(bounds) == len(extent.mean):
            bounds = bounds[inputs]
        elif len(bounds) not in (1, len(inputs)):
            raise ValueError(
                f"bounds has {len(bounds)} pairs but the kernel reads {len(inputs)} column(s). "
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

    def _confined_to(self, domain: BoxBasis) -> Family:
        return replace(self, bounds=domain.bounds)  # type: ignore[type-var]

    def _stretched(
        self, selected: BoxBasis, extent: Extent, axis: int, factor: float
    ) -> tuple[BoxBasis, float]:
        centre, half = extent.mean[axis], selected.widths[axis] / 2 * factor
        reach = max(extent.highest[axis] - centre, centre - extent.lowest[axis])
        if not (self._box_is_free and _FACTOR_RANGE[0] <= half / reach <= _FACTOR_RANGE[1]):
            return selected, 0.0
        bounds = selected.bounds.copy()
        bounds[axis] = centre - half, centre + half
        return selected.replace(bounds=bounds), self._box_dilutes_variance * float(np.log(factor))


def as_bounds(bounds: Any) -> NumpyArray:
    """[D, 2] from (lower, upper) pairs, or from (lowers, uppers) where only that reading fits."""
    try:
        array = np.atleast_2d(np.asarray(bounds, dtype=np.float64))
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    for pairs in (array, array.T):
        is_paired = pairs.ndim == 2 and pairs.shape[1] == 2 and len(pairs) > 0
        if is_paired and np.isfinite(pairs).all() and np.all(pairs[:, 0] < pairs[:, 1]):
            return pairs.copy()
    raise ValueError(
        "bounds must be one finite (lower, upper) pair for each input, with lower < upper, such "
        f"as [(0, 1), (-5, 5)], but got {bounds!r}."
    )
