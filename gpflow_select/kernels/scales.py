"""The parameters that set how fast a kernel varies, and how much."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import gpflow
import numpy as np
from gpflow import kernels
from gpflow.kernels import Kernel

from ..data.rows import Extent
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import Leaf, ParameterReader, has_prior, is_trainable, split_positive
from .globe import OnGlobe
from .spheres import Globe, sphere_of
from .terms import Term, active_columns, parameters_of, signal_terms, terms_of


class InputScale(NamedTuple):
    """
    A parameter that acts as a lengthscale on some columns of X.

    (value / unit)^power is that lengthscale, in standard deviations of the columns.
    """

    parameter: gpflow.Parameter
    columns: tuple[int, ...]
    unit: NumpyArray
    power: float

    def lengths(self, read: ParameterReader) -> NumpyArray:
        """Returns the lengthscales, in standard deviations of their columns."""
        return np.asarray((read(self.parameter)[0] / self.unit) ** self.power)


def input_scales(terms: Iterable[Term], extent: Extent, read: ParameterReader) -> list[InputScale]:
    """Returns every parameter of these terms that acts as a lengthscale."""
    scales = []
    for kernel in {id(each): each for term in terms for each in term.factors}.values():
        columns = active_columns(kernel, len(extent.mean))
        own = extent.take(columns)
        sphere = sphere_of(kernel)
        if isinstance(sphere, Globe):
            # Longitudes have no spread that is the same from any meridian.
            unit = np.radians(np.sqrt(own.variance[:1])) if own.variance[0] > 0 else np.ones(1)
            inner = {id(f): f for term in terms_of(kernel.base_kernel) for f in term.factors}
            scales += [InputScale(f.lengthscales, columns, unit, 1.0) for f in inner.values()]
        elif sphere is not None:
            squares = sphere.mean_squares(own)[:-1]
            unit = read(kernel.bias_variance)[0] / np.where(squares > 0, squares, 1.0)
            scales.append(InputScale(kernel.weight_variances, columns, unit, -0.5))
        elif hasattr(kernel, "lengthscales") and type(kernel) is not kernels.Cosine:
            spread = np.where(own.variance > 0, np.sqrt(own.variance), 1.0)
            scales.append(InputScale(kernel.lengthscales, columns, spread, 1.0))
    return list(filter(_is_one_for_each_input, scales))


def _is_one_for_each_input(scale: InputScale) -> bool:
    """Returns whether it has one value, or one for each input. A user's may mean anything else."""
    if not isinstance(scale.parameter, gpflow.Parameter):
        return False
    shape = [1, *scale.parameter.shape]
    return set(shape[:-1]) <= {1} and shape[-1] in (1, len(scale.columns))


def amplitudes(terms: Iterable[Term], may_move: Callable[[Leaf | None], bool]) -> list[Leaf]:
    """Returns, for each term that has one, a free parameter that the term is proportional to."""
    found: dict[int, Leaf] = {}
    for term in (each for whole in terms for each in _opened(whole)):
        inner = (getattr(each, "base_kernel", each) for each in term.kernels)
        own = [
            getattr(each, "variance", None)
            for each in inner
            if type(each) is not kernels.Polynomial
        ]
        free = list(filter(may_move, own))
        if free and not any(id(each) in found for each in free):
            found[id(free[0])] = free[0]
    return list(found.values())


def _opened(term: Term) -> list[Term]:
    """Returns the term with the sums and products inside any `OnGlobe` multiplied out."""
    for globe in (each for each in term.factors if isinstance(each, OnGlobe)):
        others = tuple(each for each in term.factors if each is not globe)
        return [
            each
            for inner in terms_of(globe.base_kernel)
            for each in _opened(
                Term(inner.factors + others, inner.constants + term.constants, term.summand)
            )
        ]
    return [term]


def is_free(parameter: Leaf | None, highest_floor: float = np.inf) -> bool:
    """Returns whether a positive parameter trains, with no prior, no ceiling and no high floor."""
    floor, positive = split_positive(getattr(parameter, "transform", None))
    is_unbounded = positive is not None and floor <= highest_floor * (1 + 1e-6)
    return is_trainable(parameter) and is_unbounded and not has_prior(parameter)


def scale_is_free(kernel: Kernel) -> bool:
    """Returns whether every term's size trains, with no prior and no bound."""
    return all(map(_is_scalable, signal_terms(kernel)))


def is_without_limits(term: Term) -> bool:
    """Returns whether the user has set no limit on the term's size, nor on how fast it varies."""
    inner = (getattr(each, "base_kernel", each) for each in term.factors)
    stationary = (each for each in inner if isinstance(each, kernels.IsotropicStationary))
    least = gpflow.config.default_positive_minimum()
    return _is_scalable(term) and all(is_free(each.lengthscales, least) for each in stationary)


def _is_scalable(term: Term) -> bool:
    if amplitudes([term], lambda each: each is not None):
        return bool(amplitudes([term], is_free))
    own = parameters_of([term])  # A kernel of another kind may have its size in any of them.
    return bool(own) and all(is_trainable(each) and not has_prior(each) for each in own)
