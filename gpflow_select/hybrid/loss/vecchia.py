"""
The algebra of a loss that is a sum of Gaussian conditionals, after Vecchia.

A set is some rows, of which the last are predicted from the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import tensorflow as tf

from ...kernels import matrices
from ...kernels.terms import Term
from ...utilities.arrays import NumpyArray, double
from ...utilities.internals import is_compiling_with_xla
from ...utilities.linear_algebra import jittered_cholesky
from ...utilities.loops import added_up, gradients_of
from ...utilities.parameters import TENSOR_READER, float_variables

GROSS = 300.0
"""A row is a gross outlier if its squared error is this many times the mean, its own included."""

_FIRST_ONLY = (
    "The default's training_loss has first derivatives only. For second ones, take differences of "
    "its gradient, or differentiate model.elbo()."
)


class Innovations(NamedTuple):
    """The loss's independent normal variables, `whitener @ residual`."""

    X: NumpyArray
    residual: NumpyArray
    whitener: scipy.sparse.csr_array
    """An array with a row for each row of the exact subset, and for each conditional."""
    precisions: NumpyArray
    """One over the variance of each of those, given the earlier ones."""
    targets: NumpyArray
    """The row of X that each is for."""
    num_exact: int

    @property
    def mean_square_error(self) -> float:
        """Returns that of the conditionals or, without any, of the exact subset's second half."""
        first = self.num_exact if len(self.precisions) > self.num_exact else self.num_exact // 2
        errors = (self.whitener @ self.residual) ** 2 / self.precisions[:, None]
        return float(errors[first:].mean())

    @property
    def losses(self) -> NumpyArray:
        """Returns the NLL of each target, given the earlier ones."""
        squares = np.mean((self.whitener @ self.residual) ** 2, axis=1)
        return np.asarray(np.log(2 * np.pi / self.precisions) + squares) / 2

    def gross_outlier(self) -> int | None:
        """Returns the row of X whose removal would lower the misfit most, if that is gross."""
        errors = self.whitener @ self.residual
        pulls = np.sum((self.whitener.T @ errors) ** 2, axis=1)
        gains = pulls / (np.ravel(self.whitener.power(2).sum(axis=0)) + 1e-300)
        worst = int(np.argmax(gains))
        return worst if gains[worst] > GROSS * np.sum(errors**2) / len(errors) else None

    def loss_of_all(self, num_rows: int) -> float:
        """Returns an estimate of -log p(Y) for each target."""
        head, later = np.split(self.losses, [self.num_exact])
        share = (num_rows - self.num_exact) / max(len(later), 1)
        return float(head.sum() + share * later.sum()) / num_rows


def factor_of_sets(
    terms: tuple[Term, ...], X: tf.Tensor, K: tf.Tensor, noise: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the Cholesky factor of the covariance of y, and the relative jitter that it took."""
    S = tf.linalg.set_diag(K, tf.linalg.diag_part(K) + noise)
    return jittered_cholesky(S, matrices.round_off(terms, X.shape[-1]))


def whitening_columns(factor: tf.Tensor, count: int | tf.Tensor) -> tf.Tensor:
    """Returns (-b, 1) / √d for each of the last rows, from its kriging weights b and variance d."""
    num_sets, size, _ = tf.unstack(tf.shape(factor))
    last = tf.one_hot(tf.range(size - count, size), size, axis=0, dtype=tf.float64)
    return tf.linalg.triangular_solve(factor, tf.tile(last[None], [num_sets, 1, 1]), adjoint=True)


def conditionals_loss(
    terms: tuple[Term, ...],
    X: tf.Tensor,
    noise: tf.Tensor,
    residual: tf.Tensor,
    head: tf.Tensor,
    sets: tf.Tensor,
) -> tf.Tensor:
    """
    Returns -log p of the exact subset, and of each set's last row given its others.

    With U those rows' whitening columns and α = S⁻¹y, the gradient in y is g = UUᵀy, and that in
    the covariance S is (UUᵀ - g (2α - g)ᵀ) / 2 for each output. A chunk's gradient is taken while
    it is still in the cache.
    """
    variables = float_variables(matrices.variables_read(terms, X))
    num_rows = tf.shape(X)[0]
    known = tf.stop_gradient(noise), tf.stop_gradient(residual)

    def of_sets(own: tf.Tensor, count: int | tf.Tensor) -> list[tf.Tensor]:
        own_noise, y = (tf.gather(each, own) for each in known)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(variables)
            K = matrices.matrix(TENSOR_READER, terms, tf.gather(X, own))
        factor, jitter = factor_of_sets(terms, X, K, own_noise)
        U = whitening_columns(factor, count)
        z = tf.matmul(U, y, transpose_a=True)
        alpha = tf.linalg.cholesky_solve(factor, y)
        in_y = U @ z
        left = tf.concat([U * (residual.shape[1] / 2), in_y], axis=2)
        right = tf.concat([U, in_y / 2 - alpha], axis=2)
        in_S = tf.matmul(left, right, transpose_b=True)
        in_noise = (1 + jitter) * tf.linalg.diag_part(in_S)
        deviations = tf.linalg.diag_part(factor)[:, -count:, None]
        return [
            tf.reduce_sum((np.log(2 * np.pi) + z * z) / 2 + tf.math.log(deviations)),
            *gradients_of(tape, K, variables, tf.linalg.set_diag(in_S, in_noise)),
            *(tf.math.unsorted_segment_sum(each, own, num_rows) for each in (in_noise, in_y)),
        ]

    def of_any(number: tf.Tensor) -> list[tf.Tensor]:
        # The exact subset shares the loop, since a second call of the kernel doubles the trace.
        own = tf.cond(number == 0, lambda: head[None], lambda: sets[number - 1])
        return of_sets(own, tf.where(number == 0, tf.size(head), 1))

    sources = [*map(tf.convert_to_tensor, variables), noise, residual]
    if is_compiling_with_xla():  # It needs one shape throughout a loop.
        totals = of_sets(head[None], head.shape[0])
        if sets.shape[0]:
            totals = added_up(lambda number: of_sets(sets[number], 1), sets.shape[0], totals)
    else:
        zeros = [double(0.0), *map(tf.zeros_like, sources)]
        totals = added_up(of_any, tf.shape(sets)[0] + 1, zeros)
    value, *gradients = map(tf.stop_gradient, totals)
    slopes, point = (
        tf.concat([tf.reshape(double(each), [-1]) for each in own], 0)
        for own in (gradients, sources)
    )
    # The second term is zero, and gives the tape the gradient that was found.
    return value + tf.reduce_sum(
        _not_differentiable(slopes, point) * (point - tf.stop_gradient(point))
    )


@tf.custom_gradient
def _not_differentiable(
    slopes: tf.Tensor, point: tf.Tensor
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tuple[None, tf.Tensor]]]:
    """Returns the slopes at the point. Only a second derivative sends them a gradient but zero."""

    def gradient(upstream: tf.Tensor) -> tuple[None, tf.Tensor]:
        is_first = ~tf.reduce_any(tf.abs(upstream) > 0)
        if tf.executing_eagerly() and not is_first:
            raise NotImplementedError(_FIRST_ONLY)
        # XLA drops assertions, so there the answer is NaN.
        with tf.control_dependencies([tf.debugging.Assert(is_first, [_FIRST_ONLY])]):
            return None, tf.where(is_first, tf.zeros_like(upstream), np.nan)

    return tf.identity(slopes), gradient
