"""One way of putting points and features together, with its amplitudes and noise trained."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...bases.basis import Basis
from ...bases.hybrid import Hybrid, HybridKernel, SelectedHybrid
from ...bases.hybrid.fading import FadingBlock
from ...bases.hybrid.points import write_matrix
from ...bases.kernels import remainder_variance
from ...bases.rules import matrices
from ...bases.rules.scales import amplitudes
from ...bases.rules.terms import Term, parameters_of, signal_terms
from ...data.rows import Rows
from ...data.summary import Summary
from ...model import bound
from ...model.frame import Frame
from ...model.means import mean_at
from ...model.noise import noise_level
from ...model.parts import Parts
from ...support.arrays import NumpyArray, cholesky, row_blocks, solve_lower
from ...support.copying import independent_copy
from ...support.internals import set_trainable
from ...support.parameters import NumpyReader, Snapshot, is_trainable, variable_of
from ...support.threads import shared_sum
from ...training.fitting import coordinates_of
from ...training.loss import Loss
from ...training.optimizer import minimize
from ..evidence.observations import Sample
from .support import support_of, with_fades, with_rates

_JUDGED_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Found:
    """Features, with the prior weights and the cost that their search ended on."""

    basis: Basis
    log_weights: NumpyArray
    cost: float = 0.0
    """In nats for each target."""
    table: Any = None
    """Makes the `ScoreTable` of their search."""
    was_capped: bool = False


def scale_can_train(kernel: Any) -> bool:
    """Whether the user left the size of every term free, and gave none of them a prior."""

    def is_free(parameter: Any) -> bool:
        return is_trainable(parameter) and getattr(parameter, "prior", None) is None

    def is_scalable(term: Term) -> bool:
        # A kernel of another kind may have its size in any of its parameters.
        own = amplitudes([term], lambda each: each is not None) or parameters_of([term])
        return bool(amplitudes([term], is_free)) or (bool(own) and all(map(is_free, own)))

    return all(map(is_scalable, signal_terms(kernel)))


class Trial:
    """It trains from the parts' present values, and leaves them at its own."""

    def __init__(
        self,
        family: Hybrid,
        parts: Parts,
        summary: Summary,
        rows: Rows,
        Z: NumpyArray,
        found: Found,
        amplitude: float = 1.0,
        alone: "Trial | None" = None,
    ) -> None:
        """:param alone: The trial of the same points without features."""
        self.Z, self.found, self._rows = Z, found, rows
        self._support = support_of(found.basis, summary, family.domain_is_free)
        features = SelectedHybrid(
            Z, found.basis, found.log_weights, self._support, (amplitude, 0.0)
        )
        kernel = HybridKernel(parts.kernel, features)
        set_trainable(variable_of(kernel.point_scale), len(Z) > 0 and scale_can_train(parts.kernel))
        own = self._parts = parts._replace(kernel=kernel)
        self._basis = basis = features.as_basis(kernel, Z.shape[1]).numpy().under(NumpyReader())
        self.frame = Frame.around(summary.sample, basis, own)
        self.sums: NumpyArray = (
            Sample(rows, self.frame).sums(basis) if alone is None else self._extended(alone.sums)
        )

        coordinates = coordinates_of(own, summary, basis.feature_parameters() + own.summed_leaves())
        evaluate = Loss(coordinates, own, basis, self.frame).on(basis, self.sums)
        result = minimize(evaluate, coordinates.start, 20, ftol=1e-6, gtol=1e-4 * rows.Y.size)
        coordinates.assign(result.x)
        self.values, self.loss = Snapshot(parts), float(result.fun)
        self._read = read = coordinates.at(result.x)
        self.amplitude = amplitude * read(kernel.point_scale).item()
        self._log_weights = found.log_weights + np.log(read(kernel.feature_scale).item())

        moments = bound.from_sums(basis, own, self.frame, self.sums, read)
        self._factor = cholesky(moments.gram + np.eye(len(basis)))
        self._scale = np.exp(basis.log_weights(read)[0] / 2)[:, None]
        self._weights = self._scale * solve_lower(
            self._factor, solve_lower(self._factor, moments.cross), True
        )
        """The posterior mean of the weights on φ."""
        self.score = self._left_out() + found.cost
        """The NLL of a row that is left out, with a charge for having picked the features on it."""

    def _extended(self, known: NumpyArray) -> NumpyArray:
        """The points' own sums are the dear part, and are known."""
        (points, *others), X = self._basis.blocks, self._rows.X
        features, (extras, roots) = (
            self._basis.with_blocks(others),
            self.frame.extras(self._basis, self._rows),
        )

        def summed(own: slice) -> NumpyArray:
            total = np.zeros((len(self._basis) + len(extras), len(features)))
            for part in row_blocks(own.stop - own.start, len(points), least=1024):
                Z = np.empty((len(total), len(X[own][part])))
                write_matrix(points.read, points.terms, self.Z, X[own][part], Z[: len(points)])
                new = features.write_features(X[own][part], Z[len(points) : len(self._basis)])
                Z[len(self._basis) :] = extras[:, own][:, part]
                total += Z @ (new * roots[own][part] ** 2).T
            return total

        columns, new = shared_sum(summed, len(X), len(points)), slice(len(points), len(self._basis))
        columns[: len(points)] = solve_lower(points.factor, columns[: len(points)])
        sums = np.insert(known, [len(points)] * len(features), 0.0, axis=0)
        sums = np.insert(sums, [len(points)] * len(features), 0.0, axis=1)
        sums[:, new], sums[new] = columns, columns.T
        return sums

    def residual_of_points(self) -> Callable[[Rows], NumpyArray]:
        """What the mean function and the posterior mean of g leave, at the present values."""
        points = self._basis.blocks[0]
        weights = solve_lower(points.factor, self._weights[: len(points)], transpose=True)
        mean = independent_copy(self._parts.mean)
        # The search that uses it tries other values in the kernel's own variables.
        terms = signal_terms(independent_copy(self._parts.kernel.kernel))
        return functools.partial(_residual, mean, terms, self.Z, weights)

    def _noise(self, rows: Rows) -> Any:
        level = noise_level(self._parts.likelihood, self._parts.noise_terms, self._read).item()
        return self.frame.noise(rows) if self.frame.noise else level

    def point_scores(self) -> tuple[NumpyArray, NumpyArray]:
        """For each point, half the squared significance of its weight, and k(z, X) (Y - m(X))."""
        points = self._basis.blocks[0]
        root = (
            solve_lower(self._factor, np.eye(len(self._factor))[:, : len(points)])
            * self._scale[: len(points)].T
        )
        weights, roots = (
            solve_lower(points.factor, each, True)
            for each in (self._weights[: len(points)], root.T)
        )
        combination = self.frame.combination(self._parts.mean, self._read)[0]
        projection = (
            points.factor @ self.sums[: len(points), -self.frame.num_affine :] @ combination
        )
        return np.sum(weights**2, axis=1) / np.sum(roots**2, axis=1) / 2, projection

    def _left_out(self) -> float:
        rows, parts, read = self._rows.take(slice(-_JUDGED_ROWS, None)), self._parts, self._read
        noise = self._noise(rows)
        features = self._basis.features(rows.X)
        errors = rows.Y - mean_at(parts.mean, rows.X) - features.T @ self._weights
        features *= self._scale
        left = (
            remainder_variance(self._basis.remainders(read), rows.X, read)
            - self._basis.keeps_residual() @ features**2
        )
        variance = np.sum(solve_lower(self._factor, features) ** 2, axis=0)
        kept = np.maximum(1 - variance * rows.weights / noise, 1e-9)
        total = noise / rows.weights + variance / kept + np.maximum(left, 0)
        return float(
            np.mean(np.log(2 * np.pi * total) + np.mean(errors**2, axis=1) / kept**2 / total) / 2
        )

    def features(self) -> SelectedHybrid:
        """With the parts at this trial's values."""
        support, doubt, X = self._support, 0.0, self._rows.X[:512]
        fading = [isinstance(b, FadingBlock) and b.support is not None for b in self._basis.blocks]
        is_fading = np.repeat(fading, list(map(len, self._basis.blocks)))
        if is_fading.any():
            basis = self._basis.with_blocks(list(itertools.compress(self._basis.blocks, fading)))

            def h(rows: NumpyArray) -> NumpyArray:
                return np.asarray(basis.features(rows).T @ self._weights[is_fading])

            support = with_rates(support, h, X, float(np.median(self._noise(self._rows))))
            support = with_fades(support, h, X)
            terms = [term for block in basis.blocks for term in block.terms]
            doubt = np.mean(h(X) ** 2) / np.mean(
                matrices.diagonal(self._read, terms, X)[0] + 1e-300
            )
        return SelectedHybrid(
            self.Z, self.found.basis, self._log_weights, support, (self.amplitude, doubt)
        )


def _residual(mean: Any, terms: Any, Z: NumpyArray, weights: NumpyArray, rows: Rows) -> NumpyArray:
    read, blocks = NumpyReader(), row_blocks(rows.size, 4 * len(Z))
    fitted = np.concatenate(
        [matrices.matrix(read, terms, rows.X[own], Z)[0] @ weights for own in blocks]
    )
    return np.asarray(rows.Y - mean_at(mean, rows.X) - fitted)
