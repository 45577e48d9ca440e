"""The default's errors at rows that it has not seen, for comparing and for diagnosing models."""

from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...features.basis import Basis
from ...sgpr.left_out import LeftOut
from ...sgpr.means import mean_at
from ...sgpr.parts import ModelParts
from ...utilities.arrays import NumpyArray
from ..point_block import points_of
from .arrays import arrays_of, predictor_of
from .conditioning import Choices, Conditioned, condition, site_errors
from .local_scale import Misfits, SiteMisfits, ratios_from_the_others, scale_pays
from .site_errors import scatter_of


def held_out_errors(
    functions: Basis, parts: ModelParts, given: Rows, choices: Choices, held: Rows
) -> LeftOut:
    """Returns the errors at the `held` rows of the model that is conditioned on the `given`."""
    found = condition(functions, parts, given, choices)
    read = points_of(functions).read
    arrays = arrays_of(read, functions, parts, found, found.summary)
    posterior = predictor_of(read, arrays, functions, parts).pointwise(held.X)
    errors = held.Y - mean_at(parts.mean, held.X) - posterior.projected - posterior.shift
    variances = (
        posterior.weights_variance + posterior.leftover + parts.noise_at(held) / held.weights
    )
    return LeftOut(errors, variances)


class Judgement(NamedTuple):
    """What leaving each site out shows of a model."""

    of_rows: LeftOut
    """Each row's error is its site's, plus its own scatter."""
    misfits: Misfits
    ratios: NumpyArray
    """The local scale's ratio at each site, from the other sites, as [S, P]."""
    site_of_row: NumpyArray

    @staticmethod
    def of(functions: Basis, parts: ModelParts, rows: Rows, found: Conditioned) -> "Judgement":
        """Returns the judgement of the result of `condition` for these rows."""
        found, errors = site_errors(functions, parts, rows, found, with_correlations=True)
        sites = found.sites.of_row
        scatter = scatter_of(parts, rows, sites, found.cells.multipliers)
        noise = parts.noise_at(rows) / rows.weights
        of_rows = LeftOut(
            errors.left_out.errors[sites] + scatter.residuals * np.sqrt(noise)[:, None],
            errors.left_out.variances[sites] + scatter.freedom * noise,
        )
        own = SiteMisfits.of(found.sites.rows.X, errors.left_out, scatter, sites, noise[0])
        misfits = Misfits(own, found.cells)
        return Judgement(of_rows, misfits, ratios_from_the_others(misfits, errors), sites)

    @property
    def calls_for_a_scale(self) -> bool:
        return scale_pays(self.misfits.sites, self.ratios)
