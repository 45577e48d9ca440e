"""What `diagnose` tries, and what it says."""

import warnings
from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np

from ..bases.inducing_variables import SelectedFeatures
from ..bases.rules.seasons import periods_of
from ..data.sources import as_source
from ..model.sgpr import SelectedSGPR
from ..selection.table import Levels
from ..support.checks import SelectionWarning
from ..support.pickling import stored
from .calibration import block_coverage, residual_correlation
from .regression import as_regression
from .remedies import remedy_gains

_TRIED_ROWS = 10_000
"""As many as the search itself uses."""
_LEAST_COVERAGE, _MOST_CORRELATION = 0.75, 0.2
"""Loose enough that an exact GP with a fair kernel passes."""
_WORTHWHILE = 0.03
"""The least gain, in nats for each target, that is called a problem."""

_ADVICE = {
    "box_too_tight": "The box is too tight. Raise boundary_factor or widen bounds, or leave the "
    "box and the boundary for criterion='evidence' to choose.",
    "budget_too_small": "The budget is too small. Raise num_inducing.",
    "candidates_ran_out": "The candidates ran out. Raise max_candidates, or use "
    "criterion='evidence' with the default family settings.",
    "selection_is_poor": "The same budget and candidates can do better. Train the model, or use "
    "criterion='evidence'.",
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
    - `block_coverage` is the share of rows in 95% intervals when the model is made again without
      their clusters. Under 0.75, `blocks_poorly_covered` is set.
    - `residual_correlation` is between nearest rows. Over 0.2, `residuals_correlated` is set.
    - `intervals_too_narrow` is either of those two.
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

    @property
    def intervals_too_narrow(self) -> bool:
        return self.blocks_poorly_covered or self.residuals_correlated

    @property
    def advice(self) -> list[str]:
        """What to change, the largest gain first."""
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
        return [blocks] * self.blocks_poorly_covered + [neighbours] * self.residuals_correlated

    @property
    def _problems(self) -> list[str]:
        return sorted((n for n in self.gains if getattr(self, n)), key=lambda n: -self.gains[n])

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
            lines.append("Nothing to change: no remedy that was tried gains much.")
        return "\n".join(lines)


def diagnose(model: Any, data: Any = None, *, verbose: bool = True) -> Diagnosis:
    """
    Prints and returns what limits a model from `Selector`: its box, its budget or its candidates,
    and whether its intervals will be too narrow.

    Each remedy is tried, which takes as long as several fits. The model is left unchanged. An SVGP
    is judged as the regression that its likelihood amounts to at its posterior.

    :param data: The training rows, for a model that does not hold them, such as an SVGP.
    :param verbose: Whether to print the report.
    """
    features = getattr(model, "inducing_variable", None)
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
    if is_svgp:
        model = as_regression(model, as_source(data).summary.sample.take(slice(_TRIED_ROWS)))
        data = None
    if data is None:
        data = (*model.data, model.rows().weights)
    sample = as_source(data, like=model.columns).summary.sample
    rows, size = sample.take(slice(_TRIED_ROWS)), model.inducing_variable.num_inducing
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SelectionWarning)  # They would be about the trials.
        gains, coverage = remedy_gains(model.origin[0], model, rows), block_coverage(model, rows)
        correlation, chance = residual_correlation(model, sample)

    limits = {name: gain for name, gain in gains.items() if name != "selection_is_poor"}
    bar = max(_WORTHWHILE, (10 + size / 2) / rows.Y.size)
    # A tight box also wastes budget and candidates, so a far smaller gain is only a symptom.
    flags = {name: gain > max(bar, max(limits.values()) / 2) for name, gain in limits.items()}
    features = model.inducing_variable.features_alone(model.basis().numpy())
    used = {}
    if features.blocks:
        levels = Levels.of(features)
        used = dict(
            zip(levels.columns, np.count_nonzero(levels.by_input, axis=0).tolist(), strict=True)
        )
    diagnosis = Diagnosis(
        **flags,
        selection_is_poor=gains["selection_is_poor"] > 3 * bar,
        gains=gains,
        inputs_used={column: count for column, count in sorted(used.items()) if count},
        num_inducing=size,
        num_points=size - len(features),
        block_coverage=coverage,
        residual_correlation=correlation,
        blocks_poorly_covered=coverage < _LEAST_COVERAGE,
        residuals_correlated=correlation > max(_MOST_CORRELATION, 4 * chance),
        num_neighbours=model.num_neighbours,
        periods=tuple(periods_of(model.kernel, rows.X.shape[1])),
    )
    if verbose:
        print(diagnosis)
    return diagnosis
