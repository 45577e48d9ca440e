"""Finds out what limits a fitted model, by trying each remedy on a sample of the rows."""

from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np

from .backend import NumpyArray
from .evidence import Search
from .evidence.attempt import Attempt, attempted
from .evidence.discovery import discover
from .evidence.moves import Moves
from .families.base import Basis
from .families.family import Neighbourhood, most_correlated
from .families.indices import row_keys
from .inputs import require_widths
from .model import SelectedSGPR
from .sources import as_source
from .sources.local import InMemorySource
from .threads import single_threaded_blas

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


@dataclass(frozen=True)
class Diagnosis:
    """
    What `diagnose` found. `print` it for the report.

    `gains` maps the name of each flag to the rise in the bound, in nats for each target, that its
    remedy gave. `inputs_used` maps each column of X that the features vary in to how many do.
    """

    box_too_tight: bool
    budget_too_small: bool
    candidates_ran_out: bool
    selection_is_poor: bool
    gains: dict[str, float]
    inputs_used: dict[int, int]
    num_inducing: int

    @property
    def advice(self) -> list[str]:
        """What to change, the largest gain first."""
        return [_ADVICE[name] for name in self._problems]

    @property
    def _problems(self) -> list[str]:
        return sorted((n for n in self.gains if getattr(self, n)), key=lambda n: -self.gains[n])

    def __str__(self) -> str:
        used = ", ".join(f"{column} ({count})" for column, count in self.inputs_used.items())
        lines = [f"{self.num_inducing} features. Inputs used (by how many): {used or 'none'}."]
        lines += [f"{_ADVICE[n]} [+{self.gains[n]:.2f} nats a target]" for n in self._problems]
        if not self._problems:
            lines.append("Nothing to change: no remedy that was tried gains much.")
        return "\n".join(lines)


class _FixedCandidates(Neighbourhood):
    """Keeps the search to the candidates that a one-pass criterion had."""

    def __init__(self, indices: NumpyArray) -> None:
        self._indices, self.max_candidates = indices, len(indices)

    def _pool(self, selected: Basis, *_: Any) -> NumpyArray:
        return self._indices

    def _scan(self, selected: Basis, X: NumpyArray, residual: NumpyArray) -> NumpyArray:
        return most_correlated(selected.replace(indices=self._indices), X, residual)


def diagnose(model: SelectedSGPR, data: Any = None, *, verbose: bool = True) -> Diagnosis:
    """
    Prints and returns what limits a model from `Selector`: its box, its budget or its candidates.

    Each remedy is tried, which takes as long as a few fits. The model is left unchanged.

    :param data: The training rows, for a model that does not hold them.
    :param verbose: Whether to print the report.
    """
    if not (isinstance(model, SelectedSGPR) and model._is_selected):
        raise TypeError(
            "diagnose takes a model from Selector.fit, build or swap. Pass one of those."
        )
    if data is None and not model._has_rows:
        raise ValueError(
            "diagnose needs rows, and this model holds none. Call diagnose(model, data)."
        )
    summary = as_source(model.data if data is None else data).summary
    require_widths(summary.X, summary.Y, model._state.widths)
    basis = model.inducing_variable._basis().numpy()
    gains = _gains(model, basis, InMemorySource(summary.X, summary.Y))

    limits = {name: gain for name, gain in gains.items() if name != "selection_is_poor"}
    bar = max(_WORTHWHILE, (10 + len(basis) / 2) / summary.Y.size)
    # A tight box also wastes budget and candidates, so a far smaller gain is only a symptom.
    flags = {name: gain > max(bar, max(limits.values()) / 2) for name, gain in limits.items()}
    columns = basis.columns(model._parts.kernel, summary.X.shape[1])
    counts = np.count_nonzero(basis.levels_by_input(), axis=0).tolist()
    diagnosis = Diagnosis(
        **flags,
        selection_is_poor=gains["selection_is_poor"] > 3 * bar,
        gains=gains,
        inputs_used={c: count for c, count in sorted(zip(columns, counts, strict=True)) if count},
        num_inducing=len(basis),
    )
    if verbose:
        print(diagnosis)
    return diagnosis


def _gains(model: SelectedSGPR, basis: Basis, source: InMemorySource) -> dict[str, float]:
    """Each trial lifts one more limit than the last, and is credited with what it adds."""
    parts = gpflow.utilities.deepcopy(model._parts)
    family, searched = model._origin
    unlimited, summary = family._unlimited(), source.summary
    search = Search(unlimited, source, parts)
    allowed: Neighbourhood = family
    if not searched:
        allowed = _FixedCandidates(
            family._candidates(basis.take(slice(0)), parts.kernel, summary.inputs)
        )
    limited = Moves(allowed, search.loss, summary, len(search.moves.X))

    def improved(attempt: Attempt, moves: Moves, budget: int) -> Attempt:
        attempt = attempted(discover, attempted(moves.reselect, attempt, budget), moves, budget)
        for _ in range(2):
            attempt = attempted(moves.reselect, attempt, budget)
        return attempt

    larger = max(2 * len(basis), len(basis) + 16)
    start = search.loss.coordinates.present()
    with single_threaded_blas():
        present = Attempt(basis, start, limited.loss_at(basis, start))
        reselected = improved(attempted(limited.refit, present), limited, len(basis))
        grown = improved(reselected, limited, larger)
        freed = improved(grown, search.moves, larger)
        # A fresh search may do better on its own account, so the model's box gets one too.
        if boxed := unlimited._confined_to(basis):
            fresh = Search(boxed, source, parts).run(larger)
            freed = min(freed, fresh, key=lambda each: each.loss)
        reboxed = search.run(larger) if boxed else freed
    losses = np.minimum.accumulate(
        [each.loss for each in (present, reselected, grown, freed, reboxed)]
    )
    names = "selection_is_poor", "budget_too_small", "candidates_ran_out", "box_too_tight"
    gains = dict(zip(names, (np.abs(np.diff(losses)) / limited.Y.size).tolist(), strict=True))
    # Where the limits on the candidates never bound, what looks like their gain is the budget's.
    if np.isin(row_keys(freed.basis.indices), row_keys(_reach(freed, limited))).all():
        gains["budget_too_small"] += gains["candidates_ran_out"]
        gains["candidates_ran_out"] = 0.0
    return gains


def _reach(attempt: Attempt, moves: Moves) -> NumpyArray:
    """The indices that `moves` would offer around the attempt's selection, at its budget."""
    kernel = moves.setting(attempt.point).parts.kernel
    return moves.family._pool(attempt.basis, kernel, len(attempt.basis))
