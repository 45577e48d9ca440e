"""The move that looks past the prior."""

from dataclasses import replace

import numpy as np

from ...bases.indices import distinct_rows
from .attempt import Attempt
from .exchange import exchange
from .moves import Moves


def discover(attempt: Attempt, moves: Moves, budget: int) -> Attempt:
    """
    Tries features that are significant whatever their prior weight.

    Once the kernel has fitted a smooth trend or pure noise, such features have no weight and
    the bound has no gradient toward them. So the kernel is pulled until they have.
    """
    setting, selected, screen = moves.setting(attempt.point), attempt.basis, moves.screen(attempt)
    found = [selected.names, screen.residual.scan(moves.near)]
    nominees = selected.named(distinct_rows(np.concatenate(found))[len(selected) :])
    nominees = nominees.take(moves.seen.covers(nominees.under(setting.read)))
    if len(nominees) == 0:
        return attempt
    screened = screen(nominees, setting.log_weights(nominees))
    strongest = np.argsort(-screened.significance, kind="stable")[:48]
    strongest = strongest[screened.significance[strongest] > moves.threshold]
    if len(strongest) == 0:
        return attempt

    working = selected.named(np.concatenate([selected.names, nominees.names[strongest]]))
    sums, one = moves.sums(Attempt(working, attempt.point)), -setting.layout.num_affine
    is_new = np.arange(len(working)) >= len(selected)
    mean_squares = np.diag(sums)[: len(working)] / sums[one, one] + 1e-300
    generous = np.log(screen.mean_square / mean_squares)
    log_weights = setting.log_weights(working)
    log_weights = np.where(is_new, np.maximum(log_weights, generous), log_weights)
    problem = replace(setting.problem(working, sums, log_weights), keeps=0.0)
    chosen = exchange(problem, is_new * moves.threshold / 3, np.flatnonzero(~is_new), budget)
    if not is_new[chosen].any():
        return attempt

    sizes = log_weights[chosen] + np.log(np.mean(problem.weights(chosen) ** 2, axis=1) + 1e-300)
    floors = np.where(is_new[chosen], sizes - 2.0, -np.inf)
    summed = moves.seen, setting.layout.take(sums, chosen)
    trial = moves.refit(Attempt(working.take(chosen), attempt.point, summed=summed), floors)
    trial = moves.reselect(moves.refit(trial), budget, cycles=2)
    return trial if trial.rank < attempt.rank else attempt
