"""Factors and triangular systems, in LAPACK for NumPy's arrays and with gradients for tensors."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import tensorflow as tf

from .arrays import Array, NumpyArray, TensorFunction, namespace, ones_per_row
from .internals import is_compiling_with_xla, is_plain_call


def gram(rows: Array) -> Array:
    """Returns the Gram matrix `rows @ rowsᵀ`."""
    return rows @ rows.T if isinstance(rows, np.ndarray) else _tensor_gram(rows)


@tf.custom_gradient
def _tensor_gram(rows: tf.Tensor) -> tuple[tf.Tensor, TensorFunction]:
    # Automatic differentiation misses the symmetry, and would multiply twice.
    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        return (upstream + tf.transpose(upstream)) @ rows

    return tf.matmul(rows, rows, transpose_b=True), gradient


def solve_lower(factor: Array, values: Array, transpose: bool = False) -> Array:
    """Returns L⁻¹ values, or L⁻ᵀ values with `transpose`, for each lower triangular `factor` L."""
    if not (isinstance(factor, np.ndarray) and isinstance(values, np.ndarray)):
        return tf.linalg.triangular_solve(factor, values, adjoint=transpose)
    if values.size == 0:
        return np.zeros(values.shape)
    if factor.ndim > 2:
        pairs = zip(factor, values, strict=True)
        return np.stack([solve_lower(*pair, transpose) for pair in pairs])
    # The system is posed from the right and in the factor's own order, so that BLAS copies neither.
    is_by_column = factor.flags.f_contiguous
    solved = scipy.linalg.blas.dtrsm(
        1.0,
        factor if is_by_column else factor.T,
        values.T,
        side=1,
        lower=is_by_column,
        trans_a=transpose != is_by_column,
    )
    return solved.T


def cholesky(matrix: Array) -> Array:
    """Returns the lower Cholesky factor. For NumPy's arrays a failure raises `LinAlgError`."""
    if not isinstance(matrix, np.ndarray):
        return tf.linalg.cholesky(matrix)
    if matrix.ndim > 2 or matrix.size == 0:
        factor, failed = np.linalg.cholesky(matrix), False
    else:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True)
    if failed or not np.isfinite(factor.diagonal(0, -2, -1)).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def inverse_from(factor: NumpyArray) -> NumpyArray:
    """Returns (L Lᵀ)⁻¹ from the lower Cholesky factor L."""
    if factor.size == 0:
        return factor
    lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return np.asarray(inverse)


def stable_cholesky(
    K: Array, least: float, sizes: Array | None = None, added: Array | float = 0.0
) -> Array:
    """
    Returns the factor of `jittered_cholesky`, with a gradient in K.

    :param added: What to add to the diagonal beside the jitter.
    """
    xp = namespace(K)
    sizes = xp.diagonal(K) if sizes is None else xp.stop_gradient(sizes)
    diagonal = xp.diagonal(K) + added + 1e-300
    if isinstance(K, np.ndarray):
        try:
            return cholesky(with_diagonal(K, diagonal + least * sizes))
        except np.linalg.LinAlgError:
            return jittered_cholesky(tf.constant(with_diagonal(K, diagonal)), least, sizes)[
                0
            ].numpy()
    factor, jitter = jittered_cholesky(with_diagonal(K, diagonal), least, sizes)
    if is_plain_call():
        return factor
    return _with_cholesky_gradient(with_diagonal(K, diagonal + jitter * sizes), factor)


def jittered_cholesky(
    K: tf.Tensor, least: float, sizes: Array | None = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Returns the Cholesky factor of each matrix with jitter added, and the jitter that it took.

    The jitter is relative to the diagonal. It starts at `least` and, for each matrix by itself,
    grows a hundredfold while round-off breaks the factorisation. Neither result has a gradient.

    :param sizes: What the jitter is relative to, if not the diagonal of K itself.
    """
    K = tf.stop_gradient(K)
    diagonal = tf.linalg.diag_part(K)
    sizes = diagonal if sizes is None else tf.stop_gradient(sizes)

    def attempt(jitter: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.linalg.cholesky(with_diagonal(K, diagonal + jitter * sizes + 1e-300)), jitter

    def has_failed(factor: tf.Tensor, jitter: tf.Tensor) -> tf.Tensor:
        is_positive = tf.reduce_all(tf.linalg.diag_part(factor) > 0, axis=-1, keepdims=True)
        return (jitter < 1e-3) & ~is_positive

    def any_has_failed(factor: tf.Tensor, jitter: tf.Tensor) -> tf.Tensor:
        return tf.reduce_any(has_failed(factor, jitter))

    def try_again(factor: tf.Tensor, jitter: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return attempt(tf.where(has_failed(factor, jitter), 100 * jitter, jitter))

    first = least * ones_per_row(diagonal)[..., None]
    factor, jitter = tf.while_loop(any_has_failed, try_again, attempt(first))
    return tf.stop_gradient(factor), tf.stop_gradient(jitter)


def with_diagonal(K: Array, diagonal: Array) -> Array:
    """Returns K with another diagonal."""
    if isinstance(K, np.ndarray):
        K = K.copy()
        np.einsum("...ii->...i", K)[...] = diagonal
        return K
    if is_compiling_with_xla():  # It cannot differentiate `set_diag` of an unknown shape.
        return K + tf.linalg.diag(diagonal - tf.linalg.diag_part(K))
    return tf.linalg.set_diag(K, diagonal)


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
