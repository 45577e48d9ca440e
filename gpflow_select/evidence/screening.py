"""Estimates what each of many candidates would add, without their Gram matrix."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..backend import NumpyArray, row_blocks
from ..families.base import Basis
from ..means import mean_at
from ..parts import Parts, constant_noise
from ..sums import Frame, moments
from .exchange import Problem

_OVERLAP_ROWS = 384


@dataclass(frozen=True)
class Setting:
    """Some rows, and a model's parameters at one point."""

    parts: Parts
    frame: Frame
    X: NumpyArray
    Y: NumpyArray

    @property
    def noise(self) -> float:
        return float(constant_noise(self.parts.likelihood))

    @property
    def inputs(self) -> NumpyArray:
        return self.X[:, self.frame.columns]

    @property
    def mean(self) -> Any:
        return self.frame.curve or self.parts.mean

    @property
    def targets(self) -> NumpyArray:
        return np.asarray(self.Y - mean_at(self.mean, self.X))

    def ready(self, basis: Basis) -> Basis:
        return basis.under(self.parts.kernel).numpy()

    def log_weights(self, basis: Basis) -> NumpyArray:
        return np.asarray(basis.log_weights(self.parts.kernel))

    def problem(self, basis: Basis, sums: NumpyArray, log_weights: NumpyArray) -> Problem:
        summed = moments(sums, self.frame, self.parts.mean)
        scale = np.exp(log_weights / 2)[:, None] / np.sqrt(self.noise)
        return self._problem(basis, scale * summed.gram * scale.T, scale * summed.cross)

    def _problem(self, basis: Basis, gram: NumpyArray, cross: NumpyArray) -> Problem:
        correlation = basis.correlation(self.parts.kernel)
        correlation = None if correlation is None else correlation.numpy()
        return Problem(gram, cross / np.sqrt(self.noise), correlation, basis.keeps_residual)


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

    def __init__(self, setting: Setting, selected: Basis) -> None:
        self._setting = setting
        self.residual = setting.targets
        self._num_rows = min(len(setting.X), max(_OVERLAP_ROWS, 3 * len(selected)))
        self._stretch = len(setting.X) / self._num_rows
        self._span = np.zeros((0, self._num_rows))
        if len(selected):
            self._condition_on(selected)

    def _condition_on(self, selected: Basis) -> None:
        setting, everything = self._setting, np.arange(len(selected))
        features = setting.ready(selected).features(setting.inputs)
        features *= np.exp(setting.log_weights(selected) / 2)[:, None] / np.sqrt(setting.noise)
        problem = setting._problem(selected, features @ features.T, features @ self.residual)
        fitted = features.T @ problem.weights(everything) * np.sqrt(setting.noise)
        self.residual = self.residual - fitted

        few = features[:, : self._num_rows] * np.sqrt(self._stretch)
        overlap = Problem(few @ few.T, problem.cross, problem.correlation, False)
        factor = overlap.precision_factor(everything)
        self._span = scipy.linalg.solve_triangular(factor, few, lower=True)

    def __call__(self, candidates: Basis, log_weights: NumpyArray) -> Screened:
        setting = self._setting
        candidates, inputs = setting.ready(candidates), setting.inputs
        few = inputs[: self._num_rows]
        norms, q = np.zeros(len(candidates)), np.zeros((len(candidates), self.residual.shape[1]))
        spanned = np.zeros((len(candidates), len(self._span)))
        for rows in row_blocks(len(few), len(candidates) // 4):
            features = candidates.features(few[rows])
            norms += np.einsum("jn,jn->j", features, features)
            spanned += features @ self._span[:, rows].T
            q += features @ self.residual[: len(few)][rows]
        if len(few) < len(inputs):
            q += candidates.project(inputs[len(few) :], self.residual[len(few) :])

        unit = self._stretch / setting.noise
        s = unit * np.maximum(norms - np.sum(spanned**2, axis=1), 1e-10 * norms + 1e-20)
        squared, weights = np.sum((q / setting.noise) ** 2, axis=1), np.exp(log_weights)
        per_output = candidates.keeps_residual * weights * unit * norms - np.log1p(weights * s)
        gain = (weights * squared / (1 + weights * s) + q.shape[1] * per_output) / 2
        return Screened(gain, squared / s)
