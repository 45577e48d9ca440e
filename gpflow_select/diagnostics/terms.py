"""Predictions of each term of a kernel's sum by itself."""

import functools
from typing import NamedTuple

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.models import SVGP, GPModel
from numpy.typing import ArrayLike

from ..data.checking import as_matrix, as_new_values
from ..features.basis import warn_if_outside
from ..features.inducing_variables import SelectedFeatures, basis_at
from ..features.summands import listed_terms, renumbered
from ..fitting.nearest.model import NeighbourGP
from ..sgpr.model import SelectedSGPR
from ..sgpr.predictor import Predictor
from ..sgpr.questions import Question, marginal_terms
from ..sgpr.weights import Weights
from ..utilities.arrays import Array, double
from ..utilities.internals import without_autograph
from ..utilities.parameters import as_model_float
from ..utilities.saving import stored


@stored
class TermPosterior(NamedTuple):
    """The posterior of one term, at N rows and for P outputs."""

    name: str
    kernel: Kernel
    mean: tf.Tensor
    """The mean is [N, P]."""
    variance: tf.Tensor
    """The variance is [N, P]."""


@without_autograph
def predict_terms(
    model: GPModel, Xnew: ArrayLike | tf.Tensor, added: bool = False
) -> list[TermPosterior]:
    """
    Returns the posterior of each term of the kernel's sum: a trend, a season, an additive effect.

    Each has a `name`, a `kernel`, a `mean` and a `variance`. The means and the mean function add
    up to the mean of `predict_f`. The variances do not add up, because the terms are correlated
    once they have seen the data.

    :param model: An SGPR or an SVGP from `Selector`, or any SVGP on selected features.
    :param added: Whether the terms that the hybrid added are listed apart, after
        yours. Otherwise each counts in the term that it extends.
    """
    features = getattr(model, "inducing_variable", None)
    if isinstance(getattr(model, "kernel", None), gpflow.kernels.MultioutputKernel):
        raise TypeError(
            "predict_terms splits the sum of one kernel, and cannot split a multi-output kernel. "
            "Use predict_f for the outputs."
        )
    is_sgpr = isinstance(model, SelectedSGPR | NeighbourGP) and model.is_selected
    if not (
        is_sgpr
        or (isinstance(model, gpflow.models.SVGP) and isinstance(features, SelectedFeatures))
    ):
        raise TypeError(
            "predict_terms takes a model from Selector.fit, build or swap, or an SVGP on selected "
            "features. Pass one of those."
        )
    listed = listed_terms(model.kernel, added)
    question = functools.partial(marginal_terms, len(listed), functools.partial(renumbered, listed))
    if is_sgpr:
        found = model.answer(question, as_new_values(Xnew, model.columns))
    else:
        found = _of_svgp(model, question, Xnew if tf.is_tensor(Xnew) else as_matrix("Xnew", Xnew))
    return [
        TermPosterior(name, kernel, mean, variance)
        for (name, kernel, _), mean, variance in zip(listed, found[::2], found[1::2], strict=True)
    ]


def _of_svgp(model: SVGP, question: Question, Xnew: Array) -> list[tf.Tensor]:
    basis, X = basis_at(model.inducing_variable, model.kernel, Xnew)
    warn_if_outside(basis, X)
    found = [question(Predictor(basis, weights), None, X) for weights in _whitened(model)]
    return [as_model_float(tf.concat(each, -1)) for each in zip(*found, strict=True)]


def _whitened(model: gpflow.models.SVGP) -> list[Weights]:
    """Returns the posterior of the whitened weights, for each latent function."""
    mean = double(model.q_mu)
    roots = double(model.q_sqrt)
    roots = tf.linalg.diag(tf.transpose(roots)) if roots.shape.rank == 2 else roots
    if not model.whiten:
        Kuu = gpflow.covariances.Kuu(model.inducing_variable, model.kernel)
        factor = tf.linalg.cholesky(double(Kuu))
        mean = tf.linalg.triangular_solve(factor, mean)
        roots = tf.linalg.triangular_solve(factor, roots)
    return [
        Weights(
            columns=mean[:, p : p + 1],
            root=functools.partial(tf.matmul, roots[p], transpose_a=True),
            transposed_root=functools.partial(tf.matmul, roots[p]),
            rank=tf.shape(mean)[0],
        )
        for p in range(mean.shape[1])
    ]
