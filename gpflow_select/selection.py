"""The outcome of choosing a basis, and how the paper's one-pass criteria arrive at it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .backend import NumpyArray
from .candidates import Candidates
from .criteria import LOG_SCORES, user_scores
from .families.base import Basis
from .families.family import Family
from .families.indices import distinct_rows, row_keys
from .parts import Parts, typical_noise
from .ranking import best_first
from .sources import Source


@dataclass(frozen=True)
class Scored:
    candidates: Candidates
    score: NumpyArray


@dataclass(frozen=True)
class Selection:
    basis: Basis
    scored: Callable[[], Scored]
    """Deferred, because only `Selector.score` needs it and it may take a pass."""


def require_enough(family: Family, budget: int, available: int) -> None:
    if budget > available:
        raise ValueError(
            f"num_inducing={budget} exceeds the {available} usable candidates. {family._remedy()}"
        )


def select_in_one_pass(
    family: Family, criterion: Any, budget: int, source: Source, parts: Parts
) -> Selection:
    extent, kernel = source.summary.inputs, parts.kernel
    (domain,) = family._domains(kernel, extent, explore=False)
    noise = typical_noise(parts.likelihood, source.summary.X)

    def describe(indices: NumpyArray) -> Candidates:
        with_norms = callable(criterion) or criterion == "information_gain"
        basis = domain.replace(indices=indices)
        return Candidates(basis, kernel, parts.mean, noise, source, with_norms)

    if criterion == "truncation":
        kept = family._truncation(domain, kernel, extent, budget)

        def kept_first() -> Scored:
            indices = distinct_rows(
                np.concatenate([family._candidates(domain, kernel, extent), kept])
            )
            return Scored(describe(indices), np.isin(row_keys(indices), row_keys(kept)) * 1.0)

        return Selection(domain.replace(indices=kept), kept_first)

    candidates = describe(family._candidates(domain, kernel, extent))
    usable = np.flatnonzero(candidates._usable)
    require_enough(family, budget, len(usable))
    if callable(criterion):
        scores = user_scores(criterion, candidates)
        order = best_first(scores[usable], tolerance=0.0)
    else:
        log_scores = LOG_SCORES[criterion](candidates)
        scores, order = np.exp(log_scores), best_first(log_scores[usable])
    chosen = domain.replace(indices=candidates.indices[usable[order[:budget]]])
    return Selection(chosen, lambda: Scored(candidates, scores))
