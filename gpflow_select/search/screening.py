"""
Estimates of what each of many candidates would add, without their Gram matrix.

The search judges by observations: a `Sample` of the rows, or sums over all of them.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.rows import Rows
from ..data.sources import Source
from ..features.basis import Basis
from ..features.spherical.globe import GlobeBlock
from ..sgpr import bound
from ..sgpr.noise import noise_level
from ..sgpr.nufft_sums import NUFFT_CHUNK_ROWS, NufftPlan
from ..sgpr.parts import ModelParts
from ..sgpr.sums import sum_directly
from ..sgpr.sums_layout import SumsLayout
from ..utilities.arrays import NumpyArray, row_blocks
from ..utilities.linear_algebra import solve_lower
from ..utilities.parameters import ParameterReader
from ..utilities.threads import shared_sum
from .exchange import Problem
from .proposals import Neighbourhood, most_correlated

_OVERLAP_ROWS = 384
"""Enough rows to tell how much of a candidate is spanned, to a few per cent."""


class Residual(NamedTuple):
    """
    What a selection leaves of Y, called r, as the two things that the search asks of it.
    """

    project: Callable[[Basis], NumpyArray]
    """A function that gives Φᵀ W r for any candidates."""
    scan: Callable[[Neighbourhood], NumpyArray]
    """A function that gives the multi-indices of functions that correlate with r."""


class Sample:
    """Observations of some rows in memory. Each basis must come `with_parameters`."""

    def __init__(self, rows: Rows, layout: SumsLayout) -> None:
        self.rows = rows
        self.layout = layout
        self.count = rows.size
        """The sums are over this many rows."""
        self._kept: tuple[NumpyArray, NumpyArray] | None = None

    def extras(self, basis: Basis) -> tuple[NumpyArray, NumpyArray]:
        """Returns `SumsLayout.extras`, which it keeps unless the features move."""
        if self._kept is None or basis.feature_parameters():
            self._kept = self.layout.extras(basis, self.rows)
        return self._kept

    def covers(self, basis: Basis) -> NumpyArray:
        """Returns [M], which is true for the functions that it can give sums of."""
        return np.ones(len(basis), dtype=bool)

    def sums(self, basis: Basis) -> NumpyArray:
        """Returns the sums of `basis` over the observations."""
        X = self.rows.X
        extras, roots = self.extras(basis)
        return shared_sum(
            lambda s: sum_directly(basis, X[s], extras[:, s], roots[s]), len(X), len(basis)
        )

    def residual(self, selected: Basis, weights: NumpyArray) -> Residual:
        """
        Returns what the selection leaves of Y.

        :param weights: [M + extras, P]: r is this combination of what the sums are of.
        """
        X = self.rows.X
        extras, roots = self.extras(selected)
        values = extras.T @ weights[len(selected) :]
        values += selected.combined(X, weights[: len(selected)])
        values *= (roots * roots)[:, None]

        def project(candidates: Basis) -> NumpyArray:
            return shared_sum(
                lambda s: candidates.project(X[s], values[s]), len(X), len(candidates)
            )

        return Residual(project, lambda near: near.scan(selected, X, values))


class AllRowsByNufft(Sample):
    """Observations of every row, for all the candidates of a plan, from one pass."""

    def __init__(self, sample: Sample, source: Source, scale: float, plan: NufftPlan) -> None:
        super().__init__(sample.rows, sample.layout)
        self._plan = plan
        self._scale = scale
        self.count = source.summary.inputs.count
        self._spectra = source.total(plan.transform, "Summing", NUFFT_CHUNK_ROWS)

    def covers(self, basis: Basis) -> NumpyArray:
        return self._plan.covers(basis)

    def sums(self, basis: Basis) -> NumpyArray:
        sums: NumpyArray = self._spectra.sums(basis)
        sums *= self._scale
        return sums

    @functools.cached_property
    def _everything(self) -> Basis:
        return self._plan.everything()

    def residual(self, selected: Basis, weights: NumpyArray) -> Residual:
        project = self._spectra.correlations(selected, self._scale * weights)
        return Residual(
            project,
            lambda _: self._everything.multi_indices[most_correlated(project(self._everything))],
        )


@dataclass(frozen=True)
class Setting:
    """A setting is a model's parameters at one point."""

    parts: ModelParts
    layout: SumsLayout
    read: ParameterReader

    @functools.cached_property
    def noise(self) -> float:
        return float(noise_level(self.parts.likelihood, self.parts.noise_terms, self.read)[0, 0])

    def log_weights(self, basis: Basis) -> NumpyArray:
        return np.asarray(basis.log_weights(self.read)[0])

    def problem(self, basis: Basis, sums: NumpyArray, log_weights: NumpyArray) -> Problem:
        """Returns the bound over subsets of `basis`, with these prior weights."""
        log_weights = np.maximum(log_weights, np.log(self.noise) - 200)  # clear of denormal numbers
        moments = bound.from_sums(basis, self.parts, self.layout, sums, self.read, log_weights)
        scaled_Kuu = basis.scaled_Kuu(self.read)
        return Problem(moments.gram, moments.cross, scaled_Kuu, _earns_trace(basis))


def _earns_trace(basis: Basis) -> NumpyArray:
    """
    Returns [M], which is 1 for the functions that are credited with lowering the trace of K - Q.

    On the globe what is left out is the same everywhere, and acts as noise. The credit would then
    only favour low degrees, whatever the rows show.
    """
    is_elsewhere = basis.joined(lambda each: np.full(len(each), not isinstance(each, GlobeBlock)))
    return np.asarray(basis.keeps_residual() * is_elsewhere)


class Screened(NamedTuple):
    """The estimates for each candidate."""

    gain: NumpyArray
    """The rise in the bound, at the candidate's own prior weight."""
    significance: NumpyArray
    """q²/s, which is χ² under noise and does not depend on that weight."""


class Screen:
    """
    A screen estimates what each candidate would add to one selection.

    With C the covariance of y under the selection, s = φᵀC⁻¹φ and q = φᵀC⁻¹y, a candidate adds

        ½ [λq² / (1 + λs) - log(1 + λs)],    and ½ λ|φ|²/σ² under the collapsed bound.

    q uses every row. s only says how much of φ the selection spans, so a few hundred rows do.
    """

    def __init__(self, setting: Setting, seen: Sample, selected: Basis, sums: NumpyArray) -> None:
        self._setting = setting
        layout = setting.layout
        everything = np.arange(len(selected))
        log_weights = setting.log_weights(selected)
        selected = selected.with_parameters(setting.read)
        problem = setting.problem(selected, sums, log_weights)
        scale = np.exp(log_weights / 2)[:, None]
        combination = layout.combination(setting.parts.mean, setting.read)[0]
        weights = np.zeros((len(sums), combination.shape[1]))
        weights[: len(selected)] = -scale * problem.weights(everything)
        weights[-layout.num_affine :] = combination
        self.residual = seen.residual(selected, weights)
        total = sums[-layout.num_affine, -layout.num_affine]
        self.mean_square = max(np.vdot(weights, sums @ weights) / total / weights.shape[1], 1e-300)

        num_rows = max(_OVERLAP_ROWS, 3 * len(selected))
        roots = seen.extras(selected)[1]
        stretch = total / np.sum(roots[:num_rows] ** 2)
        self._X = seen.rows.X[:num_rows]
        self._roots = roots[:num_rows] * np.sqrt(stretch / setting.noise)
        few = scale * selected.features(self._X) * self._roots
        overlap = Problem(few @ few.T, problem.cross, problem.scaled_Kuu, 0.0)
        self._span = solve_lower(overlap.precision_factor(everything), few) * self._roots

    def __call__(self, candidates: Basis, log_weights: NumpyArray) -> Screened:
        candidates = candidates.with_parameters(self._setting.read)
        q = self.residual.project(candidates) / self._setting.noise

        def overlaps(own: slice) -> NumpyArray:
            X = self._X[own]
            roots = self._roots[own]
            span = self._span[:, own]
            total = np.zeros((len(candidates), 1 + len(span)))
            for rows in row_blocks(len(X), len(candidates) // 4, least=len(span) // 2 + 64):
                features = candidates.features(X[rows])
                total[:, 1:] += features @ span[:, rows].T
                total[:, 0] += np.square(features, out=features) @ roots[rows] ** 2
            return total

        summed = shared_sum(overlaps, len(self._X), len(candidates))
        norms = summed[:, 0]
        spanned = np.einsum("jm,jm->j", summed[:, 1:], summed[:, 1:])
        s = np.maximum(norms - spanned, 1e-10 * norms + 1e-20)
        squared = np.sum(q**2, axis=1)
        weights = np.exp(log_weights)
        per_output = _earns_trace(candidates) * weights * norms - np.log1p(weights * s)
        gain = (weights * squared / (1 + weights * s) + q.shape[1] * per_output) / 2
        return Screened(gain, squared / s)
