"""The posterior of each term of a kernel's sum."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel

from .bases.basis import Basis
from .bases.inducing_variables import SelectedFeatures
from .bases.kernels import base_kernel, basis_at, warn_if_outside
from .bases.rules.terms import summands, terms_of
from .data.checking import as_matrix, as_new_values
from .model.posterior import blocks_for, marginals, solver
from .model.sgpr import SelectedSGPR
from .support.arrays import double
from .support.pickling import stored
from .support.saved_state import python_value


@stored
class TermPosterior(NamedTuple):
    name: str
    kernel: Kernel
    mean: tf.Tensor
    """[N, P]"""
    variance: tf.Tensor
    """[N, P]"""


@tf.autograph.experimental.do_not_convert
def predict_terms(model: Any, Xnew: Any, added: bool = False) -> list[TermPosterior]:
    """
    The posterior of each term of the kernel's sum by itself: a trend, a season, an additive effect.

    Each has a `name`, a `kernel`, a `mean` and a `variance`. The means and the mean function add
    up to the mean of `predict_f`. The variances do not add up, because the terms are correlated
    once they have seen the data.

    :param model: An SGPR or an SVGP from `Selector`, or any SVGP on selected features.
    :param added: Whether the local terms and seasons that the hybrid added are listed apart, after
        yours. Otherwise each counts in the term that it extends.
    """
    features = getattr(model, "inducing_variable", None)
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
    owners, relabel = range(len(listed)), functools.partial(_with_owners, listed)
    if is_sgpr:
        found = model.posterior().of_terms(
            double(as_new_values(Xnew, model.columns)), owners, relabel
        )
    else:
        found = _of_svgp(
            model, Xnew if tf.is_tensor(Xnew) else as_matrix("Xnew", Xnew), owners, relabel
        )
    return [
        TermPosterior(name, kernel, *(tf.cast(each, gpflow.default_float()) for each in moments))
        for (name, kernel, _), moments in zip(listed, found, strict=True)
    ]


def listed_terms(kernel: Any, added: bool) -> list[tuple[str, Kernel, str | None]]:
    """The name and the kernel of each, and the attribute that holds it if it was added."""
    listed: list[Any] = [
        (" + ".join(map(str, terms_of(each))), each, None) for each in summands(base_kernel(kernel))
    ]
    for term in getattr(kernel, "added_terms", ()) if added else ():
        period = getattr(term.factors[0], "period", None)
        name = "local" if period is None else f"season of period {python_value(period):#.6g}"
        listed.append((name, getattr(kernel, term.added_as), term.added_as))
    return listed


def _with_owners(listed: list[Any], basis: Basis) -> Basis:
    """Added terms belong to the hybrid's points, which are its first block."""
    owners = {attribute: n for n, (_, _, attribute) in enumerate(listed) if attribute}
    first = basis.blocks[0]
    terms = (replace(t, owner=owners.get(t.added_as, t.owner)) for t in first.terms)
    return basis.with_block(0, first.replace(terms=tuple(terms))) if owners else basis


def _of_svgp(model: Any, Xnew: Any, owners: range, relabel: Any) -> list[Any]:
    basis, X = basis_at(model.inducing_variable, model.kernel, Xnew)
    warn_if_outside(basis, X)
    basis, blocked = relabel(basis), blocks_for(model.inducing_variable.num_inducing)
    outputs, found = _whitened(model), []
    for owner in owners:
        each = [marginals(basis, X, *output, blocked, owner) for output in outputs]
        found.append([tf.concat(own, -1) for own in zip(*each, strict=True)])
    return found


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
