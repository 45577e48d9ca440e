"""Where the search can go from a selection."""

from dataclasses import dataclass

from ...bases.basis import Basis
from ...bases.selectable import most_correlated
from ...data.summary import Extent
from ...support.arrays import NumpyArray
from ...support.parameters import Reader


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Each method gives the names of functions."""

    extent: Extent
    limit: int
    """The most candidates at a time."""
    domain_is_free: bool
    only: NumpyArray | None = None
    """The candidates, where they are fixed."""

    def pool(self, selected: Basis, read: Reader, budget: int) -> NumpyArray:
        if self.only is not None:
            return self.only
        return selected.names_of(
            [b.pool(read, self.extent, budget, self.limit) for b in selected.blocks]
        )

    def scan(self, selected: Basis, X: NumpyArray, residual: NumpyArray) -> NumpyArray:
        if self.only is not None:
            return self.only[most_correlated(selected.named(self.only).project(X, residual))]
        return selected.names_of([block.scan(X, residual, self.limit) for block in selected.blocks])
