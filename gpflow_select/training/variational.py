"""Trains an SVGP on a fixed basis: its sites, its prior and its likelihood, by turns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Gaussian

from ..bases.basis import Basis
from ..bases.kernels import remainder_variance
from ..bases.rules.terms import noise_variance, parameters_of
from ..data.rows import Rows
from ..data.sources import Source
from ..data.summary import Summary
from ..model import bound
from ..model.frame import Frame
from ..model.means import is_affine, mean_at
from ..model.parts import Parts
from ..support.arrays import NumpyArray, cholesky, row_blocks, solve_lower
from ..support.parameters import NumpyReader, Reader, Snapshot, leaves
from ..support.threads import shared_sum
from .coordinates import Coordinates
from .fitting import coordinates_of
from .loss import Loss
from .optimizer import minimize
from .sites import Sites, Slopes, expectations, slopes
from .traced_loss import Prior, TracedLoss

_CONVERGED = 1e-3
"""In nats for each row. Fewer rows can afford to go further."""


class Posterior(NamedTuple):
    """Over whitened weights, by its natural parameters."""

    precision: NumpyArray
    shift: NumpyArray

    def root_and_mean(self) -> tuple[NumpyArray, NumpyArray]:
        """R, where RᵀR is the covariance, and the mean."""
        root = solve_lower(cholesky(self.precision), np.eye(len(self.shift)))
        return root, root.T @ (root @ self.shift)


@dataclass(frozen=True, eq=False)
class Latent:
    """f at some rows, for the parts' values when this was made."""

    rows: Rows
    plain: NumpyArray
    """φ"""
    transform: NumpyArray
    """From φ to whitened features"""
    offset: NumpyArray
    """The mean function"""
    left: NumpyArray
    """The variance that the features leave"""
    white: float

    @staticmethod
    def at(basis: Basis, parts: Parts, rows: Rows, plain: NumpyArray | None = None) -> "Latent":
        """:param plain: The basis's features at the rows, if they are known."""
        read = NumpyReader()
        plain = basis.features(rows.X) if plain is None else plain
        transform = np.diag(np.exp(basis.log_weights(read)[0] / 2))
        if whiten := basis.whitener(read):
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
        """Without the mean function, and without `White`."""
        root, variances = root @ self.transform, self.left.copy()

        def add(own: slice) -> float:
            spread = root @ self.plain[:, own]
            variances[own] += np.einsum("mn,mn->n", spread, spread)
            return 0.0

        shared_sum(add, self.rows.size, len(root))
        return mean @ self.transform @ self.plain, variances

    def natural(self, precisions: NumpyArray, shifts: NumpyArray) -> Posterior:
        """What these sites add to the prior. Their precisions may be negative."""
        weights = self.rows.weights * precisions

        def gram(own: slice) -> NumpyArray:
            scaled = self.plain[:, own] * np.sqrt(np.abs(weights[own]))
            negative = scaled[:, weights[own] < 0]
            return np.asarray(scaled @ scaled.T - 2 * (negative @ negative.T))

        summed = shared_sum(gram, self.rows.size, len(self.plain))
        shift = self.plain @ (self.rows.weights * shifts - weights * self.offset)
        return Posterior(self.transform @ summed @ self.transform.T, self.transform @ shift)


def _divergence(root: NumpyArray, mean: NumpyArray) -> float:
    return float(np.vdot(root, root) + mean @ mean - len(mean)) / 2 - float(
        np.log(root.diagonal()).sum()
    )


class Fitted(NamedTuple):
    sites: Sites
    posterior: Posterior
    loss: float
    num_iterations: int
    has_converged: bool


class Trainer:
    """On some rows in memory. It assigns the parts."""

    def __init__(self, parts: Parts, summary: Summary, rows: Rows, tick: Callable[[], Any]) -> None:
        self._summary, self._rows, self._tick = summary, rows, tick
        self._parts = parts
        # These are judged by the expected log likelihood, and the rest by the sites.
        curve = [] if is_affine(parts.mean) else leaves(parts.mean)
        self._direct = leaves(parts.likelihood) + curve + parameters_of(parts.noise_terms)
        own = Coordinates(self._direct)

        def loss(read: Reader, mean: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
            X = tf.constant(rows.X)
            mean += mean_at(parts.mean, X)[:, 0] if curve else 0.0
            variance += (
                tf.reshape(noise_variance(parts.noise_terms, read), [])
                if parts.noise_terms
                else 0.0
            )
            return -tf.reduce_sum(
                rows.weights * expectations(parts.likelihood, X, rows.Y, mean, variance)
            )

        self._has_curve, self._prior = bool(curve), Prior(own)
        self._traced: Any = (
            TracedLoss(own, loss, [tf.TensorSpec([rows.size], tf.float64)] * 2)
            if own.size
            else None
        )

    def train(self, basis: Basis, parts: Parts, sites: Sites, max_iterations: int) -> Fitted:
        """Never lets the bound fall: a step that would lower it is halved."""
        basis = basis.under(NumpyReader())
        plain = basis.features(self._rows.X)
        refit = _PriorFit(basis, parts, self._summary, self._rows, plain, self._direct)
        best, values, step, calm = None, Snapshot(parts), 1.0, 0
        proposal = sites
        for iteration in range(1, max_iterations + 1):
            self._tick()
            if best is not None:
                sites = best.sites.toward(proposal, step)
            added = refit(sites, trains=best is not None)
            trial, following = self._evaluate(
                Latent.at(basis, parts, self._rows, plain), sites, added, refit.log_prior
            )
            gain = np.inf if best is None else (best.loss - trial.loss) / self._rows.weights.sum()
            if gain >= 0 or best is None:
                best, proposal, values, step = (
                    trial,
                    following,
                    Snapshot(parts),
                    min(1.5 * step, 1.0),
                )
            else:
                values.restore()
                step /= 2
            calm = (
                calm + 1
                if abs(gain) < _CONVERGED * min(max(self._rows.size / 5000, 0.2), 1) or step < 0.1
                else 0
            )
            if calm == 2:
                return best._replace(num_iterations=iteration, has_converged=True)
        return best._replace(num_iterations=max_iterations)  # type: ignore[union-attr]

    def _evaluate(
        self, latent: Latent, sites: Sites, added: Posterior, log_prior: Callable[[], float]
    ) -> tuple[Fitted, Sites]:
        posterior = Posterior(added.precision + np.eye(len(added.shift)), added.shift)
        root, weights = posterior.root_and_mean()
        mean, variance = latent.marginals(root, weights)
        offset, white = latent.offset, latent.white
        if self._traced is not None:
            offset, white = self._train_direct(latent, mean, variance)
        found = slopes(self._parts.likelihood, self._rows, mean + offset, variance + white)
        loss = _divergence(root, weights) - self._rows.weights @ found.expected - log_prior()
        return Fitted(sites, posterior, float(np.nan_to_num(loss, nan=np.inf)), 0, False), Sites.at(
            mean + offset, found
        )

    def _train_direct(
        self, latent: Latent, mean: NumpyArray, variance: NumpyArray
    ) -> tuple[NumpyArray, float]:
        coordinates = Coordinates(self._direct)
        evaluate = self._traced.on(
            coordinates, mean + (not self._has_curve) * latent.offset, variance
        )
        coordinates.assign(
            minimize(self._prior.added_to(evaluate, coordinates), coordinates.start, 4).x
        )
        white = noise_variance(self._parts.noise_terms, NumpyReader())
        return mean_at(self._parts.mean, self._rows.X)[:, 0], float(np.sum(white))


class _PriorFit:
    """Refits the kernel's and the mean's parameters to the sites, on sums."""

    def __init__(
        self,
        basis: Basis,
        parts: Parts,
        summary: Summary,
        rows: Rows,
        plain: NumpyArray,
        held: list[Any],
    ) -> None:
        self._basis, self._rows, self._plain, self._summary = basis, rows, plain, summary
        self._held = held + basis.feature_parameters()
        # The sites are the rows' weights, so this noise only has to be 1, and to stay so.
        unit = Gaussian()
        unit.variance = tf.ones([], tf.float64)
        self._parts = parts._replace(likelihood=unit)
        self._frame = Frame.around(rows._replace(Y=0 * rows.Y), basis, self._parts)
        self._quiet = quiet = Basis(basis.blocks, (), basis.order)
        self._loss = Loss(
            coordinates_of(self._parts, summary, self._held), self._parts, quiet, self._frame
        )
        self._with_priors = [
            p for p in leaves(parts) if p.trainable and getattr(p, "prior", None) is not None
        ]

    def log_prior(self) -> float:
        return sum(float(each.log_prior_density()) for each in self._with_priors)

    def __call__(self, sites: Sites, trains: bool) -> Posterior:
        """Returns what the sites add to the prior, at the new values."""
        rows = self._rows._replace(
            Y=sites.targets[:, None], weights=self._rows.weights * sites.precisions
        )
        extras, roots = self._frame.extras(self._basis, rows)

        def summed(own: slice) -> NumpyArray:
            Z = np.concatenate([self._plain[:, own], extras[:, own]])
            Z *= roots[own]
            return np.asarray(Z @ Z.T)

        sums, coordinates = (
            shared_sum(summed, rows.size, len(self._plain)),
            coordinates_of(self._parts, self._summary, self._held),
        )
        if trains:
            evaluate = self._loss.on(self._quiet, sums, coordinates=coordinates)
            coordinates.assign(minimize(evaluate, coordinates.start, 5, ftol=1e-7).x)
        read = NumpyReader()
        gram, cross, *_ = bound.from_sums(self._quiet, self._parts, self._frame, sums, read)
        if whiten := self._quiet.whitener(read):
            gram, cross = whiten(whiten(gram).T), whiten(cross)
        return Posterior(gram, cross[:, 0])


def polished(
    basis: Basis, parts: Parts, source: Source, rows: Rows, start: Posterior
) -> tuple[Posterior, float]:
    """Natural-gradient steps on every row, with the sites' true precisions. Also gives the loss."""
    basis = basis.under(NumpyReader())
    kept = Latent.at(basis, parts, rows) if rows.size == source.summary.inputs.count else None
    best, target, loss, step = start, start, np.inf, 1.0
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
        own = _divergence(root, mean) - total[-1, -1]
        gain, step = (loss - own) / source.summary.inputs.count, step if own < loss else step / 2
        if own < loss:
            best, loss, target = (
                trial,
                own,
                Posterior(total[:-1, :-1] + np.eye(len(mean)), total[-1, :-1]),
            )
        if abs(gain) < _CONVERGED / 10:
            break
    return best, loss


def _natural_step(
    basis: Basis,
    parts: Parts,
    root: NumpyArray,
    weights: NumpyArray,
    rows: Rows,
    latent: Latent | None = None,
) -> NumpyArray:
    """The sites' precision, with their shift and the expected log likelihood in a last row."""
    latent = latent or Latent.at(basis, parts, rows)
    mean, variance = latent.marginals(root, weights)
    found: Slopes = slopes(parts.likelihood, rows, mean + latent.offset, variance + latent.white)
    added = latent.natural(found.beta, found.beta * (mean + latent.offset) + found.alpha)
    total = np.zeros((len(weights) + 1,) * 2)
    total[:-1, :-1], total[-1] = added.precision, np.r_[added.shift, rows.weights @ found.expected]
    return total
