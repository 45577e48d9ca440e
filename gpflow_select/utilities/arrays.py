"""
One spelling for NumPy and TensorFlow, so that each formula is written once.

Passes over the data and the search run in NumPy, which needs no graph. `Kuu`, `Kuf` and the model
run in TensorFlow. A formula takes `xp = namespace(X)` and then serves both.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Annotated, TypeAlias

import numpy as np
import scipy.linalg
import scipy.special
import tensorflow as tf

NumpyArray: TypeAlias = np.ndarray

Array: TypeAlias = np.ndarray | tf.Tensor
"""Formulas that serve both libraries take either kind of array, and return the same kind."""

FixedShape: TypeAlias = Annotated[Array, 0]
TwoFreeAxes: TypeAlias = Annotated[Array, 2]
"""Added rows change the length of a posterior's arrays along their first axis, or as these say."""

TensorFunction: TypeAlias = Callable[[tf.Tensor], tf.Tensor]


def _numpy_scan(
    step: Callable[..., tuple[NumpyArray, ...]], items: NumpyArray, initial: tuple[NumpyArray, ...]
) -> tuple[NumpyArray, ...]:
    """Returns every state of a recurrence, as `tf.scan` does."""
    states = list(itertools.accumulate(items, step, initial=initial))[1:]
    return tuple(np.stack(history) for history in zip(*states, strict=True))


def _numpy_logsumexp(values: NumpyArray, axis: int) -> NumpyArray:
    # SciPy's checks cost more than the sum, at the sizes that the search calls this with.
    peak = np.maximum(values.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(values - peak).sum(axis=axis)) + peak.squeeze(axis))


def _numpy_gather(array: NumpyArray, rows: NumpyArray, axis: int = 0) -> NumpyArray:
    return np.take(array, rows, axis=axis)


def _numpy_matmul(
    a: NumpyArray, b: NumpyArray, transpose_a: bool = False, transpose_b: bool = False
) -> NumpyArray:
    return (a.swapaxes(-1, -2) if transpose_a else a) @ (b.swapaxes(-1, -2) if transpose_b else b)


NUMPY = SimpleNamespace(
    acosh=np.arccosh,
    all=np.all,
    any=np.any,
    argmin=np.argmin,
    argsort=functools.partial(np.argsort, kind="stable"),
    asinh=np.arcsinh,
    bincount=np.bincount,
    bits=lambda array: np.ascontiguousarray(array).view(np.int64),
    cast=np.asarray,
    clip=np.clip,
    concat=np.concatenate,
    contiguous=np.ascontiguousarray,
    cos=np.cos,
    cosh=np.cosh,
    cosine_sums=lambda values: np.fft.rfft(values).real,
    cumsum=np.cumsum,
    diag=np.diag,
    diagonal=functools.partial(np.diagonal, axis1=-2, axis2=-1),
    ensure_shape=lambda array, _: array,
    exp=np.exp,
    eye=np.eye,
    fold=functools.reduce,
    gather=_numpy_gather,
    isfinite=np.isfinite,
    lgamma=scipy.special.gammaln,
    log=np.log,
    log1p=np.log1p,
    logsumexp=_numpy_logsumexp,
    matmul=_numpy_matmul,
    max=np.max,
    maximum=np.maximum,
    min=np.min,
    minimum=np.minimum,
    nonzero=np.flatnonzero,
    ones_like=np.ones_like,
    prod=np.prod,
    range=np.arange,
    repeat=np.repeat,
    reshape=np.reshape,
    round=np.round,
    scan=_numpy_scan,
    segment_sum=lambda values, places, count: np.bincount(places.ravel(), values.ravel(), count),
    shape=np.shape,
    sign=np.sign,
    sin=np.sin,
    size=np.size,
    sqrt=np.sqrt,
    stack=np.stack,
    stop_gradient=np.asarray,
    sum=np.sum,
    transpose=lambda array: array.swapaxes(-1, -2),
    where=np.where,
    zeros_like=np.zeros_like,
)

TENSORFLOW = SimpleNamespace(
    acosh=tf.acosh,
    all=tf.reduce_all,
    any=tf.reduce_any,
    argmin=tf.argmin,
    argsort=functools.partial(tf.argsort, stable=True),
    asinh=tf.asinh,
    bincount=tf.math.bincount,
    bits=functools.partial(tf.bitcast, type=tf.int64),
    cast=lambda value, dtype: tf.cast(tf.convert_to_tensor(value, dtype_hint=dtype), dtype),
    clip=tf.clip_by_value,
    concat=tf.concat,
    contiguous=tf.identity,
    cos=tf.cos,
    cosh=tf.cosh,
    # Not a cast, whose gradient logs a warning about discarding the imaginary part.
    cosine_sums=lambda values: tf.math.real(tf.signal.fft(tf.complex(values, 0 * values))),
    cumsum=tf.cumsum,
    diag=tf.linalg.diag,
    diagonal=tf.linalg.diag_part,
    ensure_shape=tf.ensure_shape,
    exp=tf.exp,
    eye=functools.partial(tf.eye, dtype=tf.float64),
    fold=tf.foldl,
    gather=lambda array, rows, axis=0: tf.gather(array, rows, axis=axis),
    isfinite=tf.math.is_finite,
    lgamma=tf.math.lgamma,
    log=tf.math.log,
    log1p=tf.math.log1p,
    logsumexp=tf.reduce_logsumexp,
    matmul=tf.matmul,
    max=tf.reduce_max,
    maximum=tf.maximum,
    min=tf.reduce_min,
    minimum=tf.minimum,
    nonzero=lambda mask: tf.where(mask)[:, 0],
    ones_like=tf.ones_like,
    prod=tf.reduce_prod,
    range=tf.range,
    repeat=tf.repeat,
    reshape=tf.reshape,
    round=tf.round,
    scan=tf.scan,
    segment_sum=tf.math.unsorted_segment_sum,
    shape=tf.shape,
    sign=tf.sign,
    sin=tf.sin,
    size=tf.size,
    sqrt=tf.sqrt,
    stack=tf.stack,
    stop_gradient=tf.stop_gradient,
    sum=tf.reduce_sum,
    transpose=tf.linalg.matrix_transpose,
    where=tf.where,
    zeros_like=tf.zeros_like,
)


def namespace(array: Array) -> SimpleNamespace:
    """Returns the functions of the library that `array` belongs to."""
    return NUMPY if isinstance(array, np.ndarray | np.generic) else TENSORFLOW


def as_float(xp: SimpleNamespace, value: Array | float) -> Array:
    """Returns `value` in float64, which all the maths runs in whatever `default_float()` is."""
    return xp.cast(value, np.float64)


def double(value: Array | float) -> tf.Tensor:
    """Returns `value` as a float64 tensor."""
    return as_float(TENSORFLOW, value)


def take_columns(X: Array, columns: tuple[int, ...]) -> Array:
    """Returns the given columns of X, without a copy if they are all of them."""
    if X.shape[-1] == len(columns) and columns == tuple(range(len(columns))):
        return X
    return namespace(X).gather(X, np.array(columns, dtype=np.int64), axis=-1)


def ones_per_row(X: Array) -> Array:
    """Returns a one for each row of X, in the kind of array that X is."""
    xp = namespace(X)
    return xp.ones_like(xp.sum(X[..., :1], axis=-1))


def row_blocks(num_rows: int, width: int, least: int = 64) -> Iterator[slice]:
    """Yields slices of rows, each so short that `width` features of it fit in a core's cache."""
    step = max(2**18 // max(width, 1), least)
    return (slice(start, start + step) for start in range(0, num_rows, step))


def best_first(log_scores: NumpyArray, tolerance: float = 1e-9) -> NumpyArray:
    """
    Returns the positions by falling score, so that round-off never decides a tie.

    Among scores that are equal to within `tolerance`, the earlier comes first.

    >>> best_first(np.array([1.0, 2.0, 2.0 + 1e-15])).tolist()
    [1, 2, 0]
    """
    order = np.argsort(-log_scores, kind="stable")
    with np.errstate(invalid="ignore"):  # two infinite scores are a tie
        falls = -np.diff(log_scores[order], prepend=np.inf) > tolerance
    return np.asarray(order[np.lexsort((order, np.cumsum(falls)))])


def flattened(X: Array) -> Array:
    """Returns X [batch..., N, D] as one matrix [rows, D]."""
    if len(X.shape) == 2:
        return X
    xp = namespace(X)
    width = xp.shape(X)[-1] if X.shape[-1] is None else X.shape[-1]
    return xp.reshape(X, [xp.prod(xp.shape(X)[:-1]), width])


def unflattened(rows: Array, like: Array) -> Array:
    """Returns `rows` with the leading dimensions that `like` had before it was `flattened`."""
    if len(like.shape) == 2:
        return rows
    xp = namespace(rows)
    width = xp.shape(rows)[1] if rows.shape[1] is None else rows.shape[1]
    return xp.reshape(rows, xp.concat([xp.shape(like)[:-1], [width]], 0))
