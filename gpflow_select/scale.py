"""Warnings about units that a kernel's values do not suit."""

import gpflow
import numpy as np

from .families.base import Basis
from .inputs import warn
from .means import mean_at
from .parts import Parts
from .summary import Summary

_FAR = 1e3


def warn_about_scale(basis: Basis, parts: Parts, summary: Summary, starts_afresh: bool) -> None:
    """:param starts_afresh: Whether trainable parameters will be restarted at the data's scale."""
    for scale in basis.input_scales(parts.kernel, summary.inputs):
        lengths = (scale.parameter.numpy() / scale.unit) ** scale.power
        is_restarted = starts_afresh and scale.parameter.trainable
        if not is_restarted and (lengths.min() < 1 / _FAR or lengths.min() > 10 * _FAR):
            warn(
                f"The kernel varies over {lengths.min():.1g} of an input's scale, so the ranking "
                "and the fit start far off. Rescale X (standardise its columns), or give the "
                "kernel lengthscales or weights in the units of X."
            )
            break
    inputs = summary.inputs.take(basis.columns(parts.kernel, summary.X.shape[1]))
    far_from_origin = np.abs(inputs.mean) > _FAR * np.sqrt(inputs.variance)
    if not basis.resolves_offsets() and np.any(far_from_origin & (inputs.variance > 0)):
        warn(
            "A column of X lies far from zero for its spread, which this kernel or float32 cannot "
            "resolve. Rescale X: subtract its mean and divide by its standard deviation."
        )

    residual = summary.Y - mean_at(parts.mean, summary.X)
    size, spread = np.mean(residual**2), np.mean(residual.var(axis=0))
    prior = np.mean(parts.kernel(summary.X[:256].astype(gpflow.default_float()), full_cov=False))
    is_far_from_prior = size > 100 * _FAR * prior or 0 < size < min(prior, 1) / _FAR**2
    is_mostly_offset = size > _FAR**2 * spread > 0
    if is_mostly_offset or (is_far_from_prior and not starts_afresh):
        warn(
            f"Y has a mean square of {size:.2g} and a variance of {spread:.2g} about the mean "
            f"function, against the kernel's variance of {prior:.2g}. Rescale Y (standardise it), "
            "or set the mean function, the kernel's variance and the noise in its units."
        )
