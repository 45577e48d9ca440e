"""The kernel that a finite set of features represents exactly."""

from typing import Any

import gpflow
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import TensorType
from gpflow.kernels import Kernel

from .bound import whiten
from .families.base import SelectedFeatures


class FiniteRankKernel(Kernel):
    """
    k(x, x') = Σ_j λ_j φ_j(x) φ_j(x') over the features of `inducing_variable`.

    With it K - Q is zero, so SGPR's bound is the marginal likelihood of the finite model. Between
    two points outside the box it is `kernel`, and between one inside and one outside it is zero.
    It shares the parameters of `kernel`.
    """

    def __init__(self, kernel: Kernel, inducing_variable: SelectedFeatures) -> None:
        if not isinstance(inducing_variable, SelectedFeatures):
            raise TypeError(
                f"FiniteRankKernel needs selected features, not {type(inducing_variable).__name__}."
                " Pass the result of Selector.select."
            )
        super().__init__()
        self.kernel = base_kernel(kernel)
        self.inducing_variable = inducing_variable
        inducing_variable._basis().input_kernels(self.kernel)

    @property
    def variance(self) -> gpflow.Parameter:
        return self.kernel.variance

    @property
    def lengthscales(self) -> gpflow.Parameter:
        return self.kernel.lengthscales

    def _parts(self, X: TensorType) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The whitened features [batch..., N, M], 1 where X is outside, and X for `kernel`."""
        X = tf.convert_to_tensor(X, dtype_hint=gpflow.default_float())
        basis, rows = self.inducing_variable._basis(), tf.shape(X)[:-1]
        inputs = basis.active_inputs(self.kernel, X)
        features = whiten(basis, self.kernel)(basis.weighted_features(self.kernel, inputs))
        features = tf.reshape(tf.transpose(features), tf.concat([rows, [len(basis)]], axis=0))
        outside = tf.reshape(basis.outside(inputs) & (not basis.keeps_residual), rows)
        return tf.cast(features, X.dtype), tf.cast(outside, X.dtype), basis.centred(self.kernel, X)

    @inherit_check_shapes
    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        features, outside, X = self._parts(X)
        if X2 is None:
            both_outside = outside[..., None] * outside[..., None, :]
            return tf.matmul(features, features, transpose_b=True) + both_outside * self.kernel(X)
        features2, outside2, X2 = self._parts(X2)
        both_outside = tf.tensordot(outside[..., None], outside2[..., None], [[-1], [-1]])
        return tf.tensordot(features, features2, [[-1], [-1]]) + both_outside * self.kernel(X, X2)

    @inherit_check_shapes
    def K_diag(self, X: TensorType) -> tf.Tensor:
        features, outside, X = self._parts(X)
        return tf.reduce_sum(features**2, axis=-1) + outside * self.kernel(X, full_cov=False)


def base_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"Expected a GPflow kernel, but got {kernel!r}. Pass an instance, such as "
            "gpflow.kernels.Matern52()."
        )
    return kernel.kernel if isinstance(kernel, FiniteRankKernel) else kernel
