"""The negative collapsed bound and its gradient in NumPy, from the sums."""

import numpy as np
import scipy.linalg

from ..features.basis import Basis
from ..features.block import LowRankKuu
from ..sgpr.noise import noise_level
from ..sgpr.parts import ModelParts
from ..sgpr.sums_layout import SumsLayout
from ..utilities.arrays import Array, NumpyArray
from ..utilities.linear_algebra import cholesky, inverse_from
from ..utilities.parameters import ParameterReader
from .coordinates import Coordinates

_STEP = 1e-5
"""The cube root of the round-off, which is best for a central difference."""


def pull_up(read: ParameterReader, floors: Array, log_weights: Array) -> tuple[Array, Array]:
    """Returns a smooth hinge on each log weight that is below its floor, summed, and its slopes."""
    xp = read.xp
    gaps = xp.maximum(floors - xp.maximum(log_weights, -1e100), 0.0)
    hinge = xp.sqrt(1 + gaps * gaps)
    return xp.sum(hinge - 1), -gaps / hinge


class Collapsed:
    """
    The negative bound of one selection, as a function of a point.

    Its gradient in the log weights, Kuu, the noise and the mean has a closed form. Those are cheap
    functions of the parameters, so central differences in one batch take it from there.
    """

    def __init__(
        self,
        parts: ModelParts,
        layout: SumsLayout,
        coordinates: Coordinates,
        basis: Basis,
        sums: NumpyArray,
        floors: NumpyArray | None,
    ) -> None:
        self._parts = parts
        self._layout = layout
        self._white = basis.noise_terms
        self._coordinates = coordinates
        self._basis = basis
        self._floors = floors
        size = len(basis)
        affine = layout.num_affine
        self._gram = np.ascontiguousarray(sums[:size, :size])
        self._cross = sums[:size, -affine:]
        self._squares = sums[-affine:, -affine:]
        self._count, self._log_noise, self._diagonal_totals = layout.tallies(sums)
        self._keeps = basis.keeps_residual()
        steps = _STEP * np.eye(coordinates.size)
        self._steps = np.concatenate([np.zeros((1, coordinates.size)), steps, -steps])

    def __call__(self, point: NumpyArray, with_gradient: bool = True) -> tuple[float, NumpyArray]:
        at = self._coordinates.at(point + self._steps if with_gradient else point)
        log_weights = np.maximum(self._basis.log_weights(at), -1e4)
        log_noise = np.log(noise_level(self._parts.likelihood, self._white, at))[:, 0]
        combinations = self._layout.combination(self._parts.mean, at)
        traces = np.zeros(1)
        for factor, total in zip(
            self._basis.diagonal_parameter_factors(at), self._diagonal_totals, strict=True
        ):
            traces = traces + factor[:, 0] * total

        combination = combinations[0]
        precision = np.exp(-log_noise[0])
        P = combinations.shape[2]
        scale = np.exp((np.maximum(log_weights[0] - log_noise[0], -200)) / 2)[:, None]
        A = scale * self._gram
        A *= scale.T
        low_rank = self._basis.low_rank_Kuu(at)
        system = _Correlated(A, self._keeps, low_rank) if low_rank else _Independent(A, self._keeps)
        b = scale * np.sqrt(precision) * (self._cross @ combination)
        mean = scipy.linalg.lapack.dpotrs(system.factor, b, lower=True)[0] if len(A) else b
        pulled = precision * (self._squares @ combination)
        quadratic = np.vdot(combination, pulled) - np.vdot(b, mean)
        trace = precision * traces[0] - system.kept.sum()
        log_determinant = self._count * (np.log(2 * np.pi) + log_noise[0]) + self._log_noise
        log_determinant += system.log_determinant
        loss = (P * (log_determinant + trace) + quadratic) / 2
        if self._floors is not None:
            pull, pull_slopes = pull_up(at, self._floors, log_weights[0])
            loss += self._count * pull
        if not with_gradient:
            return float(loss), point

        used, sizes, change_with_Kuu = system.slopes(mean)
        in_weights = (P * (used - system.kept) - sizes) / 2
        if self._floors is not None:
            in_weights += self._count * pull_slopes
        in_noise = (P * (self._count - used.sum() - trace) - quadratic + sizes.sum()) / 2
        in_mean = pulled - np.sqrt(precision) * (self._cross.T @ (scale * mean))
        change = (log_weights - log_weights[0]) @ in_weights + np.zeros(len(self._steps))
        change += (log_noise - log_noise[0]) * in_noise + P * precision / 2 * (traces - traces[0])
        change += np.einsum("bip,ip->b", combinations - combination, in_mean) + change_with_Kuu
        return float(loss), (change[1 : 1 + len(point)] - change[1 + len(point) :]) / (2 * _STEP)


class _Independent:
    """The bound's algebra on A = ΨᵀΨ / σ², where the rescaled Kuu, C, is the identity."""

    def __init__(self, A: NumpyArray, keeps: NumpyArray) -> None:
        self.kept = keeps * A.diagonal()
        """Each function's part of tr(Q) / σ²."""
        A.flat[:: len(A) + 1] += 1
        self.factor = cholesky(A)
        """The Cholesky factor of B = C + A."""
        self.log_determinant = 2 * np.log(self.factor.diagonal()).sum()
        """log |C⁻¹B|."""

    def slopes(self, mean: NumpyArray) -> tuple[NumpyArray, NumpyArray, NumpyArray | float]:
        """Returns diag(B⁻¹A), diag(C mean meanᵀ), and the loss's change with C over the batch."""
        root = self.factor
        if len(root):
            root = scipy.linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        return 1 - np.einsum("ij,ij->j", root, root), np.einsum("jp,jp->j", mean, mean), 0.0


class _Correlated:
    """The same algebra for any other C."""

    def __init__(self, A: NumpyArray, keeps: NumpyArray, low_rank: LowRankKuu) -> None:
        self._low_rank = low_rank
        self._C = low_rank.dense()
        root = cholesky(self._C)
        self._inverse = inverse_from(root)
        self._solved = keeps[:, None] * (self._inverse @ A)
        self.kept = self._solved.diagonal()
        self.factor = cholesky(self._C + A)
        self.log_determinant = 2 * np.log(self.factor.diagonal() / root.diagonal()).sum()

    def slopes(self, mean: NumpyArray) -> tuple[NumpyArray, NumpyArray, NumpyArray | float]:
        covariance = inverse_from(self.factor)
        factors = self._low_rank.factor
        in_C = mean.shape[1] * (covariance - self._inverse + self._solved @ self._inverse)
        in_factor = ((in_C + mean @ mean.T) * self._low_rank.same_input()) @ factors[0]
        return (
            1 - np.einsum("ij,ij->j", covariance, self._C),
            np.einsum("jp,jp->j", mean, self._C @ mean),
            np.einsum("bjr,jr->b", factors - factors[0], in_factor),
        )
