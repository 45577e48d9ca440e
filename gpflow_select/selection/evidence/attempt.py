"""One selection with its parameters, which each move of the search turns into another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...bases.basis import Basis
from ...support.arrays import NumpyArray


@dataclass(frozen=True, eq=False)
class Attempt:
    basis: Basis
    point: NumpyArray
    loss: float = np.inf
    cost: float = 0.0
    """The nats that it takes to say which features were picked."""
    summed: tuple[Any, NumpyArray] | None = None
    """Some observations, and the sums of this basis over them."""

    @property
    def rank(self) -> float:
        return self.loss + self.cost


def attempted(move: Callable[..., Attempt], attempt: Attempt, *arguments: Any) -> Attempt:
    """The move's result. If its algebra breaks down, the attempt as it was."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            result = move(attempt, *arguments)
    except (np.linalg.LinAlgError, FloatingPointError):
        return attempt
    return result if np.isfinite(result.loss) else attempt
