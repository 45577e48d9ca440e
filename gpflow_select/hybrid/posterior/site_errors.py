"""The left-out errors of the sites, and what their rows scatter by."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...data.rows import Rows
from ...features.basis import Basis
from ...sgpr.left_out import LeavingOut, LeftOut
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...sgpr.weights import Factored
from ...utilities.arrays import NumpyArray, row_blocks
from ...utilities.linear_algebra import solve_lower
from .cell_sums import CellFactors
from .cells import Cells
from .merging import Sites


class SiteErrors(NamedTuple):
    """The left-out errors of some sites, which are in cells."""

    sites: Sites
    cells: Cells
    left_out: LeftOut
    correlations: NumpyArray = np.zeros((0, 0, 0))
    """Those of the errors within each cell, as [cells, size, size], if they were asked for."""


def errors_in_cells(
    functions: Basis,
    parts: ModelParts,
    sites: Sites,
    cells: Cells,
    posterior: Factored,
    with_correlations: bool = False,
) -> SiteErrors:
    """Returns the errors of the sites, each given the rest of its cell and the weights."""
    factors = CellFactors(functions, parts, sites.rows, cells.members)
    return SiteErrors(sites, cells, *left_out_in_cells(factors, posterior, with_correlations))


def left_out_in_cells(
    cells: CellFactors, posterior: Factored, with_correlations: bool = False
) -> tuple[LeftOut, NumpyArray]:
    """Returns those errors in the sites' order, and any correlations."""
    weights = LeavingOut(posterior)

    def of_cells(factors: NumpyArray, whitened: NumpyArray) -> tuple[NumpyArray, ...]:
        inverses = np.stack(list(map(inverse_of, factors)))
        solved = inverses.swapaxes(1, 2) @ whitened
        diagonal = np.einsum("cij,cij->cj", inverses, inverses)
        found = weights.left_out(diagonal.ravel(), solved.reshape(diagonal.size, -1))
        if not with_correlations:
            return found
        return *found, weights.correlations(inverses.swapaxes(1, 2) @ inverses, solved)

    errors, variances, *correlations = map(np.concatenate, zip(*cells.map(of_cells), strict=True))
    places = np.argsort(cells.members.ravel(), kind="stable")[: cells.num_sites]
    left_out = LeftOut(errors[places], variances[places])
    return left_out, correlations[0] if correlations else np.zeros((0, 0, 0))


def inverse_diagonal(factor: NumpyArray, known: NumpyArray) -> NumpyArray:
    """Returns the diagonal of (L Lᵀ)⁻¹, given the `known` one for the first rows of L alone."""
    if len(known) == 0:
        inverse = inverse_of(factor)
        return np.asarray(np.einsum("ij,ij->j", inverse, inverse))
    num_new = len(factor) - len(known)
    last_rows = solve_lower(factor, np.eye(len(factor), num_new, -len(known)), transpose=True)
    return np.asarray(np.r_[known, np.zeros(num_new)] + np.sum(last_rows**2, axis=1))


def inverse_of(factor: NumpyArray) -> NumpyArray:
    """Returns the inverse of a lower triangular matrix."""
    return np.asarray(scipy.linalg.lapack.dtrtri(factor.T, lower=False)[0].T)


class Scatter(NamedTuple):
    """How rows lie about the least-squares plane of their site."""

    residuals: NumpyArray
    """What the plane leaves of each row's y - m(x), over its noise's deviation, as [N, P]."""
    freedom: NumpyArray
    """Each row's share of the degrees of freedom that the plane leaves, as [N]."""


def scatter_of(
    parts: ModelParts, rows: Rows, site_of_row: NumpyArray, multipliers: NumpyArray
) -> Scatter:
    """Returns the rows' scatter. About their site's mean, a slope would count as noise."""
    roots = np.sqrt(rows.weights / parts.noise_at(rows))[:, None]
    values = roots * (rows.Y - mean_at(parts.mean, rows.X))
    X = rows.X[:, multipliers > 0]
    found = Scatter(np.zeros_like(values), np.zeros(rows.size))

    by_site = np.argsort(site_of_row, kind="stable")
    counts = np.bincount(site_of_row)
    starts = np.cumsum(counts) - counts
    for count in np.unique(counts[counts > 1]):
        groups = by_site[starts[counts == count, None] + np.arange(count)]
        for some in row_blocks(len(groups), count * (X.shape[1] + 1), least=1):
            own = groups[some]
            offsets = (X[own] - X[own[:, :1]]) * multipliers[multipliers > 0]
            offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True, initial=1e-300)
            design = roots[own] * np.concatenate([np.ones((*own.shape, 1)), offsets], axis=2)
            axes, lengths, _ = np.linalg.svd(design, full_matrices=False)
            axes *= (lengths > 1e-6 * lengths[:, :1])[:, None]
            found.residuals[own] = values[own] - axes @ (axes.swapaxes(1, 2) @ values[own])
            found.freedom[own] = np.maximum(1 - np.sum(axes**2, axis=2), 0.0)
    return found
