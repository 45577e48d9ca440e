"""The steps to an SVGP: selection on the likelihood's sites, and training, by turns."""

import functools
from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np
from gpflow.likelihoods import Gaussian, StudentT
from scipy.optimize import OptimizeResult

from ..bases.inducing_variables import SelectedFeatures
from ..data.rows import Rows
from ..data.sources import InMemorySource
from ..model.likelihoods import check_targets
from ..model.means import mean_at
from ..model.noise import RowNoise, known_noise
from ..model.parts import ModelParts
from ..model.sums import weighted_gram
from ..selection.outcome import Selection, WarmStart
from ..selection.units import warn_about_weights
from ..support.arrays import NumpyArray, solve_lower
from ..support.checks import warn
from ..support.parameters import NumpyReader, Snapshot, as_model_float
from ..support.progress import progress_bar
from ..support.threads import single_threaded_blas
from ..training.coordinates import Coordinates
from ..training.latent import polished
from ..training.optimizer import MAX_ITERATIONS
from ..training.sites import Sites, first_sites
from ..training.variational import Fitted, Trainer
from .base import Builder
from .sgpr import SGPRBuilder

_WORKING_ROWS = 30_000
"""Each step reads them, with their features in memory."""
_PILOT_ROWS, _PILOT_BUDGET = 2000, 32
"""The pilot only has to smooth the first sites, so it is small."""
_MOST_ROUNDS, _MOST_ITERATIONS = 4, 30
"""Safeguards. The sites usually settle in two rounds of ten iterations."""
_WORK = 2.5e9
"""The most N M² that the automatic budget may come to, since each step here reads the rows."""
_SETTLED = 0.25
"""Selection is repeated until the sites' precisions move by less than this share, or twice it
on many rows, where a round is dear."""


@dataclass(frozen=True)
class _Round:
    selection: Selection
    features: SelectedFeatures
    parts: ModelParts
    fitted: Fitted
    values: Snapshot


class SVGPBuilder(Builder):
    def choose(self) -> Selection:
        if isinstance(self.parts.likelihood, Gaussian):
            return self._as_gaussian().choose()
        return self._alternate(_MOST_ITERATIONS).selection

    def build(self, keep_values: bool) -> gpflow.models.SVGP:
        """The search has trained it already, and one that forgot that would be no use."""
        model = self.fit(_MOST_ITERATIONS)
        model.optimizer_result = None
        return model

    def fit(self, max_iterations: int) -> gpflow.models.SVGP:
        if isinstance(self.parts.likelihood, Gaussian):
            return self._from_sgpr(self._as_gaussian().fit(max_iterations))
        best = self._alternate(min(max_iterations, _MOST_ITERATIONS))
        with single_threaded_blas():
            posterior, loss = polished(
                self._basis(best.features, best.parts),
                best.parts,
                self.source,
                self._rows,
                best.fitted.posterior,
            )
        root, mean = posterior.root_and_mean()
        model = self._model(best.features, best.parts, mean[:, None], root)
        is_done = best.fitted.has_converged or max_iterations >= _MOST_ITERATIONS
        model.optimizer_result = OptimizeResult(
            fun=loss - float(model.log_prior_density()),
            nit=best.fitted.num_iterations,
            success=is_done,
        )
        if not is_done:
            warn(f"The fit did not converge in {max_iterations} iterations. Raise max_iterations.")
        return model

    @functools.cached_property
    def _rows(self) -> Rows:
        return self.source.summary.sample.take(slice(_WORKING_ROWS))

    def _alternate(self, max_iterations: int) -> _Round:
        """A small pilot first, since the first sites know nothing of the neighbouring rows."""
        likelihood, rows, budget = self.parts.likelihood, self._rows, self.settings.budget
        self.source.total(functools.partial(check_targets, likelihood), "Checking")
        warn_about_weights(self.source.summary)
        if isinstance(likelihood, StudentT) and self.warm_start.Z is None:
            _start_at_scale(likelihood, rows)
        with (
            progress_bar(self.settings.progress, "Training", None, "step") as bar,
            single_threaded_blas(),
        ):
            trainer = Trainer(self.parts, self.source.summary, rows, bar.update)
            pilot = min(budget or _PILOT_BUDGET, _PILOT_BUDGET)
            last = self._round(
                trainer,
                first_sites(self.parts, rows),
                pilot,
                _PILOT_ROWS,
                min(max_iterations, 8),
                self.warm_start._replace(tries_features=False),
            )
            best, settled = None, _SETTLED * (2 if rows.size > 2 * _PILOT_ROWS else 1)
            for _ in range(_MOST_ROUNDS):
                warm_start = self.warm_start._replace(
                    tries_features=best is None or len(best.features.indices.numpy()) > 0,
                    starts_mean=False,
                    is_warm=best is not None,
                    most_points=int(np.sqrt(_WORK / rows.size)),
                )
                sites = last.fitted.sites
                last = self._round(trainer, sites, budget, rows.size, max_iterations, warm_start)
                best = last if best is None or last.fitted.loss < best.fitted.loss else best
                if best is not last or _change(sites, last.fitted.sites) < settled:
                    break
        best.values.restore()  # type: ignore[union-attr]
        return best  # type: ignore[return-value]

    def _round(
        self,
        trainer: Trainer,
        sites: Sites,
        budget: int | None,
        num_rows: int,
        iterations: int,
        warm_start: WarmStart,
    ) -> _Round:
        rows = Rows.of(self._rows.X, sites.targets[:, None], self._rows.weights)
        rows = rows.take(slice(num_rows))
        noise = known_noise(1 / sites.precisions[:num_rows])
        source = InMemorySource(rows, progress=self.settings.progress)
        regression = SGPRBuilder(
            self.settings._replace(budget=budget),
            source,
            self.parts._replace(likelihood=noise),
            warm_start._replace(is_on_sites=True),
        )
        selection = regression.choose(MAX_ITERATIONS)
        selection.assign()
        features = selection.features()
        parts = self.parts._replace(kernel=selection.model_kernel(self.parts.kernel, features))
        fitted = trainer.train(self._basis(features, parts), parts, sites, iterations)
        return _Round(selection, features, parts, fitted, Snapshot([parts, self.parts]))

    def _basis(self, features: SelectedFeatures, parts: ModelParts) -> Any:
        return features.as_basis(parts.kernel, self.source.columns.widths[0]).numpy()

    def _as_gaussian(self) -> SGPRBuilder:
        return SGPRBuilder(self.settings, self.source, self.parts, self.warm_start)

    def _from_sgpr(self, sgpr: Any) -> gpflow.models.SVGP:
        """An SVGP counts `White` as part of f, so its best q is that for the likelihood's noise."""
        LB, c = (each.numpy() for each in sgpr.weights_posterior())
        if sgpr.parts.noise_terms:
            LB, c = self._without_white(sgpr)
        root, parts = np.linalg.inv(LB), sgpr.parts
        if hasattr(parts.kernel, "point_scale") and parts.kernel.kernel is not self.parts.kernel:
            parts.kernel.kernel = self.parts.kernel  # A stream's SGPR had a frozen copy.
        return self._model(sgpr.inducing_variable, parts, root.T @ c, root)

    def _without_white(self, sgpr: Any) -> tuple[NumpyArray, NumpyArray]:
        basis = sgpr.basis().numpy().under(NumpyReader())
        sums = self.source.total(functools.partial(_whitened_sums, basis, sgpr.parts), "Summing")
        size = len(basis)
        LB = np.linalg.cholesky(sums[:size, :size] + np.eye(size))
        return LB, solve_lower(LB, sums[:size, size:])

    def _model(
        self, features: SelectedFeatures, parts: ModelParts, mean: NumpyArray, root: NumpyArray
    ) -> gpflow.models.SVGP:
        # The lower factor of RᵀR, without forming it.
        factor = np.asarray(np.linalg.qr(root, mode="r")).T
        factor *= np.sign(factor.diagonal())
        return gpflow.models.SVGP(
            parts.kernel,
            parts.likelihood,
            features,
            mean_function=parts.mean,
            num_latent_gps=mean.shape[1],
            q_mu=as_model_float(mean),
            q_sqrt=as_model_float(np.tile(factor, (mean.shape[1], 1, 1))),
            num_data=self.source.summary.inputs.count,
        )


def _whitened_sums(basis: Any, parts: ModelParts, rows: Rows) -> NumpyArray:
    both = np.r_[basis.whitened(NumpyReader(), rows.X), (rows.Y - mean_at(parts.mean, rows.X)).T]
    precisions = rows.weights / RowNoise(parts.likelihood, ())(rows)
    return weighted_gram(lambda own: both[:, own], precisions, len(both))


def _change(old: Sites, new: Sites) -> float:
    """How far the precisions have moved, as a share of their total."""
    return float(np.abs(new.precisions - old.precisions).sum() / new.precisions.sum())


def _start_at_scale(likelihood: StudentT, rows: Rows) -> None:
    coordinates, spread = Coordinates(likelihood), np.median(np.abs(rows.Y - np.median(rows.Y)))
    coordinates.assign(coordinates.moved(coordinates.start, likelihood.scale, spread / 2 or 1.0))
