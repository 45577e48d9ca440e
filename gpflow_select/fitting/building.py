"""The steps from a selector's settings to an SGPR."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, cast

from scipy.optimize import OptimizeResult

from ..data.sources import Source
from ..features.basis import Basis
from ..features.family import Family, PureFamily
from ..features.inducing_variables import SelectedFeatures
from ..features.score_table import ScoreTable
from ..features.selection import Criterion, Ranked, select_by_score
from ..features.spherical.phases import SelectedPhases
from ..hybrid.family import Hybrid
from ..hybrid.search.outcome import HybridSelection, select_hybrid
from ..search.phases.selection import PhaseSelection, has_phases, select_phases
from ..search.selection import select_by_evidence
from ..sgpr.model import SelectedSGPR
from ..sgpr.noise import noise_level
from ..sgpr.parts import ModelParts
from ..sgpr.selection import Selection, WarmStart
from ..sgpr.summed_model import Origin
from ..sgpr.sums_layout import Summed
from ..training.fitting import (
    ROWS_IN_A_STEP,
    features_train,
    train_model,
    train_on_sample,
    warn_about_fit,
)
from ..training.mean_steps import start_mean
from ..training.optimizer import MAX_ITERATIONS
from ..training.starts import tune_periods
from ..training.units import warn_about_inputs, warn_about_targets, warn_about_weights
from ..utilities.checks import warn
from ..utilities.parameters import NumpyReader, Snapshot, restored
from ..utilities.threads import lock_of

_COLLAPSE = 0.75
"""If copies of rows shrink the noise below this fraction, their optimum is passed over."""

_CHEAP_STEP = 3000 * 128**2
"""Up to this N M², a hybrid's kernel trains on every row, at about 50 ms a step."""


class Settings(NamedTuple):
    """A selector's checked settings."""

    family: Family
    budget: int | None
    criterion: Criterion
    progress: bool

    @property
    def searches(self) -> bool:
        """Returns whether the criterion is "evidence", which fits parameters as it selects."""
        return self.criterion == "evidence"


class Request(NamedTuple):
    """A request is one call of a selector, with its arguments checked."""

    settings: Settings
    source: Source
    parts: ModelParts
    warm_start: WarmStart = WarmStart()
    is_for_svgp: bool = False
    num_outputs: int = 1
    """How many functions f the likelihood reads."""


@contextmanager
def exclusive_use(parts: ModelParts, keeps_changes: bool) -> Iterator[None]:
    """
    Makes threads take turns at a kernel, since a search tries values in the user's variables.

    The values are put back after an error and, without `keeps_changes`, in any case.
    """
    with lock_of(parts.kernel), restored(parts, only_on_error=keeps_changes):
        yield


def select_for_sgpr(
    request: Request, max_iterations: int | None = None, keep_values: bool = False
) -> Selection:
    """
    Returns the selection that the request's criterion makes.

    :param max_iterations: Those of the training that is to follow, if any is.
    """
    settings = request.settings
    source = request.source
    parts = request.parts
    if settings.searches or max_iterations:
        is_hybrid = isinstance(settings.family, Hybrid)
        if request.warm_start.starts_mean and (is_hybrid or not keep_values):
            start_mean(parts, source.summary)
        tune_periods(parts, source.summary.sample)
    _warn_about_units(request)

    if isinstance(settings.family, Hybrid):
        iterations = max_iterations or MAX_ITERATIONS
        warm_start = request.warm_start
        return select_hybrid(
            settings.family, settings.budget, source, parts, warm_start, iterations
        )
    if has_phases(settings.family):
        fits_parts = not keep_values
        return select_phases(settings.family, settings.budget, source, parts, fits_parts)
    family = cast(PureFamily, settings.family)
    if settings.searches:
        return select_by_evidence(family, settings.budget, source, parts, request.warm_start)
    budget = cast(int, settings.budget)  # A selector insists on one for these criteria.
    regression = parts.regression(source.summary)
    return _Scored(family, select_by_score(family, settings.criterion, budget, source, regression))


def build_sgpr(request: Request, keep_values: bool) -> SelectedSGPR:
    """Returns an SGPR on the selection, for the user to train."""
    _require_rows(request)
    selection = select_for_sgpr(request, keep_values=keep_values)
    selection.hand_over(keep_values)
    if isinstance(selection, HybridSelection):
        model = selection.sgpr()
        model.optimizer_result = None
        return model

    assembled = assemble(request, selection)
    features_move = features_train(assembled.basis)
    if features_move and request.source.rows is None and not request.settings.searches:
        warn(
            "Training the kernel's weights or periods needs the rows, so they are now frozen "
            "at their present values. Selector.fit trains them on a sample first."
        )
    return _sgpr(request, assembled, None if features_move else selection.summed())


def fit_sgpr(request: Request, max_iterations: int) -> SelectedSGPR:
    """Returns a trained SGPR on the selection."""
    _require_rows(request)
    summary = request.source.summary
    selection = select_for_sgpr(request, max_iterations)
    model, holds_features = _ready_to_train(request, selection, max_iterations)
    if model.optimizer_result is not None:  # The default and phases are trained already.
        warn_about_fit(model, summary)
        return model

    selected_values = Snapshot(model.parts)
    selected_noise = _noise(request.parts)
    result = train_model(model, summary, max_iterations, request.settings.progress, holds_features)
    model.optimizer_result = result
    if selection.counts_copies_once() and _noise(request.parts) < _COLLAPSE * selected_noise:
        selected_values.restore()
        result.update(fun=float(model.training_loss()), message="Fitted to the distinct rows.")
        warn(
            "Many rows are exact copies, or have weights above one, and that passes for a lack "
            "of noise. So the parameters were fitted with each row counted once, and further "
            "training would make the intervals too narrow. Drop the copies, scale the weights "
            "to a mean of one, or freeze the noise."
        )
    else:
        warn_about_fit(model, summary)
    return model


class Assembled(NamedTuple):
    """A selection in the form that a model takes."""

    features: SelectedFeatures
    parts: ModelParts
    """The parts with the model's kernel in place of the user's."""
    basis: Basis
    """The selected functions, in NumPy."""


def selected_features(request: Request, selection: Selection) -> SelectedFeatures:
    """Returns the selection's inducing variable, which then knows the width of the rows."""
    features = selection.features()
    if not isinstance(selection, HybridSelection):  # Points show it themselves.
        features.num_columns = request.source.columns.widths[0]
    return features


def assemble(request: Request, selection: Selection) -> Assembled:
    """Returns the selection's inducing variable, with the kernel that goes with it."""
    features = selected_features(request, selection)
    kernel = selection.model_kernel(request.parts.kernel, features)
    basis = features.as_basis(kernel, request.source.columns.widths[0]).numpy()
    return Assembled(features, request.parts._replace(kernel=kernel), basis)


@dataclass(frozen=True, eq=False)
class _Scored(Selection):
    """The selection that one of the paper's criteria made."""

    family: PureFamily
    ranked: Ranked

    def features(self) -> SelectedFeatures:
        return self.family.inducing_variable(self.ranked.basis)

    def table(self) -> ScoreTable:
        return self.ranked.make_table()


def _ready_to_train(
    request: Request, selection: Selection, max_iterations: int
) -> tuple[SelectedSGPR, bool]:
    """Returns the model, and whether training must hold what its features depend on."""
    selection.assign()
    source = request.source
    num_rows = source.summary.inputs.count
    if isinstance(selection, HybridSelection):
        step_cost = num_rows * len(selection.features().Z) ** 2
        is_cheap = num_rows <= ROWS_IN_A_STEP and 0 < step_cost <= _CHEAP_STEP
        return selection.sgpr(), not is_cheap

    assembled = assemble(request, selection)
    are_many = source.rows is None or num_rows > ROWS_IN_A_STEP
    if isinstance(selection, PhaseSelection) and (are_many or not request.parts.needs_rows()):
        rows = source.summary.sample.take(slice(ROWS_IN_A_STEP))
        result = selection.train(cast(SelectedPhases, assembled.features), rows, max_iterations)
        model = _sgpr(request, assembled, summed=None)
        if not are_many:
            model.optimizer_result = OptimizeResult(result, fun=float(model.training_loss()))
        return model, True
    if features_train(assembled.basis) and are_many:
        train_on_sample(assembled.features, assembled.parts, source.summary, max_iterations)
        return _sgpr(request, assembled, summed=None), True
    return _sgpr(request, assembled, selection.summed()), False


def _sgpr(request: Request, assembled: Assembled, summed: Summed | None) -> SelectedSGPR:
    origin = Origin(request.settings.family, request.settings.searches)
    return SelectedSGPR(request.source, assembled.parts, assembled.features, origin, summed)


def _warn_about_units(request: Request) -> None:
    parts = request.parts
    summary = request.source.summary
    warn_about_inputs(parts, summary, starts_afresh=request.settings.searches)
    if not request.warm_start.is_on_sites:
        warn_about_targets(parts, summary, starts_afresh=request.settings.searches)
        if parts.likelihood.trainable_variables:  # Otherwise weights are precisions.
            warn_about_weights(summary)


def _noise(parts: ModelParts) -> float:
    return float(noise_level(parts.likelihood, parts.noise_terms, NumpyReader()).item())


def _require_rows(request: Request) -> None:
    reason = request.parts.needs_rows()
    if reason and request.source.rows is None:
        raise ValueError(f"{reason} needs the rows in memory. Pass arrays, or do without it.")
