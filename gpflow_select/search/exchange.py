"""
The exchange of features by their exact effect on the bound, from their Gram matrix.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..utilities.arrays import NumpyArray
from ..utilities.linear_algebra import cholesky, inverse_from, solve_lower

_ROUND_OFF = 1e-13
"""The round-off of a Gram matrix, relative to its diagonal."""
_CYCLES = 3
"""A safeguard, since the second cycle usually changes nothing."""


@dataclass(frozen=True)
class Problem:
    """
    A problem is the bound over subsets S of W features, up to a constant:

        ½ bᵀ(K + A)⁻¹b - P/2 log(|K + A| / |K|) + P/2 tr(K⁻¹A),    all restricted to S.
    """

    gram: NumpyArray
    """A = ΨᵀΨ / σ²."""
    cross: NumpyArray
    """b = ΨᵀR / σ², with a column for each of the P outputs."""
    scaled_Kuu: NumpyArray | None
    """K, where None is the identity."""
    keeps: NumpyArray | float
    """1 for the features that the last term applies to, and otherwise 0."""

    def prior(self, rows: NumpyArray) -> NumpyArray:
        """Returns K for some of the features."""
        return np.eye(len(rows)) if self.scaled_Kuu is None else self.scaled_Kuu[rows][:, rows]

    def precision_factor(self, rows: NumpyArray) -> NumpyArray:
        """Returns the Cholesky factor of K + A for some of the features, with a little jitter."""
        precision = self.gram.take(rows, axis=0).take(rows, axis=1)
        precision.flat[:: len(rows) + 1] *= 1 + _ROUND_OFF
        precision += self.prior(rows)
        return cholesky(precision)

    def weights(self, rows: NumpyArray) -> NumpyArray:
        """Returns the posterior mean of the weights on ψ."""
        factor = self.precision_factor(rows)
        return solve_lower(factor, solve_lower(factor, self.cross[rows]), transpose=True)


def exchange(problem: Problem, costs: NumpyArray, start: NumpyArray, budget: int) -> NumpyArray:
    """Returns a better subset: it grows `start` beyond the budget and prunes it back, in cycles."""
    chosen = start
    for _ in range(_CYCLES):
        size = min(budget + max(budget // 3, 4), len(costs))
        before = chosen
        chosen = prune(problem, costs, grow(problem, costs, chosen, size), budget)
        if len(np.setdiff1d(chosen, before)) <= budget // 100:
            break
    return chosen


def grow(problem: Problem, costs: NumpyArray, start: NumpyArray, size: int) -> NumpyArray:
    """Returns `start` with features added greedily, by their gain less their cost, up to `size`."""
    forward = Forward(problem, max(size, len(start)), start)
    while len(forward.chosen) < size:
        net = forward.gains() - costs
        forward.add(int(np.argmax(np.where(forward.is_chosen, -np.inf, net))))
    return np.array(forward.chosen, dtype=np.int64)


class Forward:
    """
    Forward selection: pivoted Cholesky factors of K + A and of K, grown by one feature.
    """

    def __init__(self, problem: Problem, capacity: int, start: NumpyArray) -> None:
        self._problem = problem
        self.chosen: list[int] = []
        width = len(problem.gram)
        scaled_Kuu = problem.scaled_Kuu
        self.is_chosen = np.zeros(width, dtype=bool)
        self._norms = problem.gram.diagonal().copy()
        self._floor = _ROUND_OFF * self._norms
        self._prior = np.ones(width) if scaled_Kuu is None else np.diag(scaled_Kuu).copy()
        self._precision = self._prior + self._norms + self._floor
        self._cross = problem.cross.copy()
        self._gram = problem.gram
        self._num_absorbed = 0
        self._factor, self._prior_factor, self._images = np.zeros((3, capacity, width))
        self._overlaps = np.zeros((capacity, capacity))
        if scaled_Kuu is None:
            self._absorb(start)
        for feature in start[len(self.chosen) :]:
            self.add(feature)

    def _absorb(self, features: NumpyArray) -> None:
        """Conditions on them all at once, so that later steps need not go over their factor."""
        factor = self._problem.precision_factor(features)
        rows = solve_lower(factor, self._gram[features])
        rows[:, features] = 0.0
        self._gram = self._gram - rows.T @ rows
        self._precision -= np.einsum("sw,sw->w", rows, rows)
        self._cross -= rows.T @ solve_lower(factor, self._cross[features])
        self.is_chosen[features] = True
        self.chosen = features.tolist()
        self._num_absorbed = len(features)

    def gains(self) -> NumpyArray:
        """Returns how far each feature would raise the bound."""
        prior, precision = self._variances()
        per_output = self._problem.keeps * self._norms / prior - np.log(precision / prior)
        return np.asarray((self.explained() + self._cross.shape[1] * per_output) / 2)

    def explained(self) -> NumpyArray:
        """Returns how far each feature would lower the misfit."""
        return np.asarray(np.sum(self._cross**2, axis=1) / self._variances()[1])

    @property
    def prior_variances(self) -> NumpyArray:
        """Each feature's, given those that are chosen. It needs a `scaled_Kuu`."""
        return self._prior

    def _variances(self) -> tuple[NumpyArray, NumpyArray]:
        prior = np.maximum(self._prior, 1e-12)
        return prior, np.maximum(self._precision, prior + self._floor)

    def add(self, feature: int) -> None:
        """Chooses a feature, and conditions the others on it."""
        problem = self._problem
        count = len(self.chosen) - self._num_absorbed
        factor = self._factor[:count]
        row = self._gram[feature] - factor[:, feature] @ factor
        if problem.scaled_Kuu is not None:
            row += problem.scaled_Kuu[feature]
        root = np.sqrt(max(self._precision[feature], self._prior[feature] + self._floor[feature]))
        row /= root
        self.is_chosen[feature] = True
        row[self.is_chosen] = 0.0
        self._factor[count] = row
        self._precision -= row**2
        self._cross -= row[:, None] * (self._cross[feature] / root)
        self.chosen.append(feature)
        if problem.scaled_Kuu is not None:
            self._orthogonalise(problem.scaled_Kuu, feature, count)

    def _orthogonalise(self, scaled_Kuu: NumpyArray, feature: int, count: int) -> None:
        """
        Takes the new feature out of the others, in the prior's inner product.

        That makes the chosen ones orthonormal. Their `_images` are their products under A with
        every feature, and their `_overlaps` those with each other.
        """
        factor = self._prior_factor[:count]
        images = self._images[:count]
        # Kuu has a block for each degree or input, and only the feature's own block changes.
        related = np.flatnonzero(factor[:, feature])
        shares = factor[related, feature]
        root = np.sqrt(self._prior[feature])
        row = (scaled_Kuu[feature] - shares @ factor[related]) / root
        image = (self._problem.gram[feature] - shares @ images[related]) / root
        overlaps = (images[:, feature] - shares @ self._overlaps[related, :count]) / root
        own = (image[feature] - shares @ overlaps[related]) / root
        is_changed = row != 0
        span = slice(is_changed.argmax(), len(row) - is_changed[::-1].argmax())
        remaining = image[span] - overlaps @ factor[:, span]
        self._norms[span] += row[span] * (row[span] * own - 2 * remaining)
        self._prior -= row**2
        self._prior_factor[count] = row
        self._images[count] = image
        self._overlaps[count, : count + 1] = self._overlaps[: count + 1, count] = *overlaps, own


class Backward:
    """Backward elimination: the inverses of K + A and of K, as features leave a set."""

    def __init__(self, problem: Problem, rows: NumpyArray) -> None:
        self._gram = problem.gram.take(rows, axis=0).take(rows, axis=1)
        self._keeps = np.broadcast_to(problem.keeps, len(problem.gram))[rows]
        factor = problem.precision_factor(rows)
        self._covariance = inverse_from(factor)
        self._weights = solve_lower(
            factor, solve_lower(factor, problem.cross[rows]), transpose=True
        )
        # What has left is kept as a low-rank correction, since only one row is needed at a time.
        self._variances = self._covariance.diagonal().copy()
        self._left = np.empty((len(rows),) * 2)
        self._num_left = 0
        is_white = problem.scaled_Kuu is None
        self._inverse_prior = (
            None if is_white else np.ascontiguousarray(np.linalg.inv(problem.prior(rows)))
        )
        if self._inverse_prior is not None:  # the Gram matrix of the dual features
            self._gram = self._inverse_prior @ self._gram @ self._inverse_prior

    def losses(self) -> NumpyArray:
        """Returns how far the bound falls without each feature, of those that have not left."""
        variances = np.maximum(self._variances, 1e-300)
        per_output = np.log(variances)
        norms = np.diag(self._gram)
        inverse = self._inverse_prior
        if inverse is not None:
            diagonal = np.maximum(np.diag(inverse), 1e-300)
            per_output -= np.log(diagonal)
            norms = norms / diagonal
        per_output += self._keeps * norms
        fit = np.sum(self._weights**2, axis=1) / variances
        return np.asarray((fit + self._weights.shape[1] * per_output) / 2)

    def remove(self, position: int) -> None:
        """Takes one feature out, by a change of rank one."""
        left = self._left[: self._num_left]
        root = np.sqrt(max(self._variances[position], 1e-300))
        row = (self._covariance[position] - left[:, position] @ left) / root
        self._weights -= row[:, None] * (self._weights[position] / root)
        self._variances -= row * row
        self._left[self._num_left] = row
        self._num_left += 1
        inverse = self._inverse_prior
        if inverse is not None:
            column = inverse[position] / inverse[position, position]
            _subtract_outer(inverse, column, inverse[position])
            _subtract_outer(self._gram, column, self._gram[position])
            _subtract_outer(self._gram, self._gram[:, position], column)


def _subtract_outer(matrix: NumpyArray, left: NumpyArray, right: NumpyArray) -> None:
    """Subtracts an outer product from a C-ordered matrix, in place and without a temporary."""
    scipy.linalg.blas.dger(-1.0, right.copy(), left.copy(), a=matrix.T, overwrite_a=True)


def prune(problem: Problem, costs: NumpyArray, rows: NumpyArray, size: int) -> NumpyArray:
    """Returns `rows` with the weakest features removed greedily, down to `size`."""
    backward = Backward(problem, rows)
    is_kept = np.ones(len(rows), dtype=bool)
    for _ in range(len(rows) - size):
        with np.errstate(over="ignore", invalid="ignore"):
            net = np.where(is_kept, backward.losses() - costs[rows], np.inf)
        weakest = len(rows) - 1 - int(np.argmin(net[::-1]))  # a tie keeps the earlier
        backward.remove(weakest)
        is_kept[weakest] = False
    return np.asarray(rows[is_kept])
