"""Updates of a conditioned model by a few new rows, at less cost than conditioning it afresh."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ...data.rows import Rows
from ...data.sources import InMemorySource
from ...features.basis import Basis
from ...sgpr.parts import ModelParts
from ...utilities.arrays import NumpyArray
from ..nearness import CELL_ROWS, cell_labels, members_of, multipliers_at
from ..survey import are_lost
from .cell_sums import sum_cells
from .cells import Cells
from .conditioning import MOST_EXACT_ROWS, Totals
from .exact import Exact
from .form import HybridForm
from .local_scale import Misfits, SiteMisfits
from .merging import Sites, distinct_sites, merged_sites
from .neighbours import Neighbours
from .scaled import LocalScale, can_be_scaled, placed_on_globe, site_misfits
from .site_errors import errors_in_cells
from .sparse import Sparse

MOST_ADDED_IN_PLACE = 0.25
"""Once the rows have grown by this fraction, the points and all that follows are made again."""


class Addition(NamedTuple):
    """Some new rows for a form, with what that was made from."""

    functions: Basis
    parts: ModelParts
    old: Rows
    added: Rows
    rows: Rows
    """The old rows, and then the added ones."""
    neighbours: int | None


class Update(NamedTuple):
    """A form that has taken new rows."""

    form: HybridForm
    misfits: Callable[[Misfits], Misfits] | None = None
    """A function that updates the old form's misfits, if that is cheaper than making them all."""


@functools.singledispatch
def updated(form: HybridForm, addition: Addition) -> Update | None:
    """Returns nearly what `condition` would for all the rows, or None if that must be asked."""
    raise NotImplementedError


@updated.register
def _with_more_misfits(scaled: LocalScale, addition: Addition) -> Update | None:
    functions, parts, _, added, rows, _ = addition
    found = updated(scaled.form, addition) if can_be_scaled(parts, added) else None
    if found is None:
        return None
    if found.misfits is None:
        return Update(LocalScale.of(found.form, functions, parts, rows))
    return Update(LocalScale(found.form, found.misfits(scaled.misfits)))


@updated.register
def _with_more_sums(form: Sparse, addition: Addition) -> Update | None:
    functions, parts, _, added, rows, neighbours = addition
    surveyed = Totals(functions, parts, [InMemorySource(added)], form.sums).survey
    suffices = len(surveyed.missed) == 0 if neighbours == 0 else surveyed.suffices(len(functions))
    if not suffices:
        return None
    multipliers = multipliers_at(parts, distinct_sites(parts, rows).rows)
    return Update(Sparse.of(functions, surveyed, multipliers))


@updated.register
def _with_a_longer_factor(form: Exact, addition: Addition) -> Update | None:
    functions, parts, _, added, rows, _ = addition
    old = form.sites
    new = distinct_sites(parts, added)
    everything = distinct_sites(parts, rows).rows
    has_replicates = everything.size < old.rows.size + new.rows.size
    if has_replicates or old.rows.size <= MOST_EXACT_ROWS < everything.size:
        return None
    sites = Sites(Rows.joined([old.rows, new.rows]), np.r_[old.of_row, old.rows.size + new.of_row])
    return Update(Exact.of(functions, parts, sites, multipliers_at(parts, everything), form))


def _are_elsewhere(functions: Basis, parts: ModelParts, old: Rows, added: Rows) -> bool:
    """Returns whether the new rows need points or multipliers that the old ones had no use for."""
    was_constant = np.ptp(old.X, axis=0) == 0
    has_moved = np.any(added.X[:, was_constant] != old.X[0, was_constant])
    return bool(has_moved) or are_lost(functions, parts, old, added)


@updated.register
def _with_new_cells(form: Neighbours, addition: Addition) -> Update | None:
    """Makes the sites of the cells that the new rows fall in again, and leaves the others."""
    functions, parts, old_rows, added, rows, neighbours = addition
    if form.sums is None or _are_elsewhere(functions, parts, old_rows, added):
        return None
    old = form.sites
    cells = form.cells
    labels = np.empty(old.rows.size, np.int64)
    is_real = cells.members < old.rows.size
    labels[cells.members[is_real]] = np.nonzero(is_real)[0]

    def nearest_cells(X: NumpyArray, among: NumpyArray | slice) -> NumpyArray:
        tree = scipy.spatial.KDTree(cells.placed(old.rows.X[among]), balanced_tree=False)
        return labels[among][tree.query(cells.placed(X))[1]]

    touched = np.unique(nearest_cells(added.X, slice(None)))
    is_kept = ~np.isin(labels, touched)
    is_redone = np.r_[~is_kept[old.of_row], np.ones(added.size, bool)]
    own = rows.take(is_redone)
    new = merged_sites(functions, parts, own, distinct_sites(parts, own), cells.multipliers)

    # A cell that has outgrown its size is split. Its parts stay next to each other in order.
    positions = cells.placed(new.rows.X)
    homes = nearest_cells(new.rows.X, ~is_kept)
    new_labels = homes * new.rows.size
    for cell in np.flatnonzero(np.bincount(homes) > CELL_ROWS):
        new_labels[homes == cell] += cell_labels(positions[homes == cell])
    new_members = members_of(new_labels, positions)
    sums = form.sums.matrix + sum_cells(functions, parts, new.rows, new_members)
    sums -= sum_cells(functions, parts, old.rows, cells.members[touched])

    of_row = np.empty(rows.size, np.int64)
    of_row[~is_redone] = (np.cumsum(is_kept) - 1)[old.of_row[is_kept[old.of_row]]]
    of_row[is_redone] = is_kept.sum() + new.of_row
    sites = Sites(Rows.joined([old.rows.take(is_kept), new.rows]), of_row)
    labels = np.r_[labels[is_kept] * new.rows.size, new_labels]
    members = members_of(labels, cells.placed(sites.rows.X))
    cells = Cells.of(sites.rows.X, members, cells.multipliers)
    result = Neighbours.of(functions, parts, rows.X, sites, cells, sums, neighbours)

    def with_redone(misfits: Misfits) -> Misfits:
        new_cells = Cells.of(new.rows.X, new_members, cells.multipliers)
        errors = errors_in_cells(functions, parts, new, new_cells, result.weights)
        kept = misfits.sites._replace(X=old.rows.X).take(is_kept)
        both = zip(kept, site_misfits(parts, own, errors), strict=True)
        joined = SiteMisfits(*map(np.concatenate, both))
        return placed_on_globe(parts.kernel, Misfits(joined, cells))

    return Update(result, with_redone)
