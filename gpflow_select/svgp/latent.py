"""This module has an SVGP's posterior over the weights, and natural-gradient steps on it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.basis import Basis
from ..core.block import remainder_variance
from ..data.rows import Rows
from ..data.sources import Source
from ..kernel_rules.terms import noise_variance
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..model.sums import weighted_gram
from ..utilities.arrays import NumpyArray, row_blocks
from ..utilities.linear_algebra import cholesky, solve_lower
from ..utilities.parameters import NumpyReader
from ..utilities.threads import shared_sum
from .sites import Slopes, slopes

_CONVERGED = 1e-4
"""The steps stop when one gains less than this many nats a row."""


class Posterior(NamedTuple):
    """This is a Gaussian over the whitened weights, by its natural parameters."""

    precision: NumpyArray
    shift: NumpyArray

    def root_and_mean(self) -> tuple[NumpyArray, NumpyArray]:
        """Returns R, where RᵀR is the covariance, and the mean."""
        root = solve_lower(cholesky(self.precision), np.eye(len(self.shift)))
        return root, root.T @ (root @ self.shift)


@dataclass(frozen=True, eq=False)
class Latent:
    """This is f at some rows, for the values that the parts had when it was made."""

    rows: Rows
    plain: NumpyArray
    """These are the features φ."""
    transform: NumpyArray
    """This takes φ to the whitened features."""
    offset: NumpyArray
    """This is the mean function."""
    left: NumpyArray
    """This is the variance that the features leave."""
    white: float

    @staticmethod
    def at(
        basis: Basis, parts: ModelParts, rows: Rows, plain: NumpyArray | None = None
    ) -> "Latent":
        """
        Returns f at these rows.

        :param plain: The basis's features at the rows, if they are known.
        """
        read = NumpyReader()
        plain = basis.features(rows.X) if plain is None else plain
        transform = np.diag(np.exp(basis.log_weights(read)[0] / 2))
        whiten = basis.whitener(read)
        if whiten:
            transform = whiten(transform)
            kept = basis.keeps_residual() @ np.square(transform @ plain)
        else:
            shares = basis.keeps_residual() * transform.diagonal() ** 2
            kept = np.concatenate(
                [shares @ np.square(plain[:, own]) for own in row_blocks(rows.size, len(plain))]
            )
        left = np.maximum(remainder_variance(basis.remainders(read), rows.X, read) - kept, 0.0)
        white = float(np.sum(noise_variance(parts.noise_terms, read)))
        return Latent(rows, plain, transform, mean_at(parts.mean, rows.X)[:, 0], left, white)

    def marginals(self, root: NumpyArray, mean: NumpyArray) -> tuple[NumpyArray, NumpyArray]:
        """Returns the mean and the variance of f, without the mean function and without `White`."""
        root = root @ self.transform
        variances = self.left.copy()

        def add(own: slice) -> float:
            spread = root @ self.plain[:, own]
            variances[own] += np.einsum("mn,mn->n", spread, spread)
            return 0.0

        shared_sum(add, self.rows.size, len(root))
        return mean @ self.transform @ self.plain, variances

    def natural(self, precisions: NumpyArray, shifts: NumpyArray) -> Posterior:
        """Returns what these sites add to the prior. Their precisions may be negative."""
        weights = self.rows.weights * precisions
        summed = weighted_gram(lambda own: self.plain[:, own], weights, len(self.plain))
        shift = self.plain @ (self.rows.weights * shifts - weights * self.offset)
        return Posterior(self.transform @ summed @ self.transform.T, self.transform @ shift)


def divergence(root: NumpyArray, mean: NumpyArray) -> float:
    """Returns the KL divergence from the prior. `gauss_kl` would insist on `default_float()`."""
    squares = np.vdot(root, root) + mean @ mean - len(mean)
    return float(squares / 2 - np.log(np.abs(root.diagonal())).sum())


def polished(
    basis: Basis, parts: ModelParts, source: Source, rows: Rows, start: Posterior
) -> tuple[Posterior, float]:
    """
    Returns the posterior and the loss after natural-gradient steps on every row.

    These steps use the sites' true precisions, which may be negative.
    """
    basis = basis.with_parameters(NumpyReader())
    kept = Latent.at(basis, parts, rows) if rows.size == source.summary.inputs.count else None
    best = start
    target = start
    loss = np.inf
    step = 1.0
    for _ in range(12):
        trial = Posterior(
            *(old + step * (new - old) for old, new in zip(best, target, strict=True))
        )
        try:
            root, mean = trial.root_and_mean()
        except np.linalg.LinAlgError:
            step /= 2
            continue
        function = functools.partial(_natural_step, basis, parts, root, mean)
        total = function(rows, kept) if kept else source.total(function, "Training")
        own = divergence(root, mean) - total[-1, -1]
        gain = (loss - own) / source.summary.inputs.count
        step = step if own < loss else step / 2
        if own < loss:
            best = trial
            loss = own
            target = Posterior(total[:-1, :-1] + np.eye(len(mean)), total[-1, :-1])
        if abs(gain) < _CONVERGED:
            break
    return best, loss


def _natural_step(
    basis: Basis,
    parts: ModelParts,
    root: NumpyArray,
    weights: NumpyArray,
    rows: Rows,
    latent: Latent | None = None,
) -> NumpyArray:
    """
    Returns the sites' precision, with their shift and the expected log likelihood in a last row.
    """
    latent = latent or Latent.at(basis, parts, rows)
    mean, variance = latent.marginals(root, weights)
    found: Slopes = slopes(parts.likelihood, rows, mean + latent.offset, variance + latent.white)
    added = latent.natural(found.beta, found.beta * (mean + latent.offset) + found.alpha)
    total = np.zeros((len(weights) + 1,) * 2)
    total[:-1, :-1] = added.precision
    total[-1] = np.r_[added.shift, rows.weights @ found.expected]
    return total
