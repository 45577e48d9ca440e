"""The model of labels or counts whose predictions have neighbours."""

import functools
import weakref
import zlib
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import InputData, MeanAndVariance, RegressionData
from gpflow.functions import Zero
from gpflow.models import GPModel
from gpflow.models.training_mixins import InternalDataTrainingLossMixin
from gpflow.posteriors import PrecomputeCacheType
from scipy.optimize import OptimizeResult

from ...data.checking import as_new_values
from ...data.reading import as_source
from ...data.rows import Rows
from ...data.sources import Source
from ...features.basis import Basis
from ...hybrid.answering import AnswersByForm
from ...hybrid.inducing_variable import SelectedHybrid
from ...hybrid.loss.objective import spread_of, weak_prior
from ...hybrid.nearness import cells_of, multipliers_at
from ...hybrid.points import points_by_variance
from ...hybrid.posterior.conditioning import Choices, condition
from ...hybrid.posterior.posterior import HybridPosterior
from ...kernels.compiled import CompilingReader
from ...kernels.terms import check_inputs
from ...sgpr import questions
from ...sgpr.conditioned import Form
from ...sgpr.fingerprint import Fingerprint
from ...sgpr.keeping import NOT_FINITE
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...utilities.arrays import NumpyArray, double
from ...utilities.eager_calls import called_eagerly
from ...utilities.internals import hiding, without_autograph
from ...utilities.parameters import TENSOR_READER, NumpyReader, float_variables
from ...utilities.saving import (
    ResizableState,
    Transient,
    python_value,
    stored,
    undone_on_error,
    with_free_axes,
)
from ...utilities.threads import lock_of, single_threaded_blas
from ..svgp.likelihoods import check_arrays, check_targets
from ..svgp.sites import Sites, first_sites
from ..svgp.starts import Units
from ..svgp.structure import Structure
from .loss import negative_bound, variance_penalty
from .sweeps import as_regression, settled

_NUM_POINTS = 128

_CELLS_IN_LOSS = 48
"""The loss reads this many cells, which have about 5,000 rows."""


@stored
class RowsAndSites(ResizableState):
    """
    The rows, their cells, and their sites as they last settled.

    `key` is that of the fingerprint that they settled at, and `stamp` is a checksum of the rows and
    the cells. `in_loss` has the cells that the loss reads, and `spread` and `unit` its weak priors.
    """

    def __init__(self, width: int, num_neighbours: int) -> None:
        column = np.zeros((0, 1))
        super().__init__(
            **with_free_axes(Rows.none((width, 1))._asdict() | Sites(*[column] * 3)._asdict()),
            members=(np.zeros((0, 0), np.int64), 2),
            in_loss=(np.zeros(0, np.int64), 1),
            spread=(np.ones(width), 0),
            unit=(1.0 + np.zeros(()), 0),
            neighbours=(np.int32(num_neighbours), 0),
            stamp=(np.int64(0), 0),
            key=(np.zeros(0), 1),
        )

    def read(self, kind: Any) -> Any:
        """Returns the `Rows` or the `Sites`."""
        return kind(*(python_value(getattr(self, name)) for name in kind._fields))


_Unlisting = hiding("_state", "_unit_noise", "optimizer_result", base=GPModel)


@stored
class NeighbourGP(_Unlisting, InternalDataTrainingLossMixin, AnswersByForm):  # type: ignore[misc, valid-type]
    """
    A GP with any scalar likelihood, that holds its rows and predicts with the nearest of them.

    `Selector(Hybrid(neighbours=k))` makes one. Its sites follow every change, so it has no
    variational parameters, and `training_loss` trains the kernel, the mean and the likelihood.
    """

    inducing_variable: SelectedHybrid
    optimizer_result: OptimizeResult | None = None
    is_selected = True

    def __init__(
        self,
        source: Source,
        parts: ModelParts,
        features: SelectedHybrid,
        num_neighbours: int,
        num_points: int | None,
    ) -> None:
        super().__init__(*parts, num_latent_gps=1)
        self.inducing_variable = features
        self.columns = source.columns
        self._num_points = num_points or _NUM_POINTS
        self.shows_progress = source.progress
        self._state = RowsAndSites(source.columns.widths[0], num_neighbours)
        self._hold(source)

    def __setattr__(self, name: str, value: object) -> None:
        if name != "data":
            super().__setattr__(name, value)
            return
        with lock_of(self), undone_on_error([self._state, self.inducing_variable._state]):
            self._hold(as_source(value, like=self.columns))

    @property
    def data(self) -> tuple[tf.Tensor, tf.Tensor]:
        X, Y = (
            tf.cast(each.value(), gpflow.default_float()) for each in (self._state.X, self._state.Y)
        )
        return X, Y

    @property
    def num_data(self) -> int:
        return len(python_value(self._state.X))

    @property
    def num_neighbours(self) -> int:
        return self.form().num_neighbours

    @without_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Returns the bound on the cells that the loss reads, with the weak priors."""
        if tf.executing_eagerly():
            return -self._loss()
        model = weakref.proxy(self)  # TensorFlow keeps a traced gradient for ever.
        variables = float_variables([self.kernel, self.likelihood, self.mean_function])
        spec = tf.TensorSpec([], gpflow.default_float())
        return -called_eagerly(lambda: [model._loss()], [], [spec], variables)[0]

    @without_autograph
    def predict_f(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        question = questions.of_predict_f(full_cov, full_output_cov)
        mean, variance = self.answer(question, as_new_values(Xnew, self.columns))
        return mean, variance

    def predict_y(
        self, Xnew: InputData, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        return super().predict_y(as_new_values(Xnew, self.columns), full_cov, full_output_cov)

    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        checked = as_new_values(data[0], self.columns), as_new_values(data[1], self.columns, "Y")
        return super().predict_log_density(checked, full_cov, full_output_cov)

    @without_autograph
    def predict_f_samples(
        self,
        Xnew: InputData,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
    ) -> tf.Tensor:
        Xnew = as_new_values(Xnew, self.columns)
        if not full_cov or full_output_cov:
            return super().predict_f_samples(Xnew, num_samples, full_cov, full_output_cov)
        return questions.draws_from(self.answer, Xnew, num_samples)

    def posterior(
        self, precompute_cache: PrecomputeCacheType | str | None = PrecomputeCacheType.TENSOR
    ) -> HybridPosterior:
        """Returns the posterior of f, which keeps the present values as the default's does."""
        return HybridPosterior(self, precompute_cache)

    # For the rest of the package.

    @property
    def parts(self) -> ModelParts:
        return ModelParts(self.kernel, self._unit_noise, self.mean_function)

    def posterior_class(self) -> type[HybridPosterior]:
        return HybridPosterior

    def rows(self) -> Rows:
        return Rows(*self._state.read(Rows))

    def last_sites(self) -> Sites:
        """Returns every row's site, as it was at the last prediction."""
        return Sites(*self._state.read(Sites))

    def arrange(self) -> None:
        """Picks the points and the cells that suit the present kernel."""
        state = self._state
        regression = as_regression(self.rows(), state.read(Sites), self.parts, NumpyReader())
        rng = np.random.default_rng(0)
        some = regression.take(rng.permutation(regression.size)[:20_000])
        self.inducing_variable.move_points(points_by_variance(self.parts, some, self._num_points))
        multipliers = multipliers_at(self.parts, some)
        members = cells_of((regression.X - regression.X[0]) * multipliers)
        in_loss = np.sort(rng.permutation(len(members))[:_CELLS_IN_LOSS])
        stamp = sum(zlib.crc32(each.tobytes()) for each in (members, *self.rows()))
        self._pass_on_sites_in_loss()
        state.assign(members=members, in_loss=in_loss, stamp=stamp)

    @functools.cached_property
    def _unit_noise(self) -> gpflow.likelihoods.Gaussian:
        with tf.init_scope():
            likelihood = gpflow.likelihoods.Gaussian()
            likelihood.variance = tf.ones([], gpflow.default_float())
        return likelihood

    @functools.cached_property
    def _sites_in_loss(self) -> Transient[tuple[int, Sites]]:
        """Where the loss's next sweeps start, with the `stamp` of the rows that they are for."""
        return Transient()

    @property
    def _structure(self) -> Structure:
        return Structure(ModelParts(self.kernel.kernel, self.likelihood, Zero()), 1)

    def _hold(self, source: Source) -> None:
        if source.rows is None or any(each is not None for each in source.variables):
            raise ValueError(
                "Neighbours with this likelihood need the rows as arrays in memory, since each "
                "has a site. Load them, or leave neighbours out for an SVGP."
            )
        rows = source.rows.present()
        check_arrays(self.likelihood, source.rows.size, 1)
        check_targets(self.likelihood, 1, rows)
        check_inputs(self.kernel, rows.X)
        structure = Structure(
            ModelParts(self.kernel.kernel, self.likelihood, self.mean_function), 1
        )
        units = Units.of(structure, source.summary.sample)
        precisions, shifts, means = first_sites(structure, rows, units)
        outer = mean_at(structure.outer_mean, rows.X)
        sites = Sites(precisions, shifts + precisions * outer, means + outer)
        self._state.assign(**rows._asdict(), **sites._asdict(), key=[], stamp=-1)
        self._state.assign(spread=spread_of(source.summary.inputs), unit=units.spreads[0])
        self.arrange()

    def _basis(self) -> Basis:
        functions = self.inducing_variable.as_basis(self.kernel, self.columns.widths[0])
        return functions.with_blocks(functions.blocks[:1])

    def _numpy_basis(self) -> Basis:
        return self._basis().numpy().with_parameters(CompilingReader(self._compiled_kernels()))

    def _fingerprint(self) -> Fingerprint:
        state = self._state
        parts = [self.kernel, self.likelihood, self.mean_function, self.inducing_variable]
        return Fingerprint.of(parts, [state.stamp, state.neighbours], state.X[:16], state.X)

    def _condition(self) -> Form:
        state, rows = self._state, self.rows()
        functions = self._numpy_basis()
        if not self._fingerprint().matches(state.key):
            given = self._structure, rows, python_value(state.members), state.read(Sites)
            sites = settled(functions, self.parts, *given).sites
            tf.debugging.check_numerics(sites.shifts, NOT_FINITE)
            state.assign(**sites._asdict(), key=self._fingerprint().key)
        regression = as_regression(rows, state.read(Sites), self.parts, NumpyReader())
        return condition(functions, self.parts, regression, Choices(int(state.neighbours)))

    def _loss(self) -> tf.Tensor:
        state = self._state
        with lock_of(self), tf.init_scope(), single_threaded_blas():
            rows, members, start = self._read_by_loss()
            try:
                given = self.parts, self._structure, rows, members
                found = settled(self._numpy_basis(), *given, start)
            except np.linalg.LinAlgError:
                return np.nan * sum(map(tf.reduce_sum, self.trainable_variables))
            if np.isfinite(found.sites.shifts).all():
                self._sites_in_loss.value = int(state.stamp), found.sites
        loss = negative_bound(self._basis().with_parameters(TENSOR_READER), *given, found)
        loss += weak_prior(self.parts, state.spread)
        loss += variance_penalty(self.parts, rows.X[:256], state.unit)
        return tf.cast(double(loss), gpflow.default_float())

    def _pass_on_sites_in_loss(self) -> None:
        """Gives the rows that the loss reads its sites, which are the better start."""
        stamp, own = self._sites_in_loss.value or (None, None)
        if own is not None and stamp == int(self._state.stamp):
            sites = Sites(*map(np.array, self.last_sites()))
            for whole, part in zip(sites, own, strict=True):
                whole[self._places_in_loss()] = part
            self._state.assign(**sites._asdict(), key=[])

    def _places_in_loss(self) -> NumpyArray:
        members = python_value(self._state.members)[python_value(self._state.in_loss)]
        return np.unique(members[members < self.num_data])

    def _read_by_loss(self) -> tuple[Rows, NumpyArray, Sites]:
        """Returns the rows of the loss's cells, those cells, and the sites to start from."""
        state, rows = self._state, self.rows()
        members = python_value(state.members)[python_value(state.in_loss)]
        own = self._places_in_loss()
        renumbered = np.searchsorted(own, members % rows.size) + len(own) * (members >= rows.size)
        stamp, sites = self._sites_in_loss.value or (None, None)
        if stamp != int(state.stamp) or sites is None:
            sites = Sites(*(each[own] for each in state.read(Sites)))
        return rows.take(own), renumbered, sites
