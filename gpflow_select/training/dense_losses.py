"""
Losses on kernel matrices, for the hybrid's points: the exact GP's, and SGPR's with Z free.

Their gradients are written out in NumPy, and go through a tape only for kernels of other kinds.
"""

from typing import Any

import numpy as np
from gpflow.functions import Zero

from ..bases.hybrid.points import inducing_matrix
from ..bases.rules import matrices
from ..bases.rules.terms import signal_terms
from ..data.rows import Rows
from ..model.noise import is_constant, is_per_row, noise_parameter, own_variance
from ..model.parts import Parts
from ..support.arrays import NumpyArray, cholesky, inverse_from, solve_lower
from ..support.parameters import Pull, as_model_float
from .coordinates import At, Coordinates
from .optimizer import LossAndGradient, numerically


def exact_loss(coordinates: Coordinates, parts: Parts, rows: Rows) -> LossAndGradient:
    """The negative log marginal likelihood."""
    terms, P = signal_terms(parts.kernel), rows.Y.shape[1]

    def evaluate(point: NumpyArray) -> tuple[float, NumpyArray]:
        at = coordinates.at(point)
        K, pull = matrices.matrix(at, terms, rows.X)
        (noise, pull_noise), (residual, pull_mean) = (
            _noise(at, parts, rows),
            _residual(at, parts, rows),
        )
        diagonal = K.diagonal().copy()
        np.fill_diagonal(
            K, (1 + matrices.round_off(terms, rows.X)) * diagonal + noise / rows.weights
        )
        factor = cholesky(K)
        np.fill_diagonal(K, diagonal)
        upstream = inverse_from(factor)
        solved = solve_lower(factor, solve_lower(factor, residual), transpose=True)
        # A row of weight w is w copies: one of noise σ²/w, and w - 1 that agree with it.
        copies = (rows.weights - 1) @ np.log(noise) + np.log(rows.weights).sum()
        log_determinant = (
            2 * np.log(factor.diagonal()).sum() + copies + rows.weights.sum() * np.log(2 * np.pi)
        )
        upstream *= P / 2
        upstream -= solved @ (solved.T / 2)
        pull(upstream)
        pull_noise(upstream.diagonal() / rows.weights + P / 2 * (rows.weights - 1) / noise)
        pull_mean(solved)
        return (P * log_determinant + np.vdot(residual, solved)) / 2, at.gradient

    return numerically(evaluate, coordinates)


def points_loss(
    coordinates: Coordinates, parts: Parts, rows: Rows, unit: NumpyArray
) -> LossAndGradient:
    """SGPR's negative bound. The vector is the coordinates, and then Z / `unit` row by row."""
    terms, P = signal_terms(parts.kernel), rows.Y.shape[1]

    def evaluate(point: NumpyArray) -> tuple[float, NumpyArray]:
        at, Z = (
            coordinates.at(point[: coordinates.size]),
            point[coordinates.size :].reshape(-1, len(unit)) * unit,
        )
        (noise, pull_noise), (residual, pull_mean) = (
            _noise(at, parts, rows),
            _residual(at, parts, rows),
        )
        Kuu, pull_uu = inducing_matrix(at, terms, Z)
        Kuf, pull_uf = matrices.matrix(at, terms, Z, rows.X)
        variances, pull_variances = matrices.diagonal(at, terms, rows.X)
        identity, precision = np.eye(len(Z)), rows.weights / noise
        whitener = solve_lower(cholesky(Kuu), identity)
        A = whitener @ Kuf
        A *= np.sqrt(precision)
        AAT, scaled = A @ A.T, residual * np.sqrt(precision)[:, None]
        factor = cholesky(AAT + identity)
        shrinkage = inverse_from(factor) - identity
        mean = solve_lower(factor, solve_lower(factor, A @ scaled), transpose=True)
        errors = scaled - A.T @ mean
        per_output = rows.weights @ np.log(2 * np.pi * noise) + 2 * np.log(factor.diagonal()).sum()
        per_output += precision @ variances - np.trace(AAT)
        loss = (P * per_output + np.vdot(errors, errors) + np.vdot(mean, mean)) / 2

        upstream = P * whitener.T @ shrinkage @ A
        spread = (
            np.einsum("mn,mn->n", upstream, Kuf) * np.sqrt(precision) + P * precision * variances
        )
        upstream -= whitener.T @ mean @ errors.T
        upstream *= np.sqrt(precision)
        in_Kuu = -whitener.T @ (P * shrinkage @ AAT - mean @ mean.T) @ whitener / 2
        in_Z = pull_uf(upstream) + 2 * pull_uu((in_Kuu + in_Kuu.T) / 2) + np.zeros(Z.shape)
        pull_variances(P / 2 * precision)
        pull_noise((P * rows.weights - np.sum(errors**2, axis=1) - spread) / (2 * noise))
        pull_mean(errors * np.sqrt(precision)[:, None])
        return loss, np.concatenate([at.gradient, np.ravel(in_Z * unit)])

    return numerically(evaluate, coordinates)


def _residual(at: At, parts: Parts, rows: Rows) -> tuple[NumpyArray, Pull]:
    if type(parts.mean) is Zero:
        return rows.Y, lambda upstream: None
    mean, pull = at.linearise(lambda X: parts.mean(as_model_float(X)), rows.X)
    is_shared = mean.shape != rows.Y.shape
    return rows.Y - mean, lambda up: pull(-up.sum(axis=1, keepdims=True) if is_shared else -up)


def _noise(at: At, parts: Parts, rows: Rows) -> tuple[NumpyArray, Pull]:
    likelihood, pulls = parts.likelihood, list[Any]()
    if is_per_row(likelihood):
        noise = own_variance(likelihood, at)[0, rows.numbers]
    elif is_constant(likelihood):
        parameter, noise = (
            noise_parameter(likelihood),
            np.full(rows.size, own_variance(likelihood, at)[0, 0]),
        )
        slope = 1.0 if likelihood.variance is not None else 2 * at(parameter)
        pulls.append(lambda upstream: at.add_gradient(parameter, upstream.sum() * slope))
    else:
        noise, pull = at.linearise(
            lambda X: likelihood.variance_at(as_model_float(X))[:, 0], rows.X
        )
        pulls.append(pull)
    if white := parts.noise_terms:
        more, pull = matrices.diagonal(at, white, rows.X)
        noise = noise + more
        pulls.append(pull)
    return noise, lambda upstream: [each(upstream) for each in pulls]
