"""
This module has what the default model predicts from: its rows in cells, and sums over them.

With v(x) the whitened functions and R = K - Q what they leave, the sums are Z Λ⁻¹ Zᵀ, where a
column of Z is a row's (v, y - m(x)). Λ is the noise, plus diag(R) if there are neighbours.
"""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ..core.basis import Basis, leftover_variance
from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..model.cache import CachedSums, RowSum, with_gradient_of
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..utilities.arrays import Array, namespace, row_blocks
from ..utilities.checks import warn
from ..utilities.parameters import TENSOR_READER, NumpyReader, ParameterReader, float_variables
from ..utilities.saving import ResizableState, python_value, stored, tensor_value
from .nearness import split_into_cells
from .objective import no_rows


@stored
class Conditioning(ResizableState, CachedSums):
    """
    These are the sums that predictions start from, with the rows that correct them.

    `X`, `Y`, `weights` and `numbers` are every row or, unless `is_complete`, a stream's sample.
    """

    def __init__(self, widths: tuple[int, int]) -> None:
        super().__init__(
            **no_rows(widths),
            members=(np.zeros((0, 0), np.int64), 2),
            scale=(np.ones(widths[0]), 0),
            num_neighbours=(np.int32(0), 0),
            is_complete=(True, 0),
            rows_id=(np.int64(0), 0),
            sums=(np.zeros((0, 0)), 2),
            key=(np.zeros(0), 1),
        )

    def rows(self, read: Callable[[tf.Variable], Array] = python_value) -> Rows:
        return Rows(*(read(getattr(self, name)) for name in Rows._fields))

    def hold(self, rows: Rows, is_complete: bool, rows_id: tf.Variable) -> None:
        """Replaces the rows. The sums are then stale until `keep` is called."""
        members = split_into_cells((rows.X - rows.X[0]) * python_value(self.scale))
        self.assign(
            **rows._asdict(), members=members, is_complete=is_complete, rows_id=rows_id, key=[]
        )

    def sums_of(self, basis: Basis, parts: ModelParts, source: Source) -> Array:
        basis = basis.numpy().with_parameters(NumpyReader())
        has_neighbours = self.num_neighbours.numpy() > 0
        return source.total(functools.partial(_in_numpy, basis, parts, has_neighbours), "Summing")

    def refresh(self, basis: Basis, parts: ModelParts) -> None:
        if not self.are_current(basis, parts, self.rows_id):
            self.keep(basis, parts, self.sums_of(basis, parts, self.source_after_a_change()))

    def source_after_a_change(self) -> Source:
        rows = self.rows()
        if not python_value(self.is_complete):
            warn(
                f"The model has changed since it read its stream, so it goes on with its sample "
                f"of {rows.size:,} rows. To use them all, assign the stream to model.data again."
            )
        return InMemorySource(rows)

    def weights_posterior(self, basis: Basis, parts: ModelParts) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Returns GPflow's LB and c. Call `refresh` first. A compiled function checks at each call.
        """

        def of_rows(rows: Rows) -> tf.Tensor:
            return _sums(
                basis.with_parameters(TENSOR_READER),
                parts,
                self.num_neighbours > 0,
                rows,
                TENSOR_READER,
            )

        again = RowSum(of_rows, lambda: self.rows(tensor_value))
        sums = tensor_value(self.sums)
        if not tf.executing_eagerly():
            kept = sums
            is_current = self.are_current(basis, parts, self.rows_id)
            sums = tf.stop_gradient(tf.cond(is_current, lambda: kept, again.total))
        sums = with_gradient_of(again, [parts], sums)
        size = -self.Y.shape[1]
        gram = sums[:size, :size]
        LB = tf.linalg.cholesky(tf.linalg.set_diag(gram, tf.linalg.diag_part(gram) + 1))
        c = tf.ensure_shape(tf.linalg.triangular_solve(LB, sums[:size, size:]), [None, -size])
        message = "The posterior is not finite. Check the kernel's and the likelihood's values."
        return LB, tf.debugging.check_numerics(c, message)

    def dependencies(self, basis: Basis, parts: ModelParts) -> list[Array]:
        few = Rows(*(each[:8] for each in self.rows(tensor_value)))
        # They stand for what a closure reads. A relative test forgives their round-off once offset.
        probes = mean_at(parts.mean, few.X), parts.noise_at(few)
        numbers = [each + 1e4 * tf.reduce_sum(tf.abs(each)) for each in probes]
        numbers += [each for block in basis.blocks for each in block.key(TENSOR_READER)]
        numbers += [*float_variables([parts]), self.num_neighbours > 0]
        return numbers


def _sums(
    basis: Basis,
    parts: ModelParts,
    has_neighbours: bool | tf.Tensor,
    rows: Rows,
    read: ParameterReader,
) -> Array:
    xp = namespace(rows.X)
    features = basis.scaled_features(read, rows.X)
    left = xp.cast(has_neighbours, np.float64) * leftover_variance(basis, rows.X, features, read)
    precisions = rows.weights / (parts.noise_at(rows) + rows.weights * left)
    residual = xp.transpose(rows.Y - mean_at(parts.mean, rows.X))
    return xp.gram(xp.concat([features, residual], 0) * xp.sqrt(precisions))


def _in_numpy(basis: Basis, parts: ModelParts, has_neighbours: bool, rows: Rows) -> Array:
    read = NumpyReader()
    blocks = row_blocks(rows.size, len(basis), least=4096)
    return sum(_sums(basis, parts, has_neighbours, rows.take(own), read) for own in blocks)
