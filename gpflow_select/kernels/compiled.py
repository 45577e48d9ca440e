"""A reader for NumPy's formulas that compiles the user's kernel, once that pays."""

import functools
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np
import tensorflow as tf

from ..utilities.arrays import NumpyArray
from ..utilities.eager_calls import is_a_graph_waiting
from ..utilities.parameters import NumpyReader, ParameterReader

_CALLS_WORTH_A_TRACE = 25
"""A trace takes about as long as this many small eager calls."""

_ENTRIES_A_CALL = 200_000
"""An eager call loses as much time again for this many entries of its result."""


@dataclass
class CompiledKernels:
    """Compiled matrices of some kernels. They read the variables, so they follow new values."""

    num_calls: dict[Hashable, float] = field(default_factory=lambda: defaultdict(float))
    functions: dict[Hashable, Callable[..., NumpyArray]] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


class CompilingReader(NumpyReader):
    """
    A NumPy reader for many calls of the same kernels.

    :param compiled: Those of earlier readers, if the kernels can have changed only in their values.
    """

    def __init__(self, compiled: CompiledKernels | None = None) -> None:
        super().__init__()
        self._compiled = compiled or CompiledKernels()
        self._plain = NumpyReader()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return CompilingReader, ()  # Dask's workers compile for themselves.

    def evaluate(
        self,
        key: Hashable,
        function: Callable[..., NumpyArray],
        *arrays: NumpyArray,
        num_calls: int = 1,
    ) -> NumpyArray:
        is_usual = all(isinstance(each, np.ndarray) and each.ndim <= 3 for each in arrays)
        if is_a_graph_waiting() or not is_usual:
            return super().evaluate(key, function, *arrays)
        compiled = self._compiled
        key = key, *map(_shape_of, arrays)
        with compiled.lock:
            compiled.num_calls[key] += num_calls
            if key not in compiled.functions and compiled.num_calls[key] > _CALLS_WORTH_A_TRACE:
                compiled.functions[key] = _traced(function, arrays)
        if key in compiled.functions:
            return compiled.functions[key](*arrays)
        result = function(self._plain, *arrays)
        compiled.num_calls[key] += max(result.size, arrays[-1].size) / _ENTRIES_A_CALL
        return result


class _ForValues(ParameterReader):
    """The reader of a trace that only NumPy's formulas will call."""

    is_differentiated = False


def _shape_of(rows: NumpyArray) -> tuple[int | None, ...]:
    """Returns the shape to compile for. Sets of a single row have a faster way of their own."""
    if rows.ndim == 2:
        return None, rows.shape[1]
    return None, 1 if rows.shape[1] == 1 else None, rows.shape[2]


def _traced(
    function: Callable[..., NumpyArray], arrays: tuple[NumpyArray, ...]
) -> Callable[..., NumpyArray]:
    specs = [tf.TensorSpec(_shape_of(each), tf.float64) for each in arrays]
    with tf.init_scope():
        compiled = tf.function(functools.partial(function, _ForValues()), autograph=False)
        # The result holds `function`, and so the kernels whose ids are in its key.
        return functools.partial(_called, compiled.get_concrete_function(*specs), function)


def _called(compiled: Callable[..., tf.Tensor], _: object, *arrays: NumpyArray) -> NumpyArray:
    return np.asarray(compiled(*map(tf.constant, arrays)))
