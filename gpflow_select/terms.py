"""The posterior of each term of a kernel's sum."""

import functools
from typing import Any, NamedTuple

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel

from .bases.inducing_variables import SelectedFeatures
from .bases.kernels import base_kernel, basis_at, warn_if_outside
from .bases.rules.terms import summands, terms_of
from .data.checking import as_matrix, as_new_values
from .model.posterior import marginals, solver
from .model.sgpr import SelectedSGPR
from .support.arrays import double
from .support.pickling import stored


@stored
class TermPosterior(NamedTuple):
    name: str
    kernel: Kernel
    mean: tf.Tensor
    """[N, P]"""
    variance: tf.Tensor
    """[N, P]"""


@tf.autograph.experimental.do_not_convert
def predict_terms(model: Any, Xnew: Any) -> list[TermPosterior]:
    """
    The posterior of each term of the kernel's sum by itself: a trend, a season, an additive effect.

    The means and the mean function add up to the mean of `predict_f`. The variances do not add up,
    because the terms are correlated once they have seen the data.

    :param model: An SGPR or an SVGP from `Selector`, or any SVGP on selected features.
    """
    features = getattr(model, "inducing_variable", None)
    if isinstance(model, SelectedSGPR) and model.is_selected:
        Xnew, (LB, c) = as_new_values(Xnew, model.columns), model.weights_posterior()
        outputs = [(solver(LB), tf.linalg.triangular_solve(LB, c, adjoint=True))]
    elif isinstance(model, gpflow.models.SVGP) and isinstance(features, SelectedFeatures):
        Xnew, outputs = Xnew if tf.is_tensor(Xnew) else as_matrix("Xnew", Xnew), _whitened(model)
    else:
        raise TypeError(
            "predict_terms takes a model from Selector.fit, build or swap, or an SVGP on selected "
            "features. Pass one of those."
        )
    basis, X = basis_at(model.inducing_variable, model.kernel, Xnew)
    warn_if_outside(basis, X)
    posteriors = []
    for owner, kernel in enumerate(summands(base_kernel(model.kernel))):
        each = [
            marginals(basis, X, *output, model.inducing_variable.num_inducing, owner)
            for output in outputs
        ]
        mean, variance = (
            tf.cast(tf.concat(own, -1), gpflow.default_float()) for own in zip(*each, strict=True)
        )
        posteriors.append(
            TermPosterior(" + ".join(map(str, terms_of(kernel))), kernel, mean, variance)
        )
    return posteriors


def _whitened(model: gpflow.models.SVGP) -> list[tuple[Any, tf.Tensor]]:
    """For each latent function, what `marginals` takes."""
    mean, roots = double(model.q_mu), double(model.q_sqrt)
    roots = tf.linalg.diag(tf.transpose(roots)) if roots.shape.rank == 2 else roots
    if not model.whiten:
        whiten = solver(
            tf.linalg.cholesky(
                double(gpflow.covariances.Kuu(model.inducing_variable, model.kernel))
            )
        )
        mean, roots = whiten(mean), whiten(roots)
    return [
        (functools.partial(tf.matmul, tf.transpose(roots[p])), mean[:, p : p + 1])
        for p in range(mean.shape[1])
    ]
