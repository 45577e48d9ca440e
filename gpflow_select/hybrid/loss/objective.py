"""
The default model's training loss, whose cost does not depend on N.

With the rows in a random order, and any unusual ones among the first, it is

    -log p(the first 512 rows) - Σ over 2,500 later rows of log p(y | 30 nearest earlier rows).

The first term is an exact GP on a subset, which sees the long scales. The others are Vecchia's
conditionals, which see the short ones. The algebra stays off the tape: only the kernel, the noise
and the mean are differentiated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import gpflow
import numpy as np
import scipy.sparse
import tensorflow as tf

from ...data.rows import Extent, Rows
from ...kernels import matrices
from ...kernels.terms import Term, active_columns, signal_terms
from ...sgpr.distinct import Replicated
from ...sgpr.means import mean_at
from ...sgpr.noise import is_constant, noise_parameter
from ...sgpr.parts import ModelParts
from ...utilities.arrays import NumpyArray
from ...utilities.internals import FollowsCheckpoints, without_autograph
from ...utilities.parameters import TENSOR_READER, has_prior, is_trainable
from ...utilities.saving import (
    ResizableState,
    python_value,
    stored,
    tensor_value,
    with_free_axes,
)
from ..nearness import earlier_neighbours
from .vecchia import Innovations, conditionals_loss, factor_of_sets, whitening_columns


class Size(NamedTuple):
    """How many rows the loss reads."""

    num_exact: int
    num_conditionals: int = 0
    num_earlier: int = 30
    """Each conditional is given this many earlier rows."""


FULL = Size(num_exact=512, num_conditionals=2500)
"""At the model's own size, a step fixes a kernel about as well as 3,000 rows would."""

CROWDED_AT, REMOTE_AT = 128, 192
"""Unusual rows go here: in the smallest exact subset, but after the rows that serve as probes."""

_ENTRIES_AT_ONCE = 120_000
"""Matrices with this many entries in all fit in a core's cache, which halves a step's time."""

LOCAL_RATIO = 4.5
"""A local term's lengthscales are expected to be this many times shorter than the user's."""
_PRIOR_DEVIATION = 2.0
"""The prior deviation of each log lengthscale, which keeps it from drifting far."""

_NOISE_FLOOR = 0.02
"""The noise stays above this fraction of the conditionals' mean square error."""


_MOST_OUTLIERS = 10
"""The rows are arranged again without an outlier at most this many times."""


def is_subset(num_rows: int) -> bool:
    """Returns whether the model's loss reads only some of this many rows."""
    return num_rows > FULL.num_exact + FULL.num_conditionals


def spread_of(extent: Extent) -> NumpyArray:
    """Returns each input's standard deviation, or 1 where it is constant."""
    return np.where(extent.variance > 0, np.sqrt(extent.variance), 1.0)


@stored
class Objective(ResizableState, FollowsCheckpoints):
    """
    The loss, with the rows that it reads.

    Those are `X`, `Y`, `weights` and `numbers`, with the features' fit taken out of Y. `head` holds
    the positions of the exact subset among them. `sets` holds those of each conditional, whose last
    row is the one that is predicted.

    A row may be the mean of replicates. `scatter` is then their sum of squares about those means.
    """

    def __init__(self, widths: tuple[int, int]) -> None:
        super().__init__(
            **with_free_axes(Rows.none(widths)._asdict()),
            head=(np.zeros(0, np.int64), 1),
            sets=(np.zeros((0, 0, FULL.num_earlier + 1), np.int64), 3),
            spread=(np.ones(widths[0]), 0),
            noise_floor=(0.0, 0),
            feature_fit=(np.zeros(2), 0),
            scatter=(0.0, 0),
        )

    def arrange(
        self,
        rows: Rows,
        multipliers: NumpyArray,
        size: Size = FULL,
        scatter: NumpyArray | None = None,
    ) -> None:
        """
        Chooses the exact subset and the conditionals, and finds the conditionals' neighbours.

        :param rows: The rows, in a random order.
        :param scatter: That of each row's replicates, as `by_site` gives it.
        """
        head = min(size.num_exact, rows.size)
        count = min(size.num_conditionals, rows.size - head)
        width = size.num_earlier + 1
        num_chunks = -(-count * width**2 // _ENTRIES_AT_ONCE)
        length = count // max(num_chunks, 1)
        targets = np.linspace(head, rows.size - 1, num_chunks * length).round().astype(np.int64)
        earlier = earlier_neighbours((rows.X - rows.X[0]) * multipliers, targets, size.num_earlier)
        wanted = np.r_[np.arange(head), np.c_[earlier, targets].ravel()]
        kept, places = np.unique(wanted, return_inverse=True)
        if scatter is not None:
            self.assign(scatter=scatter[:head].sum() + scatter[targets].sum())
        self.assign(
            **rows.take(kept)._asdict(),
            head=places[:head],
            sets=places[head:].reshape(num_chunks, length, width),
        )

    def prepare(
        self,
        parts: ModelParts,
        sites: Replicated,
        multipliers: NumpyArray,
        size: Size = FULL,
        keeps_floor: bool = False,
    ) -> list[int]:
        """
        Arranges the rows and sets the noise's floor. Returns the numbers of any gross outliers.

        It leaves those out. Where the loss cannot read every row it would meet them by chance, and
        the noise would depend on the order of the rows.

        :param keeps_floor: Whether the floor may stay as it is, to save a pass.
        """
        outliers: list[int] = []
        reads_some = is_subset(sites.rows.size)
        while True:
            is_kept = ~np.isin(sites.rows.numbers, outliers)
            self.arrange(sites.rows.take(is_kept), multipliers, size, sites.scatter[is_kept])
            if keeps_floor and not reads_some:
                return outliers
            if python_value(self.sets).size == 0:
                self.assign(noise_floor=0.0)
                return outliers
            found = self.innovations(parts)
            worst = found.gross_outlier() if reads_some else None
            if worst is None or len(outliers) == _MOST_OUTLIERS:
                break
            outliers.append(int(self.numbers[worst]))

        error = found.mean_square_error
        if sites.scatter.any():  # Replicates show the noise itself.
            error = min(error, sites.scatter.sum() / sites.rows.weights.sum())
        self.assign(noise_floor=_NOISE_FLOOR * error)
        return outliers

    @property
    def num_targets(self) -> int:
        """Returns how many targets the loss is a sum over."""
        num_rows = len(python_value(self.head)) + python_value(self.sets)[..., 0].size
        return int(num_rows * self.Y.shape[1])

    @property
    def total_weight(self) -> float:
        """Returns the total weight of the rows that the loss is a sum over."""
        targets = np.r_[self.head.numpy(), self.sets.numpy()[..., -1].ravel()]
        return float(self.weights.numpy()[targets].sum())

    @without_autograph
    def __call__(self, parts: ModelParts) -> tf.Tensor:
        """Returns the loss, without the priors that the user gave."""
        rows, noise, residual = self._observed(parts)
        head = tensor_value(self.head)
        sets = tensor_value(self.sets)
        targets = tf.concat([head, tf.reshape(sets[..., -1], [-1])], axis=0)
        weights = tf.gather(rows.weights, targets)
        target_noise = tf.gather(noise, targets)
        scale = TENSOR_READER(parts.kernel.point_scale)[0]
        # A weight counts copies of its row, which is more than dividing its noise.
        constants = (weights - 1) * tf.math.log(2 * np.pi * target_noise) + tf.math.log(
            weights * scale
        )
        # A factor on the kernel is the same as its inverse on the noise and on y².
        scaled_noise = noise / (rows.weights * scale)
        scaled_residual = residual * tf.math.rsqrt(scale)
        terms = signal_terms(parts.kernel)
        return (
            conditionals_loss(terms, rows.X, scaled_noise, scaled_residual, head, sets)
            + self.Y.shape[1] * tf.reduce_sum(constants) / 2
            + self.scatter / (2 * target_noise[0])
            + self._noise_floor(parts, target_noise)
            + self._features_cost(parts, tf.reduce_mean(target_noise))
            + self.weak_prior(parts)
        )

    def innovations(self, parts: ModelParts, as_white: Sequence[Term] = ()) -> Innovations:
        """
        Returns the terms of the loss at the present values, in NumPy.

        :param as_white: Terms of the kernel that keep their variance, but correlate no rows.
        """
        rows, noise, residual = self._observed(parts)
        white_factors = [term.factors for term in as_white]
        terms = tuple(t for t in signal_terms(parts.kernel) if t.factors not in white_factors)
        scale = TENSOR_READER(parts.kernel.point_scale)
        noise /= rows.weights
        if as_white:
            noise += scale[0] * matrices.diagonal(TENSOR_READER, as_white, rows.X)
        head = self.head.numpy()
        sets = self.sets.numpy()
        sets = sets.reshape(-1, sets.shape[2])

        def whitening(own: NumpyArray, count: int) -> scipy.sparse.csr_array:
            K = np.zeros((*own.shape, own.shape[1]))
            if terms:
                K = scale * matrices.matrix(TENSOR_READER, terms, tf.gather(rows.X, own))
            factor, _ = factor_of_sets(terms, rows.X, K, tf.gather(noise, own))
            values = whitening_columns(factor, count).numpy().swapaxes(1, 2)
            starts = own.shape[1] * np.arange(len(own) * count + 1)
            entries = values.ravel(), own.repeat(count, axis=0).ravel(), starts
            return scipy.sparse.csr_array(entries, shape=(len(starts) - 1, len(noise)))

        blocks = [whitening(own, n) for own, n in ((head[None], len(head)), (sets, 1)) if len(own)]
        whitener = scipy.sparse.vstack(blocks, format="csr")
        targets = np.r_[head, sets[:, -1]]
        precisions = np.ravel(whitener[np.arange(len(targets)), targets]) ** 2
        return Innovations(
            X=np.asarray(rows.X),
            residual=residual.numpy(),
            whitener=whitener,
            precisions=precisions,
            targets=targets,
            num_exact=len(head),
        )

    def _observed(self, parts: ModelParts) -> tuple[Rows, tf.Tensor, tf.Tensor]:
        rows = Rows(*(tensor_value(getattr(self, name)) for name in Rows._fields))
        return rows, parts.noise_at(rows), rows.Y - mean_at(parts.mean, rows.X)

    def _noise_floor(self, parts: ModelParts, noise: tf.Tensor) -> tf.Tensor | float:
        """Returns a steep penalty below the floor. Near copies of rows would collapse the noise."""
        if not (is_constant(parts.likelihood) and is_trainable(noise_parameter(parts.likelihood))):
            return 0.0
        return self.Y.shape[1] * tf.reduce_sum(
            tf.square(tf.nn.relu(tf.math.log(self.noise_floor / noise + 1e-300)))
        )

    def _features_cost(self, parts: ModelParts, noise: tf.Tensor) -> tf.Tensor:
        """
        Returns MacKay's cost: their weights' prior, and the degrees of freedom that they took.
        """
        degrees_of_freedom, squares = tf.unstack(self.feature_fit)
        scale = TENSOR_READER(parts.kernel.feature_scale)[0, 0]
        return (degrees_of_freedom * tf.math.log(scale / noise) + squares / scale) / 2

    def weak_prior(self, parts: ModelParts) -> tf.Tensor | float:
        return weak_prior(parts, self.spread)


def weak_prior(parts: ModelParts, spread: tf.Variable) -> tf.Tensor | float:
    """Returns a penalty on lengthscales far from √D deviations. It is never set on a parameter."""
    penalties = {}
    for term in signal_terms(parts.kernel):
        for factor in term.factors:
            if not isinstance(factor, gpflow.kernels.IsotropicStationary):
                continue
            lengths = factor.lengthscales
            if is_trainable(lengths) and not has_prior(lengths):
                columns = active_columns(factor, spread.shape[0])
                ratio = LOCAL_RATIO if (term.added_as or "").endswith("local") else 1.0
                usual = tf.gather(spread, columns) * np.sqrt(len(columns)) / ratio
                logs = tf.math.log(tf.abs(TENSOR_READER(lengths)) / usual)
                logs = logs if np.prod(lengths.shape) > 1 else tf.reduce_mean(logs)
                penalties[id(lengths)] = tf.nn.l2_loss(logs) / _PRIOR_DEVIATION**2
    return sum(penalties.values())
