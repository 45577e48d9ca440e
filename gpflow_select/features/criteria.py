"""
The criteria of the paper's Section 3, and the quantities that they are made of.

Each criterion maps the candidates to the logarithms of their scores. With the prior weight λ_j of
the function φ_j and the noise variance σ², the paper's Equation 4 defines

    a_j = φ_j(X)ᵀ y    and    ρ_j = λ_j |φ_j(X)|² / σ².
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gpflow.kernels import Kernel
from numpy.typing import ArrayLike

from ..data.rows import Rows
from ..data.sources import Source
from ..utilities.arrays import NumpyArray
from ..utilities.parameters import NumpyReader
from ..utilities.saving import stored
from .basis import Basis


class Regression(NamedTuple):
    """All that a criterion needs to know of the model."""

    kernel: Kernel
    noise_variance: float
    """σ² or, if the noise varies from row to row, its harmonic mean."""
    weights_and_residuals: Callable[[Rows], tuple[NumpyArray, NumpyArray]]
    """A function that gives each row's weight relative to σ² as [N], and Y - m(X) as [N, P]."""


@stored
class Candidates:
    """
    A description of J candidate functions φ_j, in the paper's orthonormal convention.

    A criterion of yours maps this to J scores, and the highest win, as in
    `lambda c: c.prior_weight**0.5 * c.squared_projection`. It has `indices`, `prior_weight`,
    `log_prior_weight`, `projection` [J, P], `squared_projection` (summed over the P outputs),
    `squared_norm` and `noise_variance`.

    The quantities that depend on the data take one pass, which is made when one is first read.
    """

    def __init__(
        self, basis: Basis, regression: Regression, source: Source, with_norms: bool
    ) -> None:
        read = NumpyReader()
        extent = source.summary.inputs
        self.basis = basis.with_parameters(read)
        self.indices: NumpyArray = basis.multi_indices[:, 1:]
        self.noise_variance = regression.noise_variance

        # Blocks on different inputs have no domain in common, so they are compared on average.
        log_volume = basis.selectable[0].log_volume() if len(basis.blocks) == 1 else 0.0
        normalisers = basis.joined(
            lambda block: block.log_normaliser(extent) + np.zeros(len(block))
        )
        self._log_normaliser = normalisers - log_volume / 2
        self.log_prior_weight: NumpyArray = basis.log_weights(read)[0] - 2 * self._log_normaliser
        self.usable = self.log_prior_weight > -np.inf

        project = functools.partial(_project, self.basis, regression, with_norms)
        self._pass = functools.partial(source.total, project, "Scoring")
        self._num_outputs = len(source.summary.targets.mean)

    def __len__(self) -> int:
        return len(self.indices)

    @functools.cached_property
    def _sums(self) -> NumpyArray:
        return np.asarray(self._pass())

    @property
    def prior_weight(self) -> NumpyArray:
        """Returns λ_j as [J]."""
        return np.asarray(np.exp(self.log_prior_weight))

    @property
    def projection(self) -> NumpyArray:
        """Returns a_j = φ_j(X)ᵀ(Y - m(X)) as [J, P]."""
        return np.asarray(
            self._sums[:, : self._num_outputs] * np.exp(self._log_normaliser)[:, None]
        )

    @property
    def squared_projection(self) -> NumpyArray:
        """Returns a_j², summed over the outputs, as [J]."""
        return np.asarray(np.exp(self.log_squared_projection))

    @property
    def squared_norm(self) -> NumpyArray:
        """Returns |φ_j(X)|² as [J]."""
        return np.asarray(np.exp(self.log_squared_norm))

    @property
    def log_squared_projection(self) -> NumpyArray:
        return self._log_of(np.sum(self._sums[:, : self._num_outputs] ** 2, axis=1))

    @property
    def log_squared_norm(self) -> NumpyArray:
        return self._log_of(self._sums[:, self._num_outputs])

    def _log_of(self, squares: NumpyArray) -> NumpyArray:
        # What is zero but for round-off must tie, or the chunking would order it.
        squares = np.where(squares < 1e-24 * squares.max(), 0.0, squares)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(squares) + 2 * self._log_normaliser)


def no_data(candidates: Candidates) -> NumpyArray:
    """Returns log I_j, where I_j = λ_j ranks by the prior alone (Equation 7)."""
    return candidates.log_prior_weight


def no_prior(candidates: Candidates) -> NumpyArray:
    """Returns log P_j, where P_j = a_j² ranks by the data alone (Equation 8)."""
    return candidates.log_squared_projection


def in_between(candidates: Candidates) -> NumpyArray:
    """Returns log H̃_j, where H̃_j = λ_j a_j² is the information gain at small ρ (Equation 10)."""
    return np.asarray(no_data(candidates) + no_prior(candidates))


def information_gain(candidates: Candidates) -> NumpyArray:
    """
    Returns log H_j, the divergence of one weight's posterior from its prior (Equation 5).

        H = ½ [log(1 + ρ) - ρ / (1 + ρ)] + λa² / (2σ⁴(1 + ρ)²),  summed over the outputs.
    """
    log_noise = np.log(candidates.noise_variance)
    log_rho = candidates.log_prior_weight + candidates.log_squared_norm - log_noise
    log_gain = np.logaddexp(0, log_rho)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The bracket cancels to ρ²/2 for a small ρ.
        series = 2 * log_rho - np.log(2) - 4 / 3 * np.exp(np.minimum(log_rho, 0))
        bracket = np.where(log_rho < -12, series, np.log(log_gain - np.exp(log_rho - log_gain)))
    shrinkage = bracket + np.log(candidates.projection.shape[1])
    shift = in_between(candidates) - 2 * (log_noise + log_gain)
    return np.asarray(np.logaddexp(shrinkage, shift) - np.log(2))


LOG_SCORES: dict[str, Callable[[Candidates], NumpyArray]] = {
    each.__name__: each for each in (no_data, no_prior, in_between, information_gain)
}


def user_scores(function: Callable[[Candidates], ArrayLike], candidates: Candidates) -> NumpyArray:
    """Returns the checked scores that a criterion of the user's gives."""
    scores = np.asarray(function(candidates), dtype=np.float64)
    if scores.shape not in [(len(candidates),), (len(candidates), 1)]:
        raise ValueError(
            f"The criterion returned the shape {scores.shape}. Return one score for each of the "
            f"{len(candidates)} candidates. `projection` has a column for each output, and "
            "`squared_projection` sums over them."
        )
    scores = scores.reshape(-1)
    if np.isnan(scores[candidates.usable]).any():
        raise ValueError("The criterion returned NaN. Return -inf to rank a candidate last.")
    return scores


def _project(basis: Basis, regression: Regression, with_norms: bool, rows: Rows) -> NumpyArray:
    """Returns these rows' part of the projections and, in a last column, of the squared norms."""
    weights, residuals = regression.weights_and_residuals(rows)
    projections = basis.project(rows.X, weights[:, None] * residuals)
    if not with_norms:
        return projections
    return np.column_stack([projections, basis.squared_norms(rows.X, weights)])
