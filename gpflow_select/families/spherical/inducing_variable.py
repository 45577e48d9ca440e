"""The inducing variable of both bases of harmonics."""

from typing import Any

import numpy as np
import tensorflow as tf

from ...backend import is_compiling_with_xla
from ...inputs import positive_integer
from ...saved_state import python_value
from ..base import SelectedFeatures
from ..indices import as_indices
from .axes_basis import AxesBasis
from .features import SphericalBasis
from .gpfy_basis import GpfyBasis


def basis_class(name: str) -> type[SphericalBasis]:
    if name not in ("axes", "gpfy"):
        raise ValueError(f"Unknown basis {name!r}. Choose 'axes' or 'gpfy'.")
    return AxesBasis if name == "axes" else GpfyBasis


class SelectedSphericalHarmonics(SelectedFeatures):
    """
    Chosen spherical harmonics, for `ArcCosine`. Kuu = I and Kuf = √λ r^order Y(z).

    :param indices: For "axes", [M, D + 1]: the degree in each coordinate, the first 0 or 1. For
        "gpfy", [M, 2]: the degree, and the position in its shell.
    :param num_inputs: D. Only "gpfy" needs it.
    :param axis_order: The order of the coordinates, where number D is the bias. By default 0 to D.
    """

    def __init__(
        self,
        indices: Any,
        basis: str = "axes",
        *,
        num_inputs: int | None = None,
        axis_order: Any = None,
        name: str | None = None,
    ) -> None:
        indices = as_indices(indices)
        if num_inputs is None and basis_class(basis) is AxesBasis:
            num_inputs = indices.shape[1] - 1
        natural = np.arange(positive_integer("num_inputs", num_inputs) + 1, dtype=np.int64)
        order = natural if axis_order is None else np.asarray(axis_order)
        if not np.array_equal(np.sort(order), natural):
            raise ValueError(f"axis_order must list each of 0 to {natural[-1]} once.")
        basis_class(basis)(indices, order).check_indices()
        super().__init__(name, indices=indices, axis_order=order.astype(np.int64))
        self.basis = basis

    @property
    def axis_order(self) -> tf.Variable:
        return self._state.axis_order

    def _basis(self) -> SphericalBasis:
        basis = basis_class(self.basis)(self.indices, self.axis_order).tensors()
        if not is_compiling_with_xla():
            return basis
        # XLA must know how long the recurrences run, so the present indices are built in. If a
        # checkpoint replaces them later, the compiled function gives NaN and not a wrong number.
        present = tf.constant(python_value(self.indices))
        guard = tf.where(tf.reduce_all(present == basis.indices), np.float64(1.0), np.nan)
        return basis.replace(indices=present, guard=guard)
