"""
Kernel matrices in float64, with gradients that need no graph.

GPflow's commonest kernels are written out here, about an origin among the rows so that raw units
keep their digits. Any other kernel is called as it is.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import gpflow
import numpy as np
from gpflow import kernels
from gpflow.kernels import Kernel

from ...support.arrays import Array, namespace, ones_per_row, take_columns
from ...support.parameters import Pull, Reader, as_model_float
from .profiles import PROFILES
from .terms import Term, active_columns

Linearised: TypeAlias = tuple[Array, Pull]


def matrix(read: Reader, terms: Iterable[Term], A: Array, B: Array = None) -> Linearised:
    """k(A, B), or k(A) with any `White` in it. The pull returns the gradient in A alone."""
    return _combined(terms, lambda kernel: _rule(kernel, A)(read, kernel, A, B))


def diagonal(read: Reader, terms: Iterable[Term], A: Array) -> Linearised:
    return _combined(terms, lambda kernel: _diagonal(read, kernel, A))


def is_written_out(terms: Iterable[Term], A: Array) -> bool:
    return all(_rule(kernel, A) is not _called for term in terms for kernel in term.kernels)


def round_off(terms: Iterable[Term], A: Array) -> float:
    """A share of the diagonal that keeps k(A, A) positive definite."""
    if is_written_out(terms, A):
        return 1e-10
    return 1e-8 if gpflow.default_float() == np.float64 else 1e-5


def _combined(terms: Iterable[Term], evaluate: Callable[[Kernel], Linearised]) -> Linearised:
    products = [[evaluate(kernel) for kernel in term.kernels] for term in terms]

    def times(factors: Sequence[Any]) -> Array:
        return functools.reduce(operator.mul, factors)

    def pull(upstream: Array) -> Array:
        gradients = [
            own_pull(times([upstream, *(f[0] for j, f in enumerate(product) if j != i)]))
            for product in products
            for i, (_, own_pull) in enumerate(product)
        ]
        return sum(each for each in gradients if each is not None)

    values = [times([value for value, _ in product]) for product in products]
    return functools.reduce(operator.add, values), pull


def _rule(kernel: Any, A: Array) -> Callable[..., Linearised]:
    if type(kernel) in PROFILES:
        return _stationary
    if type(kernel) is kernels.Periodic and type(kernel.base_kernel) in PROFILES:
        return _periodic if len(active_columns(kernel, A.shape[-1])) == 1 else _called
    rules = {kernels.Linear: _linear, kernels.Constant: _static, kernels.White: _static}
    return rules.get(type(kernel), _called)


def _called(read: Reader, kernel: Kernel, A: Array, B: Array) -> Linearised:
    others = () if B is None else (as_model_float(B),)
    return read.linearise(lambda rows: kernel(as_model_float(rows), *others), A)


def _inputs(kernel: Kernel, A: Array, B: Array, centre: bool = True) -> tuple[Array, Array, Array]:
    """The active columns of A and B, and a matrix that puts such columns back among all."""
    xp, columns = namespace(A), active_columns(kernel, A.shape[-1])
    a, b = take_columns(A, columns), take_columns(A if B is None else B, columns)
    if centre:
        origin = xp.stop_gradient(xp.sum(b[..., :1, :], axis=-2, keepdims=True))
        a, b = a - origin, b - origin
    return a, b, np.eye(A.shape[-1])[list(columns)]


def _stationary(read: Reader, kernel: Any, A: Array, B: Array) -> Linearised:
    xp, lengthscales = read.xp, read(kernel.lengthscales)[0]
    a, b, placement = _inputs(kernel, A, B)
    a, b = a / lengthscales, b / lengthscales
    a2, b2 = xp.sum(a * a, axis=-1, keepdims=True), xp.sum(b * b, axis=-1, keepdims=True)
    left = xp.concat([-2 * a, a2, xp.ones_like(a2)], -1)
    squared = left @ xp.transpose(xp.concat([b, xp.ones_like(b2), b2], -1))
    values, to_squared = PROFILES[type(kernel)](read, kernel, squared)

    def pull(upstream: Array) -> Array:
        W = to_squared(upstream)
        toward = W.sum(axis=1)[:, None] * a - (pulled := W @ b)
        spread = np.sum(a * (toward - pulled), axis=0) + W.sum(axis=0) @ (b * b)
        read.add_gradient(kernel.lengthscales, -2 * spread / lengthscales)
        return 2 * toward / lengthscales @ placement

    return values, pull


def _periodic(read: Reader, kernel: Any, A: Array, B: Array) -> Linearised:
    xp, base = read.xp, kernel.base_kernel
    period, lengthscale = read(kernel.period)[0], read(base.lengthscales)[0]
    a, b, placement = _inputs(kernel, A, B)
    a, b = a * (np.pi / period), b * (np.pi / period)
    turned = xp.transpose(xp.concat([xp.cos(b), xp.sin(b)], -1)) / lengthscale
    sine = xp.concat([xp.sin(a), -xp.cos(a)], -1) @ turned
    values, to_squared = PROFILES[type(base)](read, base, sine * sine)

    def pull(upstream: Array) -> Array:
        W = to_squared(upstream) * sine
        read.add_gradient(base.lengthscales, -2 * np.vdot(W, sine) / lengthscale)
        W *= np.concatenate([np.cos(a), np.sin(a)], -1) @ turned
        by_row = W.sum(axis=1)
        read.add_gradient(kernel.period, -2 * (by_row @ a - W.sum(axis=0) @ b) / period)
        return 2 * np.pi / period * by_row[:, None] @ placement

    return values, pull


def _linear(read: Reader, kernel: Any, A: Array, B: Array) -> Linearised:
    a, b, placement = _inputs(kernel, A, B, centre=False)
    variance = read(kernel.variance)[0]

    def pull(upstream: Array) -> Array:
        pulled = upstream @ b
        read.add_gradient(kernel.variance, np.sum(a * pulled, axis=0))
        return variance * pulled @ placement

    return (a * variance) @ read.xp.transpose(b), pull


def _static(read: Reader, kernel: Any, A: Array, B: Array) -> Linearised:
    is_white = type(kernel) is kernels.White
    if is_white and B is None:
        shape = read.xp.diag(ones_per_row(A))
    else:
        others = ones_per_row(A if B is None else B) * float(not is_white)
        shape = ones_per_row(A)[..., None] * others[..., None, :]
    return _scaled(read, kernel.variance, shape)


def _scaled(read: Reader, variance: Any, shape: Array) -> Linearised:
    return read(variance)[0] * shape, lambda up: read.add_gradient(variance, np.vdot(up, shape))


def _diagonal(read: Reader, kernel: Any, A: Array) -> Linearised:
    rule = _rule(kernel, A)
    if rule is _called:
        return read.linearise(lambda rows: kernel(as_model_float(rows), full_cov=False), A)
    if rule is not _linear:
        return _scaled(read, getattr(kernel, "base_kernel", kernel).variance, ones_per_row(A))
    squares = take_columns(A, active_columns(kernel, A.shape[-1])) ** 2
    values = read.xp.sum(squares * read(kernel.variance)[0], axis=-1)
    return values, lambda upstream: read.add_gradient(kernel.variance, upstream @ squares)
