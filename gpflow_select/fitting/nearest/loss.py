"""
Minus the bound of some settled sites, with t their targets and λ their precisions:

    bound = log N(t | m, K + 1/λ) + Σ (E log p(y | f) - E log N(t | f, 1/λ)).

The bound is at its highest in the sites and the marginals. So its gradient is that of the first
term at fixed sites, and of E log p(y | f) at fixed marginals.
"""

import numpy as np
import tensorflow as tf

from ...data.rows import Rows
from ...features.basis import Basis
from ...hybrid.posterior.cell_sums import factorised, in_cells
from ...hybrid.posterior.site_values import ABSENT
from ...kernels import matrices
from ...kernels.scales import scale_is_free
from ...kernels.terms import signal_terms
from ...sgpr.parts import ModelParts
from ...sgpr.weights import Factored
from ...utilities.arrays import NumpyArray, double, flattened
from ...utilities.linear_algebra import gram
from ...utilities.parameters import TENSOR_READER
from ..svgp.structure import Structure
from .sweeps import Settled, as_regression

_PRIOR_DEVIATION = 3.0
"""That of the log of f's variance. For labels that can be separated it would grow for ever."""


def negative_bound(
    functions: Basis,
    parts: ModelParts,
    structure: Structure,
    rows: Rows,
    members: NumpyArray,
    found: Settled,
) -> tf.Tensor:
    """Returns the loss in eager tensors, for a basis in tensors and `with_parameters`."""
    regression = as_regression(rows, found.sites, parts, TENSOR_READER)
    ordered = in_cells(Rows(*map(tf.convert_to_tensor, regression)), members)
    factors, whitened = factorised(functions, parts, ordered, members.shape[1])
    sums = gram(tf.transpose(flattened(whitened)))
    weights = Factored.of_sums(sums, len(functions))
    diagonals = (tf.linalg.diag_part(each) for each in (factors, weights.LB))
    log_determinant = 2 * sum(tf.reduce_sum(tf.math.log(each)) for each in diagonals)
    log_determinant -= (members.size - rows.size) * tf.math.log(parts.noise_at(ordered)[0] * ABSENT)
    misfit = sums[-1, -1] - tf.reduce_sum(weights.c**2)

    precisions = rows.weights[:, None] * found.sites.precisions
    squares = (found.sites.targets - found.mean) ** 2 + found.variance
    of_sites = np.sum(np.log(precisions) - precisions * squares)
    expected = tf.reduce_sum(rows.weights * structure.expectations(rows, *found[1:]))
    return (log_determinant + misfit + of_sites) / 2 - expected


def variance_penalty(parts: ModelParts, X: NumpyArray, unit: tf.Variable) -> tf.Tensor:
    """Returns a weak penalty on a variance far from `unit`², unless the user has set a limit."""
    if not scale_is_free(parts.kernel):
        return double(0.0)
    variance = tf.reduce_mean(
        matrices.diagonal(TENSOR_READER, signal_terms(parts.kernel), double(X))
    )
    return tf.math.log(variance / unit**2) ** 2 / (2 * _PRIOR_DEVIATION**2)
