"""What a criterion may know about each candidate, and the table of its scores."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gpflow.kernels import Kernel

from .backend import NumpyArray
from .families.base import Basis
from .means import mean_at
from .sources import Source


class Candidates:
    """
    One entry for each of J candidate functions φ_j, in the paper's orthonormal convention.

    The quantities that depend on the data take one pass, which is made when one is first read.
    """

    def __init__(
        self,
        basis: Basis,
        kernel: Kernel,
        mean: Any,
        noise_variance: float,
        source: Source,
        with_norms: bool,
    ) -> None:
        self.indices: NumpyArray = basis.indices
        self.noise_variance = noise_variance
        self._basis = basis.under(kernel).numpy()
        self._log_normaliser = np.broadcast_to(self._basis.log_normaliser(), len(basis))
        self.log_prior_weight: NumpyArray = basis.log_weights(kernel).numpy()
        self.log_prior_weight -= 2 * self._log_normaliser
        self._usable = self.log_prior_weight > -np.inf
        columns = basis.columns(kernel, source.summary.X.shape[1])
        self._pass = functools.partial(
            source.total,
            functools.partial(_project, self._basis, columns, mean, with_norms),
            "Scoring",
        )
        self._num_outputs = source.summary.Y.shape[1]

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
        return np.asarray(np.exp(self._log_squared_projection))

    @property
    def squared_norm(self) -> NumpyArray:
        """[J]: |φ_j(X)|²"""
        return np.asarray(np.exp(self._log_squared_norm))

    @property
    def _log_squared_projection(self) -> NumpyArray:
        return self._log_of(np.sum(self._sums[:, : self._num_outputs] ** 2, axis=1))

    @property
    def _log_squared_norm(self) -> NumpyArray:
        return self._log_of(self._sums[:, self._num_outputs])

    def _log_of(self, squares: NumpyArray) -> NumpyArray:
        # What is zero but for round-off must tie, or the chunking would order it.
        squares = np.where(squares < 1e-24 * squares.max(), 0.0, squares)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(squares) + 2 * self._log_normaliser)


def _project(
    basis: Basis,
    columns: tuple[int, ...],
    mean: Any,
    with_norms: bool,
    X: NumpyArray,
    Y: NumpyArray,
    first_row: int,
) -> NumpyArray:
    inputs = X[:, columns]
    projections = basis.project(inputs, Y - mean_at(mean, X))
    return (
        np.column_stack([projections, basis.squared_norms(inputs)]) if with_norms else projections
    )


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """What `Selector.score` returns. Each array has one row for each candidate."""

    indices: NumpyArray
    prior_weight: NumpyArray
    projection: NumpyArray
    score: NumpyArray
    selected: NumpyArray
    criterion: str
    _basis: Basis = field(repr=False)

    def __len__(self) -> int:
        return len(self.indices)
