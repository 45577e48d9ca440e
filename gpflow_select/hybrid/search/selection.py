"""The steps that select and fit the default model."""

from dataclasses import replace

from gpflow.kernels import Kernel
from scipy.optimize import OptimizeResult

from ...kernels.scales import input_scales, is_without_limits
from ...kernels.terms import signal_terms
from ...utilities.copying import independent_copy
from ...utilities.parameters import NumpyReader, Snapshot, frozen
from ..points import points_beside_neighbours, points_without_neighbours
from .features import features_for_residual, features_for_targets, parts_on_features
from .fixed_budget import select_with_fixed_budget
from .kernel_fit import KernelFit
from .local_terms import try_local_terms
from .seasons import try_season
from .task import WORKING_ROWS, Contender, FeatureFit, Task, better_contender
from .trends import try_trend

MOST_POINTS = 1536
"""The cap on the automatic budget without neighbours. Picking this many takes seconds."""
_MOST_SEASONS = 3
"""The most seasons, which allows for a day, a week and a year."""


def select_contender(task: Task) -> Contender:
    """Returns the best hybrid model that it finds for the task."""
    unfitted = independent_copy(task.parts) if _tries_features(task) else None
    if task.budget is not None and not task.has_objective:
        return select_with_fixed_budget(task, unfitted)
    if task.warm_start.added_terms is not None:
        return _finished(_resumed(task, task.warm_start.added_terms))
    users_values = Snapshot(task.parts)

    # 1. Fit the user's kernel roughly, on a subset of the rows and on some conditionals.
    fit = _rough_fit(task, FeatureFit.none(task))

    # 2. Add a local term, seasons and a slow term to it, where they pay.
    if task.family.extend and task.budget is None:
        _add_terms(fit)

    # 3. Finish the fit, and pick the points and the neighbours for the fitted kernel.
    best = _finished(fit)
    if unfitted is None or task.budget is not None:
        return best

    # 4. Try features for what the points leave, unless neighbours take that up already.
    found = features_for_residual(best) if not best.needs_neighbours else None
    if found is not None:
        best.values.restore()
        fit = KernelFit(task, parts_on_features(task, found, best.parts.kernel), found)
        fit.train_on_exact_subset()
        best = better_contender(best, _finished_beside_features(fit))

    # 5. Try features for Y itself, with a kernel that is fitted afresh to what they leave. That
    # has gaps in its spectrum, which would pass for seasons, so nothing is added to it.
    found = features_for_targets(best, unfitted)
    if found is not None:
        users_values.restore()
        best = better_contender(best, _finished_beside_features(_rough_fit(task, found)))
    return best


def _rough_fit(task: Task, found: FeatureFit) -> KernelFit:
    """Returns a first fit of the kernel to what the features leave of Y."""
    fit = KernelFit(task, parts_on_features(task, found), found)
    fit.find_start()
    fit.train_roughly()
    return fit


def _resumed(task: Task, added_terms: tuple[tuple[str, Kernel], ...]) -> KernelFit:
    """Returns the fit that an earlier search of much the same rows ended with."""
    none = FeatureFit.none(task)
    fit = KernelFit(task, parts_on_features(task, none), none)
    for name, term in added_terms:
        setattr(fit.kernel, name, term)
    return fit


def _add_terms(fit: KernelFit) -> None:
    """Tries a local term before each season, since wiggles that it would take pass for one."""
    try_local_terms(fit)
    for _ in range(_MOST_SEASONS):
        if not try_season(fit):
            break
        try_local_terms(fit)
    try_trend(fit)


def _finished(fit: KernelFit) -> Contender:
    """Trains the kernel on the whole objective, and returns it with points and neighbours."""
    fit.train_closely()
    task = fit.task
    given = task.warm_start.Z
    neighbours = task.family.neighbours if task.has_objective else 0

    if neighbours == 0 or task.budget:
        most = task.budget or min(task.warm_start.most_points or MOST_POINTS, MOST_POINTS)
        rows = fit.rows.take(slice(WORKING_ROWS))
        Z, needed = points_without_neighbours(fit.parts, rows, most, bool(task.budget), given)
        was_capped = not task.budget and len(Z) == most and needed is None
        return fit.with_points(Z, neighbours or 0, was_capped)

    Z = points_beside_neighbours(fit.parts, fit.rows, task.num_rows, given)
    return fit.with_points(Z, neighbours)


def _finished_beside_features(fit: KernelFit) -> Contender:
    """Does what `_finished` does. A kernel that the features have left idle stays smooth."""
    terms = signal_terms(fit.kernel)
    if not fit.act_as_noise(terms):
        return _finished(fit)
    fit.start_smooth()
    fit.result = OptimizeResult()
    scales = input_scales(terms, fit.task.source.summary.inputs, NumpyReader())
    with frozen(each.parameter for each in scales):
        best = _finished(fit)
    return replace(best, values=Snapshot(fit.parts))


def _tries_features(task: Task) -> bool:
    """Returns whether features may be added. They would evade any limit on the kernel."""
    is_wanted = task.family.features is not None and task.warm_start.tries_features
    is_allowed = all(map(is_without_limits, signal_terms(task.parts.kernel)))
    return is_wanted and is_allowed and bool(task.candidates.blocks)
