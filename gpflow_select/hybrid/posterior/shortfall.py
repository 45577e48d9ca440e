"""A check that the nearest sites serve the kernel, which they cannot if it reaches along axes."""

import numpy as np

from ...features.basis import Basis
from ...features.block import remainder_matrix
from ...kernels import matrices
from ...sgpr.parts import ModelParts
from ...sgpr.predictor import remainders_of
from ...utilities.arrays import NumpyArray
from ...utilities.checks import warn
from ...utilities.linear_algebra import gram, solve_lower, stable_cholesky
from ...utilities.threads import single_threaded_blas
from ..point_block import points_of
from .neighbours import Neighbours

_NUM_PROBES = 5
"""The check is made at this many places."""

_MORE_SITES = 400
"""There the model is compared with an exact GP of this many sites, the most correlated of all."""

_MOST_EXCESS = 1.25
"""A variance of y that is this much too large costs a tenth of a nat."""


@single_threaded_blas()
def falls_short(functions: Basis, parts: ModelParts, form: Neighbours) -> bool:
    """Returns whether more sites would shrink the variance of y by much."""
    sites = form.sites.rows
    points = points_of(functions)
    read = points.read
    # Each value comes from another site, so that a probe is new, and yet one the kernel can take.
    shape = _NUM_PROBES, sites.X.shape[1]
    X = np.take_along_axis(sites.X, np.random.default_rng(0).integers(sites.size, size=shape), 0)
    ours = form.predictor(read, functions, parts).pointwise(X)

    noise = parts.noise_at(sites) / sites.weights
    closeness = abs(matrices.correlation(read, points.terms, X, sites.X))
    least = []
    for x, own in zip(X, np.argsort(-closeness, axis=1)[:, :_MORE_SITES], strict=True):
        K = _prior_covariance(functions, np.r_[sites.X[own], x[None]])
        factor = stable_cholesky(K[:-1, :-1], 1e-10, added=noise[own])
        least.append(K[-1, -1] - np.sum(solve_lower(factor, K[:-1, -1:]) ** 2))
    usual_noise = np.median(parts.noise_at(sites))
    excess = np.median(
        (ours.weights_variance + ours.leftover + usual_noise) / (least + usual_noise)
    )
    return bool(excess > _MOST_EXCESS)


def warn_of_shortfall(num_neighbours: int) -> None:
    warn(
        f"The {num_neighbours} nearest neighbours fall short for this kernel, so the intervals are "
        "wider than the exact GP's. Rows far apart matter too, as they do to an additive kernel. "
        "For that, use Selector(HilbertSpace()). Otherwise pass Hybrid(neighbours=512)."
    )


def _prior_covariance(functions: Basis, X: NumpyArray) -> NumpyArray:
    read = points_of(functions).read
    K = remainder_matrix(remainders_of(functions, read), X, read=read)
    features = functions.with_blocks(functions.blocks[1:])
    return K + gram(features.whitened(read, X).T) if len(features) else K
