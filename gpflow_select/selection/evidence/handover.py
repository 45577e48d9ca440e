"""Whether GPflow's own optimiser gets from the user's values to what the search found."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...bases.basis import Basis
from ...support.arrays import NumpyArray
from ...training.coordinates import Coordinates
from ...training.optimizer import minimize
from .attempt import Attempt, attempted
from .discovery import discover
from .domains import reshape
from .moves import Moves

_ITERATIONS = 300
"""About what users give GPflow's optimiser."""
_TOLERANCE = 0.005
"""The shortfall that counts as none, in nats for each target."""
_GOOD_ENOUGH = 0.02
"""The shortfall that is not worth more rounds of selection."""


@dataclass(eq=False)
class Handover:
    """Trials of plain training, each from the parts' present values."""

    _moves: Moves
    _stock: Coordinates
    """The coordinates that GPflow's optimisers see."""
    _found: Attempt
    _tick: Callable[[], Any]

    @functools.cached_property
    def shortfall(self) -> float:
        """How far short of the search the trial stops, in nats for each target. Zero if close."""
        return self._shortfall(self._found.basis)

    @functools.cached_property
    def _target(self) -> float:
        return self._moves.refit(self._found).loss

    def anchored(self, domains: list[Basis]) -> tuple[Attempt, float]:
        """The selection that trains best from the present values, and its shortfall."""
        best, least = self._found, self.shortfall
        attempts = self._grown_from_present([*domains, best.basis.take(slice(0))])
        while least > _GOOD_ENOUGH and (attempt := next(attempts, None)):
            if (shortfall := self._shortfall(attempt.basis)) < least:
                best, least = attempt, shortfall
        return best, least

    def _grown_from_present(self, domains: list[Basis]) -> Iterator[Attempt]:
        """Selections that stray further from the present values with each round."""
        moves, budget = self._moves, len(self._found.basis)
        attempts = [Attempt(domain, moves.loss.coordinates.start) for domain in domains]
        for size in (budget // 4, budget // 2):
            attempts = [attempted(moves.reselect, each, max(size, 1), 2) for each in attempts]
        for number in range(5):
            for position, attempt in enumerate(attempts):
                attempt = attempted(moves.reselect, attempt, budget, 2)
                if len(attempt.basis) != budget:
                    continue
                if number % 2:
                    attempt = attempted(discover, attempt, moves, budget)
                attempts[position] = reshape(attempt, moves, 1.3) if number else attempt
                yield attempts[position]

    def _shortfall(self, basis: Basis) -> float:
        moves, target = self._moves, self._target
        data = moves.data(Attempt(basis, self._found.point))
        evaluate = moves.loss.on(basis, data, coordinates=self._stock)
        gaps = [np.inf]

        def until_decided(point: NumpyArray) -> tuple[float, NumpyArray]:
            loss, gradient = evaluate(point)
            gaps.append((loss - target) / moves.num_targets)
            # Stock L-BFGS-B does not back off from a failed step, so that ends the trial too.
            if not gaps[-1] > _TOLERANCE:
                raise _Decided
            return loss, gradient

        with contextlib.suppress(_Decided):
            minimize(until_decided, self._stock.start, _ITERATIONS, tick=self._tick)
        gap = float(np.nanmin(gaps))
        return gap if gap > _TOLERANCE else 0.0


class _Decided(Exception):
    """Ends a trial early."""
