"""
`Kuu` and `Kuf`, registered with GPflow for every family at once.

| family | Kuf | Kuu | in the paper |
| --- | --- | --- | --- |
| Hilbert space | √λ φ(x) | I | Appendix C |
| Fourier features | φ(x) | the RKHS Gram matrix | Appendix D |
| spherical harmonics | √λ φ(x) | I | Appendix E |
"""

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow import default_float
from gpflow.base import TensorLike, TensorType
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Kernel

from ..utilities.arrays import flattened
from ..utilities.internals import is_called_by_a_model, without_autograph
from ..utilities.parameters import TENSOR_READER
from .basis import warn_if_outside
from .inducing_variables import FiniteRankKernel, SelectedFeatures, WrappedKernel, basis_at


@Kuu.register(SelectedFeatures, Kernel)
@check_shapes("inducing_variable: [M, D, 1]", "return: [M, M]")
@without_autograph
def Kuu_selected(
    inducing_variable: SelectedFeatures, kernel: Kernel, *, jitter: float = 0.0
) -> tf.Tensor:
    """Returns the covariance of the inducing variables."""
    # The matrix is safely positive definite, and GPflow's jitter would leak tr(K)/σ² into the
    # bound. Where K is Q, this much keeps K - Q above its round-off, for models that take its root.
    margin = 1.0
    if jitter and isinstance(kernel, FiniteRankKernel):
        margin += max(1e-13, 16 * float(np.finfo(default_float()).eps))
    check_pair(inducing_variable, kernel)
    basis, _ = inducing_variable.any_basis(kernel)
    scaled_Kuu = basis.scaled_Kuu(TENSOR_READER)
    if scaled_Kuu is None:
        return margin * tf.eye(inducing_variable.num_inducing, dtype=default_float())
    unit = inducing_variable.unit(basis)
    Kuu = tf.cast(margin * tf.transpose(unit * scaled_Kuu) * unit, default_float())
    return tf.ensure_shape(Kuu, [inducing_variable.num_inducing] * 2)


@Kuf.register(SelectedFeatures, Kernel, TensorLike)
@check_shapes("inducing_variable: [M, D, 1]", "Xnew: [batch..., N, D]", "return: [M, batch..., N]")
@without_autograph
def Kuf_selected(
    inducing_variable: SelectedFeatures, kernel: Kernel, Xnew: TensorType
) -> tf.Tensor:
    """Returns the covariance between the inducing variables and f(Xnew)."""
    check_pair(inducing_variable, kernel)
    basis, X = basis_at(inducing_variable, kernel, Xnew)
    warn_if_outside(basis, X)
    features = inducing_variable.unit(basis) * basis.weighted_features(TENSOR_READER, flattened(X))
    shape = tf.concat([[inducing_variable.num_inducing], tf.shape(X)[:-1]], axis=0)
    return tf.reshape(tf.cast(features, default_float()), shape)


def check_pair(features: SelectedFeatures, kernel: Kernel) -> None:
    """Raises if the kernel does not fit these features, or was wrapped for others."""
    if not isinstance(kernel, WrappedKernel):
        features.any_basis(kernel)
        if not features.approximates_plain_kernel() and is_called_by_a_model():
            raise TypeError(
                "Hilbert-space features are not a variational approximation of this kernel, so a "
                "model on the two would have negative variances and no bound. Give it the kernel "
                "gpflow_select.kernel_for(kernel, inducing_variable), or use Selector.swap."
            )
    elif kernel.inducing_variable is not features:
        ours = features.state_values()
        theirs = kernel.inducing_variable.state_values()
        if len(ours) != len(theirs) or not all(map(np.array_equal, ours, theirs)):
            raise ValueError(
                f"This {type(kernel).__name__} was made for other features. Wrap the kernel "
                "again: gpflow_select.kernel_for(kernel, inducing_variable)."
            )
