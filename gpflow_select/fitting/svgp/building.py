"""The steps from a selector's settings to a stock SVGP."""

import functools
from collections.abc import Sequence

import numpy as np
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel
from gpflow.models import SVGP
from scipy.optimize import OptimizeResult

from ...data.rows import Rows
from ...data.sources import Source
from ...features.basis import Basis
from ...features.family import PureFamily
from ...features.multioutput import joined_features, joined_kernel, latent_kernels
from ...hybrid.inducing_variable import HybridKernel
from ...sgpr.means import mean_at
from ...sgpr.model import SelectedSGPR
from ...sgpr.noise import RowNoise
from ...sgpr.parts import ModelParts
from ...sgpr.selection import Selection
from ...sgpr.sums import weighted_gram
from ...sgpr.weights import Factored
from ...training.optimizer import MAX_ITERATIONS
from ...utilities.arrays import NumpyArray
from ...utilities.checks import warn
from ...utilities.parameters import NumpyReader, as_model_float, frozen, leaves
from ...utilities.threads import single_threaded_blas
from ..building import Request, fit_sgpr, select_for_sgpr, selected_features
from .latent import polished
from .likelihoods import is_regression
from .noise_of_outputs import pool_if_alike
from .rounds import Round, best_round


def select_for_svgp(request: Request) -> tuple[InducingVariables, list[Selection]]:
    """Returns the inducing variable that the criterion selects, and each kernel's selection."""
    if is_regression(request.parts, request.source.columns.widths[1]):
        selection = select_for_sgpr(request)
        return selected_features(request, selection), [selection]
    best = best_round(request, MAX_ITERATIONS)
    return _kernel_and_features(best)[1], best.selections


def build_svgp(request: Request, keep_values: bool) -> SVGP:
    """
    Returns an SVGP for the user to train on. Selection has trained it already.

    :param keep_values: Whether a pure family trains only q(u), as its SGPR keeps the values too.
    """
    keeps = keep_values and isinstance(request.settings.family, PureFamily)
    with frozen(leaves(request.parts) if keeps else []):
        model = fit_svgp(request, MAX_ITERATIONS)
    model.optimizer_result = None
    return model


def fit_svgp(request: Request, max_iterations: int, may_pool_noise: bool = False) -> SVGP:
    """
    Returns a trained SVGP on the selection.

    :param may_pool_noise: Whether the likelihood is ours, and the outputs share their kernel.
    """
    if is_regression(request.parts, request.source.columns.widths[1]):
        return _from_sgpr(request, fit_sgpr(request, max_iterations))

    best = best_round(request, max_iterations)
    structure = best.structure
    if may_pool_noise:
        pool_if_alike(request.parts.likelihood, best.rows)
    with single_threaded_blas():
        posteriors, loss = polished(
            structure, best.assembled, request.source, best.rows, best.fitted.posteriors
        )
    roots, means = zip(*(each.root_and_mean() for each in posteriors), strict=True)
    kernel, features = _kernel_and_features(best)
    model = _svgp(request, features, kernel, np.stack(means, axis=1), roots)

    is_done = best.fitted.has_converged
    model.optimizer_result = OptimizeResult(
        fun=loss - float(model.log_prior_density()), nit=best.fitted.num_iterations, success=is_done
    )
    if not is_done:
        warn(f"The fit did not converge in {max_iterations} iterations. Raise max_iterations.")
    return model


def _kernel_and_features(best: Round) -> tuple[Kernel, InducingVariables]:
    """Returns the model's kernel and inducing variable, in the structure of the user's kernel."""
    kernel = best.structure.parts.kernel
    numbers = best.structure.group_numbers[: len(latent_kernels(kernel))]
    features = [best.assembled[each].features for each in numbers]
    wrapped = [best.assembled[each].parts.kernel for each in numbers]
    return joined_kernel(kernel, wrapped, features), joined_features(kernel, features)


def _from_sgpr(request: Request, sgpr: SelectedSGPR) -> SVGP:
    """Returns the SVGP whose q(u) is the optimal one for the SGPR's parameters."""
    parts = sgpr.parts
    weights = Factored(*map(np.asarray, sgpr.weights_posterior()))
    if parts.noise_terms:  # An SVGP counts White as part of f, and not as noise.
        weights = _without_white(sgpr, request.source)
    if isinstance(parts.kernel, HybridKernel) and parts.kernel.kernel is not request.parts.kernel:
        parts.kernel.kernel = request.parts.kernel  # A stream's SGPR had a frozen copy.
    roots = [weights.root()] * sgpr.num_latent_gps
    return _svgp(request, sgpr.inducing_variable, parts.kernel, weights.mean(), roots)


def _without_white(sgpr: SelectedSGPR, source: Source) -> Factored:
    """Returns the weights' posterior for the likelihood's noise alone."""
    basis = sgpr.basis().numpy().with_parameters(NumpyReader())
    sums = source.total(functools.partial(_whitened_sums, basis, sgpr.parts), "Summing")
    return Factored.of_sums(sums, len(basis))


def _whitened_sums(basis: Basis, parts: ModelParts, rows: Rows) -> NumpyArray:
    both = np.r_[basis.whitened(NumpyReader(), rows.X), (rows.Y - mean_at(parts.mean, rows.X)).T]
    precisions = rows.weights / RowNoise(parts.likelihood, ())(rows)
    return weighted_gram(lambda own: both[:, own], precisions, len(both))


def _svgp(
    request: Request,
    features: InducingVariables,
    kernel: Kernel,
    means: NumpyArray,
    roots: Sequence[NumpyArray],
) -> SVGP:
    """Returns a stock SVGP whose whitened weights have these means, and the covariances RᵀR."""
    # These are the lower factors of RᵀR, without forming it.
    factors = np.asarray(np.linalg.qr(np.stack(roots), mode="r")).swapaxes(1, 2)
    factors *= np.sign(factors.diagonal(0, 1, 2))[:, None]
    return SVGP(
        kernel,
        request.parts.likelihood,
        features,
        mean_function=request.parts.mean,
        num_latent_gps=means.shape[1],
        q_mu=as_model_float(means),
        q_sqrt=as_model_float(factors),
        num_data=request.source.summary.inputs.count,
    )
