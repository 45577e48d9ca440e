"""
Kernel matrices in float64, from calls to the user's own kernels.

GPflow forms squared distances as a² + b² - 2ab, which loses the digits of rows that are close
together and far from zero. So a stationary kernel sees each set of rows about its first, and a
stock one gets exact differences along any input that is long even then.
"""

import copy
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import kernels
from gpflow.kernels import Kernel

from ..utilities.arrays import Array, double, flattened, take_columns, unflattened
from ..utilities.contents import is_value
from ..utilities.internals import call_users, is_compiling_with_xla
from ..utilities.loops import for_each, in_blocks, when
from ..utilities.parameters import (
    TENSOR_READER,
    Leaf,
    ParameterReader,
    as_model_float,
    variables_read_by,
)
from .terms import Term, active_columns

ISOTROPIC = (
    kernels.SquaredExponential,
    kernels.Exponential,
    kernels.Matern12,
    kernels.Matern32,
    kernels.Matern52,
    kernels.RationalQuadratic,
)

_FAR = 100.0
"""Rows within this many lengthscales lose 1e-12 of a square distance, which the jitter covers."""

_ROWS_A_CALL = 200
"""A kernel's matrix of this many rows takes about as long as the call itself."""


def matrix(read: ParameterReader, terms: Iterable[Term], A: Array, B: Array | None = None) -> Array:
    """Returns k(A, B), or k(A) with any `White` in it. A and B may share one batch dimension."""
    return _evaluated(read, terms, _matrix, A, *([] if B is None else [B]))


def diagonal(read: ParameterReader, terms: Iterable[Term], A: Array) -> Array:
    """Returns k(a, a) for each row of A."""
    return _evaluated(read, terms, _diagonal, A)


def correlation(read: ParameterReader, terms: Sequence[Term], A: Array, B: Array) -> Array:
    """Returns k(a, b) / √(k(a, a) k(b, b)). A and B may share one batch dimension."""

    def of_rows(read: ParameterReader, A: Array, B: Array) -> Array:
        left, right = (unflattened(diagonal(read, terms, flattened(X))[:, None], X) for X in (A, B))
        return matrix(read, terms, A, B) / read.xp.sqrt(left * read.xp.transpose(right) + 1e-300)

    key = correlation, _identity_of(terms)
    return read.evaluate(key, of_rows, A, B, num_calls=_num_calls(terms, A, B))


def variables_read(terms: Sequence[Term], X: Array) -> list[Leaf]:
    """Returns every parameter or variable that these terms' values at rows like X depend on."""
    own = [kernel for term in terms for kernel in term.kernels]
    return variables_read_by(own, lambda: matrix(TENSOR_READER, terms, double(X[:2])))


def takes_any_rows(terms: Iterable[Term], width: int) -> bool:
    """Returns whether these kernels are known to take any real rows, and not only the data's."""
    return all(_runs_in_double(kernel, width) for term in terms for kernel in term.kernels)


def round_off(terms: Iterable[Term], width: int) -> float:
    """Returns the relative jitter that keeps k(A, A) positive definite. Saved sums depend on it."""
    if takes_any_rows(terms, width):
        return 1e-10
    return 1e-8 if gpflow.default_float() == np.float64 else 1e-5


def with_values(kernel: Kernel, value_of: Callable[[Leaf], Array]) -> Kernel:
    """Returns a shallow copy of `kernel`, with `value_of` each parameter in its place."""
    view = copy.copy(kernel)
    for name, value in vars(kernel).items():
        if is_value(value) and value.dtype.is_floating:
            view.__dict__[name] = double(value_of(value))
        elif isinstance(value, Kernel):
            view.__dict__[name] = with_values(value, value_of)
    return view


def _evaluated(
    read: ParameterReader, terms: Iterable[Term], of_kernel: Callable[..., Array], *rows: Array
) -> Array:
    """Returns the sum over the terms of the product of `of_kernel` of their kernels."""
    terms = tuple(terms)

    def combined(read: ParameterReader, *rows: Array) -> Array:
        values = ([of_kernel(read, kernel, *rows) for kernel in term.kernels] for term in terms)
        return functools.reduce(operator.add, (functools.reduce(operator.mul, v) for v in values))

    key = of_kernel, _identity_of(terms)
    return read.evaluate(key, combined, *rows, num_calls=_num_calls(terms, *rows))


def _goes_pair_by_pair(kernel: Kernel, A: Array, B: Array | None = None) -> bool:
    """Returns whether these are batches in which GPflow would pair every set with every other."""
    return len(A.shape) == 3 and B is not None and type(kernel) not in ISOTROPIC


def _num_calls(terms: Iterable[Term], *rows: Array) -> int:
    """Returns how many times the costliest of the kernels is called eagerly for these rows."""
    is_looped = any(_goes_pair_by_pair(each, *rows) for term in terms for each in term.kernels)
    return (rows[0].shape[0] or 1) if is_looped else 1


def _identity_of(terms: Iterable[Term]) -> Hashable:
    return tuple(tuple(map(id, term.kernels)) for term in terms)


def _diagonal(read: ParameterReader, kernel: Kernel, A: Array) -> Array:
    return _called(read, kernel, A, full_cov=False)


def _matrix(read: ParameterReader, kernel: Kernel, A: Array, B: Array | None = None) -> Array:
    if _is_stationary(kernel):
        origin = read.xp.stop_gradient(read.xp.sum(A[..., :1, :], axis=-2, keepdims=True))
        A = A - origin
        B = None if B is None else B - origin
    if B is not None and _goes_pair_by_pair(kernel, A, B):
        if isinstance(A, np.ndarray):
            return np.stack([_called(read, kernel, *pair) for pair in zip(A, B, strict=True)])
        return for_each(functools.partial(_called, read, kernel), [A, B])
    if len(A.shape) == 3 and not _takes_batches(kernel):
        return read.run(_set_by_set, kernel, as_model_float(A))
    return _called(read, kernel, A, *([] if B is None else [B]))


def _set_by_set(kernel: Kernel, sets: tf.Tensor) -> tf.Tensor:
    """Returns k(A) for each of the sets [B, n, D], from calls without a batch dimension."""
    if not tf.executing_eagerly():
        return tf.vectorized_map(lambda rows: call_users(kernel, rows), sets)
    # That would trace at every call. Small sets share one, whose diagonal blocks are theirs.
    size = sets.shape[1]

    def diagonal_blocks(some: tf.Tensor) -> tf.Tensor:
        K = tf.reshape(kernel(flattened(some)), [len(some), size, len(some), size])
        return tf.einsum("bibj->bij", K)

    return in_blocks(diagonal_blocks, [sets], _ROWS_A_CALL // max(size, 1) + 1)


def _called(read: ParameterReader, kernel: Kernel, *rows: Array, **options: bool) -> Array:
    """Returns the kernel's value at the reader's parameters, in float64 if the kernel allows."""
    if not _runs_in_double(kernel, rows[0].shape[-1]):
        return read.run(kernel, *map(as_model_float, rows), **options)
    view = with_values(kernel, lambda each: read.xp.reshape(read(each), each.shape))
    if type(kernel) in ISOTROPIC and not options:
        return read.xp.cast(view.K_r2(_scaled_square_distance(read, view, *rows)), np.float64)
    return read.xp.cast(view(*map(double, rows), **options), np.float64)


def _scaled_square_distance(read: ParameterReader, kernel: Kernel, *rows: Array) -> tf.Tensor:
    """Returns square distances in the lengthscales of a stock isotropic kernel."""
    width = rows[0].shape[-1]
    columns = active_columns(kernel, width)
    if len(rows) == 2 and rows[0].shape[-2] == 1:  # One product then does all that is broadcast.
        inverse_squares = tf.reshape(kernel.lengthscales**-2 * np.ones(len(columns)), [-1, 1])
        weights = tf.scatter_nd(np.array(columns)[:, None], inverse_squares, [width, 1])
        squares = tf.math.squared_difference(double(rows[1]), double(rows[0]))
        return tf.linalg.matrix_transpose(squares @ weights)
    return _square_distance(read, *(kernel.scale(take_columns(double(X), columns)) for X in rows))


def _square_distance(read: ParameterReader, *rows: tf.Tensor) -> tf.Tensor:
    """Returns square distances by a fast product, and exactly along inputs that span far."""
    width = rows[0].shape[-1]
    if is_compiling_with_xla() or width == 1:
        return tf.reduce_sum(tf.square(rows[0][..., None, :] - rows[-1][..., None, :, :]), axis=-1)
    is_far = tf.reduce_any(tf.reshape(tf.abs(tf.stop_gradient(rows[0])) > _FAR, [-1, width]), 0)

    def by_product(*rows: tf.Tensor) -> tf.Tensor:
        squares = [tf.reduce_sum(tf.square(each), axis=-1, keepdims=True) for each in rows]
        left = tf.concat([rows[0], squares[0], tf.ones_like(squares[0])], axis=-1)
        right = tf.concat([-2 * rows[-1], tf.ones_like(squares[-1]), squares[-1]], axis=-1)
        return tf.matmul(left, right, transpose_b=True)

    def with_far_inputs() -> tf.Tensor:
        # With the inputs first, an empty set of them costs little.
        picker = tf.one_hot(tf.where(is_far)[:, 0], width, dtype=tf.float64)
        far = [tf.matmul(picker, each, transpose_b=True) for each in rows]
        exact = tf.square(tf.expand_dims(far[0], -1) - tf.expand_dims(far[-1], -2))
        near = (each * tf.cast(~is_far, tf.float64) for each in rows)
        return by_product(*near) + tf.reduce_sum(exact, axis=-3)

    if read.is_differentiated:  # A branch would slow the trace of a gradient more than it saves.
        return with_far_inputs()
    return when(tf.reduce_any(is_far), with_far_inputs, lambda: by_product(*rows))


def _runs_in_double(kernel: Kernel, width: int) -> bool:
    """Returns whether it is a stock kernel that can work in float64 under any `default_float()`."""
    if type(kernel) is kernels.Periodic:
        return type(kernel.base_kernel) in ISOTROPIC and len(active_columns(kernel, width)) == 1
    return type(kernel) in (*ISOTROPIC, kernels.Linear, kernels.Constant, kernels.White)


def _is_stationary(kernel: Kernel) -> bool:
    """
    Returns whether the kernel is known to depend only on differences between rows.

    A subclass counts only if it has left the way from rows to distances as GPflow has it.
    """
    steps = "__call__", "slice", "K", "scale", "scaled_squared_euclid_dist"
    return type(kernel) in (kernels.Periodic, kernels.Cosine) or all(
        getattr(type(kernel), name, None) is getattr(kernels.IsotropicStationary, name)
        for name in steps
    )


def _takes_batches(kernel: Kernel) -> bool:
    """Returns whether it is GPflow's or ours. GPflow's models never pass a user's any batches."""
    inner = (each for each in (kernel, *kernel.submodules) if isinstance(each, Kernel))
    return all(type(each).__module__.startswith(("gpflow.", "gpflow_select.")) for each in inner)
