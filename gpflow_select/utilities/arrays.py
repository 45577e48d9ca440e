"""
This module gives NumPy and TensorFlow one spelling, so that each formula is written once.

Passes over the data and the search run in NumPy, which needs no graph. `Kuu`, `Kuf` and the model
run in TensorFlow. A formula takes `xp = namespace(X)` and then serves both.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.special
import tensorflow as tf

from .internals import is_compiling_with_xla, is_taping

NumpyArray: TypeAlias = np.ndarray

Array: TypeAlias = np.ndarray | tf.Tensor
"""Formulas that serve both libraries take either kind of array, and return the same kind."""

TensorFunction: TypeAlias = Callable[[tf.Tensor], tf.Tensor]


@tf.custom_gradient
def tensor_gram(rows: tf.Tensor) -> tuple[tf.Tensor, TensorFunction]:
    """Returns the Gram matrix `rows @ rowsᵀ`, with a gradient that takes one product."""

    # Automatic differentiation misses the symmetry, and would multiply twice.
    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        return (upstream + tf.transpose(upstream)) @ rows

    return tf.matmul(rows, rows, transpose_b=True), gradient


def solve_lower(factor: NumpyArray, values: NumpyArray, transpose: bool = False) -> NumpyArray:
    """
    Returns L⁻¹ values, or L⁻ᵀ values with `transpose`, for the lower triangular `factor` L.

    The system is posed from the right, so that BLAS need not reorder `values`.
    """
    if values.size == 0:
        return np.zeros(values.shape)
    solved = scipy.linalg.blas.dtrsm(1.0, factor, values.T, side=1, lower=1, trans_a=not transpose)
    return np.asarray(solved.T)


def cholesky(matrix: NumpyArray) -> NumpyArray:
    """Returns the lower Cholesky factor, or raises `LinAlgError`."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return np.asarray(factor)


def jittered_cholesky(
    K: tf.Tensor, least: float, sizes: tf.Tensor | None = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Returns the Cholesky factor of each matrix with jitter added, and the jitter that it took.

    The jitter is relative to the diagonal. It starts at `least` and, for each matrix by itself,
    grows a hundredfold while round-off breaks the factorisation. Neither result has a gradient.

    :param sizes: What the jitter is relative to, if not the diagonal of K itself.
    """
    K = tf.stop_gradient(K)
    sizes = None if sizes is None else tf.stop_gradient(sizes)

    def attempt(jitter: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.linalg.cholesky(with_jitter(K, jitter, sizes)), jitter

    def has_failed(factor: tf.Tensor, jitter: tf.Tensor) -> tf.Tensor:
        is_positive = tf.reduce_all(tf.linalg.diag_part(factor) > 0, axis=-1, keepdims=True)
        return (jitter < 1e-3) & ~is_positive

    def any_has_failed(factor: tf.Tensor, jitter: tf.Tensor) -> tf.Tensor:
        return tf.reduce_any(has_failed(factor, jitter))

    def try_again(factor: tf.Tensor, jitter: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return attempt(tf.where(has_failed(factor, jitter), 100 * jitter, jitter))

    first = least * ones_per_row(tf.linalg.diag_part(K))[..., None]
    factor, jitter = tf.while_loop(any_has_failed, try_again, attempt(first))
    return tf.stop_gradient(factor), tf.stop_gradient(jitter)


def with_jitter(
    K: tf.Tensor, jitter: tf.Tensor | float, sizes: tf.Tensor | None = None
) -> tf.Tensor:
    """Returns K with `jitter` times `sizes`, by default its own diagonal, added to the diagonal."""
    diagonal = tf.linalg.diag_part(K)
    return with_diagonal(K, diagonal + jitter * (diagonal if sizes is None else sizes) + 1e-300)


def with_diagonal(K: tf.Tensor, diagonal: tf.Tensor) -> tf.Tensor:
    """Returns K with another diagonal."""
    if is_compiling_with_xla():  # It cannot differentiate `set_diag` of an unknown shape.
        return K + tf.linalg.diag(diagonal - tf.linalg.diag_part(K))
    return tf.linalg.set_diag(K, diagonal)


def differentiable_cholesky(
    K: tf.Tensor, least: float, sizes: tf.Tensor | None = None
) -> tf.Tensor:
    """Returns the factor of `jittered_cholesky`, with a gradient in K."""
    factor, jitter = jittered_cholesky(K, least, sizes)
    if tf.executing_eagerly() and not is_taping():
        return factor
    sizes = None if sizes is None else tf.stop_gradient(sizes)
    return _with_cholesky_gradient(with_jitter(K, jitter, sizes), factor)


@tf.custom_gradient
def _with_cholesky_gradient(
    K: tf.Tensor, factor: tf.Tensor
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]]:
    """Returns K's known factor. Only a gradient has to factorise again."""

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(K)
            again = tf.linalg.cholesky(K)
        return tape.gradient(again, K, upstream), tf.zeros_like(upstream)

    return tf.identity(factor), gradient


def inverse_from(factor: NumpyArray) -> NumpyArray:
    """Returns (L Lᵀ)⁻¹ from the lower Cholesky factor L."""
    if factor.size == 0:
        return factor
    lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return np.asarray(inverse)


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


NUMPY = SimpleNamespace(
    acosh=np.arccosh,
    any=np.any,
    asinh=np.arcsinh,
    cast=np.asarray,
    cholesky=cholesky,
    clip=np.clip,
    concat=np.concatenate,
    cos=np.cos,
    cosh=np.cosh,
    cosine_sums=lambda values: np.fft.rfft(values).real,
    cumsum=np.cumsum,
    diag=np.diag,
    exp=np.exp,
    fold=functools.reduce,
    gram=lambda rows: rows @ rows.T,
    gather=lambda array, rows, axis=0: np.take(array, rows, axis=axis),
    lgamma=scipy.special.gammaln,
    log=np.log,
    log1p=np.log1p,
    logsumexp=_numpy_logsumexp,
    max=np.max,
    maximum=np.maximum,
    minimum=np.minimum,
    nonzero=np.flatnonzero,
    ones_like=np.ones_like,
    prod=np.prod,
    range=np.arange,
    reshape=np.reshape,
    round=np.round,
    scan=_numpy_scan,
    shape=np.shape,
    sign=np.sign,
    sin=np.sin,
    solve_lower=solve_lower,
    sqrt=np.sqrt,
    stack=np.stack,
    stop_gradient=np.asarray,
    sum=np.sum,
    take_along=lambda array, columns: np.take_along_axis(array, columns, 1),
    transpose=lambda array: array.swapaxes(-1, -2),
    where=np.where,
)

TENSORFLOW = SimpleNamespace(
    acosh=tf.acosh,
    any=tf.reduce_any,
    asinh=tf.asinh,
    cast=lambda value, dtype: tf.cast(tf.convert_to_tensor(value, dtype_hint=dtype), dtype),
    cholesky=tf.linalg.cholesky,
    clip=tf.clip_by_value,
    concat=tf.concat,
    cos=tf.cos,
    cosh=tf.cosh,
    # Not a cast, whose gradient logs a warning about discarding the imaginary part.
    cosine_sums=lambda values: tf.math.real(tf.signal.fft(tf.complex(values, 0 * values))),
    cumsum=tf.cumsum,
    diag=tf.linalg.diag,
    exp=tf.exp,
    fold=tf.foldl,
    gram=tensor_gram,
    gather=lambda array, rows, axis=0: tf.gather(array, rows, axis=axis),
    lgamma=tf.math.lgamma,
    log=tf.math.log,
    log1p=tf.math.log1p,
    logsumexp=tf.reduce_logsumexp,
    max=tf.reduce_max,
    maximum=tf.maximum,
    minimum=tf.minimum,
    nonzero=lambda mask: tf.where(mask)[:, 0],
    ones_like=tf.ones_like,
    prod=tf.reduce_prod,
    range=tf.range,
    reshape=tf.reshape,
    round=tf.round,
    scan=tf.scan,
    shape=tf.shape,
    sign=tf.sign,
    sin=tf.sin,
    solve_lower=tf.linalg.triangular_solve,
    sqrt=tf.sqrt,
    stack=tf.stack,
    stop_gradient=tf.stop_gradient,
    sum=tf.reduce_sum,
    take_along=lambda array, columns: tf.gather(array, columns, batch_dims=1),
    transpose=tf.linalg.matrix_transpose,
    where=tf.where,
)


def namespace(array: Array) -> SimpleNamespace:
    """Returns the functions of the library that `array` belongs to."""
    return NUMPY if isinstance(array, np.ndarray) else TENSORFLOW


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


def take_rows(array: tf.Tensor, positions: tf.Tensor) -> tf.Tensor:
    """Returns `array[positions]`. A plain gather's gradient would be `IndexedSlices`."""
    return tf.squeeze(tf.gather(array[None], positions, axis=1), axis=0)


def distinct(values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Returns the distinct entries along the first axis, and the place of each entry among them.

    XLA must know shapes, so there repeats are left in.
    """
    if is_compiling_with_xla():
        return values, tf.range(tf.shape(values)[0])
    if values.shape.rank == 1:
        return tuple(tf.unique(values))
    kept, places = tf.raw_ops.UniqueV2(x=values, axis=[0])
    return tf.ensure_shape(kept, [None, *values.shape[1:]]), tf.ensure_shape(places, [None])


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


def flattened(X: tf.Tensor) -> tf.Tensor:
    """Returns X [batch..., N, D] as one matrix [rows, D]."""
    if X.shape.rank == 2:
        return X
    width = tf.shape(X)[-1] if X.shape[-1] is None else X.shape[-1]
    return tf.reshape(X, [tf.reduce_prod(tf.shape(X)[:-1]), width])


def unflattened(rows: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Returns `rows` with the leading dimensions that `like` had before it was `flattened`."""
    if like.shape.rank == 2:
        return rows
    width = tf.shape(rows)[1] if rows.shape[1] is None else rows.shape[1]
    return tf.reshape(rows, tf.concat([tf.shape(like)[:-1], [width]], axis=0))
