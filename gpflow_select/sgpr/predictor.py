"""
Predictions from a basis and the posterior of its weights, in bounded memory.

With v(x) the whitened functions and w their weights, f(x) = v(x)ᵀw + r(x). The leftover r has the
covariance R = K - Q. Here r keeps its prior, as in SGPR, and `hybrid/posterior/kriging.py`
conditions it on the nearest rows. Every formula serves NumPy's arrays and tensors alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..features.basis import Basis
from ..features.block import Remainder, of_summand, remainder_matrix, remainder_variance
from ..utilities.arrays import Array, flattened, unflattened
from ..utilities.linear_algebra import with_diagonal
from ..utilities.loops import BLOCK_FLOATS, in_blocks
from ..utilities.parameters import TENSOR_READER, ParameterReader
from .weights import Weights

_WHOLE_MATRIX_ROWS = 512
"""A kernel matrix of more rows is made in pieces, since the kernel has several temporaries."""


class Pointwise(NamedTuple):
    """The posterior at each of N rows, as f = aᵀw + shift + an independent leftover."""

    projected: Array
    """aᵀ times the weights' columns, as [N, S]."""
    shift: Array
    """What the nearest rows add, as [N, P] or zeros of [N, 1]."""
    weights_variance: Array
    """The variance of aᵀw, as [N]."""
    leftover: Array
    """The variance of the leftover, as [N]."""
    prior_variance: Array
    """The variance of f before any rows were seen, as [N]."""
    centres: Array
    """The places whose nearest training rows were used, as [N, D]."""


POINTWISE_TYPES = Pointwise(*[np.float64] * len(Pointwise._fields))


class Marginals(NamedTuple):
    """The mean and the variance of f, each as [N, P]."""

    mean: Array
    variance: Array
    local_scale: Array
    """The factor that is in the variance, and that the noise gets too. It may be [N, 1]."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """The marginal and the joint posterior of f, less the mean function."""

    basis: Basis
    weights: Weights
    read: ParameterReader = TENSOR_READER
    advance: Callable[[int], object] = lambda _: None
    """A function that is told how many more rows `pointwise` has finished."""
    local_scale: Callable[[Array, Pointwise], Array] | None = None
    """A function that gives a factor [N, P] on the variances at some rows."""

    @property
    def remainders(self) -> list[Remainder]:
        return remainders_of(self.basis, self.read)

    @property
    def dense_arrays(self) -> int:
        """How many arrays of N² a joint covariance of N rows holds at once."""
        return 3

    def pointwise(self, X: Array, summand: int | None = None) -> Pointwise:
        """Returns the posterior at each row of X, for f or for one summand of the kernel."""
        xp = self.read.xp

        def at(rows: Array) -> Pointwise:
            features, leftover = self.prior_at(rows, summand)
            prior_variance = leftover + xp.sum(features * features, axis=0)
            self.advance(rows.shape[0])
            return self.summarised(features, 0 * rows[:, :1], leftover, prior_variance, rows)

        size = BLOCK_FLOATS // (4 * xp.shape(self.weights.columns)[0] + 1) + 1
        # The work is in a few large triangular systems, which BLAS shares between the cores itself.
        return in_blocks(at, [X], size, POINTWISE_TYPES, in_threads=False)

    def marginals(self, X: Array, summand: int | None = None) -> Marginals:
        """Returns the marginals at the rows X."""
        found = self.pointwise(X, summand)
        scale = self.read.xp.ones_like(X[:, :1])
        if self.local_scale is not None:
            scale = self.local_scale(X, found)
        variance = found.weights_variance + found.leftover + self.white_variance(X, summand)
        for_each_output = self.read.xp.ones_like(found.projected) * variance[:, None]
        return Marginals(found.projected + found.shift, scale * for_each_output, scale)

    def marginals_in_batches(self, X: Array, summand: int | None = None) -> Marginals:
        """Returns the marginals at rows that may have batch dimensions."""
        return Marginals(*(unflattened(each, X) for each in self.marginals(flattened(X), summand)))

    def summarised(
        self, a: Array, shift: Array, leftover: Array, prior_variance: Array, centres: Array
    ) -> Pointwise:
        """Returns what is needed of a [M, N], which is too large to keep for every row."""
        xp = self.read.xp
        spread = self.weights.root(a)
        return Pointwise(
            projected=xp.matmul(a, self.weights.columns, transpose_a=True),
            shift=shift,
            weights_variance=xp.sum(spread * spread, axis=0),
            leftover=xp.maximum(leftover, 0.0),
            prior_variance=prior_variance,
            centres=centres,
        )

    def joint(self, X: Array) -> tuple[Array, Array]:
        """Returns the mean [batch..., N, P] and the covariance [batch..., N, N]."""
        xp = self.read.xp
        features = self.features(flattened(X))
        mean = unflattened(xp.matmul(features, self.weights.columns, transpose_a=True), X)
        kept = unflattened(xp.transpose(self.basis.keeps_residual()[:, None] * features), X)
        spread = unflattened(xp.transpose(self.weights.root(features)), X)
        covariance = xp.matmul(spread, spread, transpose_b=True)
        if self.remainders:
            covariance -= xp.matmul(kept, kept, transpose_b=True)
            covariance += prior_matrix(self.remainders, X, self.read)

        leftover = remainder_variance(self.remainders, X, self.read) - xp.sum(kept**2, axis=-1)
        variance = xp.maximum(leftover, 0.0) + xp.sum(spread**2, axis=-1)
        return mean, with_diagonal(covariance, variance + self.white_variance(X))

    def regions(self, centres: Array) -> Array:
        """Returns a number for each centre. Those with the same number can share training rows."""
        return self.read.xp.zeros_like(centres[:, 0], np.int64)

    def nearest_to_any(self, centres: Array) -> Array:
        """Returns the numbers of the training rows that a region's centres use, which are none."""
        return self.read.xp.zeros_like(centres[:0, 0], np.int64)

    def leftover_covariance(self, X: Array, features: Array, numbers: Array) -> tuple[Array, Array]:
        """
        Returns the leftover's covariance [B, T, T] in each set of rows, and their prior variances.

        :param X: The sets, as [B, T, D].
        :param features: Their whitened features, as [B, T, M].
        :param numbers: The training rows that each set is conditioned on, as [B, m].
        """
        xp = self.read.xp
        K = remainder_matrix(self.remainders, X, read=self.read)
        kept = self.kept(features)
        return K - xp.matmul(kept, kept, transpose_b=True), xp.diagonal(K)

    def features(self, X: Array, summand: int | None = None) -> Array:
        """Returns v(x) as [M, N], or one summand's part of it."""
        return whitened_features(self.read, self.basis, X, summand)

    def kept(self, features: Array) -> Array:
        """Returns those of the features [..., M] whose Q is taken from the remainders."""
        return features * self.basis.keeps_residual()

    def prior_at(self, X: Array, summand: int | None) -> tuple[Array, Array]:
        """Returns v(x) as [M, N], and the prior variance of the leftover as [N]."""
        features = self.features(X, summand)
        keeps = self.basis.keeps_residual()[None]
        leftover = remainder_variance(of_summand(summand, self.remainders), X, self.read)
        leftover = leftover - (keeps @ (features * features))[0]
        if summand is not None and not all(each.keeps_residual for each in self.basis.blocks):
            # Summands that share a function are uncertain of their shares.
            others = self.features(X) - features
            leftover += ((1 - keeps) @ (features * others))[0]
        return features, leftover

    def white_variance(self, X: Array, summand: int | None = None) -> Array:
        """Returns the variance that the kernel's `White` terms add to f."""
        white = of_summand(summand, [Remainder(self.basis.noise_terms)])
        return remainder_variance(white, X, self.read)


def prior_matrix(
    remainders: list[Remainder], X: Array, read: ParameterReader = TENSOR_READER
) -> Array:
    """Returns the remainders' covariance among the rows of X."""
    if not is_made_in_pieces(X):
        return remainder_matrix(remainders, X, read=read)
    size = _WHOLE_MATRIX_ROWS**2 // X.shape[0] + 1
    return in_blocks(lambda rows: remainder_matrix(remainders, rows, X, read), [X], size)


def is_made_in_pieces(X: Array) -> bool:
    """Returns whether X is one long set of rows, whose kernel matrix is made in pieces."""
    return len(X.shape) == 2 and (X.shape[0] or 0) > _WHOLE_MATRIX_ROWS


def whitened_features(
    read: ParameterReader, basis: Basis, X: Array, summand: int | None = None
) -> Array:
    """Returns v(x) as [M, N], in a way that is safe inside a loop."""
    if not isinstance(X, np.ndarray):
        # Blocks keep what they compute, and a tensor from one loop's body is no use in another.
        basis = basis.mapped(lambda array: array)
    return basis.whitened(read, X, summand)


def remainders_of(basis: Basis, read: ParameterReader = TENSOR_READER) -> list[Remainder]:
    """Returns the remainders of a basis, without any that are known to be zero."""
    return [each for each in basis.remainders(read) if tf.get_static_value(each.scale) != 0]
