"""Estimates what each of many candidates would add, without their Gram matrix."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...bases.basis import Basis
from ...model import bound
from ...model.noise import noise_level
from ...model.parts import ModelParts
from ...model.sums_layout import SumsLayout
from ...support.arrays import NumpyArray, row_blocks, solve_lower
from ...support.parameters import Reader
from ...support.threads import shared_sum
from .exchange import Problem
from .observations import Sample

_OVERLAP_ROWS = 384
"""They give the share of a candidate that is spanned to a few per cent."""


@dataclass(frozen=True)
class Setting:
    """A model's parameters at one point."""

    parts: ModelParts
    layout: SumsLayout
    read: Reader

    @functools.cached_property
    def noise(self) -> float:
        return float(noise_level(self.parts.likelihood, self.parts.noise_terms, self.read)[0, 0])

    def log_weights(self, basis: Basis) -> NumpyArray:
        return np.asarray(basis.log_weights(self.read)[0])

    def problem(self, basis: Basis, sums: NumpyArray, log_weights: NumpyArray) -> Problem:
        log_weights = np.maximum(log_weights, np.log(self.noise) - 200)  # clear of denormal numbers
        moments = bound.from_sums(basis, self.parts, self.layout, sums, self.read, log_weights)
        return Problem(
            moments.gram, moments.cross, basis.correlation(self.read), basis.keeps_residual()
        )


class Screened(NamedTuple):
    gain: NumpyArray
    """The rise in the bound, at the candidate's own prior weight."""
    significance: NumpyArray
    """q²/s, which is χ² under noise and does not depend on that weight."""


class Screen:
    """
    With C the covariance of y under the selection, s = φᵀC⁻¹φ and q = φᵀC⁻¹y, a candidate adds

        ½ [λq² / (1 + λs) - log(1 + λs)],    and ½ λ|φ|²/σ² under the collapsed bound.

    q uses every row. s only says how much of φ the selection spans, so a few hundred rows do.
    """

    def __init__(self, setting: Setting, seen: Sample, selected: Basis, sums: NumpyArray) -> None:
        self._setting, layout, everything = setting, setting.layout, np.arange(len(selected))
        selected, log_weights = selected.under(setting.read), setting.log_weights(selected)
        problem = setting.problem(selected, sums, log_weights)
        scale = np.exp(log_weights / 2)[:, None]
        combination = layout.combination(setting.parts.mean, setting.read)[0]
        weights = np.zeros((len(sums), combination.shape[1]))
        weights[: len(selected)] = -scale * problem.weights(everything)
        weights[-layout.num_affine :] = combination
        self.residual = seen.residual(selected, weights)
        total = sums[-layout.num_affine, -layout.num_affine]
        self.mean_square = max(np.vdot(weights, sums @ weights) / total / weights.shape[1], 1e-300)

        num_rows, roots = max(_OVERLAP_ROWS, 3 * len(selected)), seen.extras(selected)[1]
        stretch = total / np.sum(roots[:num_rows] ** 2)
        self._X = seen.rows.X[:num_rows]
        self._roots = roots[:num_rows] * np.sqrt(stretch / setting.noise)
        few = scale * selected.features(self._X) * self._roots
        overlap = Problem(few @ few.T, problem.cross, problem.correlation, 0.0)
        self._span = solve_lower(overlap.precision_factor(everything), few) * self._roots

    def __call__(self, candidates: Basis, log_weights: NumpyArray) -> Screened:
        candidates = candidates.under(self._setting.read)
        q = self.residual.project(candidates) / self._setting.noise

        def overlaps(own: slice) -> NumpyArray:
            X, roots, span = self._X[own], self._roots[own], self._span[:, own]
            total = np.zeros((len(candidates), 1 + len(span)))
            for rows in row_blocks(len(X), len(candidates) // 4, least=len(span) // 2 + 64):
                features = candidates.features(X[rows])
                total[:, 1:] += features @ span[:, rows].T
                total[:, 0] += np.square(features, out=features) @ roots[rows] ** 2
            return total

        summed = shared_sum(overlaps, len(self._X), len(candidates))
        norms, spanned = summed[:, 0], np.einsum("jm,jm->j", summed[:, 1:], summed[:, 1:])
        s = np.maximum(norms - spanned, 1e-10 * norms + 1e-20)
        squared, weights = np.sum(q**2, axis=1), np.exp(log_weights)
        per_output = candidates.keeps_residual() * weights * norms - np.log1p(weights * s)
        gain = (weights * squared / (1 + weights * s) + q.shape[1] * per_output) / 2
        return Screened(gain, squared / s)
