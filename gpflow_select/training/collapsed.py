"""The negative collapsed bound and its gradient, in NumPy, from the sums."""

from typing import Any

import numpy as np
import scipy.linalg

from ..bases.basis import Basis
from ..bases.block import Coupling
from ..model.noise import noise_level
from ..model.parts import ModelParts
from ..model.sums_layout import SumsLayout
from ..support.arrays import Array, NumpyArray, cholesky, inverse_from
from ..support.parameters import Reader
from .coordinates import Coordinates

_STEP = 1e-5
"""The cube root of the round-off, which is best for a central difference."""


def pull_up(read: Reader, floors: Array, log_weights: Array) -> tuple[Array, Array]:
    """A smooth hinge on each weight that is below its floor, and its slope."""
    xp = read.xp
    gaps = xp.maximum(floors - xp.maximum(log_weights, -1e100), 0.0)
    hinge = xp.sqrt(1 + gaps * gaps)
    return xp.sum(hinge - 1), -gaps / hinge


class Collapsed:
    """
    The gradient in the log weights, the coupling, the noise and the mean has a closed form. Those
    are cheap functions of the parameters, so central differences in one batch take it from there.
    """

    def __init__(
        self,
        parts: ModelParts,
        layout: SumsLayout,
        coordinates: Coordinates,
        basis: Basis,
        sums: Any,
        floors: NumpyArray | None,
    ) -> None:
        self._parts, self._layout, self._white = parts, layout, basis.noise_terms
        self._coordinates, self._basis, self._floors = coordinates, basis, floors
        size, affine = len(basis), layout.num_affine
        self._gram = np.ascontiguousarray(sums[:size, :size])
        self._cross, self._squares = sums[:size, -affine:], sums[-affine:, -affine:]
        self._count, self._log_noise, self._shapes = layout.tallies(sums)
        self._keeps = basis.keeps_residual()
        steps = _STEP * np.eye(coordinates.size)
        self._steps = np.concatenate([np.zeros((1, coordinates.size)), steps, -steps])

    def __call__(self, point: NumpyArray, with_gradient: bool = True) -> tuple[float, NumpyArray]:
        at = self._coordinates.at(point + self._steps if with_gradient else point)
        log_weights = np.maximum(self._basis.log_weights(at), -1e4)
        log_noise = np.log(noise_level(self._parts.likelihood, self._white, at))[:, 0]
        combinations = self._layout.combination(self._parts.mean, at)
        traces: Any = sum(
            s[:, 0] * t for s, t in zip(self._basis.trace_scales(at), self._shapes, strict=True)
        )

        combination, precision, P = combinations[0], np.exp(-log_noise[0]), combinations.shape[2]
        scale = np.exp((np.maximum(log_weights[0] - log_noise[0], -200)) / 2)[:, None]
        A = scale * self._gram
        A *= scale.T
        coupling = self._basis.coupling(at)
        system = _Coupled(A, self._keeps, coupling) if coupling else _Independent(A, self._keeps)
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

        used, sizes, with_coupling = system.slopes(mean)
        in_weights = (P * (used - system.kept) - sizes) / 2
        if self._floors is not None:
            in_weights += self._count * pull_slopes
        in_noise = (P * (self._count - used.sum() - trace) - quadratic + sizes.sum()) / 2
        in_mean = pulled - np.sqrt(precision) * (self._cross.T @ (scale * mean))
        change = (log_weights - log_weights[0]) @ in_weights + np.zeros(len(self._steps))
        change += (log_noise - log_noise[0]) * in_noise + P * precision / 2 * (traces - traces[0])
        change += np.einsum("bip,ip->b", combinations - combination, in_mean) + with_coupling
        return float(loss), (change[1 : 1 + len(point)] - change[1 + len(point) :]) / (2 * _STEP)


class _Independent:
    """The bound's algebra on A = ΨᵀΨ / σ², with C, the inducing variables' covariance, as I."""

    def __init__(self, A: NumpyArray, keeps: NumpyArray) -> None:
        self.kept = keeps * A.diagonal()
        """Each function's share of tr(Q) / σ²."""
        A.flat[:: len(A) + 1] += 1
        self.factor = cholesky(A)
        """Of B = C + A."""
        self.log_determinant = 2 * np.log(self.factor.diagonal()).sum()
        """Of C⁻¹B."""

    def slopes(self, mean: NumpyArray) -> tuple[NumpyArray, NumpyArray, Any]:
        """diag(B⁻¹A), diag(C mean meanᵀ), and the loss's change with C in each of the batch."""
        root = self.factor
        if len(root):
            root = scipy.linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        return 1 - np.einsum("ij,ij->j", root, root), np.einsum("jp,jp->j", mean, mean), 0.0


class _Coupled:
    """The same for any other C."""

    def __init__(self, A: NumpyArray, keeps: NumpyArray, coupling: Coupling) -> None:
        self._coupling, self._C = coupling, coupling.correlation()
        root = cholesky(self._C)
        self._inverse = inverse_from(root)
        self._solved = keeps[:, None] * (self._inverse @ A)
        self.kept, self.factor = self._solved.diagonal(), cholesky(self._C + A)
        self.log_determinant = 2 * np.log(self.factor.diagonal() / root.diagonal()).sum()

    def slopes(self, mean: NumpyArray) -> tuple[NumpyArray, NumpyArray, Any]:
        covariance, factors = inverse_from(self.factor), self._coupling.factor
        in_C = mean.shape[1] * (covariance - self._inverse + self._solved @ self._inverse)
        in_factor = ((in_C + mean @ mean.T) * self._coupling.same_input()) @ factors[0]
        return (
            1 - np.einsum("ij,ij->j", covariance, self._C),
            np.einsum("jp,jp->j", mean, self._C @ mean),
            np.einsum("bjr,jr->b", factors - factors[0], in_factor),
        )
