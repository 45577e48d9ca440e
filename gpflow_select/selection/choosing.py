"""From a family and a criterion to the way of selecting that they call for."""

import functools
from typing import Any

from ..bases.hybrid import Hybrid
from ..data.sources import Source
from ..model.parts import Parts
from .evidence.selection import Searched
from .hybrid.selection import HybridSelection
from .one_pass import OnePass
from .outcome import Hints, Selection


def choose(
    family: Any, criterion: Any, budget: int | None, source: Source, parts: Parts, hints: Hints
) -> Selection:
    if criterion == "evidence":
        return _by_evidence(family, budget, source, parts, hints)
    return OnePass(family, criterion, budget, source, parts)  # type: ignore[arg-type]


@functools.singledispatch
def _by_evidence(
    family: Any, budget: int | None, source: Source, parts: Parts, hints: Hints
) -> Selection:
    return Searched(family, budget, source, parts)


_by_evidence.register(Hybrid, HybridSelection)
