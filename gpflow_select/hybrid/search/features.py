"""Hilbert-space features for the hybrid, found by the evidence search."""

import functools
from collections.abc import Callable

import gpflow
import numpy as np
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel

from ...data.rows import Rows
from ...data.sources import InMemorySource, Retargeted, Source
from ...features.hilbert.block import HilbertBlock
from ...features.hilbert.kernel_blocks import waves_in
from ...kernels.scales import input_scales
from ...kernels.seasons import seasons_of
from ...kernels.terms import signal_terms
from ...search.moves import Attempt, Moves
from ...search.schedule import RACE_ROWS, Search
from ...search.selection import scored
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...training.coordinates import Coordinates
from ...utilities.arrays import NumpyArray, row_blocks
from ...utilities.copying import independent_copy
from ...utilities.linear_algebra import inverse_from, solve_lower
from ...utilities.parameters import NumpyReader
from ..additions import Gain
from ..fading import DataRegion
from ..inducing_variable import HybridKernel, SelectedHybrid
from ..point_block import PointBlock, points_of
from .task import MOST_LEVELS, WORKING_ROWS, Contender, FeatureFit, Task

MOST_FEATURES = 512
"""The cap on the automatic budget, since the search's time grows with its square."""
_TRIAL_BUDGET = 24
"""A search for the residual is judged once it has this many features."""
_BY_CHANCE = 13.0
"""On pure noise they gain fewer nats than this, net of their selection penalty."""
_CLOSE = 0.05
"""The closing rounds of a search gain about this many nats a target."""
_FINER = 0.15
"""The search for what the points leave starts at this fraction of their lengthscales."""


def features_for_residual(points: Contender, budget: int | None = None) -> FeatureFit | None:
    """Returns features for what the points leave, if any stand well above chance."""
    task = points.task

    def is_chance(attempt: Attempt, moves: Moves) -> bool:
        # The first rounds see only some of the rows, and a faint ripple may need them all.
        size = _TRIAL_BUDGET * (1 if task.num_rows <= RACE_ROWS else 2)
        is_decided = task.num_rows <= WORKING_ROWS and len(attempt.basis) >= size
        return is_decided and not Gain(_gain_over_noise(attempt, moves), _BY_CHANCE).pays

    points.values.restore()
    residual = Retargeted(_searched(task), _residual_of(points))
    parts = independent_copy(task.parts._replace(mean=gpflow.functions.Zero()))
    coordinates = Coordinates(parts.kernel)
    point = coordinates.start
    extent = task.source.summary.inputs
    for scale in input_scales(signal_terms(parts.kernel), extent, NumpyReader()):
        point = coordinates.scaled(point, scale.parameter, np.log(_FINER) / scale.power)
    coordinates.assign(point)
    found, gain = _search(task, residual, parts, budget, is_chance)
    return found if budget or Gain(gain, _BY_CHANCE).pays else None


def features_for_targets(
    rival: Contender, parts: ModelParts, budget: int | None = None
) -> FeatureFit | None:
    """
    Returns features for Y itself, unless they cannot catch up with `rival`.

    They win where the kernel suits the data badly. Seasons and lines go on for ever as points, so
    those are left to them.

    :param parts: A copy of the user's, which takes the search's values.
    """
    task = rival.task
    history: list[float] = []
    is_plain = [type(block) for block in task.candidates.blocks] == [HilbertBlock]
    has_seasons = seasons_of(rival.parts.kernel, task.rows.X.shape[1])
    if budget is None and (has_seasons or not is_plain):
        return None

    def is_hopeless(attempt: Attempt, moves: Moves) -> bool:
        # On fewer rows than the rival had, each feature's three nats or so weigh more.
        slack = 3 * len(attempt.basis) * max(1 / moves.num_targets - 1 / task.rows.Y.size, 0)
        history.append(attempt.penalised_loss / moves.num_targets - slack)
        pace = history[-3] - history[-1] if len(history) > 2 else np.inf
        return bool(history[-1] - 2 * pace > rival.loss)

    found, _ = _search(task, _searched(task), parts, budget, is_hopeless)
    is_ahead = history[-1] < rival.loss + _CLOSE
    return found if found and is_ahead and len(found.basis) >= (budget or 0) else None


def parts_on_features(
    task: Task, features: FeatureFit, like: Kernel | None = None, point_amplitude: float = 1.0
) -> ModelParts:
    """
    Returns the parts of a model on these features, which has no points yet.

    :param like: Another model's kernel, whose added terms it shares.
    """
    basis = features.basis
    X = task.rows.X[:512]
    region = DataRegion.of(basis, task.source.summary, task.family.domain_is_free)
    variance = 0.0
    fades = [waves_in(block) is not None for block in basis.blocks]
    is_fading = np.array(fades)[basis.multi_indices[:, 0]] if len(basis) else np.empty(0, bool)
    if is_fading.any():
        h = functools.partial(basis.combined, weights=features.weights * is_fading[:, None])
        region = region.with_rates(h, X)
        variance = float(np.mean(h(X) ** 2))
    amplitudes = point_amplitude, variance
    inducing = SelectedHybrid(X[:0], basis, features.log_weights, region, amplitudes)
    return task.parts._replace(kernel=HybridKernel(like or task.parts.kernel, inducing))


def _searched(task: Task) -> Source:
    return InMemorySource(task.sites.rows) if task.is_merged else task.source


def _search(
    task: Task, source: Source, parts: ModelParts, budget: int | None, stops: Callable[..., bool]
) -> tuple[FeatureFit | None, float]:
    """Returns the features that a search finds, and their gain over no features at all."""
    search = Search(task.family, source, parts, _highest_levels(task))
    best = search.run(budget, MOST_FEATURES, stops)
    if search.has_stopped:
        return None, 0.0
    moves = search.last
    setting = search.last.setting(best.point)
    sums = search.sums_of_everything(best, in_own_order=True)
    best = moves.judged(best)
    everything = np.arange(len(best.basis))
    log_weights = setting.log_weights(best.basis)
    problem = setting.problem(best.basis, moves.sums(best) if sums is None else sums, log_weights)
    covariance = inverse_from(problem.precision_factor(everything))
    weights = problem.weights(everything)
    features = FeatureFit(
        basis=best.basis.with_parameters(setting.read),
        log_weights=log_weights,
        weights=np.exp(log_weights / 2)[:, None] * weights,
        degrees_of_freedom=weights.shape[1] * float(len(covariance) - np.trace(covariance)),
        selection_penalty=best.selection_penalty / moves.num_targets,
        table=functools.partial(scored, search, best, source),
        was_capped=search.was_capped,
    )
    gain = _gain_over_noise(best, moves)
    search.loss.coordinates.assign(best.point)
    return features, gain


def _highest_levels(task: Task) -> NumpyArray:
    """
    Returns the highest frequency that a feature may have along each input.

    Along one with few levels, left-out rows cannot vouch for a shape between them. So a feature
    needs four levels a cycle, or two where there are no points to tell the levels apart.
    """
    counts = np.array([len(np.unique(column)) for column in task.rows.X.T])
    highest = counts - 1 if task.budget else counts // 2
    return np.where((counts > 2) & (counts < MOST_LEVELS), highest, np.inf)


def _gain_over_noise(attempt: Attempt, moves: Moves) -> float:
    """Returns the gain, less the part of the penalty that the M heaviest features would not pay."""
    empty = moves.refit(Attempt(attempt.basis.take(slice(0)), attempt.point))
    return empty.loss - attempt.penalised_loss + 0.6 * len(attempt.basis)


def _residual_of(points: Contender) -> Callable[[Rows], NumpyArray]:
    """Returns a function for what the mean and the points leave of Y, at the present values."""
    functions = points.functions()
    predictor = points.form.predictor(points_of(functions).read, functions, points.parts)
    block = points_of(predictor.basis)
    weights = solve_lower(block.factor, predictor.weights.columns, transpose=True)
    return functools.partial(_residual, points.parts.mean, block, weights)


def _residual(
    mean: MeanFunction, points: PointBlock, weights: NumpyArray, rows: Rows
) -> NumpyArray:
    blocks = row_blocks(rows.size, len(points), least=2048)
    fitted = [points.covariances(rows.X[own]).T @ weights for own in blocks]
    return np.asarray(rows.Y - mean_at(mean, rows.X) - np.concatenate(fitted))
