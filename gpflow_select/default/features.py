"""Hilbert-space features for the hybrid, from the evidence search."""

import functools
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..bases.hilbert.block import HilbertBlock
from ..bases.hilbert.layout import waves_in
from ..bases.hybrid import HybridKernel, SelectedHybrid
from ..bases.hybrid.fading import Support
from ..bases.rules.scales import input_scales
from ..bases.rules.seasons import seasons_of
from ..bases.rules.terms import signal_terms
from ..data.rows import Rows
from ..data.sources import InMemorySource, Source
from ..data.sources.derived import Retargeted
from ..model.means import mean_at
from ..model.parts import ModelParts
from ..selection.evidence.attempt import Attempt
from ..selection.evidence.moves import Moves
from ..selection.evidence.search import RACE_ROWS, Search
from ..selection.evidence.selection import scored
from ..support.arrays import NumpyArray, inverse_from, row_blocks, solve_lower
from ..support.copying import independent_copy
from ..support.parameters import NumpyReader
from ..training.coordinates import Coordinates
from .task import WORKING_ROWS, Contender, Features, Task

MOST_FEATURES = 512
"""The cap on the automatic budget. The search's time grows with its square."""
_TRIAL_BUDGET, _CHANCE = 24, 15.0
"""So many features gain under that many nats on pure noise, net of their cost."""
_CLOSE = 0.05
"""In nats a target: about what the closing rounds of a search gain."""
_FINER = 0.15
"""What the points leave starts at this share of their kernel's lengthscales."""


def for_residual(points: Contender, budget: int | None = None) -> Features | None:
    """Features for what the points leave, if any stand well above chance."""
    task = points.task

    def is_chance(attempt: Attempt, moves: Moves) -> bool:
        # The first rounds see only some of the rows, and a faint ripple may need them all.
        size = _TRIAL_BUDGET * (1 if task.num_rows <= RACE_ROWS else 2)
        is_decided = task.num_rows <= WORKING_ROWS and len(attempt.basis) >= size
        return is_decided and _gain_over_noise(attempt, moves) < _CHANCE

    points.values.restore()
    residual = Retargeted(_searched(task), _residual_of(points))
    parts = independent_copy(task.parts._replace(mean=gpflow.functions.Zero()))
    coordinates = Coordinates(parts.kernel)
    point, extent = coordinates.start, task.source.summary.inputs
    for scale in input_scales(signal_terms(parts.kernel), extent, NumpyReader()):
        point = coordinates.scaled(point, scale.parameter, np.log(_FINER) / scale.power)
    coordinates.assign(point)
    found, gain = _search(task, residual, parts, budget, is_chance)
    return found if budget or gain >= _CHANCE else None


def for_targets(rival: Contender, parts: ModelParts, budget: int | None = None) -> Features | None:
    """
    Features for Y itself, unless they cannot catch up with `rival`. They win where the kernel
    suits the data badly. Seasons and lines go on for ever as points, so those are left to them.

    :param parts: A copy of the user's, which takes the search's values.
    """
    task, history = rival.task, list[float]()
    is_plain = [type(block) for block in task.candidates.blocks] == [HilbertBlock]
    has_seasons = seasons_of(rival.parts.kernel, task.rows.X.shape[1])
    if budget is None and (has_seasons or not is_plain):
        return None

    def is_hopeless(attempt: Attempt, moves: Moves) -> bool:
        # On fewer rows than the rival had, each feature's three nats or so weigh more.
        slack = 3 * len(attempt.basis) * max(1 / moves.num_targets - 1 / task.rows.Y.size, 0)
        history.append(attempt.rank / moves.num_targets - slack)
        pace = history[-3] - history[-1] if len(history) > 2 else np.inf
        return bool(history[-1] - 2 * pace > rival.loss)

    found, _ = _search(task, _searched(task), parts, budget, is_hopeless)
    is_ahead = history[-1] < rival.loss + _CLOSE
    return found if found and is_ahead and len(found.basis) >= (budget or 0) else None


def with_kernel(
    task: Task, features: Features, like: Any = None, point_amplitude: float = 1.0
) -> ModelParts:
    """The parts of a model on these features, which has no points yet.

    :param like: Another model's kernel, whose added terms it shares.
    """
    basis, X = features.basis, task.rows.X[:512]
    support, variance = Support.of(basis, task.source.summary, task.family.domain_is_free), 0.0
    fades = [waves_in(block) is not None for block in basis.blocks]
    if len(basis) and (is_fading := np.array(fades)[basis.names[:, 0]]).any():
        h = functools.partial(basis.combined, weights=features.weights * is_fading[:, None])
        support, variance = support.with_rates(h, X), float(np.mean(h(X) ** 2))
    amplitudes = point_amplitude, variance
    inducing = SelectedHybrid(X[:0], basis, features.log_weights, support, amplitudes)
    return task.parts._replace(kernel=HybridKernel(like or task.parts.kernel, inducing))


def _searched(task: Task) -> Source:
    return InMemorySource(task.distinct.rows) if task.distinct.is_merged else task.source


def _search(
    task: Task, source: Source, parts: ModelParts, budget: int | None, stops: Callable[..., bool]
) -> tuple[Features | None, float]:
    """Also the gain over no features at all."""
    search = Search(task.family, source, parts)
    best = search.run(budget, MOST_FEATURES, stops)
    if search.has_stopped:
        return None, 0.0
    moves, setting = search.last, search.last.setting(best.point)
    sums = search.sums_of_everything(best, in_own_order=True)
    best, everything = moves.judged(best), np.arange(len(best.basis))
    log_weights = setting.log_weights(best.basis)
    problem = setting.problem(best.basis, moves.sums(best) if sums is None else sums, log_weights)
    covariance = inverse_from(problem.precision_factor(everything))
    weights = problem.weights(everything)
    features = Features(
        best.basis.under(setting.read),
        log_weights,
        np.exp(log_weights / 2)[:, None] * weights,
        weights.shape[1] * float(len(covariance) - np.trace(covariance)),
        best.cost / moves.num_targets,
        functools.partial(scored, search, best, source),
        search.was_capped,
    )
    gain = _gain_over_noise(best, moves)
    search.loss.coordinates.assign(best.point)
    return features, gain


def _gain_over_noise(attempt: Attempt, moves: Moves) -> float:
    """Net of the features' cost, but for the part that the best M by prior weight would pay too."""
    empty = moves.refit(Attempt(attempt.basis.take(slice(0)), attempt.point))
    return empty.loss - attempt.rank + 0.6 * len(attempt.basis)


def _residual_of(points: Contender) -> Callable[[Rows], NumpyArray]:
    """What the mean function and the posterior mean of g leave, at the present values."""
    model = points.working_model
    LB, c = model.conditioning().weights_posterior(model.basis(), model.parts)
    block = model.basis().numpy().under(NumpyReader()).blocks[0]
    whitened = tf.linalg.triangular_solve(LB, c, adjoint=True).numpy()
    weights = solve_lower(block.factor, whitened, transpose=True)
    return functools.partial(_residual, points.parts.mean, block, weights)


def _residual(mean: Any, points: Any, weights: NumpyArray, rows: Rows) -> NumpyArray:
    blocks = row_blocks(rows.size, len(points), least=2048)
    fitted = [points.covariances(rows.X[own]).T @ weights for own in blocks]
    return np.asarray(rows.Y - mean_at(mean, rows.X) - np.concatenate(fitted))
