"""
The functions of a family.

A `Basis` is a list of them as plain arrays, with their features and prior. A `SelectedFeatures`
holds one as saved state.
"""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, TypeVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from ..backend import TENSORFLOW, Array, NumpyArray, as_float, namespace, row_blocks
from ..inputs import active_columns
from ..saved_state import HIDING_STATE, SavedState
from ..summary import Extent

B = TypeVar("B", bound="Basis")


class InputScale(NamedTuple):
    """A parameter that sets how fast f varies: (value / unit)^power is a lengthscale in s.d."""

    parameter: gpflow.Parameter
    unit: NumpyArray
    power: float


@dataclasses.dataclass(frozen=True, eq=False)
class Basis(ABC):
    """
    Functions φ_j with prior weights λ_j. The arrays are all NumPy, or all tensors.

    With ψ = √λ φ the model's covariance is Q = ψᵀ C⁻¹ ψ, where C is `correlation`.
    """

    indices: Array

    keeps_residual: ClassVar[bool] = True
    """Whether the model keeps K - Q, as a variational approximation of the kernel does."""

    level_name: ClassVar[str] = "frequency"

    @property
    @abstractmethod
    def num_inputs(self) -> int: ...

    @abstractmethod
    def input_kernels(self, kernel: Kernel) -> list[Kernel]:
        """The kernels whose active columns, in turn, are the inputs. Refuses other kernels."""

    @abstractmethod
    def features(self, X: Array) -> Array:
        """φ_j(x_n) as [M, N], for active inputs [N, D] that are not `outside`."""

    @abstractmethod
    def log_weights(self, kernel: Kernel) -> tf.Tensor:
        """log λ_j, which is -∞ for a function that the kernel excludes."""

    @abstractmethod
    def residual_scale(self, kernel: Kernel) -> tf.Tensor:
        """c, where c · `residual_shape` is the part of k(x, x) that enters the trace term."""

    @abstractmethod
    def residual_shape(self, X: Array) -> Array: ...

    @abstractmethod
    def input_scales(self, kernel: Kernel, extent: Extent) -> list[InputScale]: ...

    @abstractmethod
    def inducing_variable(self) -> "SelectedFeatures": ...

    @abstractmethod
    def levels(self) -> NumpyArray:
        """[M]: each function's total frequency or degree."""

    @abstractmethod
    def levels_by_input(self) -> NumpyArray:
        """[M, D]: each function's frequency or degree in each input, and 0 where it ignores it."""

    def correlation(self, kernel: Kernel) -> tf.Tensor | None:
        """The covariance of the inducing variables that belong to ψ. None is the identity."""
        return None

    def outside(self, X: Array) -> Array:
        """[N]: the rows where `features` does not apply."""
        return namespace(X).ones_like(X[:, 0]) < 0

    def weighted_features(self, kernel: Kernel, X: tf.Tensor) -> tf.Tensor:
        """ψ, at any active inputs."""
        return tf.exp(self.log_weights(kernel) / 2)[:, None] * self.under(kernel).features(X)

    def centred(self, kernel: Kernel, X: tf.Tensor) -> tf.Tensor:
        """Inputs with the same kernel matrix as `X`, and less round-off in it."""
        return X

    def resolves_offsets(self) -> bool:
        """Whether inputs far from the origin, such as timestamps, do no harm."""
        return False

    def feature_parameters(self, kernel: Kernel) -> list[gpflow.Parameter]:
        """The parameters that φ itself depends on."""
        return []

    def under(self: B, kernel: Kernel) -> B:
        """This basis with the values of `feature_parameters` filled in."""
        return self

    def log_normaliser(self) -> Array:
        """log(the paper's orthonormal function / φ)."""
        return 0.0

    def write_features(self, X: NumpyArray, out: NumpyArray) -> None:
        out[:] = self.features(X)

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        """Φᵀ values, as [M, P]."""
        blocks = row_blocks(len(X), len(self))
        return np.asarray(sum(self.features(X[rows]) @ values[rows] for rows in blocks))

    def squared_norms(self, X: NumpyArray) -> NumpyArray:
        blocks = (self.features(X[rows]) for rows in row_blocks(len(X), len(self)))
        return np.asarray(sum(np.einsum("mn,mn->m", block, block) for block in blocks))

    def columns(self, kernel: Kernel, num_columns: int) -> tuple[int, ...]:
        """The columns of X that are this basis's inputs."""
        columns = sum((active_columns(k, num_columns) for k in self.input_kernels(kernel)), ())
        if len(columns) != self.num_inputs:
            raise ValueError(
                f"The features were made for {self.num_inputs} input(s), but the kernel reads "
                f"{len(columns)} of X's {num_columns} column(s). Pass the columns that they were "
                "selected on, or set active_dims."
            )
        return columns

    def active_inputs(self, kernel: Kernel, X: Array) -> tf.Tensor:
        """[batch..., N, columns] as float64 [rows, inputs]."""
        X = as_float(TENSORFLOW, X)
        if X.shape.rank is None or X.shape[-1] is None:
            X = tf.concat([k.slice(X, None)[0] for k in self.input_kernels(kernel)], axis=-1)
        else:
            X = tf.gather(X, self.columns(kernel, X.shape[-1]), axis=-1)
        return tf.ensure_shape(tf.reshape(X, [-1, tf.shape(X)[-1]]), [None, self.num_inputs])

    def arrays(self) -> dict[str, Array]:
        state = (each for each in dataclasses.fields(self) if each.metadata.get("is_state", True))
        values = {field.name: getattr(self, field.name) for field in state}
        return {k: v for k, v in values.items() if isinstance(v, np.ndarray) or tf.is_tensor(v)}

    def replace(self: B, **changes: Any) -> B:
        return dataclasses.replace(self, **changes)

    def numpy(self: B) -> B:
        return self.replace(**{name: np.asarray(array) for name, array in self.arrays().items()})

    def tensors(self: B) -> B:
        return self.replace(**{k: tf.convert_to_tensor(v) for k, v in self.arrays().items()})

    def take(self: B, rows: Any) -> B:
        return self.replace(indices=self.indices[rows])

    def __len__(self) -> int:
        return int(self.indices.shape[0])


class SelectedFeatures(InducingVariables):
    """Inducing variables on a chosen set of basis functions."""

    _TF_MODULE_IGNORED_PROPERTIES = HIDING_STATE

    def __init__(self, name: str | None, **arrays: NumpyArray) -> None:
        super().__init__(name=name)
        self._state = SavedState(**arrays)

    @abstractmethod
    def _basis(self) -> Basis:
        """The basis, in tensors that are read from the saved state."""

    def _unit(self, kernel: Kernel) -> tf.Tensor:
        """[M]: what Kuf and Kuu are scaled by, from ψ and C, to follow the family's literature."""
        return tf.ones([self.num_inducing], tf.float64)

    def _note_plain_kernel(self) -> None:
        """Called when these features meet a kernel that is not a `FiniteRankKernel`."""

    @property
    def indices(self) -> tf.Variable:
        """Integers, one row for each feature."""
        return self._state.indices

    @property
    def num_inducing(self) -> int:
        return int(self.indices.shape[0])

    @property
    def shape(self) -> tuple[int, None, int]:
        # With active_dims, X may have any number of columns.
        return self.num_inducing, None, 1
