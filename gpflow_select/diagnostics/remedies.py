"""What lifting each of a model's limits would gain, in nats a target."""

import functools
from dataclasses import replace
from typing import cast

import numpy as np

from ..data.rows import Rows
from ..data.sources import InMemorySource
from ..features.basis import Basis, row_keys
from ..features.family import Family, PureFamily
from ..features.fourier.block import FourierBlock
from ..features.fourier.family import FourierFeatures
from ..features.hilbert.family import HilbertSpace
from ..features.hilbert.kernel_blocks import boxes_of
from ..features.inducing_variables import base_kernel
from ..features.selection import capacity_of, listed_candidates
from ..features.spherical.family import SphericalHarmonics
from ..hybrid.family import Hybrid
from ..hybrid.inducing_variable import SelectedHybrid
from ..hybrid.search.outcome import select_hybrid
from ..search.moves import Attempt, Moves, attempted, discover
from ..search.phases.selection import has_phases, select_phases
from ..search.schedule import Search
from ..search.selection import select_by_evidence
from ..sgpr.model import SelectedSGPR
from ..sgpr.parts import ModelParts
from ..sgpr.selection import WarmStart
from ..utilities.copying import independent_copy
from ..utilities.internals import set_trainable
from ..utilities.parameters import leaves, variable_of
from ..utilities.threads import single_threaded_blas

_NAMES = "selection_is_poor", "budget_too_small", "candidates_ran_out", "box_too_tight"


def copied_parts(model: SelectedSGPR) -> ModelParts:
    """
    Returns copies of the parts as the user passed them: a frozen copy of a kernel is free again.
    """
    parts = independent_copy(model.parts._replace(kernel=base_kernel(model.kernel)))
    scale = getattr(model.kernel, "point_scale", None)
    if scale is not None and scale.trainable and not model.kernel.kernel.trainable_variables:
        for leaf in leaves(parts.kernel):
            set_trainable(variable_of(leaf), isinstance(leaf, type(scale)))
    return parts


def reselected_on(model: SelectedSGPR, rows: Rows) -> SelectedSGPR:
    """Returns the model with its own values and box, on functions searched for on `rows` alone."""
    family = model.origin.family
    basis = model.basis().numpy()
    family = cast(PureFamily, _confined_to(family, basis) or family)
    source = InMemorySource(rows)
    features = select_by_evidence(
        family, len(basis), source, copied_parts(model), WarmStart()
    ).features()
    parts = model.parts._replace(kernel=features.model_kernel(base_kernel(model.kernel)))
    return SelectedSGPR(source, parts, features, model.origin)


@functools.singledispatch
def remedy_gains(family: Family, model: SelectedSGPR, rows: Rows) -> dict[str, float]:
    """Returns each remedy's gain. Each lifts one more limit, and is credited with what it adds."""
    if has_phases(family):
        return _phase_gains(model, rows)
    parts = copied_parts(model)
    source = InMemorySource(rows)
    unlimited = _unlimited(family).accepting_constants()
    basis = model.inducing_variable.as_basis(parts.kernel, rows.X.shape[1]).numpy()
    search = Search(unlimited, source, parts)
    only = (
        None
        if model.origin.was_searched
        else listed_candidates(family, basis, source.summary.inputs)
    )
    free = Moves(replace(search.moves.near, domain_is_free=False), search.loss, search.moves.seen)
    limited = Moves(
        replace(free.near, limit=family.max_candidates, only=only), search.loss, free.seen
    )

    def improved(attempt: Attempt, moves: Moves, budget: int) -> Attempt:
        attempt = attempted(discover, attempted(moves.reselect, attempt, budget), moves, budget)
        for _ in range(2):
            attempt = attempted(moves.reselect, attempt, budget)
        return attempt

    larger = min(max(2 * len(basis), len(basis) + 16), int(min(capacity_of(basis), 1e9)))
    with single_threaded_blas():
        present = limited.judged(Attempt(basis, search.loss.coordinates.start))
        reselected = improved(attempted(limited.refit, present), limited, len(basis))
        grown = improved(reselected, limited, larger)
        freed = improved(grown, free, larger)
        # A fresh search may do better on its own account, so the model's box gets one too.
        boxed = _confined_to(unlimited, basis)
        if boxed:
            search.loss.coordinates.assign(present.point)
            freed = min(freed, Search(boxed, source, parts).run(larger), key=lambda each: each.loss)
        reboxed = search.run(larger) if boxed else freed
    losses = np.minimum.accumulate(
        [each.loss for each in (present, reselected, grown, freed, reboxed)]
    )
    gains = dict(zip(_NAMES, (np.abs(np.diff(losses)) / limited.num_targets).tolist(), strict=True))
    # Where the limits on the candidates never bound, what looks like their gain is the budget's.
    reach = limited.near.pool(freed.basis, limited.setting(freed.point).read, len(freed.basis))
    if np.isin(row_keys(freed.basis.multi_indices), row_keys(reach)).all():
        gains["budget_too_small"] += gains["candidates_ran_out"]
        gains["candidates_ran_out"] = 0.0
    return gains


@remedy_gains.register
def _hybrid_gains(family: Hybrid, model: SelectedSGPR, rows: Rows) -> dict[str, float]:
    """Returns the gain of a larger budget. A hybrid has no box, and its points never run out."""
    size = model.inducing_variable.num_inducing
    Z = cast(SelectedHybrid, model.inducing_variable).Z.numpy()
    gains = dict.fromkeys(_NAMES, 0.0)
    if model.num_neighbours or (
        getattr(model, "is_automatic", False) and family.neighbours is None
    ):
        return gains  # Neighbours take up what more functions would.
    losses = []
    for budget in (size, None if size < 512 else 2 * size):
        parts = copied_parts(model)
        source = InMemorySource(rows)
        plain = replace(family, neighbours=0, extend=False)
        found = select_hybrid(plain, budget, source, parts, WarmStart(Z), 100)
        losses.append(found.best.leave_one_out_losses.mean())
    return gains | {"budget_too_small": max(losses[0] - losses[1], 0.0)}


def _phase_gains(model: SelectedSGPR, rows: Rows) -> dict[str, float]:
    """Returns the gain of twice the budget. Phases have no box, and their candidates follow it."""
    size = model.inducing_variable.num_inducing
    family = _unlimited(model.origin.family)
    source = InMemorySource(rows)
    bounds = []
    for budget in size, 2 * size:
        parts = copied_parts(model)
        selection = select_phases(family, budget, source, parts, fits_parts=True)
        selection.assign()
        bounds.append(float(SelectedSGPR(source, parts, selection.features(), model.origin).elbo()))
    gain = max(bounds[1] - bounds[0], 0.0) / rows.Y.size
    return dict.fromkeys(_NAMES, 0.0) | {"budget_too_small": gain}


def _unlimited(family: Family) -> Family:
    """Returns the family with none of the user's limits on its domain or its candidates."""
    if isinstance(family, SphericalHarmonics):
        return SphericalHarmonics(family.basis, max(family.max_candidates, 8000))
    kind = HilbertSpace if isinstance(family, HilbertSpace) else FourierFeatures
    return kind(max_candidates=max(2 * family.max_candidates, 8000))


def _confined_to(family: Family, basis: Basis) -> Family | None:
    """Returns the family with no box but that of `basis`, or None if there is no box."""
    if isinstance(family, FourierFeatures):
        return replace(family, bounds=cast(FourierBlock, basis.blocks[0]).bounds)
    bounds, boundary = boxes_of(basis.blocks)
    if isinstance(family, HilbertSpace) and len(bounds):
        return replace(family, bounds=bounds, boundary=boundary)
    return None
