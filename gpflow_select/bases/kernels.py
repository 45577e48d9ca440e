"""The kernels that go with selected features in a GPflow model."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import TensorType
from gpflow.kernels import Kernel

from ..support.arrays import Array, double
from ..support.checks import warn
from ..support.parameters import TENSORS
from ..support.pickling import stored
from .basis import Basis
from .block import Remainder
from .inducing_variables import SelectedFeatures
from .rules import matrices
from .rules.terms import Term


class WrappedKernel(Kernel):
    """The prior of a model on these features. It shares the parameters of `kernel`."""

    def __init__(self, kernel: Kernel, inducing_variable: SelectedFeatures) -> None:
        _require_selected(inducing_variable, type(self).__name__)
        super().__init__()
        self.kernel = base_kernel(kernel)
        self.inducing_variable = inducing_variable

    @property
    def added_terms(self) -> tuple[Term, ...]:
        """What the model has added to the user's kernel."""
        return ()

    @property
    def variance(self) -> gpflow.Parameter:
        return self.kernel.variance

    @property
    def lengthscales(self) -> gpflow.Parameter:
        return self.kernel.lengthscales

    def split(self, basis: Basis) -> tuple[Basis, list[Remainder]]:
        """The blocks whose Q is part of the prior, and the rest of the prior."""
        finite = [block for block in basis.blocks if not block.keeps_residual]
        return basis.with_blocks(finite), basis.remainders(TENSORS)

    def _parts(self, X: TensorType) -> tuple[Any, list[Remainder], tf.Tensor]:
        """Whitened features as [batch..., N, M], the remainders, and X in float64."""
        whole, X = basis_at(self.inducing_variable, self, X)
        warn_if_outside(whole, X)
        basis, remainders = self.split(whole)
        remainders += [Remainder(whole.noise_terms)] if whole.noise_terms else []
        if not basis.blocks:
            return X[..., :0], remainders, X
        features = basis.whitened(TENSORS, flattened(X))
        return unflattened(tf.transpose(features), X), remainders, X

    @inherit_check_shapes
    @tf.autograph.experimental.do_not_convert
    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        features, remainders, A = self._parts(X)
        if X2 is None:
            K = tf.matmul(features, features, transpose_b=True) + remainder_matrix(remainders, A)
        else:
            others, _, B = self._parts(X2)
            K = tf.matmul(flattened(features), flattened(others), transpose_b=True)
            K += remainder_matrix(remainders, flattened(A), flattened(B))
            K = tf.reshape(K, tf.concat([tf.shape(A)[:-1], tf.shape(B)[:-1]], axis=0))
        return tf.cast(K, _dtype_of(X))

    @inherit_check_shapes
    @tf.autograph.experimental.do_not_convert
    def K_diag(self, X: TensorType) -> tf.Tensor:
        features, remainders, A = self._parts(X)
        variance = tf.reduce_sum(features**2, axis=-1) + remainder_variance(remainders, A)
        return tf.cast(variance, _dtype_of(X))


@stored
class FiniteRankKernel(WrappedKernel):
    """
    k(x, x') = Σ_j λ_j φ_j(x) φ_j(x') over the features of `inducing_variable`.

    With it K - Q is zero, so SGPR's bound is the marginal likelihood of the finite model. Between
    two points outside the box it is `kernel`, and between one inside and one outside it is zero.
    It shares the parameters of `kernel`, to which `variance` and `lengthscales` lead, and keeps
    its `White` terms.
    """

    def __init__(self, kernel: Kernel, inducing_variable: SelectedFeatures) -> None:
        super().__init__(kernel, inducing_variable)
        inducing_variable.any_basis(self.kernel)

    def split(self, basis: Basis) -> tuple[Basis, list[Remainder]]:
        finite = [block for block in basis.blocks if not block.keeps_residual]
        return basis, basis.with_blocks(finite).remainders(TENSORS)


def kernel_for(kernel: Kernel, features: SelectedFeatures) -> Kernel:
    """The kernel that any GPflow model needs beside `features`. It shares `kernel`'s parameters."""
    _require_selected(features, "kernel_for")
    features.any_basis(base_kernel(kernel))
    return features.model_kernel(kernel)


def _require_selected(features: Any, name: str) -> None:
    if not isinstance(features, SelectedFeatures):
        raise TypeError(
            f"{name} needs selected features, not {type(features).__name__}. Pass the result of "
            "Selector.select."
        )


def base_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"Expected a GPflow kernel, but got {kernel!r}. Pass an instance, such as "
            "gpflow.kernels.Matern52()."
        )
    return kernel.kernel if isinstance(kernel, WrappedKernel) else kernel


def basis_at(features: SelectedFeatures, kernel: Kernel, X: TensorType) -> tuple[Basis, tf.Tensor]:
    """The basis for rows like these, and the rows in float64 with a known number of columns."""
    X = double(X)
    if X.shape.rank is not None and X.shape[-1] is not None:
        return features.as_basis(kernel, X.shape[-1]), X
    basis, width = features.any_basis(kernel)
    leading = [None] if X.shape.rank is None else X.shape[:-1]
    try:  # Only if a further column would change nothing can the rest be dropped.
        wider = features.as_basis(kernel, width + 1)
        if [b.columns for b in wider.blocks] == [b.columns for b in basis.blocks]:
            X = X[..., :width]
    except ValueError:
        pass
    return basis, tf.ensure_shape(X, [*leading, width])


def warn_if_outside(basis: Basis, X: tf.Tensor) -> None:
    finite = [block for block in basis.blocks if not block.keeps_residual]
    if tf.executing_eagerly() and any(np.any(block.outside(X)) for block in finite):
        warn(
            "Some inputs lie outside the box, where the prediction is the prior. To cover them, "
            "select with HilbertSpace(bounds=...), or use the hybrid."
        )


def remainder_matrix(remainders: list[Remainder], A: Array, B: Array = None) -> Array:
    total: Array = np.float64(0.0)
    for terms, scale, gate in remainders:
        gates = gate(A)[..., None] * gate(A if B is None else B)[..., None, :]
        total = scale * gates * matrices.matrix(TENSORS, terms, A, B) + total
    return total


def remainder_variance(remainders: list[Remainder], A: Array, read: Any = TENSORS) -> Array:
    total: Array = np.float64(0.0)
    for terms, scale, gate in remainders:
        total = scale * gate(A) ** 2 * matrices.diagonal(read, terms, A) + total
    return total


def leftover_variance(basis: Basis, X: Array, features: Array, read: Any = TENSORS) -> Array:
    """diag(K - Q), from the whitened features at X."""
    xp, keeps = read.xp, basis.keeps_residual()[None]
    spanned = (keeps @ (features * features))[0]
    return xp.maximum(remainder_variance(basis.remainders(read), X, read) - spanned, 0.0)


def flattened(X: tf.Tensor) -> tf.Tensor:
    """[batch..., N, D] as [rows, D]."""
    if X.shape.rank == 2:
        return X
    width = tf.shape(X)[-1] if X.shape[-1] is None else X.shape[-1]
    return tf.reshape(X, [tf.reduce_prod(tf.shape(X)[:-1]), width])


def unflattened(rows: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    if like.shape.rank == 2:
        return rows
    width = tf.shape(rows)[1] if rows.shape[1] is None else rows.shape[1]
    return tf.reshape(rows, tf.concat([tf.shape(like)[:-1], [width]], axis=0))


def _dtype_of(X: TensorType) -> tf.DType:
    return tf.convert_to_tensor(X, dtype_hint=gpflow.default_float()).dtype
