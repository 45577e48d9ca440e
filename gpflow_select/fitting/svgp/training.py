"""The training of an SVGP on a fixed basis: its sites, its prior and its likelihood, by turns."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Gaussian

from ...data.rows import Rows, Summary
from ...features.basis import Basis
from ...kernels.terms import noise_terms, noise_variance, parameters_of
from ...sgpr import bound
from ...sgpr.sums import weighted_gram
from ...sgpr.sums_layout import SumsLayout
from ...training.coordinates import Coordinates, is_plain
from ...training.fitting import coordinates_of
from ...training.loss import Loss, Prior, TracedLoss
from ...training.mean_steps import mean_steps
from ...training.optimizer import LossAndGradient, minimize
from ...utilities.arrays import Array, NumpyArray, as_float
from ...utilities.parameters import (
    TENSOR_READER,
    Leaf,
    NumpyReader,
    ParameterReader,
    Snapshot,
    leaves,
    log_prior,
)
from ...utilities.progress import Tick
from ..building import Assembled
from .latent import Latent, Posterior, divergence, latent_marginals
from .sites import Sites, slopes
from .starts import Units
from .structure import Structure

_CONVERGED_GAIN = 1e-3
"""Training stops at a gain of this many nats a row. Fewer rows can afford to go further."""

_DIRECT_ITERATIONS = 4
"""The likelihood takes this many steps for each of the sites'."""

_SHORTEST_STEP = 0.1
"""If steps this short still lower the bound, it is at its optimum."""

T = TypeVar("T")


class Fitted(NamedTuple):
    """The state that training reached."""

    sites: Sites
    posteriors: list[Posterior]
    loss: float
    num_iterations: int
    has_converged: bool


class Trainer:
    """A trainer fits sites and parameters to some rows in memory. It assigns the parts."""

    def __init__(
        self, structure: Structure, summary: Summary, rows: Rows, units: Units, tick: Tick
    ) -> None:
        self.structure = structure
        self.rows = rows
        self.units = units
        self._summary = summary
        self._tick = tick
        # These are judged by the expected log likelihood, and the rest by the sites.
        white = [term for each in structure.groups for term in noise_terms(each.kernel)]
        self._direct = structure.outer_parameters() + parameters_of(white)
        own = Coordinates(self._direct)

        def loss(mean: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
            expected = structure.expectations(rows, mean, variance + self._white(TENSOR_READER))
            return -tf.reduce_sum(rows.weights * expected)

        self._prior = Prior(own)
        self._traced: TracedLoss | None = None
        if own.size:
            spec = tf.TensorSpec([rows.size, len(structure.kernels)], tf.float64)
            self._traced = TracedLoss(own, loss, [spec, spec])

    def train(self, assembled: Sequence[Assembled], sites: Sites, max_iterations: int) -> Fitted:
        """
        Returns the best state within this many iterations. A step that lowers the bound is halved.

        :param assembled: The selection of each group of latent functions.
        """
        refits = [
            _PriorFit(own, group.columns, self._summary, self.rows, self._direct)
            for own, group in zip(assembled, self.structure.groups, strict=True)
        ]
        parts = [self.structure.parts, [each.parts for each in assembled]]
        parameters = leaves(parts)
        best = None
        values = Snapshot(parts)
        step = 1.0
        calm = 0
        proposal = sites
        enough = _CONVERGED_GAIN * min(max(self.rows.size / 5000, 0.2), 1)
        for iteration in range(1, max_iterations + 1):
            self._tick()
            if best is not None:
                sites = best.sites.toward(proposal, step)
            trial, following = self._step(refits, sites, trains=best is not None)
            loss = trial.loss - float(log_prior(parameters))
            trial = trial._replace(loss=float(np.nan_to_num(loss, nan=np.inf)))
            gain = np.inf if best is None else (best.loss - trial.loss) / self.rows.weights.sum()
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

    def _step(self, refits: list["_PriorFit"], sites: Sites, trains: bool) -> tuple[Fitted, Sites]:
        """Returns the state for these sites, without the log prior, and the sites that follow."""
        sums = [each.sums_of(sites) for each in refits]
        if trains:
            for together in self._by_ties(list(zip(refits, sums, strict=True))):
                _train_priors(together)
        pairs = zip(refits, sums, strict=True)
        by_column = {n: own for each, its in pairs for n, own in each.posteriors(its).items()}
        posteriors = [by_column[number] for number in range(len(by_column))]
        weights = [each.root_and_mean() for each in posteriors]
        of_groups = [each.latent() for each in refits]
        latents = [of_groups[number] for number in self.structure.group_numbers]
        mean, variance = latent_marginals(latents, weights)
        self._train_direct(mean, variance)
        found = slopes(self.structure, self.rows, mean, variance + self._white(NumpyReader()))
        loss = sum(divergence(*each) for each in weights) - self.rows.weights @ found.expected
        return Fitted(sites, posteriors, loss, 0, False), Sites.at(self.structure, mean, found)

    def _by_ties(self, refits: list[T]) -> list[list[T]]:
        """Returns each by itself, since small problems take fewer steps, unless any are tied."""
        return [refits] if self.structure.tied_parameters() else [[each] for each in refits]

    def _white(self, read: ParameterReader) -> Array:
        """Returns the variance of each latent function's `White` terms, as [L]."""
        xp = read.xp
        variances = (noise_variance(noise_terms(each), read) for each in self.structure.kernels)
        return xp.stack([xp.sum(as_float(xp, each)) for each in variances])

    def _train_direct(self, mean: NumpyArray, variance: NumpyArray) -> None:
        if self._traced is None:
            return
        coordinates = self._direct_coordinates(mean, variance)
        evaluate = self._prior.added_to(self._traced.on(coordinates, mean, variance), coordinates)
        result = minimize(
            evaluate, coordinates.start, _DIRECT_ITERATIONS, bounds=coordinates.bounds
        )
        coordinates.assign(result.x)

    def _direct_coordinates(self, mean: NumpyArray, variance: NumpyArray) -> Coordinates:
        """Returns coordinates in which a step in the mean or in W moves f by about its spread."""
        spreads = self.units.spreads
        units = {}
        if self.structure.mixing is not None and is_plain(self.structure.mixing):
            sizes = np.sqrt(np.mean(mean**2 + variance, axis=0))
            units[id(self.structure.mixing)] = np.ravel(spreads[:, None] / sizes)
        together = mean_steps(self.structure.outer_mean, self._summary.inputs, spreads)
        return Coordinates(self._direct, units=units, together=together)


class _PriorFit:
    """A refit of one kernel and any inner mean to the sites of their latent functions, on sums."""

    def __init__(
        self,
        assembled: Assembled,
        columns: list[int],
        summary: Summary,
        rows: Rows,
        held: list[Leaf],
    ) -> None:
        basis = assembled.basis.with_parameters(NumpyReader())
        self._basis = basis
        self._columns = columns
        self._rows = rows
        self._plain = basis.features(rows.X)
        self._summary = summary
        self._held = held + basis.feature_parameters()
        # The sites are the rows' weights, so this noise only has to be 1, and to stay so.
        unit = Gaussian()
        unit.variance = tf.ones([], tf.float64)
        self._parts = assembled.parts._replace(likelihood=unit)
        self._layout = SumsLayout.around(rows._replace(Y=0 * rows.X[:, :1]), basis, self._parts)
        self._quiet = Basis(basis.blocks, (), basis.order)  # It has no White terms.
        coordinates = coordinates_of(self._parts, summary, self._held)
        self._loss = Loss(coordinates, self._parts, self._quiet, self._layout)

    def latent(self) -> Latent:
        """Returns its latent functions at the rows, for the present values."""
        return Latent.at(self._basis, self._parts, self._rows, self._plain)

    def coordinates(self) -> Coordinates:
        return coordinates_of(self._parts, self._summary, self._held)

    def sums_of(self, sites: Sites) -> list[NumpyArray]:
        return [self._sums(sites, column) for column in self._columns]

    def loss_on(self, sums: list[NumpyArray], coordinates: Coordinates) -> LossAndGradient:
        return self._loss.on_each(self._quiet, sums, coordinates)

    def posteriors(self, sums: list[NumpyArray]) -> dict[int, Posterior]:
        """Returns the posterior of each of its latent functions by number."""
        return dict(zip(self._columns, map(self._posterior, sums), strict=True))

    def _sums(self, sites: Sites, column: int) -> NumpyArray:
        plain = self._plain
        rows = self._rows._replace(
            Y=sites.targets[:, column, None],
            weights=self._rows.weights * sites.precisions[:, column],
        )
        extras, roots = self._layout.extras(self._basis, rows)
        return weighted_gram(lambda own: np.r_[plain[:, own], extras[:, own]], roots**2, len(plain))

    def _posterior(self, sums: NumpyArray) -> Posterior:
        read = NumpyReader()
        gram, cross, *_ = bound.from_sums(self._quiet, self._parts, self._layout, sums, read)
        whiten = self._quiet.whitener(read)
        if whiten:
            gram = whiten(whiten(gram).T)
            cross = whiten(cross)
        return Posterior(gram, cross[:, 0]).with_prior()


def _train_priors(refits: list[tuple[_PriorFit, list[NumpyArray]]]) -> None:
    """Takes a few steps on the total of some losses, each of which has its own coordinates."""
    own = [refit.coordinates() for refit, _ in refits]
    losses = [refit.loss_on(sums, each) for (refit, sums), each in zip(refits, own, strict=True)]
    # A parameter that two of them share has the same place in the joint point.
    places: dict[tuple[int, int], int] = {}
    entries = [
        [
            places.setdefault((key, entry), len(places))
            for key, free in each.free.items()
            for entry in range(free.span.stop - free.span.start)
        ]
        for each in own
    ]
    start, bounds = np.empty(len(places)), np.empty((len(places), 2))
    for each, its in zip(own, entries, strict=True):
        start[its], bounds[its] = each.start, each.bounds

    def total(point: NumpyArray) -> tuple[float, NumpyArray]:
        value, gradient = 0.0, np.zeros_like(point)
        for loss, its in zip(losses, entries, strict=True):
            more, slope = loss(point[its])
            value += more
            gradient[its] += slope
        return value, gradient

    point = minimize(total, start, 5, bounds=bounds, ftol=1e-7).x
    for each, its in zip(own, entries, strict=True):
        each.assign(point[its])
