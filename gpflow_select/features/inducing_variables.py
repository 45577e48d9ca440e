"""
The inducing variables that hold a selection, and the kernels that go with them.

An inducing variable is only saved state. With a kernel it makes a `Basis`, afresh each time, so
that it follows the kernel's parameters and any checkpoint.
"""

import contextlib
from abc import abstractmethod
from collections.abc import Sequence

import gpflow
import numpy as np
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import TensorType
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel
from numpy.typing import ArrayLike

from ..data.rows import Extent
from ..kernels.terms import ExtendedKernel, noise_terms, possible_widths
from ..utilities.arrays import Array, NumpyArray, double, flattened, namespace, unflattened
from ..utilities.internals import without_autograph
from ..utilities.parameters import TENSOR_READER, Leaf
from ..utilities.saving import SavedState, built_in_under_xla, python_value, stored
from .basis import Basis, as_indices, warn_if_outside
from .block import Block, Remainder, remainder_matrix, remainder_variance
from .linear import LinearBlock

_BY_INPUT = "bounds", "axis_order"
"""The saved arrays that have an entry for each input, and perhaps one for a bias."""


class SelectedFeatures(InducingVariables):
    """Inducing variables on chosen basis functions. The methods are not public."""

    num_columns: int | None = None
    """Those of the X that they were selected on, if a selector made them."""

    def __init__(self, name: str | None, state: SavedState) -> None:
        super().__init__(name=name)
        self._state = state

    @abstractmethod
    def as_basis(self, kernel: Kernel, num_columns: int) -> Basis:
        """Returns the functions in tensors, for this kernel. It refuses one that does not fit."""

    def kernel_class(self) -> "type[WrappedKernel] | None":
        """Returns the class that wraps the user's kernel in a model on these features, if any."""
        return None

    def model_kernel(self, kernel: Kernel) -> Kernel:
        """
        Returns the kernel for a model on these features.

        :param kernel: The user's, or another model's wrapper around it.
        """
        wrapper = self.kernel_class()
        return base_kernel(kernel) if wrapper is None else wrapper(kernel, self)

    def unit(self, basis: Basis) -> Array:
        """Returns the [M, 1] factor that takes ψ and C to the literature's Kuf and Kuu."""
        return 1.0

    def approximates_plain_kernel(self) -> bool:
        """Returns whether they are inducing variables of the user's kernel itself."""
        return True

    def own_steps(self, extent: Extent, basis: Basis) -> list[tuple[Leaf, NumpyArray]]:
        """Returns its own parameters that a fit trains, each with the size of its steps."""
        return []

    def any_basis(self, kernel: Kernel) -> tuple[Basis, int]:
        """
        Returns the basis and a number of columns where X is not at hand, as in `Kuu`.

        For features that were made by hand, that is the fewest that the kernel fits.
        """
        if self.num_columns is not None:
            with contextlib.suppress(ValueError):  # This kernel may be for other columns.
                return self.as_basis(kernel, self.num_columns), self.num_columns
        errors = {}
        for num_columns in possible_widths(kernel, self._input_counts()):
            try:
                return self.as_basis(kernel, num_columns), num_columns
            except ValueError as error:
                errors[num_columns] = error
        raise errors.get(self.indices.shape[1], errors[max(errors)])

    def _input_counts(self) -> set[int]:
        """Returns the numbers of inputs that a term may need, to judge by the saved arrays."""
        state = self._state
        indices = python_value(state.indices)
        sizes = [len(python_value(getattr(state, n))) for n in _BY_INPUT if hasattr(state, n)]
        counts = {*sizes, *(size - 1 for size in sizes), indices.shape[1]}
        if self.blocks is not None:  # A linear term has one function for each input.
            blocks = python_value(self.blocks)
            counts |= {int(indices[blocks == each].max()) + 1 for each in np.unique(blocks)}
        return counts

    def state_values(self) -> list[NumpyArray]:
        """Returns every saved array, so that two selections can be compared."""
        return [
            python_value(each)
            for _, each in sorted(vars(self._state).items())
            if tf.is_tensor(each)
        ]

    @property
    def indices(self) -> tf.Variable:
        """Returns the integers that identify the features, one row for each."""
        return self._state.indices

    @property
    def blocks(self) -> tf.Variable | None:
        """Returns the block that each feature is in, or None if the kernel needs only one."""
        return getattr(self._state, "blocks", None)

    @property
    def num_inducing(self) -> int:
        return int(self.indices.shape[0])

    @property
    def shape(self) -> tuple[int, None, int]:
        # With active_dims, X may have any number of columns.
        return self.num_inducing, None, 1

    def _filled(
        self, empty_blocks: Sequence[Block], kernel: Kernel, indices: Array | None = None
    ) -> Basis:
        """Returns the basis that has these features' indices dealt out to the empty blocks."""
        indices = tf.convert_to_tensor(self.indices) if indices is None else indices
        widths = [block.indices.shape[1] for block in empty_blocks]
        if (self.blocks is None and len(empty_blocks) > 1) or max(widths) != indices.shape[1]:
            raise ValueError(
                "The features were made for a kernel with other terms or other inputs. Use the "
                "kernel and the columns that they were selected with, or select again."
            )
        empty_blocks = [block.mapped(tf.convert_to_tensor) for block in empty_blocks]
        if self.blocks is None:
            whole = empty_blocks[0].replace(indices=tf.convert_to_tensor(indices))
            return Basis((whole,), noise_terms(kernel))
        if python_value(self.blocks).max(initial=0) >= len(empty_blocks):
            raise ValueError("The features were made for a kernel with more terms. Select again.")
        self._require_inputs_of_linear_terms(empty_blocks)
        blocks = []
        guard: Array = 1.0
        for number, (block, width) in enumerate(zip(empty_blocks, widths, strict=True)):
            rows, guard = self._rows_of(number)
            own = namespace(indices).gather(indices, rows)[:, :width]  # Built-in ones stay known.
            blocks.append(block.replace(indices=tf.convert_to_tensor(own)))
        return Basis(tuple(blocks), noise_terms(kernel), guard=guard)

    def _require_inputs_of_linear_terms(self, empty_blocks: Sequence[Block]) -> None:
        """Raises if a linear term's function is of an input that the kernel would not have."""
        for number, block in enumerate(empty_blocks):
            if isinstance(block, LinearBlock):
                own = python_value(self._state.indices)[python_value(self.blocks) == number]
                if own.max(initial=0) >= block.capacity:
                    raise ValueError(
                        "The features were made for a Linear term on more inputs. Pass the columns "
                        "that they were selected on."
                    )

    def _rows_of(self, block: int) -> tuple[Array, Array]:
        """Returns the positions of one block's features, and the guard of `built_in_under_xla`."""
        numbers, guard = built_in_under_xla(self.blocks)
        if isinstance(numbers, np.ndarray):
            return np.flatnonzero(numbers == block), guard
        return tf.where(numbers == block)[:, 0], guard


def checked_indices(
    indices: ArrayLike, blocks: ArrayLike | None, width: int | None = None
) -> dict[str, NumpyArray]:
    """Returns a constructor's checked `indices`, and its `blocks` if it was given any."""
    if blocks is None:
        return {"indices": as_indices(indices, width)}
    indices = np.asarray(indices)
    blocks = np.asarray(blocks)
    if blocks.shape != indices.shape[:1] or np.any(np.diff(blocks) < 0):
        raise ValueError("blocks must have one number for each row of indices, in rising order.")
    multi_indices = as_indices(np.column_stack([blocks, indices]))
    return {"indices": multi_indices[:, 1:], "blocks": multi_indices[:, 0]}


def first_block(rows: dict[str, NumpyArray]) -> NumpyArray:
    """Returns the indices that belong to the first block, from the result of `checked_indices`."""
    return rows["indices"][rows["blocks"] == 0] if "blocks" in rows else rows["indices"]


def constructor_indices(basis: Basis, is_plain: bool) -> tuple[NumpyArray, NumpyArray | None]:
    """Returns a constructor's `indices` and `blocks` for a basis, in the order of its blocks."""
    multi_indices = basis.multi_indices_of([block.indices for block in basis.blocks])
    return multi_indices[:, 1:], None if is_plain else multi_indices[:, 0]


class WrappedKernel(ExtendedKernel):
    """The prior of a model on selected features. It shares the parameters of `kernel`."""

    def __init__(self, kernel: Kernel, inducing_variable: SelectedFeatures) -> None:
        require_selected(inducing_variable, type(self).__name__)
        super().__init__()
        self.kernel = base_kernel(kernel)
        self.inducing_variable = inducing_variable

    @property
    def variance(self) -> gpflow.Parameter:
        return self.kernel.variance

    @property
    def lengthscales(self) -> gpflow.Parameter:
        return self.kernel.lengthscales

    def split(self, basis: Basis) -> tuple[Basis, list[Remainder]]:
        """Returns the blocks whose Q is part of the prior, and the rest of the prior."""
        finite = [block for block in basis.blocks if not block.keeps_residual]
        return basis.with_blocks(finite), basis.remainders(TENSOR_READER)

    def _parts(self, X: TensorType) -> tuple[tf.Tensor, list[Remainder], tf.Tensor]:
        """Returns the whitened features as [batch..., N, M], the remainders, and X in float64."""
        whole, X = basis_at(self.inducing_variable, self, X)
        warn_if_outside(whole, X)
        basis, remainders = self.split(whole)
        remainders += [Remainder(whole.noise_terms)] if whole.noise_terms else []
        if not basis.blocks:
            return X[..., :0], remainders, X
        features = basis.whitened(TENSOR_READER, flattened(X))
        return unflattened(tf.transpose(features), X), remainders, X

    @inherit_check_shapes
    @without_autograph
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
    @without_autograph
    def K_diag(self, X: TensorType) -> tf.Tensor:
        features, remainders, A = self._parts(X)
        variance = tf.reduce_sum(features**2, axis=-1) + remainder_variance(remainders, A)
        # A root of zero, as at the edge of the box, would have no gradient.
        return tf.cast(variance, _dtype_of(X)) + np.finfo(_dtype_of(X).as_numpy_dtype).tiny


@stored
class FiniteRankKernel(WrappedKernel):
    """
    The kernel k(x, x') = Σ_j λ_j φ_j(x) φ_j(x') of the selected features (Equation 1).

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
        return basis, basis.with_blocks(finite).remainders(TENSOR_READER)


def require_selected(features: object, name: str) -> SelectedFeatures:
    """Returns the features, or raises an error for the function `name` unless they are ours."""
    if not isinstance(features, SelectedFeatures):
        raise TypeError(
            f"{name} needs selected features, not {type(features).__name__}. Pass the result of "
            "Selector.select."
        )
    return features


def base_kernel(kernel: object) -> Kernel:
    """Returns the user's own kernel, without any wrapper of ours."""
    if type(kernel).__module__.startswith("gpfy."):
        name = type(kernel).__name__
        ours = {"ArcCosine": "DeepArcCosine", "Spherical": "ZonalKernel"}.get(name, name)
        raise TypeError(
            f"This {name} is gpfy's, which is written in JAX and holds no parameters. Use "
            f"gpflow_select.{ours}, which is the same kernel in GPflow."
        )
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"Expected a GPflow kernel, but got {kernel!r}. Pass an instance, such as "
            "gpflow.kernels.Matern52()."
        )
    return kernel.kernel if isinstance(kernel, WrappedKernel) else kernel


def basis_at(features: SelectedFeatures, kernel: Kernel, X: TensorType) -> tuple[Basis, tf.Tensor]:
    """
    Returns the basis for rows like these, and the rows in float64 with a known number of columns.
    """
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


def _dtype_of(X: TensorType) -> tf.DType:
    return tf.convert_to_tensor(X, dtype_hint=gpflow.default_float()).dtype
