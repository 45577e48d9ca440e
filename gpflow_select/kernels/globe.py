"""`OnGlobe`, which puts an isotropic kernel on latitude and longitude."""

import gpflow
import numpy as np
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow import kernels
from gpflow.base import TensorType
from gpflow.kernels import Kernel
from gpflow.kernels.base import ActiveDims

from ..utilities.arrays import Array, namespace
from ..utilities.saving import stored

_SWAPPED = (
    "OnGlobe got a latitude beyond ±90°. Are the columns swapped? They must be latitude and then "
    "longitude, in degrees. Reorder them, or pass active_dims=[1, 0]."
)

_PAST_A_POLE = 20.0
"""Inducing points that train may pass over a pole by some degrees, and then be frozen or copied."""


@stored
class OnGlobe(Kernel):
    """
    An isotropic kernel of the chord between two places, given as latitude and longitude in degrees.

    The globe has radius one, so a short lengthscale is an angle in radians: 0.1 is 637 km on Earth.

    :param base_kernel: A stationary kernel with one lengthscale, or sums and products of such.
    """

    def __init__(self, base_kernel: Kernel, *, active_dims: ActiveDims | None = None) -> None:
        _require_isotropic(base_kernel)
        super().__init__(active_dims=active_dims)
        self.base_kernel = base_kernel

    def slice(
        self, X: TensorType, X2: TensorType | None = None
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        A, B = super().slice(X, X2)
        if not isinstance(X, gpflow.Parameter):
            A = checked_places(A, _PAST_A_POLE)
        if B is not None and not isinstance(X2, gpflow.Parameter):
            B = checked_places(B, _PAST_A_POLE)
        return A, B

    @inherit_check_shapes
    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        others = None if X2 is None else unit_vectors(tf.convert_to_tensor(X2))
        return self.base_kernel(unit_vectors(tf.convert_to_tensor(X)), others)

    @inherit_check_shapes
    def K_diag(self, X: TensorType) -> tf.Tensor:
        return self.base_kernel(unit_vectors(tf.convert_to_tensor(X)), full_cov=False)


def unit_vectors(places: Array) -> Array:
    """Returns [..., 3] for places [..., 2]. The last coordinate points north."""
    xp = namespace(places)
    north = places[..., 0] * (np.pi / 180)
    east = places[..., 1] * (np.pi / 180)
    return xp.stack([xp.cos(north) * xp.sin(east), xp.cos(north) * xp.cos(east), xp.sin(north)], -1)


def checked_places(places: Array, slack: float = 1e-9) -> Array:
    """Returns the places, unless they are not latitudes and longitudes."""
    if places.shape[-1] not in (2, None):
        raise ValueError(
            f"OnGlobe reads two columns, latitude and longitude, but got {places.shape[-1]}. Pick "
            "them with active_dims."
        )
    is_beyond = namespace(places).any(abs(places[..., 0]) > 90 + slack)
    if isinstance(places, np.ndarray) or tf.executing_eagerly():
        if is_beyond:
            raise ValueError(_SWAPPED)
        return places
    # XLA drops assertions, so there the answer is NaN.
    with tf.control_dependencies([tf.debugging.Assert(~is_beyond, [_SWAPPED])]):
        return tf.where(is_beyond, tf.constant(np.nan, places.dtype), places)


def _require_isotropic(kernel: object) -> None:
    if type(kernel) in (kernels.Sum, kernels.Product):
        for inner in kernel.kernels:  # type: ignore[attr-defined]
            _require_isotropic(inner)
        return
    name = type(kernel).__name__
    if not isinstance(kernel, kernels.IsotropicStationary | kernels.Constant):
        raise TypeError(
            f"OnGlobe takes isotropic kernels, such as Matern32(), and {name} is not one. Add or "
            "multiply any other kernel outside it, as in OnGlobe(Matern32()) + White()."
        )
    if isinstance(kernel, kernels.IsotropicStationary) and np.prod(kernel.lengthscales.shape) > 1:
        raise ValueError(
            f"{name} has several lengthscales, but the globe has no axes. Give it one."
        )
    if not (isinstance(kernel.active_dims, slice) and kernel.active_dims == slice(None)):
        raise ValueError(f"{name} has active_dims. Give those to OnGlobe instead.")
