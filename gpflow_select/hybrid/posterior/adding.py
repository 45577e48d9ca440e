"""Updates of a conditioned model by a few new rows, at less cost than conditioning it afresh."""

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
from .conditioning import (
    MOST_EXACT_ROWS,
    Choices,
    Conditioned,
    Totals,
    can_be_scaled,
    condition,
    lattice_for,
    site_misfits,
    with_misfits,
)
from .exact import extended_factor
from .local_scale import Misfits, SiteMisfits
from .merging import Sites, distinct_sites, merged_sites
from .site_errors import errors_in_cells

_MOST_ADDED_IN_PLACE = 0.25
"""Once the rows have grown by this fraction, the points and all that follows are made again."""


def updated(
    functions: Basis,
    parts: ModelParts,
    old: Rows,
    added: Rows,
    choices: Choices,
    found: Conditioned,
) -> Conditioned | None:
    """
    Returns nearly what `condition` would for the old rows and the added ones, or else None.

    :param found: The result for the old rows, with these functions and parts.
    """
    num_added = found.num_added + added.size
    if num_added > _MOST_ADDED_IN_PLACE * (old.size - found.num_added):
        return None
    rows = Rows.joined([old, added])
    if found.is_sgpr:
        result = _with_more_sums(functions, parts, rows, added, choices, found)
    elif found.is_exact:
        result = _with_a_longer_factor(functions, parts, rows, added, found)
    elif _are_elsewhere(functions, parts, old, added):
        result = None
    else:
        result = _with_new_cells(functions, parts, rows, added, found)
    return result and result._replace(num_added=num_added)


def _with_more_sums(
    functions: Basis,
    parts: ModelParts,
    rows: Rows,
    added: Rows,
    choices: Choices,
    found: Conditioned,
) -> Conditioned | None:
    totals = Totals(functions, parts, [InMemorySource(added)], found)
    if choices.neighbours == 0:
        suffices = len(totals.survey.missed) == 0
    else:
        suffices = totals.survey.suffices(len(functions))
    return condition(functions, parts, rows, choices, totals) if suffices else None


def _with_a_longer_factor(
    functions: Basis, parts: ModelParts, rows: Rows, added: Rows, found: Conditioned
) -> Conditioned | None:
    old = found.sites
    new = distinct_sites(parts, added)
    everything = distinct_sites(parts, rows).rows
    has_replicates = everything.size < old.rows.size + new.rows.size
    if has_replicates or everything.size > MOST_EXACT_ROWS:
        return None
    sites = Sites(Rows.joined([old.rows, new.rows]), np.r_[old.of_row, old.rows.size + new.of_row])
    factor = extended_factor(functions, parts, sites.rows, found.exact.factor)
    found = found._replace(sites=sites, exact=found.exact._replace(factor=factor))
    if found.misfits is None:
        return found
    found = found._replace(cells=Cells.none(multipliers_at(parts, everything)))
    return with_misfits(functions, parts, rows, found)


def _are_elsewhere(functions: Basis, parts: ModelParts, old: Rows, added: Rows) -> bool:
    """Returns whether the new rows need points or multipliers that the old ones had no use for."""
    was_constant = np.ptp(old.X, axis=0) == 0
    has_moved = np.any(added.X[:, was_constant] != old.X[0, was_constant])
    return bool(has_moved) or are_lost(functions, parts, old, added)


def _with_new_cells(
    functions: Basis, parts: ModelParts, rows: Rows, added: Rows, found: Conditioned
) -> Conditioned | None:
    """Makes the sites of the cells that the new rows fall in again, and leaves the others."""
    misfits = found.misfits
    if misfits is not None and not can_be_scaled(parts, rows):
        return None
    old = found.sites
    cells = found.cells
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
    sums = found.sums + sum_cells(functions, parts, new.rows, new_members)
    sums -= sum_cells(functions, parts, old.rows, cells.members[touched])

    of_row = np.empty(rows.size, np.int64)
    of_row[~is_redone] = (np.cumsum(is_kept) - 1)[old.of_row[is_kept[old.of_row]]]
    of_row[is_redone] = is_kept.sum() + new.of_row
    sites = Sites(Rows.joined([old.rows.take(is_kept), new.rows]), of_row)
    labels = np.r_[labels[is_kept] * new.rows.size, new_labels]
    members = members_of(labels, cells.placed(sites.rows.X))
    cells = Cells.of(sites.rows.X, members, cells.multipliers)
    if misfits is not None:
        errors = errors_in_cells(functions, parts, new.rows, new_members, sums).left_out
        redone = site_misfits(parts, own, new, errors, cells.multipliers)
        joined = map(np.concatenate, zip(misfits.sites.take(is_kept), redone, strict=True))
        misfits = Misfits(SiteMisfits(*joined), cells)
    lattice = lattice_for(parts, rows.X, cells.multipliers, int(found.num_neighbours))
    return found._replace(sums=sums, sites=sites, cells=cells, lattice=lattice, misfits=misfits)
