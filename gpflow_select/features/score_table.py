"""The table of scores that `Selector.score` returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..utilities.arrays import NumpyArray
from ..utilities.saving import stored
from .basis import Basis, row_keys
from .block import SelectableBlock
from .criteria import Candidates


@stored
class Levels(NamedTuple):
    """Levels are the frequency or degree of each function, in total and by input, for plots."""

    name: str
    total: NumpyArray
    by_input: NumpyArray
    columns: tuple[int, ...]

    @staticmethod
    def of(basis: Basis) -> "Levels":
        columns = tuple(dict.fromkeys(sum((block.columns for block in basis.blocks), ())))

        def by_input(block: SelectableBlock) -> NumpyArray:
            placement = np.equal.outer(block.columns, columns).astype(np.int64)
            return np.asarray(block.levels_by_input() @ placement)

        total = basis.joined(lambda block: block.levels())
        return Levels(basis.selectable[0].level_name, total, basis.joined(by_input), columns)


@stored
@dataclass(frozen=True, eq=False)
class ScoreTable:
    """
    What `Selector.score` returns: arrays with one row for each of J candidates.

    They are `indices`, `prior_weight`, `projection` [J, P], `score`, `selected`, and `blocks`,
    which says which block of functions each is in. `criterion` is its name. For the hybrid the
    first rows are its points `Z`, with `blocks` and `indices` of -1.
    """

    indices: NumpyArray
    prior_weight: NumpyArray
    projection: NumpyArray
    score: NumpyArray
    selected: NumpyArray
    criterion: str
    blocks: NumpyArray = field(repr=False)
    """The block of functions that each is in, or -1 for an inducing point."""
    levels: Levels = field(repr=False)
    Z: NumpyArray | None = field(default=None, repr=False)
    """The hybrid's points, which are the first rows. Their `indices` are -1."""

    def __len__(self) -> int:
        return len(self.indices)


def table_of(
    candidates: Candidates, score: NumpyArray, chosen: Basis, criterion: str
) -> ScoreTable:
    """Returns the table of these candidates, with those in `chosen` marked as selected."""
    multi_indices = candidates.basis.multi_indices
    return ScoreTable(
        indices=candidates.indices,
        prior_weight=candidates.prior_weight,
        projection=candidates.projection,
        score=score,
        selected=np.isin(row_keys(multi_indices), row_keys(chosen.multi_indices)),
        criterion=criterion,
        blocks=multi_indices[:, 0],
        levels=Levels.of(candidates.basis),
    )
