"""`diagnose`, which says what limits a model and whether its intervals hold."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import gpflow
import numpy as np
from gpflow.models import SVGP, GPModel

from ..data.reading import as_source
from ..data.rows import Rows
from ..data.sources import InMemorySource
from ..features.basis import Basis
from ..features.family import Family
from ..features.fourier.family import FourierFeatures, SelectedFourierFeatures
from ..features.hilbert.family import HilbertSpace, SelectedHilbertSpace
from ..features.inducing_variables import SelectedFeatures
from ..features.score_table import Levels
from ..features.spherical.family import SelectedSphericalHarmonics, SphericalHarmonics
from ..features.spherical.phases import SelectedPhases
from ..fitting.svgp.sites import Sites, slopes
from ..fitting.svgp.structure import Structure
from ..hybrid.fading import FadingBlock
from ..hybrid.family import Hybrid, functions_alone
from ..hybrid.inducing_variable import HybridKernel, SelectedHybrid
from ..kernels.seasons import periods_of
from ..sgpr.model import SelectedSGPR
from ..sgpr.noise import known_noise
from ..sgpr.parts import ModelParts
from ..sgpr.summed_model import Origin
from ..utilities.checks import SelectionWarning
from ..utilities.parameters import as_model_float
from ..utilities.saving import stored
from .calibration import (
    coverage,
    left_out_errors,
    missed_ranges,
    misses,
    outlying_rows,
    patterned_inputs,
    residual_correlation,
    trending_inputs,
)
from .remedies import remedy_gains

_TRIED_ROWS = 10_000
"""The remedies are tried on as many rows as the search itself uses."""

_LEAST_BLOCK_COVERAGE = 0.75
"""Loose enough that an exact GP with a fair kernel passes."""

_MOST_CORRELATION = 0.2
"""Residuals of nearest rows that are more correlated than this are reported."""

_WORTHWHILE = 0.03
"""A remedy that gains at least this many nats a target points to a problem."""

_ADVICE = {
    "box_too_tight": "The box is too tight. Raise boundary_factor or widen bounds, or leave the "
    "box and the boundary for criterion='evidence' to choose.",
    "budget_too_small": "The budget is too small. Raise num_inducing.",
    "candidates_ran_out": "The candidates ran out. Raise max_candidates, or use "
    "criterion='evidence' with the default family settings.",
    "selection_is_poor": "The same budget and candidates can do better. Train the model, or use "
    "criterion='evidence'.",
}

_FAMILIES: dict[type, Callable[[], Family]] = {
    SelectedHilbertSpace: HilbertSpace,
    SelectedFourierFeatures: FourierFeatures,
    SelectedSphericalHarmonics: SphericalHarmonics,
    SelectedPhases: functools.partial(SphericalHarmonics, "phases"),
}


@stored
@dataclass(frozen=True)
class Diagnosis:
    """
    What `diagnose` found. `print` it for the report.

    - `box_too_tight`, `budget_too_small`, `candidates_ran_out`: another box or boundary, twice the
      functions, or functions beyond the candidates gain at least 0.03 nats a target, more than
      chance would, and half as much as the best of these three.
    - `selection_is_poor`: the same budget and candidates do better, with training and reselection.
    - `gains` has what each of those four remedies added, and `advice` what to change.
    - `inputs_used` maps each column of X to how many features vary in it.
    - `num_inducing`, `num_points` and `num_neighbours` give the model's size.
    - `periods` has the column of X and the period, in its units, of each season.
    - `coverage` is the fraction of left-out rows in their 95% intervals. If it is too low,
      `rows_poorly_covered` is set.
    - `block_coverage` is the same for rows that are left out with their whole cluster. Under 0.75,
      `blocks_poorly_covered` is set.
    - `missed_ranges` has the column, the lower and the upper end of each range of an input in which
      the intervals miss.
    - `outliers` has the numbers of the rows that are far off, among those that were left out.
    - `patterned_inputs` are the columns that the left-out errors' mean depends on.
    - `residual_correlation` is between nearest rows. Over 0.2, `residuals_correlated` is set.
    - `intervals_too_narrow` says whether the intervals miss anywhere, or the errors are correlated.
    - `trending_inputs` are the columns along which Y rises or falls throughout. Beyond their range
      the intervals can be too narrow, which no held-out row would show.
    """

    box_too_tight: bool
    budget_too_small: bool
    candidates_ran_out: bool
    selection_is_poor: bool
    gains: dict[str, float]
    inputs_used: dict[int, int]
    num_inducing: int
    num_points: int = 0
    block_coverage: float = np.nan
    residual_correlation: float = np.nan
    blocks_poorly_covered: bool = False
    residuals_correlated: bool = False
    num_neighbours: int = 0
    periods: tuple[tuple[int, float], ...] = ()

    trending_inputs: tuple[int, ...] = ()

    coverage: float = np.nan
    rows_poorly_covered: bool = False
    missed_ranges: tuple[tuple[int, float, float], ...] = ()
    outliers: tuple[int, ...] = ()
    patterned_inputs: tuple[int, ...] = ()

    @property
    def intervals_too_narrow(self) -> bool:
        misses = self.rows_poorly_covered or self.blocks_poorly_covered or bool(self.missed_ranges)
        return misses or self.residuals_correlated

    @property
    def advice(self) -> list[str]:
        """Returns what to change, the largest gain first."""
        return [_ADVICE[name] for name in self._problems] + self._cautions

    @property
    def _cautions(self) -> list[str]:
        blocks = (
            f"The intervals will be too narrow away from the data: 95% ones held "
            f"{self.block_coverage:.0%} of the rows in held-out blocks. The hybrid with an "
            "automatic budget, Selector(), is as wide there as the exact GP with your kernel."
        )
        neighbours = (
            "The intervals will be too narrow for averages over nearby rows: neighbours' "
            f"residuals have a correlation of {self.residual_correlation:.2f}, so what the model "
            "calls noise is finer structure. Raise num_inducing, or use Selector()."
        )
        trend = (
            f"Y has a steady trend along input(s) {list(self.trending_inputs)}. Beyond their range "
            "the prediction bends back, and its intervals can miss. If you predict there, add "
            "gpflow.kernels.Linear() on those inputs, centred, and check on held-out edge rows."
        )
        overall = (
            f"The intervals miss: 95% ones held {self.coverage:.0%} of the left-out rows. "
            "Train the model, with its noise free."
        )
        ranges = " and ".join(
            f"input {c} from {a:.3g} to {b:.3g}" for c, a, b in self.missed_ranges
        )
        in_ranges = (
            f"The intervals miss for {ranges}, where the noise is larger. Let it vary, with "
            "likelihood=gpflow.likelihoods.Gaussian(scale=function), or use Selector(), which "
            "scales its variances by place."
        )
        outliers = (
            f"There are outliers, such as row(s) {list(self.outliers[:5])}. Drop them, or pass "
            "likelihood=gpflow.likelihoods.StudentT()."
        )
        pattern = (
            f"The errors have a pattern along input(s) {list(self.patterned_inputs)}. Let the "
            "kernel read those inputs and, if it does, raise num_inducing or use Selector()."
        )
        cautions = [
            (self.rows_poorly_covered, overall),
            (self.blocks_poorly_covered, blocks),
            (self.missed_ranges, in_ranges),
            (self.outliers, outliers),
            (self.patterned_inputs, pattern),
            (self.residuals_correlated, neighbours),
            (self.trending_inputs, trend),
        ]
        return [text for is_found, text in cautions if is_found]

    @property
    def _problems(self) -> list[str]:
        return sorted((n for n in self.gains if getattr(self, n)), key=lambda n: -self.gains[n])

    @property
    def _verdict(self) -> str:
        checks = {
            "the intervals and the errors at single left-out rows": self.coverage,
            "the intervals in gaps": self.block_coverage,
        }
        skipped = " or ".join(name for name, figure in checks.items() if np.isnan(figure))
        if skipped:
            return f"No fault was found, but this model and its rows allow no check of {skipped}."
        return (
            "Nothing to change: the intervals hold overall, in gaps and along each input, and the "
            "errors show no outliers and no pattern."
        )

    def __str__(self) -> str:
        used = ", ".join(f"{column} ({count})" for column, count in self.inputs_used.items())
        points = f"{self.num_points} points and " * (self.num_points > 0)
        size = f"{points}{self.num_inducing - self.num_points} features"
        lines = [f"{size}. Inputs used (by how many): {used}." if used else f"{size}."]
        lines += [f"The {self.num_neighbours} nearest rows correct each prediction."] * (
            self.num_neighbours > 0
        )
        lines += [f"Input {c} has a season of period {period:.5g}." for c, period in self.periods]
        lines += [f"{_ADVICE[n]} [+{self.gains[n]:.2f} nats a target]" for n in self._problems]
        lines += self._cautions
        if not self.advice:
            lines.append(self._verdict)
        return "\n".join(lines)


def diagnose(model: GPModel, data: object = None, *, verbose: bool = True) -> Diagnosis:
    """
    Prints and returns what limits a model from `Selector`: its box, its budget or its candidates,
    and whether its intervals will be too narrow.

    The intervals are judged on rows and blocks that are left out, at the model's own values. Except
    for the default, each remedy is tried too, which takes as long as several fits. The model is
    unchanged. An SVGP is judged as the regression that its likelihood amounts to at its posterior.

    :param data: The training rows, for a model that does not hold them, such as an SVGP.
    :param verbose: Whether to print the report.
    """
    features = getattr(model, "inducing_variable", None)
    if isinstance(model, gpflow.models.SVGP) and not _is_one_regression(model):
        raise TypeError(
            "diagnose cannot judge several latent functions that a likelihood or a kernel couples. "
            "Judge this model by predict_log_density on held-out rows, beside one of a larger "
            "num_inducing."
        )
    is_svgp = isinstance(model, gpflow.models.SVGP) and isinstance(features, SelectedFeatures)
    if not (is_svgp or (isinstance(model, SelectedSGPR) and model.is_selected)):
        raise TypeError(
            "diagnose takes an SGPR from Selector.fit, build or swap, or an SVGP on selected "
            "features. Judge any other model by predict_log_density on held-out rows."
        )
    if data is None and (is_svgp or not model.has_rows):
        raise ValueError(
            "diagnose needs rows, and this model holds none. Call diagnose(model, data)."
        )
    # Other likelihoods' pseudo-targets are not normal, so single rows' errors say nothing.
    has_gaussian_noise = isinstance(model.likelihood, gpflow.likelihoods.Gaussian)
    if is_svgp:
        model = _as_regression(model, as_source(data).summary.sample.take(slice(_TRIED_ROWS)))
        data = None
    if data is None:
        data = (*model.data, model.rows().weights)
    sample = as_source(data, like=model.columns).summary.sample
    rows = sample.take(slice(_TRIED_ROWS))
    size = model.inducing_variable.num_inducing
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SelectionWarning)  # They would be about the trials.
        gains = remedy_gains(model.origin.family, model, rows)
        errors = left_out_errors(model, sample)

    correlation, chance = residual_correlation(model, errors)
    limits = {name: gain for name, gain in gains.items() if name != "selection_is_poor"}
    bar = max(_WORTHWHILE, (10 + size / 2) / rows.Y.size)
    # A tight box also wastes budget and candidates, so a far smaller gain is only a symptom.
    flags = {name: gain > max(bar, max(limits.values()) / 2) for name, gain in limits.items()}
    features = _features_alone(model)
    used = {}
    if features.blocks:
        levels = Levels.of(features)
        used = dict(
            zip(levels.columns, np.count_nonzero(levels.by_input, axis=0).tolist(), strict=True)
        )
    diagnosis = Diagnosis(
        box_too_tight=flags["box_too_tight"],
        budget_too_small=flags["budget_too_small"],
        candidates_ran_out=flags["candidates_ran_out"],
        selection_is_poor=gains["selection_is_poor"] > 3 * bar,
        gains=gains,
        inputs_used={column: count for column, count in sorted(used.items()) if count},
        num_inducing=size,
        num_points=size - len(features),
        block_coverage=coverage(errors.in_blocks),
        residual_correlation=correlation,
        blocks_poorly_covered=coverage(errors.in_blocks) < _LEAST_BLOCK_COVERAGE,
        residuals_correlated=correlation > max(_MOST_CORRELATION, 4 * chance),
        num_neighbours=model.num_neighbours,
        trending_inputs=trending_inputs(model, rows),
        periods=tuple(periods_of(model.kernel, rows.X.shape[1])),
    )
    if has_gaussian_noise:
        diagnosis = replace(
            diagnosis,
            coverage=coverage(errors.of_rows),
            rows_poorly_covered=misses(errors.of_rows),
            missed_ranges=missed_ranges(errors),
            outliers=outlying_rows(errors),
            patterned_inputs=patterned_inputs(errors),
        )
    if verbose:
        print(diagnosis)
    return diagnosis


def _is_one_regression(model: SVGP) -> bool:
    if isinstance(model.kernel, gpflow.kernels.MultioutputKernel):
        return False
    return model.num_latent_gps == 1 or isinstance(model.likelihood, gpflow.likelihoods.Gaussian)


def _as_regression(model: SVGP, rows: Rows) -> SelectedSGPR:
    """
    Returns the SGPR that has an SVGP's posterior, which is what the checks take.

    An SVGP does not record how it was selected, so its family has the default settings.
    """
    likelihood = model.likelihood
    features = model.inducing_variable
    if not isinstance(likelihood, gpflow.likelihoods.Gaussian):
        mean, variance = (np.asarray(a, float) for a in model.predict_f(as_model_float(rows.X)))
        # f has the mean function in it already.
        structure = Structure(ModelParts(model.kernel, likelihood, gpflow.functions.Zero()), 1)
        sites = Sites.at(structure, mean, slopes(structure, rows, mean, variance))
        likelihood = known_noise(1 / sites.precisions[:, 0])
        rows = Rows.of(rows.X, sites.targets, rows.weights)
    family = functions_alone(_FAMILIES.get(type(features), Hybrid)())
    parts = ModelParts(features.model_kernel(model.kernel), likelihood, model.mean_function)
    if isinstance(model.kernel, HybridKernel):
        parts = parts._replace(kernel=model.kernel)
    return SelectedSGPR(InMemorySource(rows), parts, features, Origin(family, was_searched=True))


def _features_alone(model: SelectedSGPR) -> Basis:
    """Returns the model's functions that came from a family's candidates, without any points."""
    basis = model.basis().numpy()
    if not isinstance(model.inducing_variable, SelectedHybrid):
        return basis
    fading = [block for block in basis.blocks if isinstance(block, FadingBlock)]
    return basis.with_blocks([block.inner[0] for block in fading])
