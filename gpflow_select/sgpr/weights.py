"""The Gaussian posterior of a basis's whitened weights."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..utilities.arrays import Array, namespace
from ..utilities.linear_algebra import solve_lower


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
