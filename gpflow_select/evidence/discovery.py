"""The move that looks past the prior."""

from dataclasses import replace

import numpy as np

from ..families.indices import distinct_rows
from ..sums import sum_rows, take_features
from .attempt import Attempt
from .exchange import exchange
from .moves import Moves
from .screening import Screen


def discover(attempt: Attempt, moves: Moves, budget: int) -> Attempt:
    """
    Tries features that are significant whatever their prior weight.

    Once the kernel has fitted a smooth trend or pure noise, such features have no weight and
    the bound has no gradient toward them. So the kernel is pulled until they have.
    """
    setting, selected = moves.setting(attempt.point), attempt.basis
    screen = Screen(setting, selected)
    found = [
        selected.indices,
        moves.family._scan(setting.ready(selected), setting.inputs, screen.residual),
    ]
    found += [] if attempt.hidden is None else [attempt.hidden]
    nominees = selected.replace(indices=distinct_rows(np.concatenate(found))[len(selected) :])
    if len(nominees) == 0:
        return attempt
    screened = screen(nominees, setting.log_weights(nominees))
    strongest = np.argsort(-screened.significance, kind="stable")[:48]
    strongest = strongest[screened.significance[strongest] > moves.threshold]
    if len(strongest) == 0:
        return attempt

    indices = np.concatenate([selected.indices, nominees.indices[strongest]])
    working = selected.replace(indices=indices)
    sums = sum_rows(setting.ready(working), setting.frame, moves.X, moves.Y)
    is_new = np.arange(len(working)) >= len(selected)
    mean_squares = np.diag(sums)[: len(working)] / len(moves.X) + 1e-300
    generous = np.log(np.mean(screen.residual**2) / mean_squares)
    log_weights = setting.log_weights(working)
    log_weights = np.where(is_new, np.maximum(log_weights, generous), log_weights)
    problem = replace(setting.problem(working, sums, log_weights), has_trace=False)
    chosen = exchange(problem, is_new * moves.threshold / 3, np.flatnonzero(~is_new), budget)
    if not is_new[chosen].any():
        return attempt

    sizes = log_weights[chosen] + np.log(np.mean(problem.weights(chosen) ** 2, axis=1) + 1e-300)
    floors = np.where(is_new[chosen], sizes - 2.0, -np.inf)
    sums = take_features(sums, setting.frame, chosen)
    trial = moves.refit(Attempt(working.take(chosen), attempt.point), sums, floors)
    trial = moves.reselect(moves.refit(trial, sums), budget, cycles=2)
    return trial if trial.rank < attempt.rank else attempt
