"""The steps of the hybrid's selection."""

from ..bases.rules.scales import scale_is_free
from ..support.copying import independent_copy
from ..support.parameters import Snapshot
from . import budget, features, points
from .kernel_fit import KernelFit
from .local_terms import try_local_terms
from .seasons import try_season
from .task import WORKING_ROWS, Contender, Features, Task, better

MOST_POINTS = 1536
"""The cap on the automatic budget without neighbours. Picking them takes seconds by here."""
_NEIGHBOURS = 30, 60, 100
"""Two inputs seldom gain beyond the first. The last costs ten times as much."""
_MOST_SEASONS = 3
"""A day, a week and a year."""


def select(task: Task) -> Contender:
    """Points for the fitted kernel, and features too if rows that are left out call for them."""
    unfitted = independent_copy(task.parts) if _tries_features(task) else None
    if task.budget is not None and not task.has_objective:
        return budget.select(task, unfitted)
    start = Snapshot(task.parts)
    best = _fitted(task, Features.none(task))
    if unfitted is None or task.budget is not None:
        return best
    # Neighbours already take up what the points leave.
    if best.choices == (0,) and (found := features.for_residual(best)):
        best = better(_refitted(best, found), best)
    if found := features.for_targets(best, unfitted):
        start.restore()
        best = better(best, _fitted(task, found))
    return best


def _fitted(task: Task, found: Features) -> Contender:
    """The kernel is fitted to what the features leave, and then the points are picked."""
    fit = KernelFit(task, features.with_kernel(task, found), found)
    fit.find_start()
    fit.on_head()
    fit.on_conditionals()
    # What features leave has gaps in its spectrum, which would pass for seasons.
    if task.family.extend and task.budget is None and len(found.basis) == 0:
        for _ in range(_MOST_SEASONS):
            try_local_terms(fit)
            if not try_season(fit):
                break
    fit.on_conditionals(share=1.0)
    return _with_points(fit)


def _refitted(earlier: Contender, found: Features) -> Contender:
    """From the values and with the added terms that `earlier` has."""
    task = earlier.task
    earlier.values.restore()
    fit = KernelFit(task, features.with_kernel(task, found, earlier.parts.kernel), found)
    fit.on_head()
    fit.on_conditionals(share=1.0)
    return _with_points(fit)


def _with_points(fit: KernelFit) -> Contender:
    task, given, rows = fit.task, fit.task.warm_start.Z, fit.rows.take(slice(WORKING_ROWS))
    neighbours = task.family.neighbours if task.has_objective else 0
    most = task.budget or min(task.warm_start.most_points or MOST_POINTS, MOST_POINTS)
    if neighbours == 0 or task.budget:
        Z, needed = points.without_neighbours(fit.parts, rows, most, bool(task.budget), given)
        was_capped = not task.budget and len(Z) == most and needed is None
        return fit.with_points(Z, (neighbours or 0,), was_capped)
    Z = points.beside_neighbours(fit.parts, fit.rows, task.num_rows, given)
    is_exact = points.suffice(fit.parts, Z, fit.rows)
    choices = (neighbours,) if neighbours else (0,) if is_exact else _NEIGHBOURS
    return fit.with_points(Z, choices)


def _tries_features(task: Task) -> bool:
    """They add variance of their own, which would go behind the back of a limit on the kernel's."""
    is_wanted = task.family.features is not None and task.warm_start.tries_features
    return is_wanted and bool(task.candidates.blocks) and scale_is_free(task.parts.kernel)
