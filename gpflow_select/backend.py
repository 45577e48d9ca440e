"""
One spelling for NumPy and TensorFlow, so that a formula is written once.

Passes over the data run in NumPy, which is faster there and needs no graph on a worker. `Kuu`,
`Kuf` and training run in TensorFlow. A formula takes `xp = namespace(X)` and serves both.
"""

import functools
import itertools
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import scipy.special
import tensorflow as tf

Array: TypeAlias = Any
"""A NumPy array or a tensor."""

NumpyArray: TypeAlias = np.ndarray[Any, Any]


@tf.custom_gradient
def tensor_gram(rows: tf.Tensor) -> tuple[tf.Tensor, Any]:
    # Automatic differentiation misses the symmetry, and would multiply twice.
    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        return (upstream + tf.transpose(upstream)) @ rows

    return tf.matmul(rows, rows, transpose_b=True), gradient


def _numpy_scan(step: Any, items: NumpyArray, initial: Any) -> Any:
    states = list(itertools.accumulate(items, step, initial=initial))[1:]
    return tuple(np.stack(history) for history in zip(*states, strict=True))


NUMPY = SimpleNamespace(
    any=np.any,
    cast=np.asarray,
    concat=np.concatenate,
    cos=np.cos,
    cumsum=np.cumsum,
    exp=np.exp,
    fold=functools.reduce,
    gather=lambda array, rows, axis=0: np.take(array, rows, axis=axis),
    lgamma=scipy.special.gammaln,
    log=np.log,
    max=np.max,
    maximum=np.maximum,
    nonzero=np.flatnonzero,
    ones_like=np.ones_like,
    range=np.arange,
    reshape=np.reshape,
    scan=_numpy_scan,
    shape=np.shape,
    sqrt=np.sqrt,
    stack=np.stack,
    stop_gradient=np.asarray,
    sum=np.sum,
    transpose=np.transpose,
    where=np.where,
)

TENSORFLOW = SimpleNamespace(
    any=tf.reduce_any,
    cast=lambda value, dtype: tf.cast(tf.convert_to_tensor(value, dtype_hint=dtype), dtype),
    concat=tf.concat,
    cos=tf.cos,
    cumsum=tf.cumsum,
    exp=tf.exp,
    fold=tf.foldl,
    gather=lambda array, rows, axis=0: tf.gather(array, rows, axis=axis),
    lgamma=tf.math.lgamma,
    log=tf.math.log,
    max=tf.reduce_max,
    maximum=tf.maximum,
    nonzero=lambda mask: tf.where(mask)[:, 0],
    ones_like=tf.ones_like,
    range=tf.range,
    reshape=tf.reshape,
    scan=tf.scan,
    shape=tf.shape,
    sqrt=tf.sqrt,
    stack=tf.stack,
    stop_gradient=tf.stop_gradient,
    sum=tf.reduce_sum,
    transpose=tf.transpose,
    where=tf.where,
)


def namespace(array: Array) -> SimpleNamespace:
    return NUMPY if isinstance(array, np.ndarray) else TENSORFLOW


def as_float(xp: SimpleNamespace, value: Any) -> Array:
    """`value` in float64, which all the maths runs in whatever `default_float()` is."""
    return xp.cast(value, np.float64)


def is_compiling_with_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def row_blocks(num_rows: int, width: int) -> Iterator[slice]:
    """Slices of rows whose `width` features fit in a core's cache."""
    step = max(2**18 // max(width, 1), 64)
    return (slice(start, start + step) for start in range(0, num_rows, step))
