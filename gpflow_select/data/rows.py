"""Checked rows, and the columns that they came with."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.pickling import stored


class Rows(NamedTuple):
    """Finite float64 X [N, D] and Y [N, P], with each row's weight and its number in the source."""

    X: Array
    Y: Array
    weights: Array
    numbers: Array

    @staticmethod
    def of(X: Array, Y: Array, weights: Array = None, first: int = 0) -> "Rows":
        weights = np.ones(len(X)) if weights is None else weights
        return Rows(X, Y, weights, np.arange(first, first + len(X)))

    @staticmethod
    def joined(pieces: list["Rows"]) -> "Rows":
        return (
            pieces[0] if len(pieces) == 1 else Rows(*map(np.concatenate, zip(*pieces, strict=True)))
        )

    def take(self, rows: Any) -> "Rows":
        return Rows(*(array[rows] for array in self))

    def present(self) -> "Rows":
        """Without the rows of weight zero."""
        return self if self.weights.all() else self.take(self.weights > 0)

    @property
    def size(self) -> int:
        return len(self.X)


@stored
@dataclass(frozen=True)
class Columns:
    """How many columns X and Y have, and their labels if they came with any."""

    widths: tuple[int, int]
    labels: tuple[tuple[Any, ...] | None, tuple[Any, ...] | None] = (None, None)
