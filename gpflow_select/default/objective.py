"""
The default model's training loss, whose cost does not depend on N. With rows in a random order,

    -log p(the first 512) - Σ over 2,500 later rows of log p(y_i | its 30 nearest earlier rows).

The head is an exact GP, and sees the long scales. The conditionals (Vecchia's) see the short ones.
The algebra stays off the tape: only the kernel, the noise and the mean are differentiated.
"""

from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.sparse
import tensorflow as tf

from ..bases.rules import matrices
from ..bases.rules.terms import Term, active_columns, parameters_of, signal_terms
from ..data.rows import Rows
from ..model.means import mean_at
from ..model.noise import is_constant, noise_parameter
from ..model.parts import ModelParts
from ..support.arrays import NumpyArray, double, lifted_cholesky
from ..support.internals import is_compiling_with_xla
from ..support.loops import added_up, gradients_of
from ..support.parameters import TENSORS, float_variables, has_prior, is_trainable
from ..support.pickling import stored
from ..support.saved_state import ResizableState, python_value, tensor_value
from .nearness import earlier_neighbours

HEAD_ROWS, NUM_CONDITIONALS, _NUM_EARLIER = 512, 2500, 30
"""Together they fix a kernel about as well as 3,000 rows do, for a tenth of a second a step."""
LOCAL_RATIO = 4.5
"""How much shorter than the user's lengthscales those of a local term are expected to be."""
_SETS_AT_ONCE = 125
"""Their matrices fit in a core's cache, which halves the time of a step."""
_PRIOR_DEVIATION = 2.0
"""Of each log lengthscale. One that the rows leave open would otherwise drift to an extreme."""


class Innovations(NamedTuple):
    """The loss as that of independent normal variables, `whitener @ residual`."""

    X: NumpyArray
    residual: NumpyArray
    whitener: Any
    """Sparse, with a row for each row of the head and for each conditional."""
    precisions: NumpyArray
    """One over the variance of each of those, given the earlier ones."""
    targets: NumpyArray
    """The row of X that each is for."""
    num_head: int

    @property
    def mean_square_error(self) -> float:
        """Of the conditionals or, if there are none, of the second half of the head."""
        first = self.num_head if len(self.precisions) > self.num_head else self.num_head // 2
        errors = (self.whitener @ self.residual) ** 2 / self.precisions[:, None]
        return float(errors[first:].mean())

    @property
    def losses(self) -> NumpyArray:
        squares = np.mean((self.whitener @ self.residual) ** 2, axis=1)
        return np.asarray(np.log(2 * np.pi / self.precisions) + squares) / 2

    def loss_of_all(self, num_rows: int) -> float:
        """An estimate of -log p(Y) for each target."""
        head, later = np.split(self.losses, [self.num_head])
        share = (num_rows - self.num_head) / max(len(later), 1)
        return float(head.sum() + share * later.sum()) / num_rows


def no_rows(widths: tuple[int, int]) -> dict[str, Any]:
    """The fields of `Rows`, as `ResizableState` takes them."""
    X, Y = (np.zeros((0, width)) for width in widths)
    return {name: (array, 1) for name, array in Rows.of(X, Y)._asdict().items()}


@stored
class Objective(ResizableState):
    """
    `X`, `Y`, `weights` and `numbers` are the rows that it reads, with the features' fit taken out
    of Y. `head` and `sets` point into them, and a set's last row is the one that is predicted.
    """

    def __init__(self, widths: tuple[int, int]) -> None:
        super().__init__(
            **no_rows(widths),
            head=(np.zeros(0, np.int64), 1),
            sets=(np.zeros((0, 0, _NUM_EARLIER + 1), np.int64), 2),
            spread=(np.ones(widths[0]), 0),
            noise_floor=(0.0, 0),
            feature_fit=(np.zeros(2), 0),
        )

    def arrange(
        self, rows: Rows, scale: Any, count: int = NUM_CONDITIONALS, head: int = HEAD_ROWS
    ) -> None:
        """:param rows: In a random order."""
        head = min(head, rows.size)
        count = min(count, rows.size - head)
        num_chunks = -(-count // _SETS_AT_ONCE)
        size = count // max(num_chunks, 1)
        targets = np.linspace(head, rows.size - 1, num_chunks * size).round().astype(np.int64)
        earlier = earlier_neighbours((rows.X - rows.X[0]) * scale, targets, _NUM_EARLIER)
        wanted = np.r_[np.arange(head), np.c_[earlier, targets].ravel()]
        kept, places = np.unique(wanted, return_inverse=True)
        self.assign(
            **rows.take(kept)._asdict(),
            head=places[:head],
            sets=places[head:].reshape(num_chunks, size, _NUM_EARLIER + 1),
        )

    @property
    def num_targets(self) -> int:
        num_rows = len(python_value(self.head)) + python_value(self.sets)[..., 0].size
        return int(num_rows * self.Y.shape[1])

    @property
    def total_weight(self) -> float:
        targets = np.r_[self.head.numpy(), self.sets.numpy()[..., -1].ravel()]
        return float(self.weights.numpy()[targets].sum())

    @tf.autograph.experimental.do_not_convert
    def __call__(self, parts: ModelParts) -> tf.Tensor:
        """Without the priors that the user gave."""
        rows, noise, residual = self._observed(parts)
        head, sets = tensor_value(self.head), tensor_value(self.sets)
        targets = tf.concat([head, tf.reshape(sets[..., -1], [-1])], axis=0)
        weights, own = tf.gather(rows.weights, targets), tf.gather(noise, targets)
        scale = TENSORS(parts.kernel.point_scale)[0]
        # A weight counts copies of its row, which is more than dividing its noise.
        constants = (weights - 1) * tf.math.log(2 * np.pi * own) + tf.math.log(weights * scale)
        scaled = noise / (rows.weights * scale), residual * tf.math.rsqrt(scale)
        return (
            _conditionals_loss(signal_terms(parts.kernel), rows.X, *scaled, head, sets)
            + self.Y.shape[1] * tf.reduce_sum(constants) / 2
            + self._noise_floor(parts, own)
            + self._features_cost(parts, tf.reduce_mean(own))
            + self.weak_prior(parts)
        )

    def innovations(self, parts: ModelParts) -> Innovations:
        rows, noise, residual = self._observed(parts)
        terms, scale = signal_terms(parts.kernel), TENSORS(parts.kernel.point_scale)
        head, sets = self.head.numpy(), self.sets.numpy().reshape(-1, _NUM_EARLIER + 1)

        def whitening(own: NumpyArray, count: int) -> scipy.sparse.csr_array:
            K = scale * matrices.matrix(TENSORS, terms, tf.gather(rows.X, own))
            factor, _ = _factor(terms, rows.X, K, tf.gather(noise / rows.weights, own))
            values = _whitening_columns(factor, count).numpy().swapaxes(1, 2)
            starts = own.shape[1] * np.arange(len(own) * count + 1)
            entries = values.ravel(), own.repeat(count, axis=0).ravel(), starts
            return scipy.sparse.csr_array(entries, shape=(len(starts) - 1, len(noise)))

        blocks = [whitening(own, n) for own, n in ((head[None], len(head)), (sets, 1)) if len(own)]
        whitener, targets = scipy.sparse.vstack(blocks, format="csr"), np.r_[head, sets[:, -1]]
        precisions = np.ravel(whitener[np.arange(len(targets)), targets]) ** 2
        observed = rows.X.numpy(), residual.numpy()
        return Innovations(*observed, whitener, precisions, targets, len(head))

    def _observed(self, parts: ModelParts) -> tuple[Rows, tf.Tensor, tf.Tensor]:
        rows = Rows(*(tensor_value(getattr(self, name)) for name in Rows._fields))
        return rows, parts.noise_at(rows), rows.Y - mean_at(parts.mean, rows.X)

    def _noise_floor(self, parts: ModelParts, noise: tf.Tensor) -> Any:
        """A steep wall. Rows that are near copies of one another would collapse the noise."""
        if not (is_constant(parts.likelihood) and is_trainable(noise_parameter(parts.likelihood))):
            return 0.0
        return self.Y.shape[1] * tf.reduce_sum(
            tf.square(tf.nn.relu(tf.math.log(self.noise_floor / noise + 1e-300)))
        )

    def _features_cost(self, parts: ModelParts, noise: tf.Tensor) -> tf.Tensor:
        """MacKay's: their weights' prior, and the degrees of freedom that they took from Y."""
        freedom, squares = tf.unstack(self.feature_fit)
        scale = TENSORS(parts.kernel.feature_scale)[0, 0]
        return (freedom * tf.math.log(scale / noise) + squares / scale) / 2

    def weak_prior(self, parts: ModelParts) -> Any:
        """About √D standard deviations of the inputs. It is never written onto a parameter."""
        penalties = {}
        for term in signal_terms(parts.kernel):
            for factor in term.factors:
                lengths: Any = getattr(factor, "lengthscales", None)
                is_open = isinstance(factor, gpflow.kernels.IsotropicStationary)
                if is_open and is_trainable(lengths) and not has_prior(lengths):
                    columns = active_columns(factor, self.X.shape[1])
                    ratio = LOCAL_RATIO if (term.added_as or "").endswith("local") else 1.0
                    usual = tf.gather(self.spread, columns) * np.sqrt(len(columns)) / ratio
                    logs = tf.math.log(tf.abs(TENSORS(lengths)) / usual)
                    logs = logs if np.prod(lengths.shape) > 1 else tf.reduce_mean(logs)
                    penalties[id(lengths)] = tf.nn.l2_loss(logs) / _PRIOR_DEVIATION**2
        return sum(penalties.values())


def _factor(
    terms: tuple[Term, ...], X: tf.Tensor, K: tf.Tensor, noise: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Of the covariance of y, and the share that its diagonal was lifted by."""
    S = tf.linalg.set_diag(K, tf.linalg.diag_part(K) + noise)
    return lifted_cholesky(S, matrices.round_off(terms, X.shape[-1]))


def _whitening_columns(factor: tf.Tensor, count: Any) -> tf.Tensor:
    """For each of the last rows (-b, 1) / √d, with b its kriging weights and d its variance."""
    num_sets, size, _ = tf.unstack(tf.shape(factor))
    last = tf.one_hot(tf.range(size - count, size), size, axis=0, dtype=tf.float64)
    return tf.linalg.triangular_solve(factor, tf.tile(last[None], [num_sets, 1, 1]), adjoint=True)


def _conditionals_loss(
    terms: tuple[Term, ...],
    X: tf.Tensor,
    noise: tf.Tensor,
    residual: tf.Tensor,
    head: tf.Tensor,
    sets: tf.Tensor,
) -> tf.Tensor:
    """
    -log p of the last rows of each set, given its others: of all the head's, and of one otherwise.

    With U those rows' whitening columns and α = S⁻¹y, the gradient in y is g = UUᵀy, and that in
    the covariance S is (UUᵀ - g (2α - g)ᵀ) / 2 for each output. A chunk's gradient is taken while
    it is still in the cache.
    """
    variables, num_rows = float_variables(parameters_of(terms)), tf.shape(X)[0]
    known = tf.stop_gradient(noise), tf.stop_gradient(residual)

    def of_sets(own: tf.Tensor, count: Any) -> list[tf.Tensor]:
        own_noise, y = (tf.gather(each, own) for each in known)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(variables)
            K = matrices.matrix(TENSORS, terms, tf.gather(X, own))
        factor, lift = _factor(terms, X, K, own_noise)
        U = _whitening_columns(factor, count)
        z, alpha = tf.matmul(U, y, transpose_a=True), tf.linalg.cholesky_solve(factor, y)
        in_y = U @ z
        sides = [U * (residual.shape[1] / 2), in_y], [U, in_y / 2 - alpha]
        in_S = tf.matmul(*(tf.concat(each, axis=2) for each in sides), transpose_b=True)
        in_noise = (1 + lift) * tf.linalg.diag_part(in_S)
        deviations = tf.linalg.diag_part(factor)[:, -count:, None]
        return [
            tf.reduce_sum((np.log(2 * np.pi) + z * z) / 2 + tf.math.log(deviations)),
            *gradients_of(tape, K, variables, tf.linalg.set_diag(in_S, in_noise)),
            *(tf.math.unsorted_segment_sum(each, own, num_rows) for each in (in_noise, in_y)),
        ]

    def of_any(number: tf.Tensor) -> list[tf.Tensor]:
        """The head shares the loop, because a second call of the kernel would double the trace."""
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
    return value + sum(
        double(tf.reduce_sum(gradient * (source - tf.stop_gradient(source))))
        for source, gradient in zip(sources, gradients, strict=True)
    )
