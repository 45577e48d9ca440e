"""
The bound of some phases, with its gradient by hand, so that a fit needs no graph.

A step makes the Gram matrix G of the raw functions P_ℓ(z·x̂), and whitens that M × M matrix by their
correlations C. With B = C + G, and α = B⁻¹b for their products b with the targets, each output adds

    ∂loss/∂G = (B⁻¹ - C⁻¹ + ααᵀ) / 2,     ∂loss/∂C = ∂loss/∂G + C⁻¹GC⁻¹ / 2,     ∂loss/∂b = -α.

Central differences carry the gradient on from the shells' weights, the inputs' scales and the
noise to the parameters, as `training/collapsed.py` does for features that stay.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np
from scipy.optimize import OptimizeResult

from ...data.rows import Rows, Summary
from ...features.basis import Basis
from ...features.spherical.phase_block import PhaseBlock, polynomial, polynomial_slope
from ...sgpr.means import is_trained_curve
from ...sgpr.noise import noise_level
from ...sgpr.parts import ModelParts
from ...sgpr.sums_layout import SumsLayout
from ...sgpr.weights import Factored
from ...training.coordinates import Coordinates, NeedsOnePoint
from ...training.fitting import coordinates_of
from ...training.loss import Prior
from ...training.optimizer import minimize, numerically, require_finite
from ...utilities.arrays import NumpyArray, take_columns
from ...utilities.linear_algebra import cholesky, inverse_from, solve_lower
from ...utilities.parameters import NumpyReader, ParameterReader, leaves
from ...utilities.progress import Tick
from ...utilities.threads import ordered_map, single_threaded_blas

T = TypeVar("T")

_JITTER = 1e-7
"""Whitening a Gram matrix squares the condition of C, so this is more than the model's own."""

_STEP = 1e-5
"""The cube root of the round-off, which is best for a central difference."""

_ENTRIES_AT_ONCE = 2**17
"""The features of a piece of the rows stay in a core's cache."""


class _Values(NamedTuple):
    """All that the bound needs of the parameters, or its gradient in that."""

    log_scales: NumpyArray
    log_weights: NumpyArray
    """Those of the functions, over the noise."""
    diagonal: NumpyArray
    """The `diagonal_parameter_factors`, over the noise."""
    log_noise: NumpyArray
    combination: NumpyArray


class _Piece(NamedTuple):
    """Some rows on the sphere, with the raw functions there times `growth`."""

    rows: slice
    Z: NumpyArray
    growth: NumpyArray
    """r^order, times the root of the row's weight."""
    cosines: NumpyArray
    features: NumpyArray


class PhaseLoss:
    """The loss of selections on some rows. It holds any noise or mean that sums cannot follow."""

    def __init__(self, parts: ModelParts, summary: Summary, rows: Rows, like: Basis) -> None:
        noise = parts.row_noise()
        self._held = noise.leaves() if noise else []
        if is_trained_curve(parts.mean):
            self._held += leaves(parts.mean)
        self._parts = parts
        self._summary = summary
        self._rows = rows
        self._layout = SumsLayout.around(rows, like, parts)
        extras, self._roots = self._layout.extras(_on_sphere(like), rows)
        self._affine = extras[-self._layout.num_affine :] * self._roots
        self._affine_gram = self._affine @ self._affine.T
        self._linear_diagonals = extras[1 : like.num_diagonal_factors] @ self._roots**2
        phases = cast(PhaseBlock, like.blocks[0])
        self._lifted = phases.sphere.lifted(take_columns(rows.X, phases.columns))
        self._prior = Prior(coordinates_of(parts, summary, self._held))

    def train(
        self,
        basis: Basis,
        directions: NumpyArray,
        steps: NumpyArray | None,
        max_iterations: int,
        enough: float,
        tick: Tick,
    ) -> tuple[NumpyArray, OptimizeResult]:
        """
        Trains and assigns the parts, and returns the directions.

        :param steps: The size of a step in each entry of the directions, or None to hold them.
        :param enough: It stops when three iterations gain fewer nats a target than this.
        """
        coordinates = coordinates_of(self._parts, self._summary, self._held)
        size = coordinates.size
        prior = self._prior.added_to(lambda point: (0.0, 0 * point), coordinates)
        linear = [each.features(self._rows.X) * self._roots for each in basis.blocks[1:]]
        fixed = np.concatenate([self._affine[:0], *linear])

        def moved(point: NumpyArray) -> NumpyArray:
            return (
                directions
                if steps is None
                else directions + steps * point[size:].reshape(steps.shape)
            )

        def evaluate(point: NumpyArray) -> tuple[float, NumpyArray]:
            values, slopes = _with_slopes(
                lambda read: self._values(basis, read), coordinates, point[:size]
            )
            loss, in_values, in_directions = self._bound(basis, fixed, values, moved(point))
            more, gradient = prior(point[:size])
            gradient = gradient + slopes @ np.concatenate([np.ravel(each) for each in in_values])
            if steps is not None:
                gradient = np.r_[gradient, np.ravel(steps * in_directions)]
            return loss + more, gradient

        def guarded(point: NumpyArray) -> tuple[float, NumpyArray]:
            found = numerically(lambda _: evaluate(point), coordinates)(point[:size])
            return found if np.isfinite(found[0]) else (np.nan, point)

        count = 0 if steps is None else steps.size
        start = np.r_[coordinates.start, np.zeros(count)]
        bounds = np.r_[coordinates.bounds, np.full((count, 2), [-np.inf, np.inf])]
        enough *= self._rows.Y.size
        with single_threaded_blas():
            result = minimize(
                guarded, start, max_iterations, bounds=bounds, enough=enough, tick=tick
            )
        require_finite(result)
        coordinates.assign(result.x[:size])
        return moved(result.x), result

    def _values(self, basis: Basis, read: ParameterReader) -> _Values:
        """Returns the values, each with a first axis for the reader's points."""
        phases = cast(PhaseBlock, basis.blocks[0])
        noise = noise_level(self._parts.likelihood, basis.noise_terms, read)
        factors = np.broadcast_arrays(*basis.diagonal_parameter_factors(read))
        return _Values(
            log_scales=np.log(phases.sphere.squared_scales(read, phases.dimension)) / 2,
            log_weights=basis.log_weights(read) - np.log(noise),
            diagonal=np.concatenate(factors, axis=1) / noise,
            log_noise=np.log(noise),
            combination=self._layout.combination(self._parts.mean, read),
        )

    def _bound(
        self, basis: Basis, fixed: NumpyArray, values: _Values, directions: NumpyArray
    ) -> tuple[float, _Values, NumpyArray]:
        """Returns the loss up to a constant, and its gradients in the values and the directions."""
        phases = cast(PhaseBlock, basis.blocks[0])
        count, size = len(phases), len(basis)
        scales = np.exp(values.log_scales)
        lengths = np.linalg.norm(directions * scales, axis=1, keepdims=True)
        U = directions * scales / lengths
        step = max(_ENTRIES_AT_ONCE // size, 256)
        slices = [(slice(start, start + step),) for start in range(0, self._rows.size, step)]

        def forward(rows: slice) -> tuple[_Piece, NumpyArray, NumpyArray]:
            piece = self._piece(phases, fixed, U, scales, rows)
            return (
                piece,
                piece.features @ piece.features.T,
                piece.features @ self._affine[:, rows].T,
            )

        pieces, grams, crosses = zip(*_mapped(forward, slices), strict=True)
        deviation = np.exp(values.log_noise / 2)
        combination = values.combination / deviation
        num_outputs = combination.shape[1]
        roots = np.exp(values.log_weights / 2)[:, None]
        gram, cross = roots * roots.T * sum(grams), roots * sum(crosses)
        diagonals = np.r_[sum(each.growth @ each.growth for each in pieces), self._linear_diagonals]
        squares = self._affine_gram @ combination
        total_weight = self._rows.weights.sum()

        whitener = _Whitener(phases, U)
        whitened = whitener(whitener(gram).T)
        posterior = Factored.of(whitened, whitener(cross @ combination))
        per_output = 2 * np.log(posterior.LB.diagonal()).sum() - whitened.trace()
        per_output += values.diagonal @ diagonals + total_weight * values.log_noise.item()
        misfit = np.vdot(combination, squares) - np.vdot(posterior.c, posterior.c)

        mean = posterior.mean()
        inner = (num_outputs * (inverse_from(posterior.LB) - np.eye(size)) + mean @ mean.T) / 2
        in_gram = whitener(whitener(inner, transpose=True).T, transpose=True)
        alpha = whitener(mean, transpose=True)
        in_U = whitener.gradient(inner + num_outputs * whitened / 2)
        in_features = 2 * roots * roots.T * in_gram
        in_affine = -(roots * alpha) @ combination.T

        def backward(piece: _Piece) -> tuple[NumpyArray, NumpyArray]:
            upstream = in_features[:count] @ piece.features
            upstream += in_affine[:count] @ self._affine[:, piece.rows]
            in_log_growth = np.einsum("mn,mn->n", upstream, piece.features[:count])
            in_log_growth += num_outputs * values.diagonal[0] * piece.growth**2
            for degree, own in phases.shells:
                upstream[own] *= polynomial_slope(piece.cosines[own], phases.dimension, degree)
            in_Z = U.T @ upstream * piece.growth
            radial = phases.sphere.order * in_log_growth - np.sum(in_Z * piece.Z, axis=0)
            in_scales = np.sum((in_Z + radial * piece.Z) * piece.Z, axis=1)
            return upstream @ (piece.Z * piece.growth).T, in_scales

        of_directions, of_scales = zip(*_mapped(backward, list(zip(pieces))), strict=True)
        in_U += sum(of_directions)
        in_U -= U * np.sum(in_U * U, axis=1, keepdims=True)
        in_combination = squares - cross.T @ alpha
        gradients = _Values(
            log_scales=sum(of_scales) + np.sum(in_U * U, axis=0),
            log_weights=np.sum(in_gram * gram, 1) - np.sum(alpha * (cross @ combination), 1) / 2,
            diagonal=num_outputs * diagonals / 2,
            log_noise=(num_outputs * total_weight - np.vdot(in_combination, combination)) / 2,
            combination=in_combination / deviation,
        )
        return (num_outputs * per_output + misfit) / 2, gradients, in_U * scales / lengths

    def _piece(
        self, phases: PhaseBlock, fixed: NumpyArray, U: NumpyArray, scales: NumpyArray, rows: slice
    ) -> _Piece:
        weighted = self._lifted[:, rows] * scales[:, None]
        radii = np.linalg.norm(weighted, axis=0)
        Z, growth = weighted / radii, radii**phases.sphere.order * self._roots[rows]
        cosines = U @ Z
        features = np.empty((len(U) + len(fixed), len(radii)))
        for degree, own in phases.shells:
            np.multiply(polynomial(cosines[own], phases.dimension, degree), growth, features[own])
        features[len(U) :] = fixed[:, rows]
        return _Piece(rows, Z, growth, cosines, features)


class _Whitener:
    """L⁻¹ for the correlations C = L Lᵀ, which have a block for each degree."""

    def __init__(self, phases: PhaseBlock, U: NumpyArray) -> None:
        self._phases = phases
        self._U = U
        self._inverses = []
        for degree, own in phases.shells:
            C = polynomial(U[own] @ U[own].T, phases.dimension, degree)
            identity = np.eye(len(C))
            self._inverses.append(solve_lower(cholesky(C + _JITTER * identity), identity))

    def __call__(self, values: NumpyArray, transpose: bool = False) -> NumpyArray:
        result = values.copy()
        for (_, own), inverse in zip(self._phases.shells, self._inverses, strict=True):
            result[own] = (inverse.T if transpose else inverse) @ values[own]
        return result

    def gradient(self, whitened: NumpyArray) -> NumpyArray:
        """Returns the gradient in the unit vectors, if that in C is L⁻ᵀ `whitened` L⁻¹."""
        found = np.empty_like(self._U)
        for (degree, own), inverse in zip(self._phases.shells, self._inverses, strict=True):
            U = self._U[own]
            slopes = polynomial_slope(U @ U.T, self._phases.dimension, degree)
            found[own] = 2 * (inverse.T @ whitened[own, own] @ inverse * slopes) @ U
        return found


def _on_sphere(basis: Basis) -> Basis:
    return basis.with_block(0, cast(PhaseBlock, basis.blocks[0]).on_sphere(NumpyReader()))


def _mapped(function: Callable[..., T], arguments: Sequence[Sequence[object]]) -> Iterator[T]:
    """Maps on every core, unless there is too little work to pay for the threads."""
    return (ordered_map if len(arguments) > 3 else itertools.starmap)(function, arguments)


def _with_slopes(
    values_of: Callable[[ParameterReader], _Values], coordinates: Coordinates, point: NumpyArray
) -> tuple[_Values, NumpyArray]:
    """Returns the values at the point, and the slope of each entry in each coordinate."""
    steps = _STEP * np.eye(len(point))
    points = np.r_[[point], point + steps, point - steps]
    try:
        found = values_of(coordinates.at(points))
    except NeedsOnePoint:  # A shape of the user's reads the variables themselves.
        each = (values_of(coordinates.at(own)) for own in points)
        found = _Values(*map(np.concatenate, zip(*each, strict=True)))
    table = np.hstack(
        [
            np.broadcast_to(each.reshape(len(each), -1), (len(points), each[0].size))
            for each in found
        ]
    )
    above, below = np.split(table[1:], 2)
    return _Values(*(each[0] for each in found)), (above - below) / (2 * _STEP)
