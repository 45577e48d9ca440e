"""The moves that change the domain of a basis: its boxes, or the order of its axes."""

from dataclasses import replace

import numpy as np

from ...bases.indices import distinct_rows
from ...bases.rules import matrices
from ...bases.rules.scales import input_scales
from ..starts import amplified, mean_square
from .attempt import Attempt
from .moves import Moves

_MOST_RESHAPED = 8
"""Each costs two sums, and an input that few features use gains little."""


def reshape(attempt: Attempt, moves: Moves, step: float) -> Attempt:
    """Varies the domain along each of the most used inputs in turn, keeping what pays."""
    if not moves.near.domain_is_free:
        return attempt
    price = moves.price(attempt.basis)
    uses = [
        (count, number, axis)
        for number, block in enumerate(attempt.basis.blocks)
        for axis, count in enumerate(np.count_nonzero(block.levels_by_input(), axis=0))
        if count
    ]
    for _, number, axis in sorted(uses, key=lambda each: -each[0])[:_MOST_RESHAPED]:
        for factor in (step, 1 / step):
            old = attempt.basis.blocks[number]
            block, log_factor = old.stretched(moves.near.extent, axis, factor)
            if block is old:
                continue
            point = amplified(moves.loss.coordinates, attempt.point, block.terms, log_factor)
            basis = attempt.basis.with_block(number, block)
            trial = replace(attempt, basis=basis, point=point, summed=None)
            if (trial := moves.judged(trial)).loss < attempt.loss - price:
                attempt = trial
                break
    return attempt


def relax(attempt: Attempt, moves: Moves) -> Attempt:
    """
    Spends the freedom of inputs that no feature uses. No prediction inside the box changes.

    Their box widens, so that fewer new rows fall outside. Their box and lengthscales trade
    against the kernel's variance, the prior of such rows, which returns to the targets' scale.
    """
    for number in range(len(attempt.basis.blocks) * moves.near.domain_is_free):
        attempt = _relaxed(attempt, moves, number)
    return attempt


def _relaxed(attempt: Attempt, moves: Moves, number: int) -> Attempt:
    old, setting, rows = attempt.basis.blocks[number], moves.setting(attempt.point), moves.seen.rows
    if old.relaxed(0.0)[0] is old:
        return attempt
    prior = matrices.diagonal(setting.read, old.terms, rows.X[:1])[0]
    wanted = np.log(mean_square(setting.parts, setting.read, rows)) - np.log(max(prior, 1e-300))
    block, log_factor = old.relaxed(wanted)

    coordinates, unused = moves.loss.coordinates, ~block.levels_by_input().any(axis=0)
    lengthened = attempt.point
    for scale in input_scales(block.terms, moves.near.extent, setting.read):
        if scale.parameter.shape == unused.shape:
            share = unused * (log_factor - wanted) / unused.sum()
            lengthened = coordinates.scaled(lengthened, scale.parameter, share)
    # A frozen parameter, or a kernel of the user's, may not allow either trade.
    basis, weights = attempt.basis.with_block(number, block), setting.log_weights(attempt.basis)
    for start, rise in (lengthened, wanted), (attempt.point, log_factor):
        point = amplified(coordinates, start, block.terms, rise)
        if np.allclose(moves.setting(point).log_weights(basis), weights, atol=1e-3, rtol=0):
            return replace(attempt, basis=basis, point=point)
    return attempt


def adapt(attempt: Attempt, moves: Moves) -> Attempt:
    read, old = moves.setting(attempt.point).read, attempt.basis
    blocks = [block.adapted(read, moves.near.extent) for block in old.blocks]
    if all(new is block for new, block in zip(blocks, old.blocks, strict=True)):
        return attempt
    basis = old.with_blocks(blocks)
    return Attempt(basis.named(distinct_rows(basis.names)), attempt.point)
