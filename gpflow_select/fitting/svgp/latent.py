"""An SVGP's posterior over the weights, and natural-gradient steps on it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ...data.rows import Rows
from ...data.sources import Source
from ...features.basis import Basis
from ...features.block import remainder_variance
from ...kernels.terms import noise_variance
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...sgpr.sums import weighted_gram
from ...sgpr.weights import Factored
from ...utilities.arrays import NumpyArray, row_blocks
from ...utilities.parameters import NumpyReader
from ...utilities.threads import shared_sum
from ..building import Assembled
from .sites import slopes
from .structure import Structure

_CONVERGED = 1e-4
"""The steps stop when one gains less than this many nats a row."""


class Posterior(NamedTuple):
    """A Gaussian over the whitened weights, by its natural parameters."""

    precision: NumpyArray
    shift: NumpyArray

    def with_prior(self) -> "Posterior":
        """Returns the posterior, if this is only what some sites add to the prior."""
        return Posterior(self.precision + np.eye(len(self.shift)), self.shift)

    def toward(self, other: "Posterior", step: float) -> "Posterior":
        return Posterior(*(old + step * (new - old) for old, new in zip(self, other, strict=True)))

    def root_and_mean(self) -> tuple[NumpyArray, NumpyArray]:
        """Returns R, where RᵀR is the covariance, and the mean."""
        found = Factored.of(self.precision - np.eye(len(self.shift)), self.shift[:, None])
        return found.root(), found.mean()[:, 0]


@dataclass(frozen=True, eq=False)
class Latent:
    """A latent function at some rows, for the values that the parts had when it was made."""

    rows: Rows
    plain: NumpyArray
    """The features φ."""
    transform: NumpyArray
    """The map from φ to the whitened features."""
    offset: NumpyArray
    """The mean function."""
    left: NumpyArray
    """The variance that the features leave."""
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


Weights: TypeAlias = list[tuple[NumpyArray, NumpyArray]]
"""Each latent function's `root_and_mean`."""


def latent_marginals(latents: Sequence[Latent], weights: Weights) -> tuple[NumpyArray, NumpyArray]:
    """Returns the means with the offset, and the variances without `White`, each as [N, L]."""
    found = [each.marginals(*own) for each, own in zip(latents, weights, strict=True)]
    means = [mean + each.offset for (mean, _), each in zip(found, latents, strict=True)]
    return np.stack(means, axis=1), np.stack([variance for _, variance in found], axis=1)


def polished(
    structure: Structure,
    assembled: Sequence[Assembled],
    source: Source,
    rows: Rows,
    start: list[Posterior],
) -> tuple[list[Posterior], float]:
    """
    Returns the posteriors and the loss after natural-gradient steps on every row.

    These steps use the sites' true precisions, which may be negative.
    """
    groups = [(each.basis.with_parameters(NumpyReader()), each.parts) for each in assembled]
    latents_at = functools.partial(_latents_at, groups, structure.group_numbers)
    kept = latents_at(rows) if rows.size == source.summary.inputs.count else None
    best = start
    target = start
    loss = np.inf
    step = 1.0
    for _ in range(12):
        trial = [old.toward(new, step) for old, new in zip(best, target, strict=True)]
        try:
            weights = [each.root_and_mean() for each in trial]
        except np.linalg.LinAlgError:
            step /= 2
            continue
        function = functools.partial(_natural_step, structure, latents_at, weights)
        total = function(rows, kept) if kept else source.total(function, "Training")
        own = sum(divergence(*each) for each in weights) - total[0, -1, -1]
        gain = (loss - own) / source.summary.inputs.count
        step = step if own < loss else step / 2
        if own < loss:
            best = trial
            loss = own
            target = [Posterior(each[:-1, :-1], each[-1, :-1]).with_prior() for each in total]
        if abs(gain) < _CONVERGED:
            break
    return best, loss


def _latents_at(
    groups: list[tuple[Basis, ModelParts]], group_numbers: list[int], rows: Rows
) -> list[Latent]:
    of_groups = [Latent.at(basis, parts, rows) for basis, parts in groups]
    return [of_groups[number] for number in group_numbers]


def _natural_step(
    structure: Structure,
    latents_at: Callable[[Rows], list[Latent]],
    weights: Weights,
    rows: Rows,
    latents: list[Latent] | None = None,
) -> NumpyArray:
    """
    Returns [L, M + 1, M + 1]: what the sites add to each precision, above their shift.

    The last entry is the expected log likelihood.
    """
    latents = latents or latents_at(rows)
    mean, variance = latent_marginals(latents, weights)
    found = slopes(structure, rows, mean, variance + [each.white for each in latents])
    shifts = found.beta * mean + found.alpha
    size = len(latents[0].plain)
    total = np.zeros((len(latents), size + 1, size + 1))
    for number, latent in enumerate(latents):
        added = latent.natural(found.beta[:, number], shifts[:, number])
        total[number, :-1, :-1] = added.precision
        total[number, -1] = np.r_[added.shift, rows.weights @ found.expected]
    return total
