"""Fits the points' kernel as an exact GP on a sample, so that its values mean what users expect."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..bases.rules import matrices
from ..bases.rules.terms import signal_terms
from ..data.rows import Rows
from ..data.summary import Extent
from ..model.noise import noise_level
from ..model.parts import Parts
from ..support.arrays import NumpyArray
from ..training.coordinates import Coordinates
from ..training.dense_losses import exact_loss
from ..training.optimizer import minimize
from ..training.traced_loss import Prior
from .starts import amplified, mean_square, smooth_start

_RACE_ROWS = 256
_SHORT = 0.03
"""The factor on the smooth lengthscales that is tried if they explain little."""


class KernelFit:
    def __init__(self, coordinates: Coordinates, parts: Parts, extent: Extent, tick: Callable[[], Any]) -> None:
        self.coordinates, self._parts, self._extent, self._tick = coordinates, parts, extent, tick
        self.prior = Prior(coordinates)

    def from_scratch(self, rows: Rows) -> NumpyArray:
        """Races the user's values against smooth ones on a few rows, and goes on with the better."""
        few = rows.take(slice(_RACE_ROWS))
        starts = self.coordinates.start, self._scaled(few, 1.0)
        raced = [self._minimize(few, start, 15) for start in starts]
        point = min(raced, key=lambda each: each.fun).x
        best = self._minimize(rows, point, 60 if rows.size == self._extent.count else 40)
        read = self.coordinates.at(best.x)
        noise = noise_level(self._parts.likelihood, self._parts.noise_terms, read).item()
        if noise > mean_square(self._parts, read, rows, centred=True) / 2:
            # A few rows can also end at pure noise, which has no gradient to leave by.
            for factor in (1.0, _SHORT)[: 1 + (rows.X.shape[1] <= 3)]:
                other = self._minimize(rows, self._scaled(rows, factor), 30)
                best = other if other.fun < best.fun - 3 else best
        if not np.isfinite(best.fun):
            raise ValueError(
                "The loss is not finite at any start. Standardise X and Y, and check the values of "
                "frozen parameters and the support of priors."
            )
        return np.asarray(best.x)

    def _scaled(self, rows: Rows, factor: float) -> NumpyArray:
        coordinates, terms = self.coordinates, signal_terms(self._parts.kernel)
        point = smooth_start(coordinates, self._parts, self._extent, rows, factor=factor)
        wanted = mean_square(self._parts, coordinates.at(point), rows) / len(terms)
        for term in terms:
            prior = np.mean(matrices.diagonal(coordinates.at(point), [term], rows.X)[0])
            point = amplified(coordinates, point, [term], np.log(wanted) - np.log(max(prior, 1e-300)))
        return point

    def _minimize(self, rows: Rows, start: NumpyArray, iterations: int) -> Any:
        loss = self.prior.added_to(exact_loss(self.coordinates, self._parts, rows), self.coordinates)
        return minimize(loss, start, iterations, enough=2e-4 * rows.Y.size, tick=self._tick)
