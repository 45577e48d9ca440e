"""The variational Fourier features of additive Matérn kernels, and their Kuu."""

import math
from dataclasses import dataclass

import numpy as np
from gpflow.kernels import Kernel

from ...data.rows import Extent
from ...kernels.densities import MATERN_SMOOTHNESS, matern_log_shape
from ...kernels.terms import Term, active_columns, refusal, signal_terms, terms_of
from ...utilities.arrays import Array, NumpyArray, as_float, namespace, ones_per_row
from ...utilities.nufft import wave_sums
from ...utilities.parameters import ParameterReader
from ..block import Block, LowRankKuu
from ..box import BoxBlock
from ..linear import is_linear, linear_blocks
from ..waves import Axis, MadeOfWaves, WaveGroup, waves

_TAKES = "a Matern12, Matern32 or Matern52 on each input, with White, Constant or Linear added"


def matern_terms(kernel: Kernel) -> tuple[Term, ...]:
    """Returns the kernel's Matérn terms, and refuses any other that is not linear."""
    terms = tuple(term for term in signal_terms(kernel) if not is_linear(term))
    for term in terms or terms_of(kernel):
        if len(term.factors) != 1 or type(term.factors[0]) not in MATERN_SMOOTHNESS:
            raise refusal("FourierFeatures", term, _TAKES)
    return terms


def fourier_blocks(kernel: Kernel, num_columns: int) -> list[Block]:
    """Returns empty blocks: the Fourier features, still without a box, and any linear terms."""
    terms = matern_terms(kernel)
    columns = [active_columns(term.factors[0], num_columns) for term in terms]
    if any(len(each) > 1 for each in columns) or len(set(columns)) < len(columns):
        raise ValueError(
            "FourierFeatures needs each Matern kernel on one input of its own, but the "
            f"active_dims are {columns}. Use gpflow_select.additive(Matern52, {num_columns}), "
            "the HilbertSpace family, or the hybrid, Selector(Hybrid(), M)."
        )
    block = FourierBlock(np.empty((0, 3), dtype=np.int64), terms, sum(columns, ()), None)
    return [block, *linear_blocks(signal_terms(kernel), num_columns)]


@dataclass(frozen=True, eq=False)
class FourierBlock(BoxBlock, MadeOfWaves):
    """
    A block with φ = cos(2π m p) or sin(2π m p), with p the position in one input's interval.

    A row of its indices is the input, the frequency m, and 0 for the cosine or 1 for the sine. The
    prior weight λ is 2 S(ω) / width, or half that for the constant (Appendix D).
    """

    keeps_residual = True

    @property
    def _axis(self) -> Array:
        return self.indices[:, 0]

    @property
    def _omega(self) -> Array:
        xp = namespace(self.indices)
        return 2 * np.pi * as_float(xp, self.indices[:, 1]) / xp.gather(self.widths, self._axis)

    def _variances(self, read: ParameterReader) -> Array:
        own = [read(term.factors[0].variance) for term in self.terms]
        scaled = [
            each * read.xp.exp(term.log_scale(read)) if term.constants else each
            for each, term in zip(own, self.terms, strict=True)
        ]
        return read.xp.concat(scaled, 1)

    def _matern(self, read: ParameterReader) -> tuple[Array, ...]:
        """
        Returns ν, the variance and the lengthscale of each feature's own term, each as [B, M].
        """
        kernels = [term.factors[0] for term in self.terms]
        smoothness = np.array([[MATERN_SMOOTHNESS[type(each)] for each in kernels]])
        lengthscales = read.xp.concat([read(each.lengthscales) for each in kernels], 1)
        values = smoothness, self._variances(read), lengthscales
        return tuple(read.xp.gather(each, self._axis, 1) for each in values)

    def features(self, X: Array) -> Array:
        return self._waves_at(self.positions(X))

    def _waves_at(self, positions: Array) -> Array:
        angles = 2 * np.pi * positions
        multiples = self.indices[:, 1]
        is_sine = self.indices[:, 2]
        if not isinstance(positions, np.ndarray):
            return waves(namespace(angles).gather(angles, self._axis), multiples, is_sine)
        features = np.empty((len(self), positions.shape[1]))
        for axis in np.unique(self._axis):
            rows = self._axis == axis
            features[rows] = waves(angles[axis], multiples[rows], is_sine[rows])
        return features

    def weighted_features(
        self, read: ParameterReader, X: Array, summand: int | None = None
    ) -> Array:
        """
        Returns ψ, which carries on beyond the interval.

        Beyond an edge, at t = κ · distance, a feature is the decaying Matérn solution

            exp(-t) [φ + (φ' + φ) t + (φ'' + 2φ' + φ) t² / 2]

        with outward derivatives in t at the edge, cut after ν + ½ terms.
        """
        xp = read.xp
        nu, _, lengthscale = (each[0, :, None] for each in self._matern(read))
        decay = xp.sqrt(2 * nu) / lengthscale
        positions = self.positions(X)
        clipped = xp.clip(positions, 0.0, 1.0)
        signed = decay * xp.gather((positions - clipped) * self.widths[:, None], self._axis)
        t = abs(signed)
        ratio = self._omega[:, None] / decay
        is_sine = as_float(xp, self.indices[:, 2:])
        first = as_float(xp, nu > 1)
        second = as_float(xp, nu > 2)
        cosine_tail = first * t + second * (1 - ratio**2) * t**2 / 2
        sine_tail = ratio * signed * (first + second * t)
        values = self._waves_at(clipped) + (1 - is_sine) * cosine_tail + is_sine * sine_tail
        scale = xp.exp(self.log_weights(read)[0] / 2) * self.summand_fraction(read, summand)
        return scale[:, None] * xp.exp(-t) * values

    def summand_fraction(self, read: ParameterReader, summand: int | None) -> Array:
        owned = np.array([summand in (None, term.summand) for term in self.terms], dtype=float)
        return read.xp.gather(owned, self._axis)

    def log_weights(self, read: ParameterReader) -> Array:
        xp = read.xp
        nu, variance, lengthscale = self._matern(read)
        log_shape = matern_log_shape(xp, nu, 0.5, (lengthscale * self._omega) ** 2)
        doubling = 1 + as_float(xp, self.indices[:, 1] > 0)
        scale = variance * lengthscale * (doubling / xp.gather(self.widths, self._axis))
        return xp.log(scale) + log_shape

    def low_rank_Kuu(self, read: ParameterReader) -> LowRankKuu:
        """Returns the RKHS Gram matrix: 1/λ, plus a term for each derivative at the edge."""
        xp = read.xp
        nu, variance, lengthscale = self._matern(read)
        ratio = self._omega * lengthscale / xp.sqrt(2 * nu)
        is_sine = as_float(xp, self.indices[:, 2])
        first = as_float(xp, nu > 1)
        second = as_float(xp, nu > 2)
        value = 1 - is_sine
        slope = is_sine * ratio * (first + second * (np.sqrt(3) - 1))
        curvature = value * second * (3 * ratio**2 - 1) / np.sqrt(8)
        scale = xp.exp(self.log_weights(read) / 2) / xp.sqrt(variance)
        edge = xp.stack([scale * each for each in (value, slope, curvature)], axis=2)
        return LowRankKuu(edge, xp.gather(np.array(self.columns, dtype=float), self._axis))

    def diagonal_input_factors(self, X: Array) -> list[Array]:
        return [ones_per_row(X)]

    def diagonal_parameter_factors(self, read: ParameterReader) -> list[Array]:
        return [read.xp.sum(self._variances(read), axis=1, keepdims=True)]

    def project(self, X: NumpyArray, values: NumpyArray) -> NumpyArray:
        count = self.indices[:, 1].max() + 1
        sums = np.stack([wave_sums(2 * np.pi * p, values, count) for p in self.positions(X)])
        sums = sums[self._axis, self.indices[:, 1]]
        return np.where(self.indices[:, 2:], sums.imag, sums.real)

    def squared_norms(self, X: NumpyArray, weights: NumpyArray) -> NumpyArray:
        doubled = self.replace(indices=self.indices * [1, 2, 0])
        sums = doubled.project(X, weights[:, None])[:, 0]
        return np.asarray(np.maximum(weights.sum() + (1 - 2 * self.indices[:, 2]) * sums, 0) / 2)

    def wave_groups(self) -> list[WaveGroup]:
        axes = map(Axis, self.columns, self.bounds[:, 0], 2 * np.pi / self.widths)
        members = [np.flatnonzero(self._axis == number) for number in range(len(self.columns))]
        return [
            WaveGroup(rows, (axis,), self.indices[rows, 1:2], self.indices[rows, 2:])
            for axis, rows in zip(axes, members, strict=True)
        ]

    def indices_up_to(self, highest: list[NumpyArray]) -> NumpyArray:
        tops = np.ravel(highest)
        indices = self.up_to_frequency(tops.max())
        return np.asarray(indices[indices[:, 1] <= tops[indices[:, 0]]])

    # For selection.

    def levels_by_input(self) -> NumpyArray:
        return np.asarray(np.eye(len(self.columns), dtype=int)[self._axis] * self.indices[:, 1:2])

    def log_normaliser(self, extent: Extent) -> NumpyArray:
        return (self.indices[:, 1] > 0) * (np.log(2) / 2)

    def up_to_frequency(self, highest: int) -> NumpyArray:
        """Returns every index up to `highest`: by frequency, then input, then cosine first."""
        frequency, axis, is_sine = np.indices((highest + 1, len(self.columns), 2)).reshape(3, -1)
        return np.asarray(np.stack([axis, frequency, is_sine], axis=1)[frequency >= is_sine])

    def highest_allowed(self, limit: int) -> int:
        """Returns the highest frequency that `limit` candidates reach on every input."""
        return max((limit // len(self.columns) - 1) // 2, 0)

    def candidates(self, read: ParameterReader, extent: Extent, limit: int) -> NumpyArray:
        return self.up_to_frequency(min(extent.count, self.highest_allowed(limit)))

    def truncation(self, read: ParameterReader, extent: Extent, budget: int) -> NumpyArray:
        """Returns the D(2m + 1) lowest features, for the m that comes nearest to the budget."""
        return self.up_to_frequency(max(math.ceil(budget / len(self.columns) / 2) - 1, 0))
