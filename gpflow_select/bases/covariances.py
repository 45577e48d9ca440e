"""Registers `Kuu` and `Kuf` with GPflow, for every family at once."""

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow import default_float
from gpflow.base import TensorLike, TensorType
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Kernel

from ..support.parameters import TENSORS
from .inducing_variables import SelectedFeatures
from .kernels import WrappedKernel, basis_at, flattened, warn_if_outside


@Kuu.register(SelectedFeatures, Kernel)
@check_shapes("inducing_variable: [M, D, 1]", "return: [M, M]")
@tf.autograph.experimental.do_not_convert
def Kuu_selected(
    inducing_variable: SelectedFeatures, kernel: Kernel, *, jitter: float = 0.0
) -> tf.Tensor:
    # No jitter: the matrix is safely positive definite, and jitter would leak tr(K)/σ² into the
    # bound, which is large for the variances that these models reach.
    _check_pair(inducing_variable, kernel)
    basis, _ = inducing_variable.any_basis(kernel)
    correlation = basis.correlation(TENSORS)
    if correlation is None:
        return tf.eye(inducing_variable.num_inducing, dtype=default_float())
    unit = inducing_variable.unit(basis)
    Kuu = tf.cast(tf.transpose(unit * correlation) * unit, default_float())
    return tf.ensure_shape(Kuu, [inducing_variable.num_inducing] * 2)


@Kuf.register(SelectedFeatures, Kernel, TensorLike)
@check_shapes("inducing_variable: [M, D, 1]", "Xnew: [batch..., N, D]", "return: [M, batch..., N]")
@tf.autograph.experimental.do_not_convert
def Kuf_selected(
    inducing_variable: SelectedFeatures, kernel: Kernel, Xnew: TensorType
) -> tf.Tensor:
    _check_pair(inducing_variable, kernel)
    basis, X = basis_at(inducing_variable, kernel, Xnew)
    warn_if_outside(basis, X)
    features = inducing_variable.unit(basis) * basis.weighted_features(TENSORS, flattened(X))
    shape = tf.concat([[inducing_variable.num_inducing], tf.shape(X)[:-1]], axis=0)
    return tf.reshape(tf.cast(features, default_float()), shape)


def _check_pair(features: SelectedFeatures, kernel: Kernel) -> None:
    if not isinstance(kernel, WrappedKernel):
        features.any_basis(kernel)
        features.note_plain_kernel()
    elif kernel.inducing_variable is not features:
        ours, theirs = features.state_values(), kernel.inducing_variable.state_values()
        if len(ours) != len(theirs) or not all(map(np.array_equal, ours, theirs)):
            raise ValueError(
                f"This {type(kernel).__name__} was made for other features. Wrap the kernel "
                "again: gpflow_select.kernel_for(kernel, inducing_variable)."
            )
