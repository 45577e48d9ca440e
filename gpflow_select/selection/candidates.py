"""What a criterion may know about each candidate."""

import functools
from typing import Any

import numpy as np

from ..bases.basis import Basis
from ..data.rows import Rows
from ..data.sources import Source
from ..model.means import mean_at
from ..model.noise import RowNoise, noise_level
from ..model.parts import ModelParts
from ..support.arrays import NumpyArray
from ..support.parameters import NumpyReader
from ..support.pickling import stored


@stored
class Candidates:
    """
    One entry for each of J candidate functions φ_j, in the paper's orthonormal convention.

    A criterion of yours maps this to J scores, and the highest win, as in
    `lambda c: c.prior_weight**0.5 * c.squared_projection`. It has `indices`, `prior_weight`,
    `log_prior_weight`, `projection` [J, P], `squared_projection` (summed over the P outputs),
    `squared_norm` and `noise_variance`.

    The quantities that depend on the data take one pass, which is made when one is first read.
    """

    def __init__(self, basis: Basis, parts: ModelParts, source: Source, with_norms: bool) -> None:
        """At the parts' present values."""
        read, summary, noise = NumpyReader(), source.summary, parts.row_noise()
        self.basis = basis.under(read)
        self.indices: NumpyArray = basis.names[:, 1:]
        self.noise_variance = float(noise_level(parts.likelihood, parts.noise_terms, read)[0, 0])
        if noise is not None:
            self.noise_variance = float(1 / np.mean(1 / noise(summary.sample)))
        # Blocks on different inputs have no domain in common, so they are compared on average.
        log_volume = basis.blocks[0].log_volume() if len(basis.blocks) == 1 else 0.0
        normalisers = basis.joined(lambda b: b.log_normaliser(summary.inputs) + np.zeros(len(b)))
        self._log_normaliser = normalisers - log_volume / 2
        self.log_prior_weight: NumpyArray = basis.log_weights(read)[0] - 2 * self._log_normaliser
        self.usable = self.log_prior_weight > -np.inf
        project = functools.partial(
            _project, self.basis, parts.mean, noise, self.noise_variance, with_norms
        )
        self._pass = functools.partial(source.total, project, "Scoring")
        self._num_outputs = len(summary.targets.mean)

    def __len__(self) -> int:
        return len(self.indices)

    @functools.cached_property
    def _sums(self) -> NumpyArray:
        return np.asarray(self._pass())

    @property
    def prior_weight(self) -> NumpyArray:
        """[J]: λ_j"""
        return np.asarray(np.exp(self.log_prior_weight))

    @property
    def projection(self) -> NumpyArray:
        """[J, P]: a_j = φ_j(X)ᵀ(Y - m(X))"""
        return np.asarray(
            self._sums[:, : self._num_outputs] * np.exp(self._log_normaliser)[:, None]
        )

    @property
    def squared_projection(self) -> NumpyArray:
        """[J]: a_j², summed over the outputs"""
        return np.asarray(np.exp(self.log_squared_projection))

    @property
    def squared_norm(self) -> NumpyArray:
        """[J]: |φ_j(X)|²"""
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


def _project(
    basis: Basis, mean: Any, noise: RowNoise | None, typical: float, with_norms: bool, rows: Rows
) -> NumpyArray:
    weights = rows.weights if noise is None else rows.weights * typical / noise(rows)
    projections = basis.project(rows.X, weights[:, None] * (rows.Y - mean_at(mean, rows.X)))
    if not with_norms:
        return projections
    return np.column_stack([projections, basis.squared_norms(rows.X, weights)])
