"""Checks what the user passed, before any work, and makes a builder for it."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Gaussian
from gpflow.models.sgpr import SGPR_deprecated

from ..bases.family import PureFamily
from ..bases.kernels import base_kernel
from ..bases.rules import matrices
from ..bases.rules.terms import active_columns, check_outputs, has_rule, terms_of
from ..data.sources import Source, as_source
from ..model.likelihoods import check_likelihood, check_per_row
from ..model.means import check_mean
from ..model.noise import check_noise, gaussian_noise, is_per_row, noise_parameter
from ..model.parts import ModelParts
from ..model.sgpr import SelectedSGPR
from ..selection.outcome import WarmStart, require_enough
from ..support.checks import require_memory
from ..support.copying import independent_copy
from ..support.parameters import NumpyReader, as_model_float, is_trainable, leaves, variable_of
from .base import Builder, Settings
from .sgpr import SGPRBuilder
from .svgp import SVGPBuilder


def for_new_model(
    settings: Settings, data: Any, kernel: Any, noise: Any, mean: Any, likelihood: Any
) -> Builder:
    is_ours = likelihood is None
    if is_ours:
        remedy = "For any other noise, pass likelihood=gpflow.likelihoods.Gaussian(...)."
        likelihood = gaussian_noise(noise, remedy)
    parts = ModelParts(
        base_kernel(kernel), likelihood, gpflow.functions.Zero() if mean is None else mean
    )
    kind = SGPRBuilder if isinstance(likelihood, Gaussian) else SVGPBuilder
    settings = settings if kind is SGPRBuilder else _for_an_svgp(settings)
    source = _checked(settings, as_source(data, settings.progress), parts)
    # GPflow's floor of 1e-6 suits targets of about unit size, and would swamp far smaller ones.
    variance = source.summary.targets.variance.mean()
    if is_ours and 1e-24 < variance < 1e-2:
        floor = likelihood.variance_lower_bound * 100 * variance
        parts = parts._replace(
            likelihood=Gaussian(float(np.asarray(noise)), variance_lower_bound=floor)
        )
    return kind(settings, source, _with_known_noise(parts))


def for_swap(settings: Settings, model: Any, data: Any) -> Builder:
    is_svgp = isinstance(model, gpflow.models.svgp.SVGP_deprecated)
    if not (is_svgp or isinstance(model, SGPR_deprecated)):
        raise TypeError(
            f"swap takes a gpflow.models.SGPR or SVGP, not {type(model).__name__}. For other "
            "models, pass the result of select as their inducing_variable."
        )
    if is_svgp and data is None:
        raise TypeError("An SVGP does not hold its rows. Call swap(model, data=(X, Y)).")
    if data is None and isinstance(model, SelectedSGPR):
        source: Source = as_source((*model.data, model.rows().weights), settings.progress)
        source.columns = model.columns
    else:
        source = as_source(
            model.data if data is None else data, settings.progress, getattr(model, "columns", None)
        )
    old = ModelParts(base_kernel(model.kernel), model.likelihood, model.mean_function)
    kind = SVGPBuilder if is_svgp else SGPRBuilder
    settings = _for_an_svgp(settings) if is_svgp else settings
    _checked(settings, source, old)
    parts = independent_copy(old)
    _require_independent(parts, old, source)
    Z: Any = getattr(model.inducing_variable, "Z", None)
    is_usable = Z is not None and Z.shape[1:] == source.summary.sample.X.shape[1:]
    return kind(
        settings,
        source,
        _with_known_noise(parts),
        WarmStart(np.array(Z.numpy(), np.float64) if is_usable else None),
    )


def has_default_values(kernel: Any) -> bool:
    values = [leaf.numpy() for leaf in leaves(kernel) if leaf.trainable]
    return bool(values) and all(np.allclose(each, 1.0) for each in values)


def _for_an_svgp(settings: Settings) -> Settings:
    if getattr(settings.family, "neighbours", None):
        raise ValueError(
            f"neighbours={settings.family.neighbours} needs an SGPR, and so a Gaussian likelihood. "
            "For an SVGP or another likelihood, leave neighbours out."
        )
    return settings._replace(family=settings.family.functions_alone())


def _checked(settings: Settings, source: Source, parts: ModelParts) -> Source:
    family, kernel = settings.family, parts.kernel
    if isinstance(kernel, gpflow.kernels.MultioutputKernel):
        raise TypeError(
            f"{type(kernel).__name__} has several outputs. Select with the kernel inside it: the "
            "columns of Y share that, or use Coregion."
        )
    check_likelihood(parts.likelihood)
    if isinstance(family, PureFamily):
        family.check_kernel(kernel)
        require_enough(family, settings.budget or 0, family.max_candidates)
    check_noise(parts.likelihood, source.rows and source.rows.size)
    summary = source.summary
    rows, (num_inputs, num_outputs) = summary.sample, source.columns.widths
    require_memory(
        8 * (num_inputs + num_outputs) ** 2,
        f"Summing {num_inputs + num_outputs:,} columns of X and Y",
        "Pass fewer.",
    )
    for term in terms_of(kernel):
        for factor in term.factors:
            active_columns(factor, num_inputs)
    check_outputs(kernel, np.r_[rows.X, [summary.inputs.lowest, summary.inputs.highest]])
    if not isinstance(parts.likelihood, Gaussian):
        check_per_row(parts.likelihood, source.num_rows)
    if getattr(family, "neighbours", None) and any(each is not None for each in source.variables):
        raise ValueError(
            "Neighbours are found once, so they cannot follow rows in a tf.Variable. Pass arrays, "
            "or leave neighbours out."
        )
    family.domains(kernel, summary.inputs, explore=False)
    check_mean(parts.mean, rows.X, num_outputs)
    if has_rule(kernel):
        by_rule = matrices.matrix(NumpyReader(), terms_of(kernel), rows.X[:32])
        if (
            np.abs(kernel(as_model_float(rows.X[:32])) - by_rule).max()
            > 1e-4 * np.abs(by_rule).max()
        ):
            raise ValueError(
                "The registered rule gives other values than the kernel itself. Correct the rule."
            )
    return source


def _with_known_noise(parts: ModelParts) -> ModelParts:
    """An array of variances is known noise. GPflow makes it trainable, so this takes a copy."""
    if not (is_per_row(parts.likelihood) and is_trainable(noise_parameter(parts.likelihood))):
        return parts
    likelihood = independent_copy(parts.likelihood)
    gpflow.set_trainable(likelihood, False)
    return parts._replace(likelihood=likelihood)


def _require_independent(copy: ModelParts, old: ModelParts, source: Source) -> None:
    X = as_model_float(source.summary.sample.X[:2])
    with tf.GradientTape() as tape:
        copy.kernel(X), copy.mean(X)
    if {id(variable_of(each)) for each in leaves(old)} & set(map(id, tape.watched_variables())):
        raise ValueError(
            "The kernel or the mean function reads a parameter from outside itself, so a copy "
            "would go on reading the old model's. Read it through self, or use Selector.build."
        )
