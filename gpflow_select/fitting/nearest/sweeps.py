"""The sites of a likelihood under the prior of the points and the cells."""

from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...hybrid.posterior.cell_sums import CellFactors, CellPrior
from ...hybrid.posterior.site_errors import left_out_in_cells
from ...kernels.terms import noise_variance
from ...sgpr.parts import ModelParts
from ...sgpr.weights import Factored
from ...utilities.arrays import NumpyArray
from ...utilities.parameters import NumpyReader, ParameterReader
from ...utilities.threads import on_fresh_thread
from ..svgp.sites import Sites, slopes
from ..svgp.structure import Structure

_STEP = 0.7
"""Each sweep goes this far toward the new sites. Neighbouring ones would overshoot together."""

_SETTLED = 2e-5
"""Sweeps stop when a whole step would gain this many nats a row. f then moves 0.005 deviations."""

_MOST_SWEEPS = 60

_MOST_KEPT_ROWS = 100_000
"""Sweeps of up to this many rows keep their cells' priors and factors, in 400 MB."""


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
    priors: dict[int, CellPrior] | None = {} if rows.size <= _MOST_KEPT_ROWS else None

    def swept(sites: Sites) -> tuple[Settled, Sites]:
        found = _marginals(functions, parts, rows, members, priors, sites)
        at_marginals = on_fresh_thread(slopes, structure, rows, found.mean, found.variance)
        return found, Sites.at(structure, found.mean, at_marginals)

    step = _STEP
    found, proposal = swept(sites)
    for _ in range(_MOST_SWEEPS):
        new, next_proposal = swept(found.sites.toward(proposal, step))
        changes = new.mean - found.mean, new.variance - found.variance
        slopes_at_ends = _rise(found, proposal, *changes), _rise(new, next_proposal, *changes)
        gain = np.average(np.mean(slopes_at_ends, axis=0)[:, 0], weights=rows.weights)
        if abs(gain) < _SETTLED * step:
            break  # Without the last step, sites that have settled stay just as they are.
        found, proposal = new, next_proposal
        if not np.isfinite(gain):
            break
        step *= 0.6 if gain < 0 else 1
    return found


def _rise(
    found: Settled, proposal: Sites, in_mean: NumpyArray, in_variance: NumpyArray
) -> NumpyArray:
    """Returns each row's part of the bound's slope, along these changes of the marginals."""
    precisions = proposal.precisions - found.sites.precisions
    pull = proposal.shifts - found.sites.shifts - precisions * found.mean
    return np.asarray(pull * in_mean - precisions * in_variance / 2)


def _marginals(
    functions: Basis,
    parts: ModelParts,
    rows: Rows,
    members: NumpyArray,
    priors: dict[int, CellPrior] | None,
    sites: Sites,
) -> Settled:
    """Returns the marginals of f, from each site's error when it is left out."""
    regression = as_regression(rows, sites, parts, NumpyReader())
    factors = CellFactors(functions, parts, regression, members, priors)
    weights = Factored.of_sums(factors.sums(), len(functions))
    (errors, variances), _ = left_out_in_cells(factors, weights)
    noise = 1 / (rows.weights[:, None] * sites.precisions)
    shares = noise / variances[:, None]
    return Settled(sites, sites.targets - shares * errors, noise * np.maximum(1 - shares, 1e-14))
