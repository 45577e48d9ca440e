"""What draws need of each kind of model: its groups of latent functions, and their weights."""

from typing import NamedTuple, cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel, LinearCoregionalization
from gpflow.models import SVGP, GPModel

from ..features.basis import Basis
from ..features.box import BoxBlock
from ..features.hilbert.groups import GroupBlock
from ..features.inducing_variables import SelectedFeatures, WrappedKernel
from ..features.multioutput import latent_kernels
from ..features.spherical.block import ZonalBlock
from ..fitting.nearest.model import NeighbourGP
from ..hybrid.model import HybridSGPR
from ..hybrid.point_block import PointBlock
from ..hybrid.posterior.exact import Exact
from ..hybrid.posterior.neighbours import Neighbours
from ..hybrid.posterior.scaled import unscaled
from ..kernels.spheres import Globe
from ..sgpr.conditioned import Conditioned
from ..sgpr.model import SelectedSGPR
from ..sgpr.parts import ModelParts
from ..sgpr.weights import Weights
from ..utilities.arrays import NumpyArray, double
from ..utilities.linear_algebra import cholesky
from ..utilities.parameters import TENSOR_READER
from .latent import FrozenBasis

_NUM_MADE_UP_ROWS = 1024

_HAS_NEIGHBOURS = (
    "This model predicts with each row's nearest neighbours, so its posterior is no one function "
    "that could be drawn. Fit with Selector(Hybrid(neighbours=0)), which uses points alone, or "
    "draw at fixed rows with predict_f_samples."
)


class Group(NamedTuple):
    """The latent functions that have one kernel and one selection."""

    frozen: FrozenBasis
    weights: list[Weights]
    """Their posteriors in order. One may have a column for each of several functions."""
    rows: NumpyArray | None
    """The training rows, if the model has them."""
    noise: NumpyArray | None = None
    """The variance of each observation, if those are the inducing variables."""


def groups_of(model: GPModel) -> tuple[list[Group], NumpyArray | None]:
    """Returns the groups, and the matrix [L, P] from their functions to f, unless those are f."""
    if isinstance(model, gpflow.models.svgp.SVGP_deprecated):
        return _of_svgp(model)
    if isinstance(model, SelectedSGPR) and model.is_selected:
        return [_of_selected_sgpr(model)], None
    if isinstance(model, NeighbourGP):
        raise ValueError(_HAS_NEIGHBOURS)
    if not isinstance(model, gpflow.models.SGPR):
        raise TypeError(
            f"sample_functions takes an SGPR or an SVGP on selected features, not "
            f"{type(model).__name__}. Make one with Selector().fit or Selector().swap."
        )
    X = np.asarray(model.data[0])
    frozen = _frozen(model, model.kernel, model.inducing_variable, X.shape[1])
    _, LB, c = _cache_of(model)
    return [Group(frozen, [Weights.of(double(LB), double(c))], X.astype(np.float64))], None


def _of_selected_sgpr(model: SelectedSGPR) -> Group:
    width = model.columns.widths[0]
    if not (isinstance(model, HybridSGPR) and model.is_conditioned):
        frozen = FrozenBasis(model.parts, model.inducing_variable, width)
        rows = np.asarray(model.data[0], np.float64) if model.has_rows else None
        return Group(frozen, [Weights.of(*model.weights_posterior())], rows)
    form = unscaled(model.form())
    if isinstance(form, Neighbours):
        raise ValueError(_HAS_NEIGHBOURS)
    noise = None
    if isinstance(form, Exact):
        noise = model.parts.noise_at(form.sites.rows) / form.sites.rows.weights
    frozen = FrozenBasis(model.parts, model.inducing_variable, width, model.form())
    weights = cast(Conditioned, frozen.conditioned).in_tensors().weights
    return Group(frozen, [weights], model.kept_rows.rows.X, noise)


def _of_svgp(model: SVGP) -> tuple[list[Group], NumpyArray | None]:
    count = model.q_mu.shape[1]
    inducing = model.inducing_variable
    kernels = latent_kernels(model.kernel)
    selections = getattr(inducing, "inducing_variables", [inducing])
    pairs = [(kernels[n % len(kernels)], selections[n % len(selections)]) for n in range(count)]
    members: dict[tuple[int, ...], list[int]] = {}
    for number, pair in enumerate(pairs):
        members.setdefault(tuple(map(id, pair)), []).append(number)
    frozen = [_frozen(model, *pairs[numbers[0]]) for numbers in members.values()]

    # GPflow's posterior has the mean Kufᵀ α and the variance K - Kufᵀ Q⁻¹ Kuf.
    alpha, Qinv = (np.asarray(each, np.float64) for each in _cache_of(model))
    alpha = alpha[:, :, 0].T if alpha.ndim == 3 else alpha
    groups = []
    for own, numbers in zip(frozen, members.values(), strict=True):
        kernel, selection = pairs[numbers[0]]
        L = cholesky(np.asarray(gpflow.covariances.Kuu(selection, kernel), np.float64))
        weights = [
            _weights(L.T @ alpha[:, n, None], np.eye(len(L)) - L.T @ Qinv[n] @ L) for n in numbers
        ]
        groups.append(Group(own, weights, None))

    is_mixed = isinstance(model.kernel, LinearCoregionalization)
    W = double(model.kernel.W).numpy() if is_mixed else np.eye(count)
    return groups, W.T[np.concatenate(list(members.values()))]


def _cache_of(model: gpflow.models.SGPR | SVGP) -> tuple[tf.Tensor, ...]:
    return cast(tuple[tf.Tensor, ...], model.posterior().cache)


def _weights(mean: NumpyArray, covariance: NumpyArray) -> Weights:
    variances, directions = np.linalg.eigh(covariance)
    root = (directions * np.sqrt(np.maximum(variances, 0.0))).T
    return Weights(
        mean, lambda A: root @ np.asarray(A), lambda A: root.T @ np.asarray(A), len(root)
    )


def _frozen(
    model: GPModel, kernel: Kernel, selection: object, width: int | None = None
) -> FrozenBasis:
    if not isinstance(selection, SelectedFeatures):
        raise TypeError(
            f"sample_functions needs selected features, and this model has "
            f"{type(selection).__name__}. Selector().swap makes such a model from it."
        )
    basis, least_width = selection.any_basis(kernel)
    is_finite_rank = any(len(each) and not each.keeps_residual for each in basis.blocks)
    if is_finite_rank and not isinstance(kernel, WrappedKernel):
        raise ValueError(
            "These features need their own kernel. Make the model with "
            "gpflow_select.kernel_for(kernel, inducing_variable)."
        )
    parts = ModelParts(kernel, model.likelihood, model.mean_function)
    return FrozenBasis(parts, selection, width or least_width)


def made_up_rows(basis: Basis, width: int, rng: np.random.Generator) -> NumpyArray:
    """Returns rows where a basis is meant to be used, for a model that has none of its own."""
    rows = rng.normal(size=(_NUM_MADE_UP_ROWS, width))
    blocks = basis.numpy().blocks
    for block in (each for whole in blocks for each in getattr(whole, "factors", [whole])):
        columns = list(block.columns)
        if isinstance(block, PointBlock):
            return cast(NumpyArray, block.Z)
        if isinstance(block, BoxBlock):
            lower, upper = block.bounds.T
            rows[:, columns] = rng.uniform(lower, upper, (len(rows), len(columns)))
        elif isinstance(block, GroupBlock):
            rows[:, columns] = rng.integers(block.kernel.output_dim, size=(len(rows), 1))
        elif isinstance(block, ZonalBlock) and isinstance(block.sphere, Globe):
            rows[:, columns] = rng.uniform([-90, -180], [90, 180], (len(rows), 2))
        elif isinstance(block, ZonalBlock):
            scales = np.asarray(block.with_parameters(TENSOR_READER).scales)
            rows[:, columns] *= scales[-1] / scales[:-1]
    return rows
