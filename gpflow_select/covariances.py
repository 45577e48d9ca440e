"""Registers `Kuu` and `Kuf` with GPflow, for every family at once."""

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow import default_float
from gpflow.base import TensorLike, TensorType
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Kernel

from .backend import TENSORFLOW, as_float
from .families.base import SelectedFeatures
from .kernels import FiniteRankKernel


@Kuu.register(SelectedFeatures, Kernel)
@check_shapes("inducing_variable: [M, D, 1]", "return: [M, M]")
def Kuu_selected(
    inducing_variable: SelectedFeatures, kernel: Kernel, *, jitter: float = 0.0
) -> tf.Tensor:
    # No jitter: the matrix is safely positive definite, and jitter would leak tr(K)/σ² into the
    # bound, which is large for the variances that these models reach.
    kernel = _unwrapped(inducing_variable, kernel)
    correlation = inducing_variable._basis().correlation(kernel)
    if correlation is None:
        return tf.eye(inducing_variable.num_inducing, dtype=default_float())
    unit = inducing_variable._unit(kernel)
    return tf.cast(unit[:, None] * correlation * unit, default_float())


@Kuf.register(SelectedFeatures, Kernel, TensorLike)
@check_shapes("inducing_variable: [M, D, 1]", "Xnew: [batch..., N, D]", "return: [M, batch..., N]")
def Kuf_selected(
    inducing_variable: SelectedFeatures, kernel: Kernel, Xnew: TensorType
) -> tf.Tensor:
    kernel = _unwrapped(inducing_variable, kernel)
    basis, Xnew = inducing_variable._basis(), as_float(TENSORFLOW, Xnew)
    features = basis.weighted_features(kernel, basis.active_inputs(kernel, Xnew))
    features = tf.cast(inducing_variable._unit(kernel)[:, None] * features, default_float())
    return tf.reshape(features, tf.concat([[len(basis)], tf.shape(Xnew)[:-1]], axis=0))


def _unwrapped(inducing_variable: SelectedFeatures, kernel: Kernel) -> Kernel:
    if not isinstance(kernel, FiniteRankKernel):
        inducing_variable._basis().input_kernels(kernel)
        inducing_variable._note_plain_kernel()
        return kernel
    if kernel.inducing_variable is not inducing_variable:
        with tf.init_scope():
            ours, theirs = (
                each._basis().arrays() for each in (inducing_variable, kernel.inducing_variable)
            )
            if not all(np.array_equal(ours[name], theirs.get(name, ())) for name in ours):
                raise ValueError(
                    "This FiniteRankKernel was made for other features. Wrap the kernel again: "
                    "FiniteRankKernel(kernel, inducing_variable)."
                )
    return kernel.kernel
