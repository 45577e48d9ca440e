"""The sites of a likelihood under the prior of the points and the cells."""

from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...hybrid.posterior.cell_sums import CellFactors
from ...hybrid.posterior.site_errors import left_out_in_cells
from ...kernels.terms import noise_variance
from ...sgpr.parts import ModelParts
from ...sgpr.weights import Factored
from ...utilities.arrays import NumpyArray
from ...utilities.parameters import NumpyReader, ParameterReader
from ..svgp.sites import Sites, slopes
from ..svgp.structure import Structure

_STEP = 0.7
"""Each sweep goes this far toward the new sites. Neighbouring ones would overshoot together."""

_SETTLED = 0.01
"""Sweeps stop when the marginals move by this fraction of a deviation, in root mean square."""

_MOST_SWEEPS = 60

_MOST_KEPT_ROWS = 100_000
"""A sweep of up to this many rows keeps their factors between its two passes, in 200 MB."""


class Settled(NamedTuple):
    """Some sites, and the marginals of f [N, 1] that they give."""

    sites: Sites
    mean: NumpyArray
    variance: NumpyArray


def as_regression(rows: Rows, sites: Sites, parts: ModelParts, read: ParameterReader) -> Rows:
    """
    Returns the rows of a regression with unit noise, that says of f what the sites do.

    A `White` term is part of f, and there it is added to the noise.
    """
    white = read.xp.sum(noise_variance(parts.noise_terms, read)) if parts.noise_terms else 0.0
    precisions = rows.weights * sites.precisions[:, 0]
    return rows._replace(Y=sites.targets, weights=(1 + white) / (1 / precisions + white))


def settled(
    functions: Basis,
    parts: ModelParts,
    structure: Structure,
    rows: Rows,
    members: NumpyArray,
    sites: Sites,
) -> Settled:
    """
    Sweeps from these sites until they settle.

    :param parts: Those of the regression, whose mean function is part of the marginals.
    :param structure: The likelihood, with no mean function.
    """
    step, last_move = _STEP, np.inf
    found = _marginals(functions, parts, rows, members, sites)
    for _ in range(_MOST_SWEEPS):
        proposal = Sites.at(structure, found.mean, slopes(structure, rows, *found[1:]))
        new = _marginals(functions, parts, rows, members, found.sites.toward(proposal, step))
        squares = (new.mean - found.mean) ** 2 / new.variance
        move = np.sqrt(np.mean(squares + np.log(new.variance / found.variance) ** 2 / 4))
        found = new
        if not move > _SETTLED * step:
            break
        step = step * 0.7 if move > last_move else min(1.2 * step, _STEP)
        last_move = move
    return found


def _marginals(
    functions: Basis, parts: ModelParts, rows: Rows, members: NumpyArray, sites: Sites
) -> Settled:
    """Returns the marginals of f, from each site's error when it is left out."""
    regression = as_regression(rows, sites, parts, NumpyReader())
    factors = CellFactors(functions, parts, regression, members, rows.size <= _MOST_KEPT_ROWS)
    weights = Factored.of_sums(factors.sums(), len(functions))
    (errors, variances), _ = left_out_in_cells(factors, weights)
    noise = 1 / (rows.weights[:, None] * sites.precisions)
    shares = noise / variances[:, None]
    return Settled(sites, sites.targets - shares * errors, noise * np.maximum(1 - shares, 1e-14))
