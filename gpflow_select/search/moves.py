"""
The moves of the search, each of which turns one attempt into a better one.

`Moves` reselects features and refits parameters. `discover` looks past the prior, and `reshape`,
`relax` and `adapt` change the domain.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..data.rows import Rows
from ..features.basis import Basis, distinct_rows
from ..features.hilbert.block import HilbertBlock
from ..kernels import matrices
from ..kernels.scales import input_scales
from ..training.loss import Loss
from ..training.optimizer import minimize
from ..training.starts import amplified, mean_square
from ..utilities.arrays import NumpyArray, best_first
from .exchange import exchange
from .proposals import Neighbourhood, adapted, relaxed, stretched, unused_inputs
from .screening import Sample, Screen, Setting

_SIGNIFICANT = 30.0
"""The best of a million null candidates seldom reaches this χ²."""

_ITERATIONS = 20
"""A refit needs no more, because it starts from the last and another follows."""

_MANY_INPUTS = 8
"""With more inputs than this, products of many of them are charged for."""

_FREE_ORDER = 4
"""Products of up to this many inputs are free, since the scan can find those."""

_NATS_AN_INPUT = 3.0
"""Each further input in a product costs this many nats of its log prior weight."""

_MOST_RESHAPED = 8
"""How many inputs are reshaped. Each costs two sums, and a little-used one gains little."""


Summing: TypeAlias = Callable[[Basis], NumpyArray]
"""A function that gives the sums of a basis over every row of a source, in a pass."""


class KeptSums(NamedTuple):
    """The sums of an attempt's basis, with what made them."""

    origin: Sample | Summing
    sums: NumpyArray


@dataclass(frozen=True, eq=False)
class Attempt:
    """An attempt is one selection, with a point in the coordinates of the parameters."""

    basis: Basis
    point: NumpyArray
    loss: float = np.inf
    selection_penalty: float = 0.0
    """It takes this many nats to say which features were picked."""
    summed: KeptSums | None = None
    """Known sums, which save summing the same basis again."""

    @property
    def penalised_loss(self) -> float:
        """Returns what attempts are ranked by."""
        return self.loss + self.selection_penalty


def attempted(move: Callable[..., Attempt], attempt: Attempt, *arguments: object) -> Attempt:
    """Returns the move's result or, if its algebra breaks down, the attempt as it was."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            result = move(attempt, *arguments)
    except (np.linalg.LinAlgError, FloatingPointError):
        return attempt
    return result if np.isfinite(result.loss) else attempt


@dataclass(frozen=True)
class Pool:
    """A pool is the selection, followed by the other candidates of one round."""

    basis: Basis
    log_weights: NumpyArray

    @property
    def promise(self) -> NumpyArray:
        """
        Returns the log prior weight, less a charge on products of many inputs.

        With short lengthscales those have the most weight, but there are so many of them that any
        few add nothing.
        """
        if num_inputs(self.basis) <= _MANY_INPUTS:
            return self.log_weights
        orders = self.basis.joined(lambda block: np.count_nonzero(block.levels_by_input(), axis=1))
        return np.asarray(self.log_weights - _NATS_AN_INPUT * np.maximum(orders - _FREE_ORDER, 0))

    def costs(self, budget: int, price: float) -> NumpyArray:
        """
        Returns the nats that it takes to point each feature out, from its rank by prior weight.

        The best of many candidates gains by chance. Charging for the choice makes the search fill
        its budget by prior weight once the gains are no better than that.
        """
        ranks = np.argsort(best_first(self.promise))
        return np.asarray(price * np.log1p(ranks / budget))


class Moves:
    """The moves that one set of observations judges."""

    def __init__(self, near: Neighbourhood, loss: Loss, seen: Sample) -> None:
        self.near = near
        self.loss = loss
        self.seen = seen
        self.num_targets = seen.count * seen.rows.Y.shape[1]
        self.threshold = _SIGNIFICANT + 2 * (seen.rows.Y.shape[1] - 1)

    def setting(self, point: NumpyArray) -> Setting:
        return Setting(self.loss.parts, self.loss.layout, self.loss.coordinates.at(point))

    def sums(self, attempt: Attempt) -> NumpyArray:
        """Returns the sums of the attempt's basis over these observations."""
        if attempt.summed and attempt.summed.origin is self.seen and not self.loss.needs_rows:
            return attempt.summed.sums
        return self.seen.sums(
            attempt.basis.with_parameters(self.loss.coordinates.at(attempt.point))
        )

    def data(self, attempt: Attempt) -> NumpyArray | Rows:
        """Returns what the loss takes: the rows if the features move, and otherwise the sums."""
        return self.seen.rows if self.loss.needs_rows else self.sums(attempt)

    def judged(self, attempt: Attempt) -> Attempt:
        """Returns the attempt with its loss on these observations, at its own point."""
        data = self.data(attempt)
        loss = self.loss.value(attempt.basis, data, attempt.point)
        return replace(
            attempt, loss=loss, summed=None if isinstance(data, Rows) else KeptSums(self.seen, data)
        )

    def screen(self, attempt: Attempt) -> Screen:
        return Screen(self.setting(attempt.point), self.seen, attempt.basis, self.sums(attempt))

    def price(self, basis: Basis) -> float:
        """
        Returns the factor on the cost of picking a feature.

        It rises with few rows, where chance gains eat into the estimate of the noise. It also rises
        with many inputs, where a rank in the pool understates the rank among all functions.
        """
        scarcity = 3 * max(1 - self.near.extent.count / 250, 0.0)
        return float(1.5 + scarcity + np.log(max(num_inputs(basis) / _MANY_INPUTS, 1.0)))

    def pool(self, setting: Setting, selected: Basis, budget: int) -> Pool:
        """Returns the selection, and the most promising of the usable candidates near it."""
        proposed = self.near.pool(selected, setting.read, budget)
        basis = selected.with_multi_indices(
            distinct_rows(np.concatenate([selected.multi_indices, proposed]))
        )
        log_weights = setting.log_weights(basis)
        others = len(selected) + np.argsort(
            -Pool(basis, log_weights).promise[len(selected) :], kind="stable"
        )
        is_usable = (log_weights > -np.inf) & self.seen.covers(basis.with_parameters(setting.read))
        others = others[(is_usable & self.near.allows(basis))[others]]
        room = max(min(self.near.limit, 16 * budget + 256) - len(selected), 0)
        # Each block has its own room, so that a faint one is not starved of candidates.
        blocks = basis.multi_indices[others, 0]
        ranks = np.cumsum(blocks[:, None] == np.arange(len(basis.blocks)), axis=0)
        others = others[ranks[np.arange(len(others)), blocks] <= room]
        rows = np.concatenate([np.arange(len(selected)), others])
        return Pool(basis.take(rows), log_weights[rows])

    def reselect(
        self,
        attempt: Attempt,
        budget: int,
        cycles: int = 1,
        summing: Summing | None = None,
    ) -> Attempt:
        """
        Screens a pool, sums a shortlist, then exchanges features and refits `cycles` times.

        :param summing: Sums the shortlist, in place of the observations.
        """
        setting = self.setting(attempt.point)
        selected = attempt.basis
        pool = self.pool(setting, selected, budget)
        price = self.price(selected)
        screened = self.screen(attempt)(pool.basis, pool.log_weights)
        others = np.arange(len(selected), len(pool.basis))
        net = screened.gain - pool.costs(budget, price)
        room = max(min(3 * budget // 2, 128 + budget // 2), 48) + max(budget - len(selected), 0)
        by_gain = others[np.argsort(-net[others], kind="stable")][:room]
        rows = np.unique(np.concatenate([np.arange(len(selected)), by_gain, others[: room // 3]]))
        working = pool.basis.take(rows)
        sums = (summing or self.seen.sums)(working.with_parameters(setting.read))

        chosen = np.arange(len(selected))
        for cycle in range(1 if self.loss.needs_rows else cycles):
            if cycle:
                setting = self.setting(attempt.point)
                pool = Pool(pool.basis, setting.log_weights(pool.basis))
            costs = pool.costs(budget, price)[rows]
            problem = setting.problem(working, sums, pool.log_weights[rows])
            before = chosen
            chosen = exchange(problem, costs, chosen, budget)
            if cycle and set(before) == set(chosen):
                break
            own = setting.layout.take(sums, chosen)
            attempt = Attempt(
                working.take(chosen), attempt.point, selection_penalty=costs[chosen].sum()
            )
            attempt = self.refit(replace(attempt, summed=KeptSums(self.seen, own)))
            attempt = replace(attempt, summed=KeptSums(summing or self.seen, own))
        return attempt

    def refit(self, attempt: Attempt, floors: NumpyArray | None = None) -> Attempt:
        """
        Returns the attempt with its parameters trained a little. `floors` are as in `Loss.on`.
        """
        data = self.data(attempt)
        iterations = _ITERATIONS // 2 if self.loss.needs_rows else _ITERATIONS
        evaluate = self.loss.on(attempt.basis, data, floors)
        bounds = self.loss.coordinates.bounds
        result = minimize(evaluate, attempt.point, iterations, bounds=bounds, ftol=1e-5)
        summed = None if isinstance(data, Rows) else KeptSums(self.seen, data)
        return replace(attempt, point=result.x, loss=result.fun, summed=summed)

    def by_prior(self, attempt: Attempt, budget: int) -> Attempt:
        """Returns the features of most prior weight, which cannot be picked for fitting noise."""
        setting = self.setting(attempt.point)
        basis = attempt.basis
        for _ in range(6):
            pool = self.pool(setting, basis, budget)
            rows = best_first(pool.promise)[:budget]
            is_settled = rows.max() < len(basis)
            basis = pool.basis.take(rows)
            if is_settled:
                break
        selection_penalty = pool.costs(budget, self.price(basis))[rows].sum()
        return self.refit(Attempt(basis, attempt.point, selection_penalty=selection_penalty))


def num_inputs(basis: Basis) -> int:
    """Returns how many columns of X the basis reads."""
    return len({column for block in basis.blocks for column in block.columns})


def discover(attempt: Attempt, moves: Moves, budget: int) -> Attempt:
    """
    Tries features that are significant whatever their prior weight.

    Once the kernel has fitted a smooth trend or pure noise, such features have no weight and
    the bound has no gradient toward them. So the kernel is pulled until they have.
    """
    setting = moves.setting(attempt.point)
    selected = attempt.basis
    screen = moves.screen(attempt)
    found = [selected.multi_indices, screen.residual.scan(moves.near)]
    nominees = selected.with_multi_indices(distinct_rows(np.concatenate(found))[len(selected) :])
    is_usable = moves.seen.covers(nominees.with_parameters(setting.read))
    nominees = nominees.take(is_usable & moves.near.allows(nominees))
    if len(nominees) == 0:
        return attempt
    screened = screen(nominees, setting.log_weights(nominees))
    strongest = np.argsort(-screened.significance, kind="stable")[:48]
    strongest = strongest[screened.significance[strongest] > moves.threshold]
    if len(strongest) == 0:
        return attempt

    working = selected.with_multi_indices(
        np.concatenate([selected.multi_indices, nominees.multi_indices[strongest]])
    )
    sums = moves.sums(Attempt(working, attempt.point))
    one = -setting.layout.num_affine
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
    summed = KeptSums(moves.seen, setting.layout.take(sums, chosen))
    trial = moves.refit(Attempt(working.take(chosen), attempt.point, summed=summed), floors)
    trial = moves.reselect(moves.refit(trial), budget, cycles=2)
    return trial if trial.penalised_loss < attempt.penalised_loss else attempt


def reshape(attempt: Attempt, moves: Moves, step: float) -> Attempt:
    """Varies the domain along each of the most used inputs in turn, keeping what pays."""
    if not moves.near.domain_is_free:
        return attempt
    price = moves.price(attempt.basis)
    uses = [
        (count, number, axis)
        for number, block in enumerate(attempt.basis.selectable)
        for axis, count in enumerate(np.count_nonzero(block.levels_by_input(), axis=0))
        if count
    ]
    for _, number, axis in sorted(uses, key=lambda each: -each[0])[:_MOST_RESHAPED]:
        for factor in (step, 1 / step):
            reshaped = stretched(attempt.basis.blocks[number], moves.near.extent, axis, factor)
            if reshaped is None:
                continue
            block, log_factor = reshaped
            point = amplified(moves.loss.coordinates, attempt.point, block.terms, log_factor)
            basis = attempt.basis.with_block(number, block)
            trial = replace(attempt, basis=basis, point=point, summed=None)
            trial = moves.judged(trial)
            if trial.loss < attempt.loss - price:
                attempt = trial
                break
    return attempt


def relax(attempt: Attempt, moves: Moves) -> Attempt:
    """
    Widens the box along inputs that no feature uses, which changes no prediction inside it.

    Fewer new rows then fall outside. The box and the lengthscales trade against the kernel's
    variance, which is the prior of such rows, and which returns to the targets' scale.
    """
    if not moves.near.domain_is_free:
        return attempt
    for number in range(len(attempt.basis.blocks)):
        attempt = _relaxed(attempt, moves, number)
    return attempt


def _relaxed(attempt: Attempt, moves: Moves, number: int) -> Attempt:
    old = attempt.basis.blocks[number]
    setting = moves.setting(attempt.point)
    rows = moves.seen.rows
    if not (isinstance(old, HilbertBlock) and len(old) and unused_inputs(old).any()):
        return attempt
    prior = matrices.diagonal(setting.read, old.terms, rows.X[:1])[0]
    wanted = np.log(mean_square(setting.parts, setting.read, rows)) - np.log(max(prior, 1e-300))
    block, log_factor = relaxed(old, wanted)

    coordinates = moves.loss.coordinates
    unused = ~block.levels_by_input().any(axis=0)
    lengthened = attempt.point
    for scale in input_scales(block.terms, moves.near.extent, setting.read):
        if scale.parameter.shape == unused.shape:
            share = unused * (log_factor - wanted) / unused.sum()
            lengthened = coordinates.scaled(lengthened, scale.parameter, share)
    # A frozen parameter, or a kernel of the user's, may not allow either trade.
    basis = attempt.basis.with_block(number, block)
    weights = setting.log_weights(attempt.basis)
    for start, rise in (lengthened, wanted), (attempt.point, log_factor):
        point = amplified(coordinates, start, block.terms, rise)
        if np.allclose(moves.setting(point).log_weights(basis), weights, atol=1e-3, rtol=0):
            return replace(attempt, basis=basis, point=point)
    return attempt


def adapt(attempt: Attempt, moves: Moves) -> Attempt:
    """Returns the attempt on domains that suit its fitted kernel better, to select afresh on."""
    read = moves.setting(attempt.point).read
    old = attempt.basis
    blocks = [adapted(block, read, moves.near.extent) for block in old.blocks]
    if all(new is block for new, block in zip(blocks, old.blocks, strict=True)):
        return attempt
    basis = old.with_blocks(blocks)
    return Attempt(basis.with_multi_indices(distinct_rows(basis.multi_indices)), attempt.point)
