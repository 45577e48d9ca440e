"""
A model's trainable parameters as one unconstrained vector, their coordinates.

A step of 1 means about as much in each coordinate. GPflow's own variables are badly scaled in raw
units: under softplus, a lengthscale of 1e7 seconds is ten million steps from its start. The
parameters keep their transforms all the same. A "point" is one value of the vector.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.typing import ArrayLike

from ..utilities.arrays import Array, NumpyArray
from ..utilities.parameters import (
    Leaf,
    Modules,
    NumpyReader,
    is_derived,
    leaves,
    split_positive,
    variable_of,
)

_bijectors = tfp.bijectors

_INSIDE = 1e-9
"""A parameter stays this far inside the edge of its prior's support, in its own coordinate."""


def is_plain(leaf: Leaf) -> bool:
    """Returns whether the leaf has no transform, so that its variable is its value."""
    return type(getattr(leaf, "transform", None)) in (_bijectors.Identity, type(None))


class Coordinate:
    """One parameter's stretch u of the vector. Here u is the parameter's own variable."""

    limit = np.inf

    def __init__(self, leaf: Leaf, offset: int) -> None:
        self.leaf = leaf
        self.variable = variable_of(leaf)
        self._transform = getattr(leaf, "transform", None) or _bijectors.Identity()
        self._shape = self.variable.numpy().shape
        self.span = slice(offset, offset + int(np.prod(self._shape)))
        self._floor, self._positive = split_positive(self._transform)

    def present(self) -> NumpyArray:
        """Returns u for the parameter's present value."""
        return np.asarray(self.variable.numpy().ravel(), dtype=np.float64)

    def unconstrained(self, u: NumpyArray) -> tuple[NumpyArray, NumpyArray]:
        """Returns the variable's value at u, and its slope in u."""
        return u, np.ones_like(u)

    def value(self, u: NumpyArray) -> NumpyArray:
        """Returns the parameter's values [B, size] at u [B, size]."""
        if self._positive is not None:
            is_exp = type(self._positive) is _bijectors.Exp
            return np.asarray(self._floor + (np.exp(u) if is_exp else np.logaddexp(0, u)))
        if is_plain(self.leaf):
            return u
        values = self._transform.forward(self._cast(u.reshape(-1, *self._shape)))
        return np.asarray(values, dtype=np.float64).reshape(len(u), -1)

    def locate(self, value: ArrayLike) -> NumpyArray:
        """Returns the u at which the parameter has `value`, or NaN if its transform cannot."""
        return np.ravel(self._transform.inverse(self._cast(np.resize(value, self.leaf.shape))))

    def support(self) -> NumpyArray:
        """
        Returns the lowest and the highest u at which the prior is not zero, as [2, size].

        A prior need only have `log_prob`. If it also declares its support, each edge of that counts
        where the density does vanish beyond it. Without any, the optimiser backs off by itself.
        """
        limits = np.full((2, self.span.stop - self.span.start), np.inf) * [[-1], [1]]
        for edge in self._declared_edges():
            margin = (
                1e3 * np.finfo(self.leaf.dtype.as_numpy_dtype).eps * np.maximum(np.abs(edge), 1)
            )
            below, above = (self._has_density(edge + sign * margin) for sign in (-1, 1))
            limits[0] = np.where(above & ~below, edge + _INSIDE, limits[0])
            limits[1] = np.where(below & ~above, edge - _INSIDE, limits[1])
        return limits

    def _declared_edges(self) -> list[NumpyArray]:
        """Returns the u at both ends of the support that the prior declares, in either order."""
        prior = getattr(self.leaf, "prior", None)
        try:
            onto = prior.experimental_default_event_space_bijector()  # type: ignore[union-attr]
            ends = [
                onto.forward(self._cast(np.full(self._shape, end))) for end in (-np.inf, np.inf)
            ]
        except (AttributeError, NotImplementedError, ValueError, tf.errors.InvalidArgumentError):
            return []
        if onto.forward_min_event_ndims:
            return []
        if self.leaf.prior_on == gpflow.base.PriorOn.UNCONSTRAINED:
            ends = [self._transform.forward(end) for end in ends]
        with np.errstate(all="ignore"):
            edges = [self.locate(end) for end in ends]
        return [
            np.where(np.isfinite(edge), edge, np.nan) for edge in edges if np.isfinite(edge).any()
        ]

    def _has_density(self, u: NumpyArray) -> NumpyArray:
        """Returns, for each entry, whether the prior's log density is finite at u."""
        with np.errstate(all="ignore"):
            value = self._cast(self.value(u[None]).reshape(self.leaf.shape))
        if self.leaf.prior_on == gpflow.base.PriorOn.UNCONSTRAINED:
            value = self._transform.inverse(value)
        try:
            return np.resize(
                np.isfinite(cast(tfp.distributions.Distribution, self.leaf.prior).log_prob(value)),
                u.shape,
            )
        except tf.errors.InvalidArgumentError:  # It validates its arguments.
            return np.zeros(u.shape, bool)

    def _cast(self, value: ArrayLike) -> tf.Tensor:
        return tf.cast(tf.convert_to_tensor(value), self.leaf.dtype)


class LogCoordinate(Coordinate):
    """The coordinate of a positive parameter, whose value is floor + exp(u)."""

    def __init__(self, leaf: Leaf, offset: int) -> None:
        super().__init__(leaf, offset)
        largest = float(np.log(np.finfo(leaf.dtype.as_numpy_dtype).max))
        self.limit = min(0.9 * largest, 300.0)  # A lengthscale's square must be finite too.

    def present(self) -> NumpyArray:
        return self.locate(super().value(super().present()[None])[0])

    def unconstrained(self, u: NumpyArray) -> tuple[NumpyArray, NumpyArray]:
        if type(self._positive) is _bijectors.Exp:
            return super().unconstrained(u)
        excess = np.exp(u)
        share = -np.expm1(-excess)
        return excess + np.log(share), excess / share

    def variable_at(self, u: tf.Tensor) -> tf.Tensor:
        """Returns the variable's value at u, as `unconstrained` does, for a tape to follow."""
        is_exp = type(self._positive) is _bijectors.Exp
        return u if is_exp else tfp.math.softplus_inverse(tf.exp(u))

    def value(self, u: NumpyArray) -> NumpyArray:
        return np.asarray(self._floor + np.exp(u))

    def locate(self, value: ArrayLike) -> NumpyArray:
        least = max(1e-9 * self._floor, np.exp(1 - self.limit))
        excess = np.maximum(np.resize(value, self._shape) - self._floor, least)
        return np.asarray(np.log(excess).ravel())


class Coordinates:
    """
    The coordinates of every trainable parameter of a module.

    :param held: Trainable parameters to treat as frozen.
    :param use_logs: If false, the vector is the one that GPflow's optimisers see.
    :param units: The size of a step in some of the parameters, by their `id`.
    :param together: Parameters that step together, and the matrix whose columns are their steps.
    """

    def __init__(
        self,
        module: Modules,
        *,
        held: Sequence[Leaf] = (),
        use_logs: bool = True,
        units: Mapping[int, ArrayLike] | None = None,
        together: tuple[Sequence[Leaf], NumpyArray] = ((), np.empty((0, 0))),
    ) -> None:
        self.leaves = leaves(module)
        self.free: dict[int, Coordinate] = {}
        self.size = 0
        self.read_fixed = NumpyReader()
        held_ids = set(map(id, held))
        for leaf in self.leaves:
            if leaf.trainable and leaf.dtype.is_floating and id(leaf) not in held_ids:
                is_positive = split_positive(getattr(leaf, "transform", None))[1] is not None
                kind = LogCoordinate if use_logs and is_positive else Coordinate
                self.free[id(leaf)] = kind(leaf, self.size)
                self.size = self.free[id(leaf)].span.stop
        self.variables = [each.variable for each in self.free.values()]

        self._units, self._limits = np.ones((2, self.size))
        self._support = np.empty((2, self.size))
        for key, each in self.free.items():
            self._units[each.span] = (units or {}).get(key, 1)
            self._limits[each.span] = each.limit
            self._support[:, each.span] = each.support()
        spans = [self.free[id(leaf)].span for leaf in together[0] if self.is_free(leaf)]
        self._mixed = np.r_[tuple(spans)] if spans else np.arange(0)
        self._steps = together[1] if spans else np.empty((0, 0))
        self.bounds = (self._support / self._units).T
        """Every prior has some density within these bounds, which are [size, 2]."""
        self.start = self.present()
        """The point at which the parameters were when this was made."""

    def present(self) -> NumpyArray:
        """Returns the point at which the parameters are now."""
        return self._contracted(self._joined(lambda each: each.present()))

    def is_free(self, leaf: Leaf) -> bool:
        """Returns whether `leaf` is among the parameters that have coordinates."""
        return id(leaf) in self.free

    def is_representable(self, point: NumpyArray) -> bool:
        """Returns whether every parameter is within floating point's range at `point`."""
        return bool(np.all(np.abs(self.expanded(point)) <= self._limits))

    def moved(self, point: NumpyArray, leaf: Leaf, value: ArrayLike) -> NumpyArray:
        """Returns `point` with `leaf` at `value`, as far as its transform and its prior allow."""
        if not self.is_free(leaf):
            return point
        coordinate = self.free[id(leaf)]
        own = self.expanded(point)
        own[coordinate.span] = coordinate.locate(value)
        return self._contracted(own) if np.all(np.abs(own) < self._limits) else point

    def scaled(self, point: NumpyArray, leaf: Leaf, log_factor: ArrayLike) -> NumpyArray:
        """
        Returns `point` with `leaf` multiplied by exp(`log_factor`), as far as it can be `moved`.
        """
        if not self.is_free(leaf) or not np.any(log_factor):
            return point
        coordinate = self.free[id(leaf)]
        factor = np.exp(np.clip(log_factor, -300, 300))
        value = coordinate.value(self.expanded(point)[None, coordinate.span])[0]
        return self.moved(point, leaf, value * factor)

    def unconstrained(self, point: NumpyArray) -> NumpyArray:
        """Returns the variables' values, laid end to end as GPflow's Scipy has them."""
        own = self.expanded(point)
        return self._joined(lambda each: each.unconstrained(own[each.span])[0])

    def pull(self, point: NumpyArray, gradient: NumpyArray) -> NumpyArray:
        """Returns a gradient in `unconstrained(point)` as one in `point`, by the chain rule."""
        own = self.expanded(point)
        pulled = gradient * self._joined(lambda each: each.unconstrained(own[each.span])[1])
        pulled[self._mixed] = pulled[self._mixed] @ self._steps
        return np.asarray(pulled * self._units)

    def assign(self, point: NumpyArray) -> None:
        """Gives the parameters their values at `point`."""
        values = self.unconstrained(point)
        for each in self.free.values():
            value = values[each.span].astype(each.variable.dtype.as_numpy_dtype)
            each.variable.assign(value.reshape(each.variable.numpy().shape), read_value=False)

    def at(self, points: NumpyArray) -> "TrialValues":
        """Returns a reader of the parameters at one point, or at a batch of them."""
        return TrialValues(self, np.atleast_2d(points))

    def expanded(self, points: NumpyArray) -> NumpyArray:
        """Returns each parameter's own u, without the units and the mixing of the vector."""
        own = points * self._units
        own[..., self._mixed] = own[..., self._mixed] @ self._steps.T
        return np.asarray(own)

    def _contracted(self, own: NumpyArray) -> NumpyArray:
        point = np.clip(own, *self._support) / self._units
        point[self._mixed] = np.linalg.solve(self._steps, point[self._mixed])
        return np.asarray(point)

    def _joined(self, function: Callable[[Coordinate], NumpyArray]) -> NumpyArray:
        return np.concatenate([np.empty(0), *map(function, self.free.values())])


class NeedsOnePoint(Exception):
    """The error when code that reads the variables is asked for several points at once."""


class TrialValues(NumpyReader):
    """
    A reader of the parameters' values at some points.

    Code of the user's reads the variables themselves, so before it runs they are assigned. Whoever
    searches puts them back at the end.
    """

    def __init__(self, coordinates: Coordinates, points: NumpyArray) -> None:
        super().__init__()
        self._coordinates = coordinates
        self._points = points
        self._own = coordinates.expanded(points)
        self._values: dict[int, NumpyArray] = {}

    def __call__(self, parameter: Leaf) -> Array:
        if id(parameter) not in self._values:
            self._values[id(parameter)] = self._read(parameter)
        return self._values[id(parameter)]

    def _read(self, parameter: Leaf) -> NumpyArray:
        if is_derived(parameter):
            return np.asarray(self.run(tf.convert_to_tensor, parameter)).reshape(1, -1)
        coordinate = self._coordinates.free.get(id(parameter))
        if coordinate is not None:
            return coordinate.value(self._own[:, coordinate.span])
        return np.repeat(self._coordinates.read_fixed(parameter), len(self._points), axis=0)

    def run(self, function: Callable[..., tf.Tensor], *args: object, **kwargs: object) -> Array:
        if len(self._points) > 1:
            raise NeedsOnePoint
        self._coordinates.assign(self._points[0])
        return super().run(function, *args, **kwargs)
