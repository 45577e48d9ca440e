"""A model's trainable parameters as one vector, in which positive ones are logarithms."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.base import PriorOn
from gpflow.functions import Zero

from .backend import NumpyArray
from .means import is_affine
from .parts import Parts, leaves, variable_of, with_values
from .spectral import summands

_bijectors = tfp.bijectors


class Coordinate:
    """
    One parameter's stretch of the vector.

    A positive parameter is floor + exp(u). A variance can need to reach 1e6, and softplus would
    take many times the iterations to get there. The parameter keeps its own transform.
    """

    def __init__(self, leaf: Any, offset: int, use_logs: bool, unit: float) -> None:
        self.leaf, self._variable = leaf, variable_of(leaf)
        self._transform = getattr(leaf, "transform", None) or _bijectors.Identity()
        self._shape = self._variable.numpy().shape
        self.span = slice(offset, offset + int(np.prod(self._shape)))
        self._positive: Any
        self._floor, self._positive = _split_positive(self._transform) if use_logs else (0.0, None)
        self._unit = unit if type(self._transform) is _bijectors.Identity else 1.0
        self._log_limit = 0.9 * float(np.log(np.finfo(leaf.dtype.as_numpy_dtype).max))

    def present(self) -> NumpyArray:
        if self._positive is None:
            return np.asarray(self._variable.numpy().ravel() / self._unit, dtype=np.float64)
        return self.locate(self._floor + np.float64(self._positive.forward(self._variable)))

    def locate(self, value: Any) -> NumpyArray:
        """Where the parameter has `value`. NaN if its transform cannot reach that."""
        value = np.broadcast_to(value, self._shape)
        if self._positive is None:
            return np.ravel(self._transform.inverse(self._cast(value))) / self._unit
        excess = np.maximum(value - self._floor, max(1e-9 * self._floor, np.exp(-self._log_limit)))
        return np.log(excess).ravel()

    def value(self, u: tf.Tensor) -> tf.Tensor:
        u = tf.reshape(u, self._shape) if self._shape != u.shape else u
        if self._positive is None:
            return tf.cast(self._transform.forward(self._cast(u * self._unit)), tf.float64)
        return tf.exp(u) + self._floor if self._floor else tf.exp(u)

    def signature(self) -> Hashable:
        """What its graph depends on, or None if that includes a user's prior or transform."""
        is_plain = self._positive is not None and self.leaf.prior is None
        return (self._shape, self._floor, self.span.start) if is_plain else None

    def limits(self) -> NumpyArray:
        limit = np.inf if self._positive is None else self._log_limit
        return np.full(self.span.stop - self.span.start, limit)

    def assign(self, u: NumpyArray) -> None:
        u = u.reshape(self._shape)
        if self._positive is None:
            self._variable.assign(self._cast(u * self._unit))
        else:
            self._variable.assign(self._positive.inverse(self._cast(np.exp(u))))

    def log_prior(self, value: tf.Tensor) -> tf.Tensor:
        """`Parameter.log_prior_density`, at `value`."""
        value = self._cast(value)
        if self.leaf.prior_on == PriorOn.CONSTRAINED:
            return tf.cast(tf.reduce_sum(self.leaf.prior.log_prob(value)), tf.float64)
        density = tf.reduce_sum(self.leaf.prior.log_prob(self._transform.inverse(value)))
        jacobian = self._transform.inverse_log_det_jacobian(value, value.shape.rank)
        return tf.cast(density + jacobian, tf.float64)

    def _cast(self, value: Any) -> tf.Tensor:
        return tf.cast(tf.convert_to_tensor(value), self.leaf.dtype)


def _split_positive(transform: Any) -> tuple[float, Any]:
    """The floor and the bijector onto (0, ∞) of a `gpflow.utilities.positive()` transform."""
    floor = 0.0
    if isinstance(transform, _bijectors.Chain) and len(transform.bijectors) == 2:
        shift, transform = transform.bijectors
        if type(shift) is not _bijectors.Shift or np.ndim(shift.shift) > 0:
            return 0.0, None
        floor = float(shift.shift)
    is_softplus = type(transform) is _bijectors.Softplus and transform.low is None
    return (floor, transform) if is_softplus or type(transform) is _bijectors.Exp else (0.0, None)


class Coordinates:
    """
    :param held: Trainable parameters to treat as frozen.
    :param use_logs: If false, the vector is the one that GPflow's optimisers see.
    :param target_scale: The size of a step in the mean function's parameters.
    """

    def __init__(
        self,
        parts: Parts,
        *,
        held: Sequence[gpflow.Parameter] = (),
        use_logs: bool = True,
        target_scale: float = 1.0,
    ) -> None:
        self.parts = parts
        self._free: dict[int, Coordinate] = {}
        self._fixed: dict[int, tf.Tensor] = {}
        in_target_units = set(map(id, leaves(parts.mean))) if is_affine(parts.mean) else set()
        self.size = 0
        for leaf in leaves(parts):
            if leaf.trainable and not any(leaf is each for each in held):
                unit = target_scale if id(leaf) in in_target_units and use_logs else 1.0
                self._free[id(leaf)] = Coordinate(leaf, self.size, use_logs, unit)
                self.size = self._free[id(leaf)].span.stop
            else:
                self._fixed[id(leaf)] = tf.convert_to_tensor(leaf)
        self._limits = self._joined(Coordinate.limits)

    def _joined(self, read: Callable[[Coordinate], NumpyArray]) -> NumpyArray:
        return np.concatenate([np.empty(0), *map(read, self._free.values())])

    def present(self) -> NumpyArray:
        return self._joined(Coordinate.present)

    def signature(self) -> Hashable:
        """Equal for parts that `at` turns into the same graph. None where that is not certain."""
        kernel, likelihood, mean = self.parts
        terms = summands(kernel)
        layout = tuple(
            (path, self._free[id(leaf)].signature() if self.is_free(leaf) else None)
            for path, leaf in gpflow.utilities.leaf_components(self.parts).items()
        )
        is_stock = all(type(each).__module__.startswith("gpflow.") for each in (*terms, likelihood))
        if not is_stock or type(mean) is not Zero or any(each is None for _, each in layout):
            return None
        return layout, tuple((type(term), getattr(term, "order", None)) for term in terms)

    def is_free(self, leaf: Any) -> bool:
        return id(leaf) in self._free

    def is_representable(self, point: NumpyArray) -> bool:
        return bool(np.all(np.abs(point) <= self._limits))

    def moved(self, point: NumpyArray, leaf: Any, value: Any) -> NumpyArray:
        """`point` with `leaf` at `value`, unless it is frozen or cannot have that value."""
        if not self.is_free(leaf):
            return point
        coordinate, moved = self._free[id(leaf)], point.copy()
        moved[coordinate.span] = coordinate.locate(value)
        return moved if np.isfinite(moved).all() and self.is_representable(moved) else point

    def scaled(self, point: NumpyArray, leaf: Any, log_factor: Any) -> NumpyArray:
        """`point` with `leaf` multiplied by exp(`log_factor`), on the same terms."""
        if not self.is_free(leaf) or not np.any(log_factor):
            return point
        coordinate = self._free[id(leaf)]
        value = coordinate.value(tf.constant(point[coordinate.span])).numpy()
        return self.moved(point, leaf, value * np.exp(np.clip(log_factor, -300, 300)))

    def assign(self, point: NumpyArray) -> None:
        for coordinate in self._free.values():
            coordinate.assign(point[coordinate.span])

    def at(self, point: Any, dtype: Any = np.float64) -> tuple[Parts, Any]:
        """The parts with tensors for parameters, which makes a small graph, and the log prior."""
        free = self._free.values()
        sizes = [each.span.stop - each.span.start for each in free]
        pieces = tf.split(point, sizes) if sizes else []
        values = {id(each.leaf): each.value(u) for each, u in zip(free, pieces, strict=True)}
        with_priors = [each for each in free if getattr(each.leaf, "prior", None) is not None]
        log_prior = sum(each.log_prior(values[id(each.leaf)]) for each in with_priors)
        values |= self._fixed

        def value_of(leaf: Any) -> tf.Tensor:
            return tf.cast(values[id(leaf)], dtype if leaf.dtype.is_floating else leaf.dtype)

        return with_values(self.parts, value_of), log_prior
