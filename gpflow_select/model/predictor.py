"""
This module predicts from a basis and the posterior of its weights, in bounded memory.

With v(x) the whitened functions and w their weights, f(x) = v(x)ᵀw + r(x). The leftover r has the
covariance R = K - Q. Here r keeps its prior, as in SGPR, and `hybrid/kriging.py` conditions it on
the nearest rows.
"""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..core.basis import Basis
from ..core.block import Remainder, remainder_matrix, remainder_variance
from ..utilities.arrays import TensorFunction, flattened, unflattened, with_diagonal
from ..utilities.loops import BLOCK_FLOATS, in_blocks
from ..utilities.parameters import TENSOR_READER

_WHOLE_MATRIX_ROWS = 512
"""A kernel matrix of more rows is made in pieces, since the kernel has several temporaries."""


class Weights(NamedTuple):
    """This is the posterior of the whitened weights, or some draws from it."""

    columns: tf.Tensor
    """These are [M, S]: the mean for each output, or the draws."""
    root: TensorFunction
    """This multiplies by a matrix U, where UᵀU is the covariance."""

    @staticmethod
    def of(LB: tf.Tensor, c: tf.Tensor) -> "Weights":
        """Returns the posterior that GPflow's SGPR describes by LB and c."""
        mean = tf.linalg.triangular_solve(LB, c, adjoint=True)
        return Weights(mean, functools.partial(tf.linalg.triangular_solve, LB))


class Pointwise(NamedTuple):
    """This is the posterior at each of N rows, as f = aᵀw + shift + an independent leftover."""

    projected: tf.Tensor
    """This is aᵀ times the weights' columns, as [N, S]."""
    shift: tf.Tensor
    """This is what the nearest rows add, as [N, P] or zeros of [N, 1]."""
    weights_variance: tf.Tensor
    """This is the variance of aᵀw, as [N]."""
    leftover: tf.Tensor
    """This is the variance of the leftover, as [N]."""
    centres: tf.Tensor
    """Rows with the same centre, of these [N, D], have the same nearest rows."""

    scale: tf.Tensor
    """This is the factor on every variance, the noise's too, as [N]."""


POINTWISE_TYPES = Pointwise(*[tf.float64] * len(Pointwise._fields))


class Marginals(NamedTuple):
    """These are the mean and the variance of f, with the factor that the noise gets too."""

    mean: tf.Tensor
    variance: tf.Tensor
    scale: tf.Tensor


@dataclass(frozen=True, eq=False)
class Predictor:
    """A predictor gives the marginal and the joint posterior of f, less the mean function."""

    basis: Basis
    remainders: list[Remainder]

    dense_arrays: ClassVar[int] = 3
    """A joint covariance of N rows holds this many arrays of N² at once."""

    def pointwise(self, X: tf.Tensor, weights: Weights, summand: int | None = None) -> Pointwise:
        """Returns the posterior at each row of X, for f or for one summand of the kernel."""

        def at(rows: tf.Tensor) -> Pointwise:
            features, leftover = self.prior_at(rows, summand)
            return summarised(features, 0 * rows[:, :1], leftover, 0 * rows, weights)

        size = BLOCK_FLOATS // tf.maximum(tf.shape(weights.columns)[0], 1) + 1
        return in_blocks(at, [X], size, POINTWISE_TYPES)

    def marginals(self, X: tf.Tensor, weights: Weights, summand: int | None = None) -> Marginals:
        """Returns the marginals at X, which may have batch dimensions."""
        rows = flattened(X)
        found = self.pointwise(rows, weights, summand)
        variance = found.weights_variance + found.leftover + self.white_variance(rows, summand)
        variance = tf.repeat((found.scale * variance)[:, None], weights.columns.shape[-1], axis=1)
        results = found.projected + found.shift, variance, found.scale[:, None]
        return Marginals(*(unflattened(each, X) for each in results))

    def joint(self, X: tf.Tensor, weights: Weights) -> MeanAndVariance:
        """Returns the mean [batch..., N, P] and the covariance [batch..., N, N]."""
        features = self.features(flattened(X))
        mean = unflattened(tf.matmul(features, weights.columns, transpose_a=True), X)
        kept = unflattened(tf.transpose(self.basis.keeps_residual()[:, None] * features), X)
        solved = unflattened(tf.transpose(weights.root(features)), X)
        left = tf.concat([solved, kept], axis=-1)
        right = tf.concat([solved, -kept], axis=-1)
        covariance = self.prior_matrix(X) + tf.matmul(left, right, transpose_b=True)

        leftover = remainder_variance(self.remainders, X) - tf.reduce_sum(kept**2, axis=-1)
        variance = tf.maximum(leftover, 0.0) + tf.reduce_sum(solved**2, axis=-1)
        return mean, with_diagonal(covariance, variance + self.white_variance(X))

    def nearest(self, centres: tf.Tensor) -> tf.Tensor:
        """Returns the numbers of the training rows that each patch uses, of which it has none."""
        return tf.zeros([tf.shape(centres)[0], 0], tf.int64)

    def leftover_covariance(
        self, X: tf.Tensor, features: tf.Tensor, numbers: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Returns the leftover's covariance [B, T, T] in each set of rows, and their prior variances.

        :param X: The sets, as [B, T, D].
        :param features: Their whitened features, as [B, T, M].
        :param numbers: The training rows that each set is conditioned on, from `nearest`.
        """
        K = remainder_matrix(self.remainders, X)
        kept = self.kept(features)
        K = K + tf.zeros_like(X[..., :1] + tf.linalg.matrix_transpose(X[..., :1]))
        return K - tf.matmul(kept, kept, transpose_b=True), tf.linalg.diag_part(K)

    def features(self, X: tf.Tensor, summand: int | None = None) -> tf.Tensor:
        """Returns v(x) as [M, N], or one summand's part of it."""
        # Blocks keep what they compute, and a tensor from one loop's body is no use in another.
        return self.basis.mapped(lambda array: array).whitened(TENSOR_READER, X, summand)

    def kept(self, features: tf.Tensor) -> tf.Tensor:
        """Returns those of the features [..., M] whose Q is taken from the remainders."""
        return features * self.basis.keeps_residual()

    def prior_at(self, X: tf.Tensor, summand: int | None) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns v(x) as [M, N], and the prior variance of the leftover as [N]."""
        features = self.features(X, summand)
        keeps = self.basis.keeps_residual()[None]
        leftover = remainder_variance(of_summand(summand, self.remainders), X)
        leftover -= (keeps @ tf.square(features))[0]
        if summand is not None:  # Summands that share a function are uncertain of their shares.
            others = self.features(X) - features
            leftover += ((1 - keeps) @ (features * others))[0]
        return features, leftover

    def prior_matrix(self, X: tf.Tensor) -> tf.Tensor:
        """Returns the remainders' covariance among the rows of X."""
        if not self.remainders or not is_made_in_pieces(X):
            return remainder_matrix(self.remainders, X)
        size = _WHOLE_MATRIX_ROWS**2 // X.shape[0] + 1
        return in_blocks(lambda rows: remainder_matrix(self.remainders, rows, X), [X], size)

    def white_variance(self, X: tf.Tensor, summand: int | None = None) -> tf.Tensor:
        """Returns the variance that the kernel's `White` terms add to f."""
        return remainder_variance(of_summand(summand, [Remainder(self.basis.noise_terms)]), X)


def is_made_in_pieces(X: tf.Tensor) -> bool:
    """Returns whether X is one long set of rows, whose kernel matrix is made in pieces."""
    return X.shape.rank == 2 and (X.shape[0] or 0) > _WHOLE_MATRIX_ROWS


def summarised(
    a: tf.Tensor, shift: tf.Tensor, leftover: tf.Tensor, centres: tf.Tensor, weights: Weights
) -> Pointwise:
    """Returns what is needed of a [M, N], which is too large to keep for every row."""
    return Pointwise(
        projected=tf.matmul(a, weights.columns, transpose_a=True),
        shift=shift,
        weights_variance=tf.reduce_sum(tf.square(weights.root(a)), axis=0),
        leftover=tf.maximum(leftover, 0.0),
        centres=centres,
        scale=tf.ones_like(leftover),
    )


def remainders_of(basis: Basis) -> list[Remainder]:
    """Returns the remainders of a basis, without any that are known to be zero."""
    remainders = basis.remainders(TENSOR_READER)
    return [each for each in remainders if tf.get_static_value(each.scale) != 0]


def of_summand(summand: int | None, remainders: list[Remainder]) -> list[Remainder]:
    """Returns the part of the remainders that belongs to one summand, or all of them for None."""
    kept = (
        each._replace(terms=tuple(term for term in each.terms if summand in (None, term.summand)))
        for each in remainders
    )
    return [each for each in kept if each.terms]
