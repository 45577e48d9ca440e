"""A model's trainable parameters as one vector, in which positive ones are logarithms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp

from ..support.arrays import Array, NumpyArray, double
from ..support.parameters import NumpyReader, Pull, leaves, split_positive, variable_of

_bijectors = tfp.bijectors


class Coordinate:
    """
    One parameter's stretch u of the vector. This one is the parameter's own variable.

    :param unit: How far a step of 1 goes.
    """

    limit = np.inf

    def __init__(self, leaf: Any, offset: int, unit: float) -> None:
        self.leaf, self.variable, self.unit = leaf, variable_of(leaf), unit
        self._transform = getattr(leaf, "transform", None) or _bijectors.Identity()
        self._shape = self.variable.numpy().shape
        self.span = slice(offset, offset + int(np.prod(self._shape)))
        self._floor, self._positive = split_positive(self._transform)

    def present(self) -> NumpyArray:
        return np.asarray(self.variable.numpy().ravel() / self.unit, dtype=np.float64)

    def unconstrained(self, u: NumpyArray) -> tuple[NumpyArray, Any]:
        """The variable's value, and its slope in u."""
        return u * self.unit, self.unit

    def value(self, u: NumpyArray) -> NumpyArray:
        """[B, size] from [B, size]."""
        u = u * self.unit
        if self._positive is not None:
            is_exp = type(self._positive) is _bijectors.Exp
            return np.asarray(self._floor + (np.exp(u) if is_exp else np.logaddexp(0, u)))
        if type(self._transform) is _bijectors.Identity:
            return u
        values = self._transform.forward(self._cast(u.reshape(-1, *self._shape)))
        return np.asarray(values, dtype=np.float64).reshape(len(u), -1)

    def pull(self, u: NumpyArray, gradient: NumpyArray) -> NumpyArray:
        """A gradient in the value, as one in u."""
        if type(self._positive) is _bijectors.Softplus:
            return np.asarray(gradient * scipy.special.expit(u * self.unit) * self.unit)
        if type(self._transform) is _bijectors.Identity:
            return gradient * self.unit
        with tf.GradientTape() as tape:
            tape.watch(own := self._cast(u.reshape(self._shape) * self.unit))
            value = tf.reshape(self._transform.forward(own), [-1])
        return np.ravel(tape.gradient(value, own, self._cast(gradient))) * self.unit

    def locate(self, value: Any) -> NumpyArray:
        """Where the parameter has `value`. NaN if its transform cannot reach that."""
        value = np.resize(value, self.leaf.shape)
        return np.ravel(self._transform.inverse(self._cast(value))) / self.unit

    def assign(self, u: NumpyArray) -> None:
        value = self.unconstrained(u)[0].reshape(self._shape)
        self.variable.assign(value.astype(self.variable.dtype.as_numpy_dtype), read_value=False)

    def _cast(self, value: Any) -> tf.Tensor:
        return tf.cast(tf.convert_to_tensor(value), self.leaf.dtype)


class LogCoordinate(Coordinate):
    """
    A positive parameter, as floor + exp(u).

    A variance can need to reach 1e6, and softplus would take many times the iterations to get
    there. The parameter keeps its own transform.
    """

    def __init__(self, leaf: Any, offset: int, unit: float) -> None:
        super().__init__(leaf, offset, unit)
        self._log_limit = 0.9 * float(np.log(np.finfo(leaf.dtype.as_numpy_dtype).max))
        self.limit = self._log_limit / unit

    def present(self) -> NumpyArray:
        return self.locate(super().value(super().present()[None])[0])

    def unconstrained(self, u: NumpyArray) -> tuple[NumpyArray, Any]:
        if type(self._positive) is _bijectors.Exp:
            return super().unconstrained(u)
        excess = np.exp(u * self.unit)
        share = -np.expm1(-excess)
        return excess + np.log(share), self.unit * excess / share

    def value(self, u: NumpyArray) -> NumpyArray:
        return np.asarray(self._floor + np.exp(u * self.unit))

    def pull(self, u: NumpyArray, gradient: NumpyArray) -> NumpyArray:
        return np.asarray(gradient * np.exp(u * self.unit) * self.unit)

    def locate(self, value: Any) -> NumpyArray:
        least = max(1e-9 * self._floor, np.exp(1 - self._log_limit))
        excess = np.maximum(np.resize(value, self._shape) - self._floor, least)
        return np.asarray(np.log(excess).ravel() / self.unit)


class Coordinates:
    """
    :param held: Trainable parameters to treat as frozen.
    :param use_logs: If false, the vector is the one that GPflow's optimisers see.
    :param units: The size of a step in some of the parameters, by their `id`.
    """

    def __init__(
        self,
        module: Any,
        *,
        held: Sequence[Any] = (),
        use_logs: bool = True,
        units: Mapping[int, float] | None = None,
    ) -> None:
        self.leaves = leaves(module)
        self.free: dict[int, Coordinate] = {}
        self.size = 0
        self.read_fixed = NumpyReader()
        held_ids = set(map(id, held))
        for leaf in self.leaves:
            if leaf.trainable and leaf.dtype.is_floating and id(leaf) not in held_ids:
                is_log = (
                    use_logs and split_positive(getattr(leaf, "transform", None))[1] is not None
                )
                unit = (units or {}).get(id(leaf), 1.0) if use_logs else 1.0
                self.free[id(leaf)] = (LogCoordinate if is_log else Coordinate)(
                    leaf, self.size, unit
                )
                self.size = self.free[id(leaf)].span.stop
        self.start = self.present()
        """Where the parameters were when this was made."""
        self._limits = np.empty(self.size)
        for each in self.free.values():
            self._limits[each.span] = each.limit

    def present(self) -> NumpyArray:
        return np.concatenate([np.empty(0), *(each.present() for each in self.free.values())])

    def is_free(self, leaf: Any) -> bool:
        return id(leaf) in self.free

    def is_representable(self, point: NumpyArray) -> bool:
        return bool(np.all(np.abs(point) <= self._limits))

    def moved(self, point: NumpyArray, leaf: Any, value: Any) -> NumpyArray:
        """`point` with `leaf` at `value`, unless it is frozen or cannot have that value."""
        if not self.is_free(leaf):
            return point
        coordinate, moved = self.free[id(leaf)], point.copy()
        moved[coordinate.span] = coordinate.locate(value)
        return moved if np.isfinite(moved).all() and self.is_representable(moved) else point

    def scaled(self, point: NumpyArray, leaf: Any, log_factor: Any) -> NumpyArray:
        """`point` with `leaf` multiplied by exp(`log_factor`), on the same terms."""
        if not self.is_free(leaf) or not np.any(log_factor):
            return point
        factor = np.exp(np.clip(log_factor, -300, 300))
        return self.moved(point, leaf, self.at(point)(leaf)[0] * factor)

    def assign(self, point: NumpyArray) -> None:
        for coordinate in self.free.values():
            coordinate.assign(point[coordinate.span])

    def at(self, points: NumpyArray) -> "At":
        return At(self, np.atleast_2d(points))


class NeedsOnePoint(Exception):
    """Code that reads the modules' own variables cannot be given several settings at once."""


class At(NumpyReader):
    """
    Reads the parameters at some points, and collects the gradient at a single one.

    Code of the user's reads the variables themselves, so before it runs they are assigned. Whoever
    searches puts them back at the end.
    """

    def __init__(self, coordinates: Coordinates, points: NumpyArray) -> None:
        super().__init__()
        self._coordinates, self._points = coordinates, points
        self._values: dict[int, NumpyArray] = {}
        self.gradient = np.zeros(coordinates.size)

    def __call__(self, parameter: Any) -> Array:
        if id(parameter) not in self._values:
            coordinate = self._coordinates.free.get(id(parameter))
            if coordinate is None:
                values = self._coordinates.read_fixed(parameter)
                values = (
                    values.repeat(len(self._points), axis=0) if len(self._points) > 1 else values
                )
            else:
                values = coordinate.value(self._points[:, coordinate.span])
            self._values[id(parameter)] = values
        return self._values[id(parameter)]

    def _assign(self) -> None:
        if len(self._points) > 1:
            raise NeedsOnePoint
        self._coordinates.assign(self._points[0])

    def run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Array:
        self._assign()
        return super().run(function, *args, **kwargs)

    def linearise(self, function: Callable[..., Any], X: Array) -> tuple[Array, Pull]:
        self._assign()
        free, rows = list(self._coordinates.free.values()), tf.constant(X)
        with tf.GradientTape() as tape:
            tape.watch(rows)
            result = double(function(rows))

        def pull(upstream: NumpyArray) -> Array:
            sources = [rows, *(each.variable for each in free)]
            in_rows, *found = tape.gradient(result, sources, tf.constant(upstream))
            for coordinate, gradient in zip(free, found, strict=True):
                if gradient is not None:
                    self.add_variable_gradient(coordinate, np.ravel(tf.convert_to_tensor(gradient)))
            return None if in_rows is None else np.nan_to_num(tf.convert_to_tensor(in_rows))

        return result.numpy(), pull

    def add_gradient(self, parameter: Any, gradient: Array) -> None:
        if (coordinate := self._coordinates.free.get(id(parameter))) is not None:
            gradient, u = np.ravel(gradient), self._points[0, coordinate.span]
            if self(parameter).size == 1:
                gradient = gradient.sum(keepdims=True)
            self.gradient[coordinate.span] += coordinate.pull(u, gradient)

    def add_variable_gradient(self, coordinate: Coordinate, gradient: NumpyArray) -> None:
        slope = coordinate.unconstrained(self._points[0, coordinate.span])[1]
        self.gradient[coordinate.span] += gradient * slope
