"""The draws that users call. They hold constants alone, so nothing can change them."""

from collections.abc import Sequence

import gpflow
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.functions import MeanFunction

from ..data.checking import as_new_values
from ..data.rows import Columns
from ..utilities.arrays import NumpyArray, double, flattened
from ..utilities.copying import frozen_copy
from ..utilities.internals import without_autograph
from ..utilities.loops import gradients_of, in_blocks
from ..utilities.parameters import TENSOR_READER
from ..utilities.saving import stored
from .latent import FrozenBasis, LatentDraws

_ROWS_ON_A_TAPE = 128
"""Slopes are taken at this many rows at once, since a tape keeps every feature's temporaries."""


@stored
class FunctionDraws(tf.Module):
    """
    Functions drawn from a model's posterior. `sample_functions` makes them.

    :param mixing: The matrix [L, P] from the latent functions, in the order of their groups, to f.
    :param columns: Those of the model's rows, if it knows them.
    """

    def __init__(
        self,
        groups: Sequence[LatentDraws],
        mixing: NumpyArray | None,
        mean_function: MeanFunction,
        columns: Columns | None,
    ) -> None:
        super().__init__()
        self._groups = list(groups)
        self._mixing = None if mixing is None else double(mixing)
        self._mean_function = frozen_copy(mean_function)
        self._columns = columns
        self._offer_for_export()

    @without_autograph
    def __call__(self, X: TensorType) -> tf.Tensor:
        """Returns each draw of f at the rows X, as [num_samples, N, P]."""
        X = self._checked(X)
        return _for_each_draw(self._at(flattened(X)), X)

    @without_autograph
    def terms(self, X: TensorType, added: bool = False) -> list[tf.Tensor]:
        """
        Returns each summand's part of each draw as [num_samples, N, P], in `predict_terms`'s order.

        They add up to the draw, less the mean function. A multi-output kernel has the summands of
        each of its latent kernels in turn.

        :param added: Whether the terms that the default added are listed apart, after yours.
        """
        X = self._checked(X)
        found = []
        start = 0
        for group in self._groups:
            own = slice(start, start := start + group.num_functions)
            found += [self._mixed(each, own) for each in group.terms(double(flattened(X)), added)]
        return [_for_each_draw(each, X) for each in found]

    @without_autograph
    def gradient(self, X: TensorType) -> tf.Tensor:
        """Returns each draw's slope in each input, as [num_samples, N, P, D]."""
        X = self._checked(X)
        return _for_each_draw(in_blocks(self._slopes_at, [flattened(X)], _ROWS_ON_A_TAPE), X)

    def _at(self, rows: tf.Tensor) -> tf.Tensor:
        """Returns [N, S, P] in float64."""
        latent = tf.concat([each(double(rows)) for each in self._groups], axis=2)
        mean = TENSOR_READER.run(self._mean_function, rows)
        return self._mixed(latent, slice(None)) + mean[:, None]

    def _mixed(self, latent: tf.Tensor, which: slice) -> tf.Tensor:
        return latent if self._mixing is None else tf.tensordot(latent, self._mixing[which], 1)

    def _slopes_at(self, rows: tf.Tensor) -> tf.Tensor:
        """Returns [N, S, P, D], by a pass for each input where a plain tape takes one a draw."""
        with tf.GradientTape(persistent=True) as outer:
            with tf.GradientTape() as inner:
                inner.watch(rows)
                values = self._at(rows)
            # The gradient is linear in these weights, and its slope in them is the Jacobian.
            weights = tf.ones_like(values)
            outer.watch(weights)
            pulled = tf.unstack(gradients_of(inner, values, [rows], weights)[0], axis=1)
        return tf.stack([gradients_of(outer, each, [weights], None)[0] for each in pulled], axis=-1)

    def _checked(self, X: TensorType) -> tf.Tensor:
        if self._columns is not None:
            return as_new_values(X, self._columns)
        # An SVGP does not know its columns, and X may have more than its kernels read.
        shape = tf.TensorShape(X.shape) if tf.is_tensor(X) else tf.TensorShape(tf.shape(X))
        least = self._least_width
        width = (shape[-1] if (shape.rank or 0) > 1 else None) or least
        for frozen in (each.frozen for each in self._groups):
            if width != frozen.num_inputs and not _reads_the_same(frozen, width):
                width = least
        return as_new_values(X, Columns((width, 1)))

    @property
    def _least_width(self) -> int:
        return max(int(each.frozen.num_inputs) for each in self._groups)

    def _offer_for_export(self) -> None:
        """Gives a SavedModel a compiled `__call__`. Python's own calls go to the class's."""
        width = self._least_width if self._columns is None else self._columns.widths[0]
        signature = [tf.TensorSpec([None, width], gpflow.default_float(), name="X")]
        self.__dict__["__call__"] = tf.function(lambda X: self(X), signature, autograph=False)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "__call__"}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._offer_for_export()


def _for_each_draw(values: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
    """Returns [rows, S, ...] as [S, batch..., N, ...], in the type of X."""
    values = tf.cast(tf.transpose(values, [1, 0, *range(2, values.shape.rank)]), X.dtype)
    return tf.reshape(values, tf.concat([values.shape[:1], tf.shape(X)[:-1], values.shape[2:]], 0))


def _reads_the_same(frozen: FrozenBasis, width: int) -> bool:
    """Returns whether the kernel reads the columns that it was drawn for, in rows this wide."""
    try:
        bases = [
            frozen.inducing_variable.as_basis(frozen.kernel, n) for n in (width, frozen.num_inputs)
        ]
    except ValueError:
        return False
    given, own = ([block.columns for block in each.blocks] for each in bases)
    return given == own
