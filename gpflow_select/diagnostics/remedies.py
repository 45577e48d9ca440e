"""What lifting each of a model's limits would gain, in nats for each target."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..bases.hybrid import Hybrid
from ..bases.indices import row_keys
from ..bases.kernels import base_kernel
from ..data.rows import Rows
from ..data.sources import InMemorySource
from ..default.outcome import select_hybrid
from ..model.parts import ModelParts
from ..model.sgpr import SelectedSGPR
from ..selection.evidence.attempt import Attempt, attempted
from ..selection.evidence.discovery import discover
from ..selection.evidence.moves import Moves
from ..selection.evidence.search import Search
from ..selection.one_pass import listed_candidates
from ..selection.outcome import WarmStart
from ..support.copying import independent_copy
from ..support.internals import set_trainable
from ..support.parameters import leaves, variable_of
from ..support.threads import single_threaded_blas

_NAMES = "selection_is_poor", "budget_too_small", "candidates_ran_out", "box_too_tight"


def copied_parts(model: SelectedSGPR) -> ModelParts:
    """As the user might have passed them: a kernel that is only frozen as a copy is free again."""
    parts = independent_copy(model.parts._replace(kernel=base_kernel(model.kernel)))
    scale = getattr(model.kernel, "point_scale", None)
    if scale is not None and scale.trainable and not model.kernel.kernel.trainable_variables:
        for leaf in leaves(parts.kernel):
            set_trainable(variable_of(leaf), isinstance(leaf, type(scale)))
    return parts


@functools.singledispatch
def remedy_gains(family: Any, model: SelectedSGPR, rows: Rows) -> dict[str, float]:
    """Each trial lifts one more limit than the last, and is credited with what it adds."""
    parts = copied_parts(model)
    source = InMemorySource(rows)
    unlimited = family.unlimited().accepting_constants()
    basis = model.inducing_variable.as_basis(parts.kernel, rows.X.shape[1]).numpy()
    search = Search(unlimited, source, parts)
    only = None if model.origin[1] else listed_candidates(family, basis, source.summary.inputs)
    free = Moves(replace(search.moves.near, domain_is_free=False), search.loss, search.moves.seen)
    limited = Moves(
        replace(free.near, limit=family.max_candidates, only=only), search.loss, free.seen
    )

    def improved(attempt: Attempt, moves: Moves, budget: int) -> Attempt:
        attempt = attempted(discover, attempted(moves.reselect, attempt, budget), moves, budget)
        for _ in range(2):
            attempt = attempted(moves.reselect, attempt, budget)
        return attempt

    larger = min(
        max(2 * len(basis), len(basis) + 16), int(min(sum(b.capacity for b in basis.blocks), 1e9))
    )
    with single_threaded_blas():
        present = limited.judged(Attempt(basis, search.loss.coordinates.start))
        reselected = improved(attempted(limited.refit, present), limited, len(basis))
        grown = improved(reselected, limited, larger)
        freed = improved(grown, free, larger)
        # A fresh search may do better on its own account, so the model's box gets one too.
        if boxed := unlimited.confined_to(basis):
            search.loss.coordinates.assign(present.point)
            freed = min(freed, Search(boxed, source, parts).run(larger), key=lambda each: each.loss)
        reboxed = search.run(larger) if boxed else freed
    losses = np.minimum.accumulate(
        [each.loss for each in (present, reselected, grown, freed, reboxed)]
    )
    gains = dict(zip(_NAMES, (np.abs(np.diff(losses)) / limited.num_targets).tolist(), strict=True))
    # Where the limits on the candidates never bound, what looks like their gain is the budget's.
    reach = limited.near.pool(freed.basis, limited.setting(freed.point).read, len(freed.basis))
    if np.isin(row_keys(freed.basis.names), row_keys(reach)).all():
        gains["budget_too_small"] += gains["candidates_ran_out"]
        gains["candidates_ran_out"] = 0.0
    return gains


@remedy_gains.register
def _hybrid_gains(family: Hybrid, model: SelectedSGPR, rows: Rows) -> dict[str, float]:
    """It has no box to be too tight, and its points never run out."""
    size, Z = model.inducing_variable.num_inducing, model.inducing_variable.Z.numpy()
    gains = dict.fromkeys(_NAMES, 0.0)
    if model.num_neighbours or (
        getattr(model, "is_automatic", False) and family.neighbours is None
    ):
        return gains  # Neighbours take up what more functions would.
    losses = []
    for budget in (size, None if size < 512 else 2 * size):
        parts, source = copied_parts(model), InMemorySource(rows)
        found = select_hybrid(family.functions_alone(), budget, source, parts, WarmStart(Z), 100)
        losses.append(found.best.left_out.mean())
    return gains | {"budget_too_small": max(losses[0] - losses[1], 0.0)}
