"""Predictions of each term of a kernel's sum by itself."""

import functools
from dataclasses import replace
from typing import NamedTuple

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.models import SVGP, GPModel
from numpy.typing import ArrayLike

from ..data.checking import as_matrix, as_new_values
from ..features.basis import Basis, warn_if_outside
from ..features.inducing_variables import SelectedFeatures, base_kernel, basis_at
from ..kernels.terms import summands, terms_of
from ..sgpr.model import SelectedSGPR
from ..sgpr.predictor import Predictor
from ..sgpr.questions import Question, marginal_terms
from ..sgpr.weights import Weights
from ..utilities.arrays import Array, double
from ..utilities.internals import without_autograph
from ..utilities.parameters import as_model_float
from ..utilities.saving import python_value, stored


class ListedTerm(NamedTuple):
    """One of the terms that `predict_terms` reports."""

    name: str
    kernel: Kernel
    added_as: str | None = None
    """The name of its attribute of the model's kernel, if the hybrid added it."""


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
    is_sgpr = isinstance(model, SelectedSGPR) and model.is_selected
    if not (
        is_sgpr
        or (isinstance(model, gpflow.models.SVGP) and isinstance(features, SelectedFeatures))
    ):
        raise TypeError(
            "predict_terms takes a model from Selector.fit, build or swap, or an SVGP on selected "
            "features. Pass one of those."
        )
    listed = listed_terms(model.kernel, added)
    question = functools.partial(
        marginal_terms, len(listed), functools.partial(_renumbered, listed)
    )
    if is_sgpr:
        found = model.answer(question, as_new_values(Xnew, model.columns))
    else:
        found = _of_svgp(model, question, Xnew if tf.is_tensor(Xnew) else as_matrix("Xnew", Xnew))
    return [
        TermPosterior(name, kernel, mean, variance)
        for (name, kernel, _), mean, variance in zip(listed, found[::2], found[1::2], strict=True)
    ]


def listed_terms(kernel: Kernel, added: bool) -> list[ListedTerm]:
    """Returns the user's summands and, with `added`, the terms that the hybrid added."""
    listed = [
        ListedTerm(" + ".join(map(str, terms_of(summand))), summand)
        for summand in summands(base_kernel(kernel))
    ]
    for term in terms_of(kernel):
        if added and term.added_as is not None:
            period = getattr(term.factors[0], "period", None)
            name = term.added_as.rpartition("_")[2]
            if period is not None:
                name = f"season of period {python_value(period):#.6g}"
            listed.append(ListedTerm(name, getattr(kernel, term.added_as), term.added_as))
    return listed


def _renumbered(listed: list[ListedTerm], basis: Basis) -> Basis:
    """
    Returns the basis with each listed added term as a summand of its own. The points hold them.
    """
    summand_numbers: dict[str | None, int] = {
        attribute: n for n, (_, _, attribute) in enumerate(listed) if attribute
    }
    first = basis.blocks[0]
    terms = (replace(t, summand=summand_numbers.get(t.added_as, t.summand)) for t in first.terms)
    return basis.with_block(0, first.replace(terms=tuple(terms))) if summand_numbers else basis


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
