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
from .conditioning import Choices, condition
from .form import HybridForm
from .local_scale import Misfits, SiteMisfits, ratios_from_the_others, scale_pays
from .site_errors import scatter_of


def held_out_errors(
    functions: Basis, parts: ModelParts, given: Rows, choices: Choices, held: Rows
) -> LeftOut:
    """Returns the errors at the `held` rows of the model that is conditioned on the `given`."""
    form = condition(functions, parts, given, choices)
    posterior = form.predictor(points_of(functions).read, functions, parts).pointwise(held.X)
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
    def of(functions: Basis, parts: ModelParts, rows: Rows, form: HybridForm) -> "Judgement":
        """Returns the judgement of the result of `condition` for these rows."""
        _, errors = form.site_errors(functions, parts, rows, with_correlations=True)
        sites = errors.sites.of_row
        scatter = scatter_of(parts, rows, sites, form.multipliers)
        noise = parts.noise_at(rows) / rows.weights
        of_rows = LeftOut(
            errors.left_out.errors[sites] + scatter.residuals * np.sqrt(noise)[:, None],
            errors.left_out.variances[sites] + scatter.freedom * noise,
        )
        own = SiteMisfits.of(errors.sites.rows.X, errors.left_out, scatter, sites, noise[0])
        misfits = Misfits(own, errors.cells)
        return Judgement(of_rows, misfits, ratios_from_the_others(misfits, errors), sites)

    @property
    def calls_for_a_scale(self) -> bool:
        return scale_pays(self.misfits.sites, self.ratios)
