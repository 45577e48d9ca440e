"""The summands of a model's kernel, as `predict_terms` and drawn functions list them."""

from dataclasses import replace
from typing import NamedTuple

from gpflow.kernels import Kernel

from ..kernels.terms import summands, terms_of
from ..utilities.saving import python_value
from .basis import Basis
from .inducing_variables import base_kernel


class ListedTerm(NamedTuple):
    """One of the terms that `predict_terms` reports."""

    name: str
    kernel: Kernel
    added_as: str | None = None
    """The name of its attribute of the model's kernel, if the hybrid added it."""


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


def renumbered(listed: list[ListedTerm], basis: Basis) -> Basis:
    """
    Returns the basis with each listed added term as a summand of its own. The points hold them.
    """
    summand_numbers: dict[str | None, int] = {
        attribute: n for n, (_, _, attribute) in enumerate(listed) if attribute
    }
    first = basis.blocks[0]
    terms = (replace(t, summand=summand_numbers.get(t.added_as, t.summand)) for t in first.terms)
    return basis.with_block(0, first.replace(terms=tuple(terms))) if summand_numbers else basis
