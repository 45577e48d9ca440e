"""Any form, with the local scale of `local_scale.py` on its variances."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from gpflow.kernels import Kernel

from ...data.rows import Rows
from ...features.basis import Basis
from ...kernels.places import globe_columns, in_space, multipliers_in_space
from ...kernels.terms import terms_of
from ...sgpr.noise import is_constant, noise_level
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import Pointwise, Predictor
from ...utilities.arrays import Array, NumpyArray, namespace
from ...utilities.parameters import ParameterReader
from ...utilities.saving import stored
from ..nearness import cells_of
from ..point_block import points_of
from .cells import Cells
from .form import HybridForm, Sums
from .local_scale import Misfits, SiteMisfits, local_scale
from .site_errors import SiteErrors, scatter_of


@stored
class LocalScale(NamedTuple):
    """A form, and the misfits of its sites."""

    form: HybridForm
    misfits: Misfits

    @staticmethod
    def of(form: HybridForm, functions: Basis, parts: ModelParts, rows: Rows) -> "LocalScale":
        form, errors = form.site_errors(functions, parts, rows)
        misfits = Misfits(site_misfits(parts, rows, errors), errors.cells)
        return LocalScale(form, placed_on_globe(parts.kernel, misfits))

    @property
    def num_neighbours(self) -> int:
        return self.form.num_neighbours

    @property
    def multipliers(self) -> NumpyArray:
        return self.form.multipliers

    @property
    def sums(self) -> Sums | None:
        return self.form.sums

    def predictor(self, read: ParameterReader, functions: Basis, parts: ModelParts) -> Predictor:
        noise = noise_level(parts.likelihood, parts.noise_terms, read)[0, 0]
        columns = globe_columns(terms_of(parts.kernel), points_of(functions).Z.shape[1])
        scale = functools.partial(_scale_at, self.misfits, noise, columns)
        return dataclasses.replace(self.form.predictor(read, functions, parts), local_scale=scale)

    def for_predictions(self) -> "LocalScale":
        return LocalScale(self.form.for_predictions(), self.misfits)

    def site_errors(
        self, functions: Basis, parts: ModelParts, rows: Rows, with_correlations: bool = False
    ) -> tuple["LocalScale", SiteErrors]:
        form, errors = self.form.site_errors(functions, parts, rows, with_correlations)
        return LocalScale(form, self.misfits), errors


def unscaled(form: HybridForm) -> HybridForm:
    """Returns the form without any local scale."""
    return form.form if isinstance(form, LocalScale) else form


def can_be_scaled(parts: ModelParts, rows: Rows) -> bool:
    """Returns whether all rows have one noise. A weight may be a precision or an importance."""
    return is_constant(parts.likelihood) and bool(np.all(rows.weights == 1))


def site_misfits(parts: ModelParts, rows: Rows, errors: SiteErrors) -> SiteMisfits:
    """Returns the misfits of the sites that these rows were merged into."""
    sites = errors.sites
    scatter = scatter_of(parts, rows, sites.of_row, errors.cells.multipliers)
    noise = parts.noise_at(rows.take(slice(1))).item()
    return SiteMisfits.of(sites.rows.X, errors.left_out, scatter, sites.of_row, noise)


def placed_on_globe(kernel: Kernel, misfits: Misfits) -> Misfits:
    """Returns the misfits with any latitudes and longitudes turned into places in space."""
    sites, cells = misfits
    columns = globe_columns(terms_of(kernel), sites.X.shape[1])
    if not columns:
        return misfits
    X = in_space(sites.X, columns)
    multipliers = multipliers_in_space(cells.multipliers, columns)
    members = cells_of((X - X[0]) * multipliers)
    return Misfits(sites._replace(X=X), Cells.of(X, members, multipliers))


def _scale_at(
    misfits: Misfits, noise: Array, columns: tuple[int, ...], X: Array, found: Pointwise
) -> Array:
    variance = found.weights_variance + found.leftover
    # Squared, or the share that is left among noisy rows would be a floor under the scale.
    learnt = namespace(X).maximum(1 - (variance / (found.prior_variance + 1e-300)) ** 2, 0.0)
    return local_scale(
        misfits, in_space(X, columns), in_space(found.centres, columns), variance + noise, learnt
    )
