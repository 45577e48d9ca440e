"""
This module trains an SVGP on a fixed basis: its sites, its prior and its likelihood, by turns.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Gaussian

from ..core.basis import Basis
from ..data.rows import Rows, Summary
from ..kernel_rules.terms import noise_variance, parameters_of
from ..model import bound
from ..model.means import is_affine, mean_at
from ..model.parts import ModelParts
from ..model.sums import weighted_gram
from ..model.sums_layout import SumsLayout
from ..training.coordinates import Coordinates
from ..training.fitting import coordinates_of
from ..training.loss import Loss, Prior, TracedLoss
from ..training.optimizer import minimize
from ..utilities.arrays import NumpyArray, double
from ..utilities.parameters import TENSOR_READER, Leaf, NumpyReader, Snapshot, leaves, log_prior
from ..utilities.progress import Tick
from .latent import Latent, Posterior, divergence
from .sites import Sites, expectations, slopes

_CONVERGED_GAIN = 1e-3
"""Training stops at a gain of this many nats a row. Fewer rows can afford to go further."""

_SHORTEST_STEP = 0.1
"""If steps this short still lower the bound, it is at its optimum."""


class Fitted(NamedTuple):
    """This is the state that training reached."""

    sites: Sites
    posterior: Posterior
    loss: float
    num_iterations: int
    has_converged: bool


class Trainer:
    """A trainer fits sites and parameters to some rows in memory. It assigns the parts."""

    def __init__(self, parts: ModelParts, summary: Summary, rows: Rows, tick: Tick) -> None:
        self._summary = summary
        self._rows = rows
        self._tick = tick
        self._parts = parts
        # These are judged by the expected log likelihood, and the rest by the sites.
        curve = [] if is_affine(parts.mean) else leaves(parts.mean)
        self._direct = leaves(parts.likelihood) + curve + parameters_of(parts.noise_terms)
        own = Coordinates(self._direct)

        def loss(mean: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
            X = tf.constant(rows.X)
            mean += mean_at(parts.mean, X)[:, 0] if curve else 0.0
            variance += tf.reduce_sum(double(noise_variance(parts.noise_terms, TENSOR_READER)))
            return -tf.reduce_sum(
                rows.weights * expectations(parts.likelihood, rows, mean, variance)
            )

        self._has_curve = bool(curve)
        self._prior = Prior(own)
        self._traced: TracedLoss | None = None
        if own.size:
            self._traced = TracedLoss(own, loss, [tf.TensorSpec([rows.size], tf.float64)] * 2)

    def train(self, basis: Basis, parts: ModelParts, sites: Sites, max_iterations: int) -> Fitted:
        """
        Returns the best state within this many iterations. A step that lowers the bound is halved.
        """
        basis = basis.with_parameters(NumpyReader())
        plain = basis.features(self._rows.X)
        refit = _PriorFit(basis, parts, self._summary, self._rows, plain, self._direct)
        best = None
        values = Snapshot(parts)
        step = 1.0
        calm = 0
        proposal = sites
        enough = _CONVERGED_GAIN * min(max(self._rows.size / 5000, 0.2), 1)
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
                best = trial
                proposal = following
                values = Snapshot(parts)
                step = min(1.5 * step, 1.0)
            else:
                values.restore()
                step /= 2
            calm = calm + 1 if abs(gain) < enough or step < _SHORTEST_STEP else 0
            if calm == 2:
                return best._replace(num_iterations=iteration, has_converged=True)
        return cast(Fitted, best)._replace(num_iterations=max_iterations)

    def _evaluate(
        self, latent: Latent, sites: Sites, added: Posterior, log_prior: Callable[[], float]
    ) -> tuple[Fitted, Sites]:
        posterior = Posterior(added.precision + np.eye(len(added.shift)), added.shift)
        root, weights = posterior.root_and_mean()
        mean, variance = latent.marginals(root, weights)
        offset = latent.offset
        white = latent.white
        if self._traced is not None:
            offset, white = self._train_direct(self._traced, latent, mean, variance)
        found = slopes(self._parts.likelihood, self._rows, mean + offset, variance + white)
        loss = divergence(root, weights) - self._rows.weights @ found.expected - log_prior()
        fitted = Fitted(sites, posterior, float(np.nan_to_num(loss, nan=np.inf)), 0, False)
        return fitted, Sites.at(mean + offset, found)

    def _train_direct(
        self, loss: TracedLoss, latent: Latent, mean: NumpyArray, variance: NumpyArray
    ) -> tuple[NumpyArray, float]:
        coordinates = Coordinates(self._direct)
        evaluate = loss.on(coordinates, mean + (not self._has_curve) * latent.offset, variance)
        evaluate = self._prior.added_to(evaluate, coordinates)
        coordinates.assign(minimize(evaluate, coordinates.start, 4, bounds=coordinates.bounds).x)
        white = noise_variance(self._parts.noise_terms, NumpyReader())
        return mean_at(self._parts.mean, self._rows.X)[:, 0], float(np.sum(white))


class _PriorFit:
    """This refits the kernel's and the mean's parameters to the sites, on sums."""

    def __init__(
        self,
        basis: Basis,
        parts: ModelParts,
        summary: Summary,
        rows: Rows,
        plain: NumpyArray,
        held: list[Leaf],
    ) -> None:
        self._basis = basis
        self._rows = rows
        self._plain = plain
        self._summary = summary
        self._held = held + basis.feature_parameters()
        # The sites are the rows' weights, so this noise only has to be 1, and to stay so.
        unit = Gaussian()
        unit.variance = tf.ones([], tf.float64)
        self._parts = parts._replace(likelihood=unit)
        self._layout = SumsLayout.around(rows._replace(Y=0 * rows.Y), basis, self._parts)
        quiet = Basis(basis.blocks, (), basis.order)  # It has no White terms.
        self._quiet = quiet
        self._loss = Loss(
            coordinates_of(self._parts, summary, self._held), self._parts, quiet, self._layout
        )
        self._leaves = leaves(parts)

    def log_prior(self) -> float:
        return float(log_prior(self._leaves))

    def __call__(self, sites: Sites, trains: bool) -> Posterior:
        """Returns what the sites add to the prior, at the new values."""
        rows = self._rows._replace(
            Y=sites.targets[:, None], weights=self._rows.weights * sites.precisions
        )
        plain = self._plain
        extras, roots = self._layout.extras(self._basis, rows)
        sums = weighted_gram(lambda own: np.r_[plain[:, own], extras[:, own]], roots**2, len(plain))
        coordinates = coordinates_of(self._parts, self._summary, self._held)
        if trains:
            evaluate = self._loss.on(self._quiet, sums, coordinates=coordinates)
            result = minimize(evaluate, coordinates.start, 5, bounds=coordinates.bounds, ftol=1e-7)
            coordinates.assign(result.x)
        read = NumpyReader()
        gram, cross, *_ = bound.from_sums(self._quiet, self._parts, self._layout, sums, read)
        whiten = self._quiet.whitener(read)
        if whiten:
            gram = whiten(whiten(gram).T)
            cross = whiten(cross)
        return Posterior(gram, cross[:, 0])
