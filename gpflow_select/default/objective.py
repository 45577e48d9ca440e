"""
The default model's training loss, whose cost does not depend on N. With rows in a random order,

    -log p(the first 512) - Σ over 2,500 later rows of log p(y_i | its 30 nearest earlier rows).

The head is an exact GP, and sees the long scales. The conditionals (Vecchia's) see the short ones.
The algebra stays off the tape: only the kernel, the noise and the mean are differentiated.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.sparse
import tensorflow as tf

from ..bases.rules import matrices
from ..bases.rules.terms import active_columns, parameters_of, signal_terms
from ..data.rows import Rows
from ..model.means import mean_at
from ..model.noise import is_constant, noise_level, noise_parameter
from ..model.parts import ModelParts
from ..support.arrays import NumpyArray, double, lifted, lifted_cholesky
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
    def __call__(self, parts: ModelParts, has_sets: bool = True) -> tf.Tensor:
        """
        Without the priors that the user gave.

        :param has_sets: False halves the time of a trace that will never meet any.
        """
        rows, noise, residual = self._observed(parts)
        head, sets = tensor_value(self.head), tensor_value(self.sets)
        targets = tf.concat([head, tf.reshape(sets[..., -1], [-1])], axis=0)
        weights, own = tf.gather(rows.weights, targets), tf.gather(noise, targets)
        # A weight counts copies of its row, which is more than dividing its noise.
        copies = (weights - 1) * tf.math.log(2 * np.pi * own) + tf.math.log(weights)
        return (
            _head_loss(
                parts, *(tf.gather(a, head) for a in (rows.X, noise / rows.weights, residual))
            )
            + (
                _conditionals_loss(parts, rows.X, noise / rows.weights, residual, sets)
                if has_sets and sets.shape[0] != 0
                else 0
            )
            + self.Y.shape[1] * tf.reduce_sum(copies) / 2
            + self._noise_floor(parts, double(tf.size(targets)) * self.Y.shape[1])
            + self._features_cost(parts, tf.reduce_mean(own))
            + self.weak_prior(parts)
        )

    def innovations(self, parts: ModelParts) -> Innovations:
        rows, noise, residual = self._observed(parts)
        noise, head, sets = noise / rows.weights, self.head.numpy(), self.sets.numpy()
        _, factor = _factored(parts, tf.gather(rows.X, head), tf.gather(noise, head))
        inverse = _inverse(factor).numpy()
        sets = sets.reshape(-1, sets.shape[-1])
        _, factor = _factored(parts, tf.gather(rows.X, sets), tf.gather(noise, sets))
        values = _whitening_row(factor).numpy()[..., 0]
        blocks = [
            scipy.sparse.csr_array(
                (own.ravel(), places.ravel(), own.shape[1] * np.arange(len(own) + 1)),
                shape=(len(own), len(noise)),
            )
            for own, places in ((inverse, np.tile(head, (len(head), 1))), (values, sets))
        ]
        precisions = np.r_[inverse.diagonal(), values[:, -1]] ** 2
        whitener = scipy.sparse.vstack(blocks, format="csr")
        observed, targets = (rows.X.numpy(), residual.numpy()), np.r_[head, sets[:, -1]]
        return Innovations(*observed, whitener, precisions, targets, len(head))

    def _observed(self, parts: ModelParts) -> tuple[Rows, tf.Tensor, tf.Tensor]:
        rows = Rows(*(tensor_value(getattr(self, name)) for name in Rows._fields))
        return rows, parts.noise_at(rows), rows.Y - mean_at(parts.mean, rows.X)

    def _noise_floor(self, parts: ModelParts, count: tf.Tensor) -> Any:
        """A steep wall. Rows that are near copies of one another would collapse the noise."""
        if not (is_constant(parts.likelihood) and is_trainable(noise_parameter(parts.likelihood))):
            return 0.0
        noise = noise_level(parts.likelihood, parts.noise_terms, TENSORS)[0, 0]
        return count * tf.math.log(tf.maximum(self.noise_floor / noise, 1.0)) ** 2

    def _features_cost(self, parts: ModelParts, noise: tf.Tensor) -> tf.Tensor:
        """MacKay's: their weights' prior, and the degrees of freedom that they took from Y."""
        freedom, squares = tf.unstack(self.feature_fit)
        scale = double(parts.kernel.feature_scale)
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
                    logs = tf.math.log(tf.abs(double(lengths)) / usual)
                    logs = logs if np.prod(lengths.shape) > 1 else tf.reduce_mean(logs)
                    penalties[id(lengths)] = tf.reduce_sum((logs / _PRIOR_DEVIATION) ** 2) / 2
        return sum(penalties.values())


def _factored(parts: ModelParts, X: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The covariance of y at [..., n, D], and its Cholesky factor, which has no gradient."""
    terms, scale = signal_terms(parts.kernel), double(parts.kernel.point_scale)
    K = scale * matrices.matrix(TENSORS, terms, X)
    S = tf.linalg.set_diag(K, tf.linalg.diag_part(K) + noise)
    factor, share = lifted_cholesky(S, matrices.round_off(terms, X.shape[-1]))
    return lifted(S, share), factor


def _inverse(factor: tf.Tensor) -> tf.Tensor:
    return tf.linalg.triangular_solve(factor, tf.eye(tf.shape(factor)[0], dtype=tf.float64))


def _whitening_row(factor: tf.Tensor) -> tf.Tensor:
    """u = (-b, 1) / √d, with b the kriging weights and d the conditional variance."""
    last = tf.zeros_like(factor[..., :1]) + np.eye(factor.shape[-1])[:, -1:]
    return tf.linalg.triangular_solve(factor, last, adjoint=True)


def _with_gradients(value: tf.Tensor, sources: Sequence[Any], gradients: Sequence[Any]) -> Any:
    return tf.stop_gradient(value) + sum(
        double(tf.reduce_sum(tf.stop_gradient(gradient) * (source - tf.stop_gradient(source))))
        for source, gradient in zip(sources, gradients, strict=True)
    )


def _head_loss(parts: ModelParts, X: tf.Tensor, noise: tf.Tensor, residual: tf.Tensor) -> tf.Tensor:
    """Its gradient in the covariance S is (S⁻¹ - ααᵀ) / 2 for each output, with α = S⁻¹y."""
    S, factor = _factored(parts, X, noise)
    root, num_outputs = _inverse(factor), residual.shape[1]
    z = root @ tf.stop_gradient(residual)
    alpha = tf.matmul(root, z, transpose_a=True)
    in_S = num_outputs * tf.matmul(root, root, transpose_a=True) - alpha @ tf.transpose(alpha)
    value = _normal_loss(z, tf.linalg.diag_part(factor)[:, None])
    return _with_gradients(value, [S, residual], [in_S / 2, alpha])


def _conditionals_loss(
    parts: ModelParts, X: tf.Tensor, noise: tf.Tensor, residual: tf.Tensor, sets: tf.Tensor
) -> tf.Tensor:
    """
    Each has the gradient uwᵀ in its covariance, where z = uᵀy, w = u (1 - z²) / 2 - z (C⁻¹y, 0)
    and C is the neighbours' covariance. A chunk's gradient is taken while it is still in the cache.
    """
    kernel: Any = parts.kernel
    variables = float_variables([*parameters_of(signal_terms(kernel)), kernel.point_scale])
    num_rows, known = tf.shape(X)[0], (tf.stop_gradient(noise), tf.stop_gradient(residual))

    def chunk(number: tf.Tensor) -> list[tf.Tensor]:
        own = tf.gather(sets, number)
        own_noise, y = (tf.gather(each, own) for each in known)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([*variables, own_noise])
            S, factor = _factored(parts, tf.gather(X, own), own_noise)
        u, whitened = _whitening_row(factor), tf.linalg.triangular_solve(factor, y)
        z = whitened[:, -1:]
        solved = tf.linalg.triangular_solve(factor, whitened, adjoint=True) - u * z
        w = tf.reduce_sum(u * (1 - z * z) / 2 - z * solved, axis=-1, keepdims=True)
        in_S = u * tf.linalg.matrix_transpose(w)
        *in_variables, in_noise = gradients_of(tape, S, [*variables, own_noise], in_S)
        by_row = (tf.math.unsorted_segment_sum(each, own, num_rows) for each in (in_noise, u * z))
        return [_normal_loss(z, factor[:, -1:, -1:]), *in_variables, *by_row]

    sources = [*map(tf.convert_to_tensor, variables), noise, residual]
    start = [double(0.0), *map(tf.zeros_like, sources)]
    value, *gradients = added_up(chunk, tf.shape(sets)[0], start)
    return _with_gradients(value, sources, gradients)


def _normal_loss(z: tf.Tensor, deviations: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum((np.log(2 * np.pi) + z * z) / 2 + tf.math.log(deviations))
