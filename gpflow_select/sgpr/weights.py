"""The Gaussian posterior of a basis's whitened weights: as arrays, and as products with them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..utilities.arrays import Array, TwoFreeAxes, namespace
from ..utilities.linear_algebra import cholesky, solve_lower, with_diagonal
from ..utilities.saving import stored


@stored
class Factored(NamedTuple):
    """The posterior N(LB⁻ᵀ c, (LB LBᵀ)⁻¹), in the notation of GPflow's SGPR."""

    LB: TwoFreeAxes
    c: Array

    @staticmethod
    def of(gram: Array, cross: Array) -> "Factored":
        """Returns the posterior of a regression of y on V with the noise C: VᵀC⁻¹V and VᵀC⁻¹y."""
        LB = cholesky(with_diagonal(gram, namespace(gram).diagonal(gram) + 1))
        return Factored(LB, solve_lower(LB, cross))

    @staticmethod
    def of_sums(sums: Array, size: int) -> "Factored":
        """Returns the posterior of `size` weights, given Z C⁻¹ Zᵀ, where Z stacks Vᵀ on yᵀ."""
        return Factored.of(sums[:size, :size], sums[:size, size:])

    def mean(self) -> Array:
        return solve_lower(self.LB, self.c, transpose=True)

    def root(self) -> Array:
        """Returns R, where RᵀR is the covariance."""
        xp = namespace(self.LB)
        return solve_lower(self.LB, xp.eye(xp.shape(self.LB)[0]))


class Weights(NamedTuple):
    """The posterior N(μ, UᵀU) of M whitened weights. U is [rank, M], and is never formed."""

    columns: Array
    """μ for each output, as [M, P]. `beside` puts further columns after them."""
    root: Callable[[Array], Array]
    """The product with U."""
    transposed_root: Callable[[Array], Array]
    """The product with Uᵀ, which turns standard normal numbers into errors of the weights."""
    rank: Array

    @staticmethod
    def of(LB: Array, c: Array) -> "Weights":
        """Returns the posterior that GPflow's SGPR describes by LB and c."""
        root = functools.partial(solve_lower, LB)
        transposed_root = functools.partial(root, transpose=True)
        return Weights(transposed_root(c), root, transposed_root, namespace(c).shape(c)[0])

    def beside(self, normals: Array) -> "Weights":
        """Returns the posterior with the errors Uᵀ `normals` as further columns."""
        errors = self.transposed_root(normals)
        return self._replace(columns=namespace(errors).concat([self.columns, errors], 1))

    def after_observed(self, values: Array, slopes: Array) -> "Weights":
        """
        Returns the posterior of (u, w), where w are these weights and u = values - slopes w.

        The weights u have no variance of their own, because they are observed.
        """
        xp = namespace(values)
        count = xp.shape(values)[0]

        def root(features: Array) -> Array:
            through_observed = xp.matmul(slopes, features[:count], transpose_a=True)
            return self.root(features[count:] - through_observed)

        def transposed_root(normals: Array) -> Array:
            errors = self.transposed_root(normals)
            return xp.concat([-slopes @ errors, errors], axis=0)

        columns = xp.concat([values - slopes @ self.columns, self.columns], axis=0)
        return Weights(columns, root, transposed_root, self.rank)
