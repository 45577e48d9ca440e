"""The table of scores that `Selector.score` returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..bases.basis import Basis
from ..bases.indices import row_keys
from ..support.arrays import NumpyArray
from ..support.pickling import stored
from .candidates import Candidates


@stored
class Levels(NamedTuple):
    """How fine each feature is, for plots."""

    name: str
    total: NumpyArray
    by_input: NumpyArray
    columns: tuple[int, ...]

    @staticmethod
    def of(basis: Basis) -> "Levels":
        columns = tuple(dict.fromkeys(sum((block.columns for block in basis.blocks), ())))

        def by_input(block: Any) -> NumpyArray:
            placement = np.equal.outer(block.columns, columns).astype(np.int64)
            return np.asarray(block.levels_by_input() @ placement)

        total = basis.joined(lambda block: block.levels())
        return Levels(basis.blocks[0].level_name, total, basis.joined(by_input), columns)


@stored
@dataclass(frozen=True, eq=False)
class ScoreTable:
    """
    What `Selector.score` returns. Each array has one row for each of J candidates.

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_basis" in state:  # Format 1 kept the candidates' basis.
            old = state.pop("_basis")
            state |= {"levels": old.levels(), "blocks": np.zeros(len(old.indices), dtype=np.int64)}
        vars(self).update(state)


def table_of(
    candidates: Candidates, score: NumpyArray, chosen: Basis, criterion: str
) -> ScoreTable:
    names = candidates.basis.names
    return ScoreTable(
        indices=candidates.indices,
        prior_weight=candidates.prior_weight,
        projection=candidates.projection,
        score=score,
        selected=np.isin(row_keys(names), row_keys(chosen.names)),
        criterion=criterion,
        blocks=names[:, 0],
        levels=Levels.of(candidates.basis),
    )


def with_points(
    features: ScoreTable | None, Z: NumpyArray, score: NumpyArray, projection: NumpyArray
) -> ScoreTable:
    count, width = len(Z), 1 if features is None else features.indices.shape[1]
    points = {
        "indices": np.full((count, width), -1),
        "prior_weight": np.ones(count),
        "projection": projection,
        "score": score,
        "selected": np.ones(count, dtype=bool),
        "blocks": np.full(count, -1),
    }
    if features is None:
        return ScoreTable(
            **points,
            criterion="evidence",
            levels=Levels("frequency", np.empty(0), np.empty((0, 0)), ()),
            Z=Z,
        )
    joined = {name: np.concatenate([own, getattr(features, name)]) for name, own in points.items()}
    return ScoreTable(**joined, criterion="evidence", levels=features.levels, Z=Z)
