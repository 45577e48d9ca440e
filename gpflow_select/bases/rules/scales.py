"""The parameters that set how fast a kernel varies, and how much."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import gpflow
import numpy as np
from gpflow import kernels

from ...data.summary import Extent
from ...support.arrays import NumpyArray
from ...support.parameters import Reader, has_prior, is_trainable, split_positive
from .terms import Term, active_columns, parameters_of, signal_terms


class InputScale(NamedTuple):
    """(value / unit)^power is a lengthscale in standard deviations of the `columns`."""

    parameter: gpflow.Parameter
    columns: tuple[int, ...]
    unit: NumpyArray
    power: float

    def lengths(self, read: Reader) -> NumpyArray:
        return np.asarray((read(self.parameter)[0] / self.unit) ** self.power)


def input_scales(terms: Iterable[Term], extent: Extent, read: Reader) -> list[InputScale]:
    scales = []
    for kernel in {id(each): each for term in terms for each in term.factors}.values():
        columns = active_columns(kernel, len(extent.mean))
        own = extent.take(columns)
        if type(kernel) is kernels.ArcCosine:
            squares = own.variance + own.mean**2
            unit = read(kernel.bias_variance)[0] / np.where(squares > 0, squares, 1.0)
            scales.append(InputScale(kernel.weight_variances, columns, unit, -0.5))
        elif hasattr(kernel, "lengthscales") and type(kernel) is not kernels.Cosine:
            spread = np.where(own.variance > 0, np.sqrt(own.variance), 1.0)
            scales.append(InputScale(kernel.lengthscales, columns, spread, 1.0))
    return [each for each in scales if isinstance(each.parameter, gpflow.Parameter)]


def amplitudes(terms: Iterable[Term], is_free: Callable[[Any], bool]) -> list[Any]:
    """For each term that has one, a free parameter that it is proportional to."""
    found: dict[int, Any] = {}
    for term in terms:
        inner = (getattr(each, "base_kernel", each) for each in term.kernels)
        own = [
            getattr(each, "variance", None)
            for each in inner
            if type(each) is not kernels.Polynomial
        ]
        if (free := list(filter(is_free, own))) and not any(id(each) in found for each in free):
            found[id(free[0])] = free[0]
    return list(found.values())


def scale_is_free(kernel: Any) -> bool:
    """Whether every term's size trains, with no prior and no bound."""

    def is_free(parameter: Any) -> bool:
        is_positive = split_positive(getattr(parameter, "transform", None))[1] is not None
        return is_trainable(parameter) and is_positive and not has_prior(parameter)

    def is_scalable(term: Term) -> bool:
        if amplitudes([term], lambda each: each is not None):
            return bool(amplitudes([term], is_free))
        own = parameters_of([term])  # A kernel of another kind may have its size in any of them.
        return bool(own) and all(is_trainable(each) and not has_prior(each) for each in own)

    return all(map(is_scalable, signal_terms(kernel)))
