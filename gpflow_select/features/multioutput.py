"""GPflow's multi-output kernels and inducing variables, with a selection for each latent kernel."""

from collections.abc import Sequence

import gpflow
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import TensorType
from gpflow.covariances import Kuu
from gpflow.inducing_variables import (
    InducingVariables,
    MultioutputInducingVariables,
    SeparateIndependentInducingVariables,
    SharedIndependentInducingVariables,
)
from gpflow.kernels import (
    IndependentLatent,
    Kernel,
    LinearCoregionalization,
    MultioutputKernel,
    SeparateIndependent,
    SharedIndependent,
)

from ..utilities.saving import stored
from .inducing_variables import SelectedFeatures, WrappedKernel, base_kernel, require_selected


@stored
class SlicingKernel(WrappedKernel):
    """The user's kernel, whose `K` keeps to its `active_dims`. Multi-output models call `K`."""

    @inherit_check_shapes
    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        return self.kernel(X, X2)

    @inherit_check_shapes
    def K_diag(self, X: TensorType) -> tf.Tensor:
        return self.kernel(X, full_cov=False)


@stored
class SharedSelection(SharedIndependentInducingVariables):
    """One selection for every latent function."""


@stored
class SeparateSelections(SeparateIndependentInducingVariables):
    """A selection for each latent function."""


@Kuu.register(
    (SharedSelection, SeparateSelections),
    (SharedIndependent, SeparateIndependent, IndependentLatent, LinearCoregionalization),
)
def Kuu_selections(
    inducing_variable: SharedSelection | SeparateSelections, kernel: Kernel, *, jitter: float = 0.0
) -> tf.Tensor:
    """Returns GPflow's Kuu with our own jitter. Beside a whitened Kuu, its would add to f."""
    selections, kernels = inducing_variable.inducing_variables, kernel.latent_kernels
    matrices = [
        Kuu(selections[n % len(selections)], kernels[n % len(kernels)], jitter=jitter)
        for n in range(max(len(selections), len(kernels)))
    ]
    is_shared = isinstance(inducing_variable, SharedSelection) and type(kernel) is SharedIndependent
    return matrices[0] if is_shared else tf.stack(matrices)


def latent_kernels(kernel: Kernel) -> list[Kernel]:
    """Returns the kernels that a multi-output kernel is made of, or else the kernel itself."""
    if not isinstance(kernel, MultioutputKernel):
        return [kernel]
    if type(kernel) not in (SharedIndependent, SeparateIndependent, LinearCoregionalization):
        raise TypeError(
            f"{type(kernel).__name__} is not a multi-output kernel that can be selected for. Use "
            "SharedIndependent, SeparateIndependent or LinearCoregionalization."
        )
    return list(kernel.latent_kernels)


def users_kernel(kernel: object) -> Kernel:
    """Returns the user's own kernel, without any wrapper of ours around it or inside it."""
    whole = base_kernel(kernel)
    return with_latent_kernels(whole, list(map(base_kernel, latent_kernels(whole))))


def with_latent_kernels(kernel: Kernel, kernels: Sequence[Kernel]) -> Kernel:
    """Returns a kernel of the same structure, and with the same W, that is made of these."""
    if all(new is old for new, old in zip(kernels, latent_kernels(kernel), strict=True)):
        return kernel
    if not isinstance(kernel, MultioutputKernel):
        return kernels[0]
    if isinstance(kernel, SharedIndependent):
        return SharedIndependent(kernels[0], kernel.output_dim)
    if isinstance(kernel, SeparateIndependent):
        return SeparateIndependent(kernels, kernel.name)
    mixed = LinearCoregionalization(kernels, tf.convert_to_tensor(kernel.W), kernel.name)
    mixed.W = kernel.W
    return mixed


def joined_features(kernel: Kernel, features: Sequence[SelectedFeatures]) -> InducingVariables:
    """Returns GPflow's inducing variable for the kernel, given those of its `latent_kernels`."""
    if not isinstance(kernel, MultioutputKernel):
        return features[0]
    if isinstance(kernel, SharedIndependent):
        return SharedSelection(features[0])
    return SeparateSelections(features)


def joined_kernel(
    kernel: Kernel, wrapped: Sequence[Kernel], features: Sequence[SelectedFeatures]
) -> Kernel:
    """Returns the kernel of a model, given the `model_kernel` for each of its latent kernels."""
    if isinstance(kernel, MultioutputKernel):
        wrapped = [
            SlicingKernel(own, selected) if _needs_slicing(own) else own
            for own, selected in zip(wrapped, features, strict=True)
        ]
    return with_latent_kernels(kernel, wrapped)


def _needs_slicing(kernel: Kernel) -> bool:
    inner = (each for each in (kernel, *kernel.submodules) if isinstance(each, Kernel))
    reads_all = (isinstance(k.active_dims, slice) and k.active_dims == slice(None) for k in inner)
    return not (isinstance(kernel, WrappedKernel) or all(reads_all))


def kernel_for(kernel: Kernel, features: InducingVariables) -> gpflow.kernels.Kernel:
    """
    Returns the kernel that any GPflow model needs beside `features`, with `kernel`'s parameters.

    For a multi-output kernel, `features` is the multi-output inducing variable that `select` gave.
    """
    if not isinstance(kernel, MultioutputKernel):
        selected = require_selected(features, "kernel_for")
        selected.any_basis(base_kernel(kernel))
        return selected.model_kernel(kernel)
    kernels = latent_kernels(kernel)
    inner = (
        features.inducing_variables if isinstance(features, MultioutputInducingVariables) else ()
    )
    if len(inner) != len(kernels):
        raise ValueError(
            f"This {type(kernel).__name__} needs a multi-output inducing variable that holds "
            f"{len(kernels)} selection(s). Pass the result of Selector.select for this kernel."
        )
    wrapped = [kernel_for(*pair) for pair in zip(kernels, inner, strict=True)]
    return joined_kernel(kernel, wrapped, [require_selected(each, "kernel_for") for each in inner])
