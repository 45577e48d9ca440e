"""The moves that change the domain of a basis: its box, or the order of its axes."""

from dataclasses import replace

import numpy as np

from ..families.indices import distinct_rows
from .attempt import Attempt
from .moves import Moves


def reshape(attempt: Attempt, moves: Moves, step: float) -> Attempt:
    """Varies the domain along each input in turn, keeping what pays for itself."""
    price = moves.price(len(attempt.basis))
    uses = np.count_nonzero(attempt.basis.levels_by_input(), axis=0)
    for axis in np.argsort(-uses, kind="stable")[: min(np.count_nonzero(uses), 8)]:
        for factor in (step, 1 / step):
            basis, log_factor = moves.family._stretched(attempt.basis, moves.extent, axis, factor)
            if basis is attempt.basis:
                continue
            point = moves.amplified(attempt.point, log_factor)
            loss = moves.loss_at(basis, point)
            if loss < attempt.loss - price:
                attempt = replace(attempt, basis=basis, point=point, loss=loss)
                break
    return attempt


def relax(attempt: Attempt, moves: Moves) -> Attempt:
    """
    Spends the freedom of inputs that no feature uses. No prediction inside the box changes.

    Their box widens, so that fewer new rows fall outside. Their box and lengthscales trade
    against the kernel's variance, the prior of such rows, which returns to the targets' scale.
    """
    if moves.family._relaxed(attempt.basis, 0.0)[0] is attempt.basis:
        return attempt
    setting = moves.setting(attempt.point)
    prior = float(np.mean(setting.parts.kernel(moves.X[:1], full_cov=False)))
    wanted = np.log(np.mean(setting.targets**2) or 1.0) - np.log(max(prior, 1e-300))
    basis, log_factor = moves.family._relaxed(attempt.basis, wanted)

    coordinates, unused = moves.loss.coordinates, ~basis.levels_by_input().any(axis=0)
    lengthened = attempt.point
    for scale in basis.input_scales(coordinates.parts.kernel, moves.all_columns):
        if scale.parameter.shape == unused.shape:
            share = unused * (log_factor - wanted) / unused.sum()
            lengthened = coordinates.scaled(lengthened, scale.parameter, share)
    # A frozen parameter, or a kernel of the user's, may not allow either trade.
    weights = setting.log_weights(attempt.basis)
    for point in moves.amplified(lengthened, wanted), moves.amplified(attempt.point, log_factor):
        if np.allclose(moves.setting(point).log_weights(basis), weights, atol=1e-3, rtol=0):
            return replace(attempt, basis=basis, point=point)
    return attempt


def adapt(attempt: Attempt, moves: Moves) -> Attempt:
    kernel = moves.setting(attempt.point).parts.kernel
    basis = moves.family._adapted(attempt.basis, kernel, moves.extent)
    if basis is attempt.basis:
        return attempt
    return Attempt(basis.replace(indices=distinct_rows(basis.indices)), attempt.point)
