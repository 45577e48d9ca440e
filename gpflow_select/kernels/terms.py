"""
A kernel as a flat sum of products, which is the form that every rule reads.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import tensorflow as tf
from gpflow import kernels
from gpflow.kernels import Kernel

from ..utilities.arrays import Array
from ..utilities.parameters import Leaf, ParameterReader, leaves
from .globe import OnGlobe, checked_places
from .zonal import ZonalKernel

Rule: TypeAlias = Callable[..., Kernel]

# Kernels are recognised by exact type throughout: a subclass may have changed K.
_RULES: dict[type, Rule] = {}


def register_kernel_rule(kernel_class: type) -> Callable[[Rule], Rule]:
    """
    Lets features represent a kernel of yours that is a combination of kernels which have rules.

    Decorate `f(kernel)`, which returns sums and products of the kernels that `kernel` holds. It is
    checked against yours on a few rows.
    """

    def register(rule: Rule) -> Rule:
        _RULES[kernel_class] = rule
        return rule

    return register


@dataclass(frozen=True, eq=False)
class Term:
    """A term is a product of kernels, none of which is itself a sum or a product."""

    factors: tuple[Kernel, ...]
    constants: tuple[Kernel, ...]
    summand: int
    """The number of the user's summand that the term is part of, or extends."""
    added_as: str | None = None
    """The name of its attribute of the model's kernel, if the term is not the user's own."""

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        return self.factors + self.constants

    @property
    def is_noise(self) -> bool:
        """Returns whether the term is a `White` kernel, which no function stands for."""
        return [type(each) for each in self.factors] == [kernels.White]

    def log_scale(self, read: ParameterReader) -> Array:
        """Returns the log of the product of its `Constant` factors, as [B, 1] or 0."""
        return sum(read.xp.log(read(each.variance)) for each in self.constants)

    def constant_factor(self, read: ParameterReader) -> Array:
        """Returns the product of its `Constant` factors, as [B, 1] or 1."""
        return read.xp.exp(self.log_scale(read)) if self.constants else 1.0

    def __str__(self) -> str:
        return " * ".join(type(each).__name__ for each in self.kernels)


class ExtendedKernel(Kernel):
    """A model's wrapper around the user's `kernel`, to which it may have added terms."""

    kernel: Kernel

    @property
    def added_terms(self) -> tuple[Term, ...]:
        """Returns the terms that the model has added to the user's kernel."""
        return ()


def summands(kernel: Kernel) -> list[Kernel]:
    """Returns the kernels that the user added together, with nested sums flattened."""
    if type(kernel) is not kernels.Sum:
        return [kernel]
    return [each for inner in kernel.kernels for each in summands(inner)]


def terms_of(kernel: Kernel) -> tuple[Term, ...]:
    """Returns the terms of a kernel. For a model's wrapper, the added ones come last."""
    if isinstance(kernel, ExtendedKernel):
        return terms_of(kernel.kernel) + kernel.added_terms
    return tuple(
        Term(
            tuple(each for each in product if type(each) is not kernels.Constant),
            tuple(each for each in product if type(each) is kernels.Constant),
            summand,
        )
        for summand, addend in enumerate(summands(kernel))
        for product in _products(addend)
    )


def signal_terms(kernel: Kernel) -> tuple[Term, ...]:
    """Returns every term that is not `White`."""
    return tuple(term for term in terms_of(kernel) if not term.is_noise)


def noise_terms(kernel: Kernel) -> tuple[Term, ...]:
    """Returns the `White` terms."""
    return tuple(term for term in terms_of(kernel) if term.is_noise)


def noise_variance(terms: Iterable[Term], read: ParameterReader) -> Array:
    """Returns the total variance of some `White` terms, as [B, 1] or 0."""
    return sum(read(t.factors[0].variance) * t.constant_factor(read) for t in terms)


def parameters_of(terms: Iterable[Term]) -> list[Leaf]:
    """Returns the distinct parameters of these terms."""
    return leaves([kernel for term in terms for kernel in term.kernels])


def _products(kernel: Kernel) -> list[tuple[Kernel, ...]]:
    """Returns the kernel multiplied out, as the factors of each product."""
    if type(kernel) in _RULES:
        return _products(_rewritten(kernel))
    if type(kernel) is kernels.Sum:
        return [product for inner in kernel.kernels for product in _products(inner)]
    if type(kernel) is kernels.Product:
        return [sum(each, ()) for each in itertools.product(*map(_products, kernel.kernels))]
    return [(kernel,)]


def _rewritten(kernel: Kernel) -> Kernel:
    """Returns what the user's rule makes of `kernel`."""
    with tf.init_scope():
        result = _RULES[type(kernel)](kernel)
    held = set(map(id, kernel.submodules))
    if not (isinstance(result, Kernel) and all(id(each) in held for each in _atoms(result))):
        raise TypeError(
            f"The rule for {type(kernel).__name__} must return sums and products of kernels that "
            "it holds as attributes. A new kernel would not follow its parameters in training."
        )
    return result


def _atoms(kernel: Kernel) -> list[Kernel]:
    if type(kernel) not in (kernels.Sum, kernels.Product):
        return [kernel]
    return [atom for inner in kernel.kernels for atom in _atoms(inner)]


def has_rule(kernel: Kernel) -> bool:
    """Returns whether a rule of the user's stands for any part of `kernel`."""
    return any(type(each) in _RULES for each in _atoms(kernel))


def active_columns(kernel: Kernel, num_columns: int) -> tuple[int, ...]:
    """Returns the columns of X that `kernel` reads, checked against its per-input parameters."""
    name = type(kernel).__name__
    try:
        columns = np.atleast_1d(np.arange(num_columns)[kernel.active_dims])
    except IndexError:
        columns = np.array([])
    if len(columns) == 0:
        raise ValueError(
            f"{name} has active_dims={kernel.active_dims}, but X has {num_columns} column(s). "
            "Pass the columns that the model was made for, or correct active_dims."
        )
    if isinstance(kernel, OnGlobe):
        checked_places(np.zeros((0, len(columns))))
    # A user's may keep any shape.
    if type(kernel).__module__.startswith("gpflow.") or isinstance(kernel, ZonalKernel):
        _check_per_input_shapes(kernel, len(columns))
    return tuple(columns.tolist())


def _check_per_input_shapes(kernel: Kernel, num_inputs: int) -> None:
    attributes = ["lengthscales", "weight_variances", "period"]
    if isinstance(kernel, kernels.Linear):
        attributes.append("variance")
    for attribute in attributes:
        shape = tuple(getattr(getattr(kernel, attribute, None), "shape", ()))
        if shape not in [(), (1,), (num_inputs,), (1, 1), (1, num_inputs)]:
            raise ValueError(
                f"{type(kernel).__name__} has {attribute} of shape {shape} but acts on "
                f"{num_inputs} input column(s). Give it {num_inputs} {attribute} or a single one, "
                "or set active_dims."
            )


def possible_widths(kernel: Kernel, input_counts: set[int]) -> list[int]:
    """
    Returns, in rising order, the numbers of columns that X may have for this kernel.

    :param input_counts: How many inputs a kernel with open `active_dims` may be meant to read.
    """
    factors = [each for term in terms_of(kernel) for each in term.kernels]
    counts = {1, *input_counts, *(size for leaf in leaves(factors) for size in leaf.shape[-1:])}
    widths = set(counts)
    for dims in (each.active_dims for each in factors):
        if isinstance(dims, slice):
            widths |= {abs(dims.start or 0) + (dims.step or 1) * (n - 1) + 1 for n in counts}
            widths |= {n + abs(dims.stop or 0) for n in (0, *counts)}
        else:
            widths.add(int(np.abs(dims).max()) + 1)
    return sorted(each for each in widths if each > 0)


def columns_of(terms: Iterable[Term], num_columns: int) -> list[int]:
    """Returns the columns of X that any of `terms` reads."""
    factors = (each for term in terms for each in term.factors)
    return sorted({column for each in factors for column in active_columns(each, num_columns)})


def check_inputs(kernel: Kernel, X: Array) -> None:
    """Raises on a bad latitude or output number, which would be missed or fail far from here."""
    factors = (factor for term in terms_of(kernel) for factor in term.factors)
    for factor in factors:
        if isinstance(factor, OnGlobe):
            checked_places(np.asarray(X)[..., active_columns(factor, X.shape[-1])])
        if not isinstance(factor, kernels.Coregion):
            continue
        column = active_columns(factor, X.shape[-1])[0]
        numbers = np.asarray(X)[..., column].ravel()
        invalid = numbers[~np.isin(numbers, np.arange(factor.output_dim))]
        if invalid.size > 0:
            raise ValueError(
                f"X has {invalid[0]:g} in column {column}, where Coregion with output_dim="
                f"{factor.output_dim} takes the whole numbers from 0 to {factor.output_dim - 1}. "
                "Number the outputs from 0, or raise output_dim."
            )


def refusal(family: str, term: Term, takes: str) -> TypeError:
    """Returns the error for a term that a family has no rule for. `takes` says what it has."""
    name = str(term) if len(term.kernels) == 1 else f"Product ({term})"
    return TypeError(
        f"{family} does not support the kernel {name}. Use the hybrid, gpflow_select.Selector() "
        f"or Selector(Hybrid(), M), which takes any kernel. {family} takes {takes}."
    )


def require_inputs(columns: tuple[int, ...], expected: int, num_columns: int) -> None:
    """Raises unless the kernel reads as many inputs as the features were made for."""
    if len(columns) != expected:
        raise ValueError(
            f"The features were made for {expected} input(s), but the kernel reads "
            f"{len(columns)} of X's {num_columns} column(s). Pass the columns that they were "
            "selected on, or set active_dims."
        )
