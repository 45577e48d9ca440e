"""
How a model's L latent functions g make the P functions f that its likelihood reads.

    f = W g + mean,     where W is the identity unless the kernel is a `LinearCoregionalization`.
"""

import collections
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.functions import MeanFunction, Zero
from gpflow.kernels import Kernel, LinearCoregionalization, MultioutputKernel, SharedIndependent

from ...data.rows import Rows
from ...features.multioutput import latent_kernels
from ...sgpr.means import is_affine, mean_at
from ...sgpr.parts import ModelParts
from ...utilities.arrays import Array, double
from ...utilities.parameters import Leaf, leaves
from .likelihoods import expectations


class Group(NamedTuple):
    """The latent functions that have one kernel, and so one selection."""

    kernel: Kernel
    columns: list[int]


@dataclass(frozen=True, eq=False)
class Structure:
    """The user's parts, seen as latent functions with a likelihood above them."""

    parts: ModelParts
    num_outputs: int
    """P."""

    @functools.cached_property
    def kernels(self) -> list[Kernel]:
        """Each latent function's kernel. A plain kernel is shared, as in GPflow."""
        kernel = self.parts.kernel
        is_shared = isinstance(kernel, SharedIndependent) or not self.is_multioutput
        return latent_kernels(kernel) * (self.num_outputs if is_shared else 1)

    @functools.cached_property
    def groups(self) -> list[Group]:
        distinct = {id(each): each for each in self.kernels}.values()
        return [Group(k, [n for n, own in enumerate(self.kernels) if own is k]) for k in distinct]

    @property
    def group_numbers(self) -> list[int]:
        """The number of each latent function's group."""
        kernels = [id(each.kernel) for each in self.groups]
        return [kernels.index(id(each)) for each in self.kernels]

    @property
    def is_multioutput(self) -> bool:
        return isinstance(self.parts.kernel, MultioutputKernel)

    @property
    def is_single(self) -> bool:
        """Whether f is one latent function plus the mean."""
        return self.num_outputs == 1 and not self.is_multioutput

    @functools.cached_property
    def inner_mean(self) -> MeanFunction:
        """The mean, where it can count as part of the latent function, and train with its prior."""
        return self.parts.mean if self.is_single and is_affine(self.parts.mean) else Zero()

    @functools.cached_property
    def outer_mean(self) -> MeanFunction:
        """The mean, where it is added after the latent functions."""
        return Zero() if self.inner_mean is self.parts.mean else self.parts.mean

    def parts_of(self, group: Group) -> ModelParts:
        return ModelParts(group.kernel, self.parts.likelihood, self.inner_mean)

    def tied_parameters(self) -> list[Leaf]:
        """Returns the trainable parameters that the kernels of several groups share."""
        found = [leaf for each in self.groups for leaf in leaves(each.kernel) if leaf.trainable]
        counts = collections.Counter(map(id, found))
        return list({id(each): each for each in found if counts[id(each)] > 1}.values())

    def outer_parameters(self) -> list[Leaf]:
        """Returns those that act after the latent functions: the likelihood's, the mean's and W."""
        return leaves([self.parts.likelihood, self.outer_mean, self.mixing])

    def expectations(self, rows: Rows, mean: Array, variance: Array) -> tf.Tensor:
        """Returns each row's expected log likelihood, for the latent marginals [N, L]."""
        if self.mixing is not None:
            W = double(self.mixing)
            mean = tf.matmul(mean, W, transpose_b=True)
            variance = tf.matmul(variance, W * W, transpose_b=True)
        if type(self.outer_mean) is not Zero:
            mean = mean + mean_at(self.outer_mean, tf.constant(rows.X, np.float64))
        return expectations(self.parts.likelihood, rows, mean, variance)

    @property
    def mixing(self) -> Leaf | None:
        """W, if the kernel has one."""
        kernel = self.parts.kernel
        return kernel.W if isinstance(kernel, LinearCoregionalization) else None
