"""Warnings about data whose units the kernel's values do not suit."""

import gpflow
import numpy as np

from ..data.rows import Summary
from ..kernels import matrices
from ..kernels.scales import input_scales
from ..kernels.terms import signal_terms
from ..sgpr.means import mean_at
from ..sgpr.parts import ModelParts
from ..utilities.checks import warn
from ..utilities.parameters import NumpyReader

_FAR = 1e3
"""A start that is off by less than this factor still leads to the optimum."""
_LIGHT = 0.1
"""A mean weight below this throws nine tenths of the evidence away, which few can mean."""


def warn_about_inputs(parts: ModelParts, summary: Summary, starts_afresh: bool) -> None:
    """
    Warns if X is far from the scale of the kernel's lengthscales, or too far from zero.

    :param starts_afresh: Whether trainable parameters will be restarted at the data's scale.
    """
    read = NumpyReader()
    scales = input_scales(signal_terms(parts.kernel), summary.inputs, read)
    for scale in scales:
        lengths = scale.lengths(read)
        is_restarted = starts_afresh and scale.parameter.trainable
        if not is_restarted and (lengths.min() < 1 / _FAR or lengths.min() > 10 * _FAR):
            warn(
                f"The kernel varies over {lengths.min():.1g} of an input's scale, so the ranking "
                "and the fit start far off. Rescale X (standardise its columns), or give the "
                "kernel lengthscales or weights in the units of X."
            )
            break
    is_double = gpflow.default_float() == np.float64
    fragile = (each.columns for each in scales if each.power < 0 or not is_double)
    inputs = summary.inputs.take(sum(fragile, ()))
    if np.any((np.abs(inputs.mean) > _FAR * np.sqrt(inputs.variance)) & (inputs.variance > 0)):
        warn(
            "A column of X lies far from zero for its spread, which this kernel or float32 cannot "
            "resolve. Rescale X: subtract its mean and divide by its standard deviation."
        )


def warn_about_weights(summary: Summary) -> None:
    """Warns if the weights are so small that they were probably meant as relative ones."""
    mean = summary.sample.weights.mean()
    if mean < _LIGHT:
        warn(
            f"The weights have a mean of {mean:.2g}. A weight counts copies of its row, so these "
            f"{summary.inputs.count:,} rows count as {mean * summary.inputs.count:.3g}. If the "
            "weights are relative, divide them by their mean."
        )


def warn_about_targets(parts: ModelParts, summary: Summary, starts_afresh: bool) -> None:
    """Warns if Y is far from the scale of the kernel's variance, or mostly an offset."""
    rows = summary.sample.take(slice(10_000))
    terms = signal_terms(parts.kernel)
    residual = rows.Y - mean_at(parts.mean, rows.X)
    size = np.mean(residual**2)
    spread = np.mean(residual.var(axis=0))
    is_mostly_offset = size > _FAR**2 * spread > 0
    if starts_afresh and not is_mostly_offset:
        return
    prior = float(np.mean(matrices.diagonal(NumpyReader(), terms, rows.X[:256])))
    if is_mostly_offset or size > 100 * _FAR * prior or 0 < size < min(prior, 1) / _FAR**2:
        warn(
            f"Y has a mean square of {size:.2g} and a variance of {spread:.2g} about the mean "
            f"function, against the kernel's variance of {prior:.2g}. Rescale Y (standardise it), "
            "or set the mean function, the kernel's variance and the noise in its units."
        )
