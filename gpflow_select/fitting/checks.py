"""The checks that a selector's settings, the rows and the parts fit together."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian

from ..data.rows import Summary
from ..data.sources import Source
from ..features.family import Family, PureFamily
from ..features.multioutput import latent_kernels
from ..features.selection import require_enough
from ..features.spherical.family import SphericalHarmonics
from ..kernels import matrices
from ..kernels.globe import unit_vectors
from ..kernels.places import globe_columns
from ..kernels.spheres import sphere_of
from ..kernels.terms import active_columns, check_inputs, has_rule, terms_of
from ..sgpr.means import check_mean
from ..sgpr.noise import check_noise, is_per_row
from ..sgpr.parts import ModelParts
from ..utilities.checks import require_memory, warn
from ..utilities.parameters import (
    NumpyReader,
    as_model_float,
    leaves,
    variable_of,
    variables_read_by,
)
from .building import Request, Settings
from .svgp.likelihoods import check_arrays, is_regression, num_outputs_of

_LEAST_SHARE_OF_GLOBE = 0.05
"""A thousand harmonics resolve about fifty numbers in a cap of this size."""


def check_request(
    settings: Settings, source: Source, parts: ModelParts, num_latent_gps: int | None = None
) -> int:
    """
    Raises before any work is done if anything is amiss. Else it returns the number of outputs.

    :param num_latent_gps: That of a model that is being swapped.
    """
    family = settings.family
    kernel, likelihood, mean = parts
    kernels = latent_kernels(kernel)
    if isinstance(family, PureFamily):
        for each in kernels:
            family.check_kernel(each)
        require_enough(family, settings.budget or 0, family.max_candidates)
    summary = source.summary
    num_inputs, width = source.columns.widths
    is_sgpr = is_regression(parts, width)
    if is_sgpr:
        check_noise(likelihood, source.rows and source.rows.size)
    num_outputs = num_outputs_of(likelihood, kernel, width, num_latent_gps)
    require_memory(
        8 * (num_inputs + width) ** 2,
        f"Summing {num_inputs + width:,} columns of X and Y",
        "Pass fewer.",
    )
    if not is_sgpr:
        check_arrays(likelihood, source.num_rows, num_outputs)
    if getattr(family, "neighbours", None) and any(each is not None for each in source.variables):
        raise ValueError(
            "Neighbours are found once, so they cannot follow rows in a tf.Variable. Pass arrays, "
            "or leave neighbours out."
        )
    for each in kernels:
        _check_kernel(family, each, summary)
        if isinstance(family, SphericalHarmonics) and settings.searches:
            _refuse_a_small_region(each, summary)
    check_mean(mean, summary.sample.X, num_outputs)
    return num_outputs


def _check_kernel(family: Family, kernel: Kernel, summary: Summary) -> None:
    X = summary.sample.X
    for term in terms_of(kernel):
        for factor in term.factors:
            dimension = len(active_columns(factor, X.shape[1])) + 1
            sphere = sphere_of(factor)
            if sphere is not None:  # This refuses a shape that is not positive definite.
                sphere.live_degrees(dimension, 0)
    check_inputs(kernel, np.r_[X, [summary.inputs.lowest, summary.inputs.highest]])
    family.empty_basis(kernel, summary.inputs)  # It refuses a kernel or a box that does not fit.
    if has_rule(kernel):
        by_rule = matrices.matrix(NumpyReader(), terms_of(kernel), X[:32])
        error = np.abs(kernel(as_model_float(X[:32])) - by_rule).max()
        if error > 1e-4 * np.abs(by_rule).max():
            raise ValueError(
                "The registered rule gives other values than the kernel itself. Correct the rule."
            )


def _refuse_a_small_region(kernel: Kernel, summary: Summary) -> None:
    """Raises if harmonics would have to resolve a small part of the globe."""
    columns = globe_columns(terms_of(kernel), summary.sample.X.shape[1])
    if not columns:
        return
    places = unit_vectors(summary.sample.X[:, columns])
    centre = places.mean(axis=0)
    share = (1 - np.min(places @ centre) / (np.linalg.norm(centre) + 1e-300)) / 2
    if share < _LEAST_SHARE_OF_GLOBE:
        raise ValueError(
            f"The rows lie within {share:.1%} of the globe, where any affordable number of "
            "harmonics is too coarse, and the fit would call the rest noise. Use the default, "
            "Selector(), with the same kernel."
        )


def warn_of_hidden_variables(request: Request) -> None:
    """Warns of trainable variables that the parts read, and that GPflow's optimisers cannot see."""
    kernel, likelihood, mean = request.parts
    X = as_model_float(request.source.summary.sample.X[:2])
    calls: list[tuple[str, tf.Module, Callable[[tf.Tensor], tf.Tensor]]] = [
        ("kernel", kernel, kernel),
        ("mean function", mean, mean),
    ]
    if isinstance(likelihood, Gaussian) and not is_per_row(likelihood):
        calls.append(("likelihood", likelihood, likelihood.variance_at))
    for name, module, function in calls:
        read = variables_read_by([module], functools.partial(function, X))
        known = {id(variable_of(each)) for each in leaves(request.parts)}
        if any(id(variable_of(each)) not in known for each in read):
            warn(
                f"The {name} reads trainable variables that GPflow cannot see, as those of a Keras "
                "3 layer or of a closure are. So fit leaves them as they are. Use a layer from "
                "tf_keras, hold the variables as attributes, or train them in your own loop. To "
                "keep them as they are, freeze them."
            )
