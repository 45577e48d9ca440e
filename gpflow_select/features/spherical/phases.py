"""The inducing variable of selected phases, with its `Kuu` and `Kuf`."""

import dataclasses
from typing import cast

import gpflow
import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow.base import TensorLike, TensorType
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Kernel
from numpy.typing import ArrayLike

from ...data.rows import Extent
from ...utilities.arrays import Array, NumpyArray, flattened
from ...utilities.internals import without_autograph
from ...utilities.parameters import TENSOR_READER, Leaf, ParameterReader
from ...utilities.saving import SavedState, built_in_under_xla, python_value, stored
from ..basis import Basis
from ..block import ones_per_function
from ..covariances import check_pair
from ..inducing_variables import SelectedFeatures, base_kernel, basis_at, checked_indices
from .family import SelectedSphericalHarmonics, spherical_blocks
from .phase_block import LEAST_LAST_DEGREE, PhaseBlock

_HIGHER_DEGREES = (
    "The phases have higher degrees than when this function was compiled, as after restoring a "
    "checkpoint. Compile the function again."
)


@stored
class SelectedPhases(SelectedSphericalHarmonics):
    """
    Spherical harmonics that each have a degree and a direction, which trains.

    :param indices: [M, 2]: the degree, and a number that tells one degree's functions apart.
    :param directions: One for each harmonic, in the units of X, with a last entry for the bias.
    :param blocks: With added linear terms, the block of each row of `indices`.
    """

    def __init__(
        self, indices: ArrayLike, directions: NumpyArray, blocks: ArrayLike | None = None
    ) -> None:
        rows = checked_indices(indices, blocks)
        axis_order = np.arange(directions.shape[1], dtype=np.int64)
        SelectedFeatures.__init__(self, None, SavedState((), **rows, axis_order=axis_order))
        self.basis = "phases"
        self.directions = gpflow.Parameter(directions, dtype=gpflow.default_float())

    def as_basis(self, kernel: Kernel, num_columns: int) -> Basis:
        kernel = base_kernel(kernel)
        num_inputs = self.directions.shape[1] - 1
        axes, *linear = spherical_blocks(kernel, num_columns, "axes", num_inputs)
        last_degree = max(int(self._degrees(python_value(self.indices)).max()), LEAST_LAST_DEGREE)
        block = PhaseBlock(
            indices=np.empty((0, 2), np.int64),
            terms=axes.terms,
            columns=axes.columns,
            axis_order=np.arange(num_inputs + 1),
            directions=self.directions,
            last_degree=last_degree,
        )
        indices, guard = built_in_under_xla(self.indices)
        if not tf.executing_eagerly() and tf.is_tensor(indices):
            is_within = tf.reduce_max(self._degrees(indices)) <= last_degree
            with tf.control_dependencies([tf.debugging.Assert(is_within, [_HIGHER_DEGREES])]):
                indices = tf.identity(indices)
        basis = self._filled([block, *linear], kernel, indices)
        return dataclasses.replace(basis, guard=basis.guard * guard)

    def own_steps(self, extent: Extent, basis: Basis) -> list[tuple[Leaf, NumpyArray]]:
        block = cast(PhaseBlock, basis.blocks[0])
        squares = block.sphere.mean_squares(extent.take(block.columns))
        sizes = np.sqrt(np.where(squares > 0, squares, 1.0))
        # The loss curves less in a direction than in the kernel's parameters.
        return [(self.directions, np.broadcast_to(2 * sizes, self.directions.shape))]

    def _degrees(self, indices: Array) -> Array:
        return indices[: self.directions.shape[0], 0]


def inducing_covariance(basis: Basis, read: ParameterReader) -> Array:
    """Returns Kuu in float64. The functions of linear terms are whitened, as in every family."""
    xp = read.xp
    phases = cast(PhaseBlock, basis.blocks[0]).on_sphere(read)
    weights = xp.exp(phases.log_weights(read)[0])
    own = weights[:, None] * phases.correlations()
    if len(basis.blocks) == 1:
        return own * basis.guard
    identity = xp.diag(basis.joined(ones_per_function))
    count = xp.shape(own)[0]
    return xp.concat([own @ identity[:count], identity[count:]], 0) * basis.guard


def cross_covariance(basis: Basis, read: ParameterReader, X: Array) -> Array:
    """Returns Kuf in float64."""
    phases = cast(PhaseBlock, basis.blocks[0]).on_sphere(read)
    weights = read.xp.exp(phases.log_weights(read)[0])
    Z, growth = phases.project_to_sphere(X)
    own = weights[:, None] * phases.zonal(Z) * growth
    linear = [block.weighted_features(read, X) for block in basis.blocks[1:]]
    return read.xp.concat([own, *linear], 0) * basis.guard


@Kuu.register(SelectedPhases, Kernel)
@check_shapes("inducing_variable: [M, D, 1]", "return: [M, M]")
@without_autograph
def Kuu_phases(
    inducing_variable: SelectedPhases, kernel: Kernel, *, jitter: float = 0.0
) -> tf.Tensor:
    """Returns the inducing variables' covariance, with a jitter that is relative to each shell."""
    check_pair(inducing_variable, kernel)
    basis, _ = inducing_variable.any_basis(kernel)
    covariance = tf.cast(inducing_covariance(basis, TENSOR_READER), gpflow.default_float())
    return tf.ensure_shape(covariance, [inducing_variable.num_inducing] * 2)


@Kuf.register(SelectedPhases, Kernel, TensorLike)
@check_shapes("inducing_variable: [M, D, 1]", "Xnew: [batch..., N, D]", "return: [M, batch..., N]")
@without_autograph
def Kuf_phases(inducing_variable: SelectedPhases, kernel: Kernel, Xnew: TensorType) -> tf.Tensor:
    """Returns the covariance between the inducing variables and f(Xnew)."""
    check_pair(inducing_variable, kernel)
    basis, X = basis_at(inducing_variable, kernel, Xnew)
    covariance = cross_covariance(basis, TENSOR_READER, flattened(X))
    shape = tf.concat([[inducing_variable.num_inducing], tf.shape(X)[:-1]], axis=0)
    return tf.reshape(tf.cast(covariance, gpflow.default_float()), shape)
