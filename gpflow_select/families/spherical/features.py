"""What both bases of harmonics share: the lift to the sphere, and the prior."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import ArcCosine, Kernel

from ...backend import TENSORFLOW, Array, NumpyArray, as_float, namespace
from ...summary import Extent
from ..base import Basis, InputScale, SelectedFeatures
from .spectrum import diagonal_value, log_eigenvalues, require_arc_cosine

S = TypeVar("S", bound="SphericalBasis")


@dataclass(frozen=True, eq=False)
class SphericalBasis(Basis):
    """φ = r^order Y(z), where r z is the weighted input with the bias appended."""

    axis_order: Array
    """Which coordinate of the lifted input comes first, second, ... The bias is number D."""

    scales: Array = field(default=None, kw_only=True)
    order: Array = field(default=None, kw_only=True)
    guard: Array = field(default=1.0, kw_only=True, metadata={"is_state": False})
    """1, or NaN where `indices` are known to be out of date."""

    name: ClassVar[str]
    level_name = "degree"

    @property
    @abstractmethod
    def degrees(self) -> Array: ...

    @abstractmethod
    def harmonics(self, Z: Array) -> Array:
        """[M, N] at unit vectors [D + 1, N], orthonormal under the uniform distribution."""

    @abstractmethod
    def shell(self, degree: int) -> Iterator[tuple[int, ...]]:
        """The indices of one degree, in order."""

    @abstractmethod
    def check_indices(self) -> None: ...

    @property
    def highest_degree(self) -> float:
        return np.inf

    def neighbours(self) -> NumpyArray:
        return np.asarray(self.indices)

    def reordered(self: S, importance: NumpyArray) -> S:
        """With the most important coordinates first, if the order matters to this basis."""
        return self

    @property
    def dimension(self) -> int:
        return int(self.axis_order.shape[0])

    @property
    def num_inputs(self) -> int:
        return self.dimension - 1

    def input_kernels(self, kernel: Kernel) -> list[Kernel]:
        require_arc_cosine(kernel)
        return [kernel]

    def feature_parameters(self, kernel: ArcCosine) -> list[gpflow.Parameter]:
        return [kernel.weight_variances, kernel.bias_variance]

    def under(self: S, kernel: ArcCosine) -> S:
        require_arc_cosine(kernel)
        weights, bias = (as_float(TENSORFLOW, each) for each in self.feature_parameters(kernel))
        variances = tf.concat([weights * np.ones(self.num_inputs), tf.reshape(bias, [1])], axis=0)
        return self.replace(
            scales=self.guard * tf.sqrt(variances), order=np.array(float(kernel.order))
        )

    def lift(self, X: Array) -> tuple[Array, Array]:
        """z as [D + 1, N], and r^order."""
        xp = namespace(X)
        inputs = xp.transpose(X)
        lifted = xp.concat([inputs, xp.ones_like(inputs[:1])], 0) * self.scales[:, None]
        radius = xp.sqrt(xp.sum(lifted * lifted, axis=0))
        return xp.gather(lifted / radius, self.axis_order), radius**self.order

    def features(self, X: Array) -> Array:
        Z, growth = self.lift(X)
        return self.harmonics(Z) * growth

    def log_weights(self, kernel: ArcCosine) -> tf.Tensor:
        require_arc_cosine(kernel)
        log_variance = tf.math.log(as_float(TENSORFLOW, kernel.variance))
        return log_variance + log_eigenvalues(kernel.order, self.dimension, self.degrees)

    def residual_scale(self, kernel: ArcCosine) -> tf.Tensor:
        return diagonal_value(kernel.order) * as_float(TENSORFLOW, kernel.variance)

    def residual_shape(self, X: Array) -> Array:
        return self.lift(X)[1] ** 2

    def input_scales(self, kernel: ArcCosine, extent: Extent) -> list[InputScale]:
        squares = (extent.variance + extent.mean**2)[list(self.columns(kernel, len(extent.mean)))]
        unit = kernel.bias_variance.numpy() / np.where(squares > 0, squares, 1.0)
        return [InputScale(kernel.weight_variances, unit, -0.5)]

    def inducing_variable(self) -> SelectedFeatures:
        from .inducing_variable import SelectedSphericalHarmonics

        return SelectedSphericalHarmonics(
            self.indices, self.name, num_inputs=self.num_inputs, axis_order=self.axis_order
        )

    def levels(self) -> NumpyArray:
        return np.asarray(self.degrees)
